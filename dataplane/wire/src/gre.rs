//! The GRE header (RFC 2784) with key and sequence number (RFC 2890).

use crate::Error;
use crate::bytes::{be16, be32};

pub const CHECKSUM_PRESENT: u16 = 0x8000;
pub const KEY_PRESENT: u16 = 0x2000;
pub const SEQUENCE_PRESENT: u16 = 0x1000;
/// Bits 1 and 4 (RFC 2784 section 2.3 with erratum 3719), and a version other than 0.
const REFUSED: u16 = 0x4807;

pub const PROTOCOL_AT: usize = 2;
pub const CHECKSUM_AT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub protocol: u16,
    pub has_checksum: bool,
    pub key: Option<u32>,
    pub sequence: Option<u32>,
}

impl Header {
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Header, Error> {
        let flags = be16(bytes, 0).ok_or(Error::Truncated)?;
        if flags & REFUSED != 0 {
            return Err(Error::Malformed);
        }
        let protocol = be16(bytes, PROTOCOL_AT).ok_or(Error::Truncated)?;
        let mut at = 0;
        let mut field = |flag: u16| {
            if flags & flag == 0 {
                return Ok(None);
            }
            at += 4;
            be32(bytes, at).map(Some).ok_or(Error::Truncated)
        };
        let has_checksum = field(CHECKSUM_PRESENT)?.is_some();
        Ok(Header { protocol, has_checksum, key: field(KEY_PRESENT)?, sequence: field(SEQUENCE_PRESENT)? })
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        let options = [self.has_checksum, self.key.is_some(), self.sequence.is_some()];
        4 + 4 * options.into_iter().map(usize::from).sum::<usize>()
    }

    /// The header, with zero for its checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let options = [
            (CHECKSUM_PRESENT, self.has_checksum.then_some(0)),
            (KEY_PRESENT, self.key),
            (SEQUENCE_PRESENT, self.sequence),
        ];
        let flags: u16 = options.iter().filter(|(_, value)| value.is_some()).map(|(flag, _)| flag).sum();
        let mut bytes = [flags.to_be_bytes(), self.protocol.to_be_bytes()].concat();
        bytes.extend(options.iter().filter_map(|(_, value)| *value).flat_map(u32::to_be_bytes));
        bytes
    }
}
