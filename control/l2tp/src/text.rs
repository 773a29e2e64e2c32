//! Makes foreign bytes safe to print.

fn is_printable(byte: u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// At most `limit` characters of printable ASCII, with `?` for anything else.
pub fn printable(bytes: &[u8], limit: usize) -> String {
    bytes.iter().take(limit).map(|&byte| if is_printable(byte) { char::from(byte) } else { '?' }).collect()
}

/// A forwarder's name as text if it is text, else in hexadecimal.
pub fn name(bytes: &[u8]) -> String {
    if bytes.iter().copied().all(is_printable) {
        return printable(bytes, bytes.len());
    }
    bytes.iter().fold("0x".into(), |text, byte| text + &format!("{byte:02x}"))
}
