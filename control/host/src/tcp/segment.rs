//! What smoltcp leaves to this crate: a segment's checksum and its MD5 signature (RFC 2385).

use std::net::IpAddr;
use std::ops::Range;

use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::PROTOCOL;
use crate::{Refusal, field, ip, word};

const HEADER: usize = 20;
const LONGEST_HEADER: usize = 60;
const OFFSET_AT: usize = 12;
const FLAGS_AT: usize = 13;
const CHECKSUM: Range<usize> = 16..18;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const SIGNATURE: u8 = 19;
/// The option, padded to whole words.
pub const SIGNATURE_ROOM: usize = 20;

/// The payload of an IP packet of protocol 6.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub bytes: Vec<u8>,
}

impl Segment {
    /// Returns the source and destination ports. The other methods may rely on a whole header after this.
    pub(super) fn check(&self) -> Result<(u16, u16), Refusal> {
        let header: [u8; HEADER] = field(&self.bytes, 0)?;
        let ports = (word(&header, 0)?, word(&header, 2)?);
        if !(HEADER..=self.bytes.len()).contains(&self.header_len()) || ports.0 == 0 || ports.1 == 0 {
            return Err(Refusal::Malformed);
        }
        let sum = ip::transport_sum(self.source, self.destination, PROTOCOL, &self.bytes);
        sum.is_valid().then_some(ports).ok_or(Refusal::BadChecksum)
    }

    fn header_len(&self) -> usize {
        usize::from(self.bytes[OFFSET_AT] >> 4) * 4
    }

    pub(super) fn opens_connection(&self) -> bool {
        self.bytes[FLAGS_AT] & (SYN | RST | ACK) == SYN
    }

    /// Where the value of the first option of this kind lies.
    fn option(&self, kind: u8) -> Option<Range<usize>> {
        let (header, mut at) = (&self.bytes[..self.header_len()], HEADER);
        loop {
            match *header.get(at)? {
                END => return None,
                NOP => at += 1,
                found => {
                    let len = usize::from(*header.get(at + 1)?);
                    let value = (len >= 2 && at + len <= header.len()).then_some(at + 2..at + len)?;
                    if found == kind {
                        return Some(value);
                    }
                    at += len;
                }
            }
        }
    }

    /// Section 2.0. Over IPv6 the pseudo-header is that protocol's own.
    fn digest(&self, key: &[u8]) -> [u8; 16] {
        let mut md5 = Md5::new();
        for address in [self.source, self.destination] {
            match address {
                IpAddr::V4(address) => md5.update(address.octets()),
                IpAddr::V6(address) => md5.update(address.octets()),
            }
        }
        let [len, protocol] = [self.bytes.len() as u32, PROTOCOL.into()].map(u32::to_be_bytes);
        if self.source.is_ipv4() {
            md5.update([&protocol[2..], &len[2..]].concat());
        } else {
            md5.update([len, protocol].concat());
        }
        md5.update(&self.bytes[..CHECKSUM.start]);
        md5.update([0, 0]);
        md5.update(&self.bytes[CHECKSUM.end..HEADER]);
        md5.update(&self.bytes[self.header_len()..]);
        md5.update(key);
        md5.finalize().into()
    }

    /// Without a key, a signed segment is refused too: its sender would ignore every answer.
    pub(super) fn verify(&self, key: Option<&[u8]>) -> Result<(), Refusal> {
        match (key, self.option(SIGNATURE)) {
            (None, None) => Ok(()),
            (Some(key), Some(value)) if self.bytes[value.clone()].ct_eq(&self.digest(key)).into() => Ok(()),
            _ => Err(Refusal::BadSignature),
        }
    }

    /// Lowers the MSS that the peer offers, which must hold the signature too (section 4.3).
    pub(super) fn leave_room_for_signature(&mut self) {
        if let Some(value) = self.option(MSS)
            && let [high, low] = &mut self.bytes[value]
        {
            [*high, *low] =
                u16::from_be_bytes([*high, *low]).saturating_sub(SIGNATURE_ROOM as u16).to_be_bytes();
        }
    }

    /// Signs a segment that smoltcp made, if there is a key, and fills in its checksum.
    pub(super) fn finish(mut self, key: Option<&[u8]>) -> Segment {
        if let Some(key) = key {
            // smoltcp's own options take at most 12 bytes, as it sends one SACK block and no timestamps.
            debug_assert!(self.header_len() + SIGNATURE_ROOM <= LONGEST_HEADER);
            self.bytes.splice(HEADER..HEADER, [NOP, NOP, SIGNATURE, 18].into_iter().chain([0; 16]));
            self.bytes[OFFSET_AT] += (SIGNATURE_ROOM as u8 / 4) << 4;
            let digest = self.digest(key);
            self.bytes[HEADER + 4..HEADER + SIGNATURE_ROOM].copy_from_slice(&digest);
        }
        self.bytes[CHECKSUM].fill(0);
        let checksum = ip::transport_sum(self.source, self.destination, PROTOCOL, &self.bytes).finish();
        self.bytes[CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
        self
    }
}
