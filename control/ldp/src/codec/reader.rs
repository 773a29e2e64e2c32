//! Checked reading, and TLV framing in both directions (RFC 5036 section 3.3).

use std::net::{IpAddr, Ipv4Addr};

use super::Code;

pub(super) const U_BIT: u16 = 0x8000;
pub(super) const F_BIT: u16 = 0x4000;

/// A cursor over a TLV's value. Running out of bytes means that the value is malformed.
#[derive(Debug, Clone)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Code> {
        self.0.split_off(..count).ok_or(Code::MALFORMED_TLV)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Code> {
        self.take(N)?.try_into().map_err(|_| Code::MALFORMED_TLV)
    }

    pub fn u8(&mut self) -> Result<u8, Code> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Code> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Code> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn ipv4(&mut self) -> Result<Ipv4Addr, Code> {
        self.array::<4>().map(Ipv4Addr::from)
    }

    pub fn address(&mut self, ipv6: bool) -> Result<IpAddr, Code> {
        if ipv6 { self.array::<16>().map(IpAddr::from) } else { self.ipv4().map(IpAddr::V4) }
    }

    /// Reads an address family number, and says whether it is IPv6.
    pub fn family(&mut self) -> Result<bool, Code> {
        match self.u16()? {
            1 => Ok(false),
            2 => Ok(true),
            _ => Err(Code::UNSUPPORTED_FAMILY),
        }
    }

    /// Reads a type, with its flag bits, and the value that its length covers.
    pub fn tlv(&mut self) -> Option<(u16, Reader<'a>)> {
        let kind = self.u16().ok()?;
        let length = self.u16().ok()?;
        Some((kind, Reader(self.take(length.into()).ok()?)))
    }

    /// Reads items until nothing is left.
    pub fn all<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T, Code>) -> Result<Vec<T>, Code> {
        let mut items = Vec::new();
        while !self.is_empty() {
            items.push(item(self)?);
        }
        Ok(items)
    }
}

/// Writes a type and a length around whatever `value` appends. Messages are framed in the same way.
pub(super) fn put_tlv(out: &mut Vec<u8>, kind: u16, value: impl FnOnce(&mut Vec<u8>)) {
    out.extend(kind.to_be_bytes());
    out.extend([0, 0]);
    let start = out.len();
    value(out);
    let length = u16::try_from(out.len() - start).unwrap_or(u16::MAX);
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn put_family(out: &mut Vec<u8>, ipv6: bool) {
    out.extend([0, 1 + u8::from(ipv6)]);
}

pub(super) fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

/// `bit` if `set`, else nothing.
pub(super) fn flag<T: Default>(set: bool, bit: T) -> T {
    if set { bit } else { T::default() }
}
