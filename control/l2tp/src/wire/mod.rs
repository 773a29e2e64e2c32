//! The control message format (RFC 3931 sections 3.2.1 and 5).

pub mod avp;
mod decode;
mod encode;
mod message;
#[cfg(test)]
mod tests;

pub use message::{Kind, Message, ResultCode};

use crate::drops::Dropped;
use avp::{Avp, Avps};

pub const HEADER_LEN: usize = 12;
/// The zero Session ID that marks control messages over IP (section 4.1.1.2).
pub const OVER_IP: [u8; 4] = [0; 4];
/// The T, L and S bits.
const CONTROL: u8 = 0xc8;
const VERSION: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub connection: u32,
    pub ns: u16,
    pub nr: u16,
}

impl Header {
    pub fn encode(self, body: &[u8]) -> Vec<u8> {
        let length = (HEADER_LEN + body.len()) as u16;
        let (connection, ns, nr) =
            (self.connection.to_be_bytes(), self.ns.to_be_bytes(), self.nr.to_be_bytes());
        [&[CONTROL, VERSION][..], &length.to_be_bytes(), &connection, &ns, &nr, body].concat()
    }
}

/// A received message whose header and Message Type are sound.
pub struct Packet<'a> {
    pub header: Header,
    /// An empty body counts as an ACK.
    pub kind: Kind,
    /// From the T bit to the end that Length gives.
    pub bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(payload: &'a [u8], over_udp: bool) -> Result<Self, Dropped> {
        let bytes =
            if over_udp { payload } else { payload.strip_prefix(&OVER_IP).ok_or(Dropped::Malformed)? };
        let &[flags, version, l0, l1, c0, c1, c2, c3, s0, s1, r0, r1] =
            bytes.first_chunk().ok_or(Dropped::Malformed)?;
        let length = usize::from(u16::from_be_bytes([l0, l1]));
        if flags & CONTROL != CONTROL || !(HEADER_LEN..=bytes.len()).contains(&length) {
            return Err(Dropped::Malformed);
        }
        let bytes = &bytes[..length];
        let kind = Kind::of(&bytes[HEADER_LEN..]).ok_or(Dropped::Malformed)?;
        // Section 4.7.3: a caller that can fall back to L2TPv2 marks its SCCRQ as version 2.
        let fallback = version & 0x0f == 2 && over_udp && kind == Kind::Sccrq;
        if version & 0x0f != VERSION && !fallback {
            return Err(Dropped::BadVersion);
        }
        let (ns, nr) = (u16::from_be_bytes([s0, s1]), u16::from_be_bytes([r0, r1]));
        Ok(Self { header: Header { connection: u32::from_be_bytes([c0, c1, c2, c3]), ns, nr }, kind, bytes })
    }

    pub fn avps(&self) -> Avps<'a> {
        Avps::new(&self.bytes[HEADER_LEN..])
    }

    /// The IETF AVPs of one type that are in the clear.
    pub fn find(&self, attribute: u16) -> impl Iterator<Item = Avp<'a>> {
        self.avps().flatten().filter(move |avp| avp.vendor == 0 && avp.attribute == attribute && !avp.hidden)
    }
}
