//! Checked reads and plain writes of big-endian fields.

use std::net::IpAddr;

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self, ipv6: bool) -> Option<IpAddr> {
        if ipv6 { self.array::<16>().map(IpAddr::from) } else { self.array::<4>().map(IpAddr::from) }
    }

    /// Reads items until nothing is left.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(self))).collect()
    }
}

pub(super) trait Put {
    fn words(&mut self, words: &[u32]);
    fn address(&mut self, address: IpAddr);
}

impl Put for Vec<u8> {
    fn words(&mut self, words: &[u32]) {
        self.extend(words.iter().flat_map(|word| word.to_be_bytes()));
    }

    fn address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.extend(address.octets()),
            IpAddr::V6(address) => self.extend(address.octets()),
        }
    }
}
