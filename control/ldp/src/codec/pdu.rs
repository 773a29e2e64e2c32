//! The PDU header, and finding PDUs in a byte stream (RFC 5036 section 3.1).

use std::fmt;
use std::net::Ipv4Addr;

use super::reader::Reader;
use super::{Code, Message, Messages};

pub(crate) const VERSION: u16 = 1;
pub(crate) const PDU_HEADER: usize = 10;
/// The default limit of the PDU Length field, which is also what this node proposes.
pub const MAX_PDU_LENGTH: usize = 4096;
const MIN_PDU_LENGTH: usize = 14;

/// An LSR and one of its label spaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LdpId {
    pub lsr: Ipv4Addr,
    pub space: u16,
}

impl From<Ipv4Addr> for LdpId {
    /// The LSR's platform-wide label space.
    fn from(lsr: Ipv4Addr) -> Self {
        LdpId { lsr, space: 0 }
    }
}

impl LdpId {
    pub(super) fn decode(value: &mut Reader) -> Result<Self, Code> {
        Ok(LdpId { lsr: value.ipv4()?, space: value.u16()? })
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.lsr.octets());
        out.extend(self.space.to_be_bytes());
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.lsr, self.space)
    }
}

/// One whole PDU, its messages not yet decoded.
#[derive(Debug, Clone, Copy)]
pub struct Pdu<'a> {
    pub sender: LdpId,
    body: &'a [u8],
}

impl<'a> Pdu<'a> {
    /// Splits the first PDU off `bytes`. `None` means that more bytes are needed.
    pub fn split(bytes: &'a [u8], max_length: usize) -> Result<Option<(Self, &'a [u8])>, Code> {
        let mut stream = Reader(bytes);
        let (Ok(version), Ok(length)) = (stream.u16(), stream.u16().map(usize::from)) else {
            return Ok(None);
        };
        if version != VERSION {
            return Err(Code::BAD_VERSION);
        }
        if !(MIN_PDU_LENGTH..=max_length).contains(&length) {
            return Err(Code::BAD_PDU_LENGTH);
        }
        let Ok(mut pdu) = stream.take(length).map(Reader) else { return Ok(None) };
        Ok(Some((Pdu { sender: LdpId::decode(&mut pdu)?, body: pdu.rest() }, stream.rest())))
    }

    pub fn messages(&self) -> Messages<'a> {
        Messages::new(self.body)
    }

    /// Builds a PDU that holds one message.
    pub fn encode(sender: LdpId, message: &Message) -> Vec<u8> {
        let mut pdu = start_pdu(sender);
        append_to_pdu(&mut pdu, &message.encode());
        pdu
    }
}

pub(crate) fn start_pdu(sender: LdpId) -> Vec<u8> {
    let mut pdu = [VERSION.to_be_bytes(), [0, 6]].concat();
    sender.encode(&mut pdu);
    pdu
}

/// Adds an encoded message to a PDU that `start_pdu` began.
pub(crate) fn append_to_pdu(pdu: &mut Vec<u8>, message: &[u8]) {
    pdu.extend_from_slice(message);
    let length = u16::try_from(pdu.len() - 4).unwrap_or(u16::MAX);
    pdu[2..4].copy_from_slice(&length.to_be_bytes());
}
