//! From bytes, however an editor saved them, to text with plain line ends.

use std::borrow::Cow;

use crate::limits;

/// Bytes that cannot be decoded become U+FFFD, which is harmless in a comment and refused in a value.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    if bytes.len() > limits::FILE_BYTES {
        return Err(format!("the file is larger than the limit of {} MiB", limits::FILE_BYTES >> 20));
    }
    let text = match *bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the file is in UTF-32; save it as UTF-8".into());
        }
        // The first character of a TOML file is ASCII, so its zero byte tells the byte order.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed),
    };
    let body = text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\x1a', '\r', '\n']);
    let mut body = format!("{body}\n");
    if body.contains('\r') {
        body = body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    // Files joined end to end each bring their own byte-order mark.
    if body.contains('\u{feff}') {
        body = body.replace("\n\u{feff}", "\n");
    }
    Ok(body)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Cow<'static, str> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    units.extend(odd.iter().map(|&byte| u16::from(byte)));
    String::from_utf16_lossy(&units).into()
}
