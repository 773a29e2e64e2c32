//! From bytes, however an editor saved them, to text with plain line ends.

use std::borrow::Cow;

use crate::limits;

/// What editors leave after the last line.
pub const TRAILERS: [char; 4] = ['\0', '\x1a', '\r', '\n'];

#[derive(Clone, Copy)]
pub enum Encoding {
    Utf8,
    Utf16 { is_big_endian: bool },
}

pub fn encoding(bytes: &[u8]) -> Result<Encoding, String> {
    if bytes.len() > limits::FILE_BYTES {
        return Err(format!("the file is larger than the limit of {} MiB", limits::FILE_BYTES >> 20));
    }
    match *bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err("the file is in UTF-32; save it as UTF-8".into())
        }
        // The first character of a TOML file is ASCII, so its zero byte tells the byte order.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Ok(Encoding::Utf16 { is_big_endian: false }),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Ok(Encoding::Utf16 { is_big_endian: true }),
        _ => Ok(Encoding::Utf8),
    }
}

/// Bytes that cannot be decoded become U+FFFD, which is harmless in a comment and refused in a value.
pub fn text(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let text = match encoding(bytes)? {
        Encoding::Utf16 { is_big_endian } => utf16(bytes, is_big_endian).into(),
        Encoding::Utf8 => {
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
        }
    };
    let body = text.trim_start_matches('\u{feff}').trim_end_matches(TRAILERS);
    // A clean file is not copied.
    if text.strip_suffix('\n').is_some_and(|rest| rest.len() == body.len())
        && !body.contains('\r')
        && !body.contains('\u{feff}')
    {
        return Ok(text);
    }
    let mut body = [body, "\n"].concat();
    if body.contains('\r') {
        body = body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    // Files joined end to end each bring their own byte-order mark.
    if body.contains('\u{feff}') {
        body = body.replace("\n\u{feff}", "\n");
    }
    Ok(body.into())
}

pub fn utf16(bytes: &[u8], is_big_endian: bool) -> String {
    let unit = if is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    units.extend(odd.iter().map(|&byte| u16::from(byte)));
    String::from_utf16_lossy(&units)
}
