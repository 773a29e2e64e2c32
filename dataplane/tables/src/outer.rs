//! What tells one tunnel's arriving packets from another's.

use std::net::IpAddr;

use wire::ip;

const IS_V6: u64 = 1 << 63;
const HAS_DETAIL: u64 = 1 << 62;

/// Source and destination, protocol, and the UDP port or GRE key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Outer {
    /// As in the header. IPv4 uses the first word alone.
    addresses: [u64; 4],
    carrier: u64,
}

impl Outer {
    /// From the address fields of an IPv4 header.
    #[inline(always)]
    pub fn v4(addresses: [u8; 8]) -> Outer {
        Outer { addresses: [u64::from_ne_bytes(addresses), 0, 0, 0], carrier: 0 }
    }

    #[inline(always)]
    pub fn v6(addresses: &[u8; 32]) -> Outer {
        let words = addresses.as_chunks::<8>().0;
        Outer { addresses: std::array::from_fn(|index| u64::from_ne_bytes(words[index])), carrier: IS_V6 }
    }

    #[inline]
    pub fn between(source: IpAddr, destination: IpAddr) -> Outer {
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
            return Outer::v4(
                (u64::from(source.to_bits()) << 32 | u64::from(destination.to_bits())).to_be_bytes(),
            );
        }
        let mut addresses = [0; 32];
        for (address, field) in [source, destination].into_iter().zip(addresses.as_chunks_mut::<16>().0) {
            *field = match address {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            };
        }
        Outer::v6(&addresses)
    }

    /// `detail` is the destination port of UDP, or GRE's key.
    #[inline(always)]
    #[must_use]
    pub fn carrying(self, protocol: u8, detail: Option<u32>) -> Outer {
        let detail = detail.map_or(0, |detail| HAS_DETAIL | u64::from(detail) << 8);
        Outer { carrier: self.carrier & IS_V6 | detail | u64::from(protocol), ..self }
    }

    /// With the protocol and detail of `other`, which is of the same family.
    #[inline(always)]
    #[must_use]
    pub fn carrying_as(self, other: &Outer) -> Outer {
        Outer { carrier: self.carrier & IS_V6 | other.carrier & !IS_V6, ..self }
    }

    /// The addresses alone.
    #[inline(always)]
    #[must_use]
    pub fn ends(self) -> Outer {
        self.carrying(0, None)
    }

    /// The addresses and protocol, whatever the port or key.
    #[must_use]
    pub fn without_detail(self) -> Outer {
        self.carrying(self.carrier as u8, None)
    }

    pub(crate) fn udp_port(&self) -> Option<u16> {
        (self.carrier as u8 == ip::UDP).then_some((self.carrier >> 8) as u16)
    }

    /// Equality, in two comparisons where `arrived` is known to be IPv4.
    #[inline(always)]
    pub fn matches(&self, arrived: &Outer) -> bool {
        let same = |index: usize| self.addresses[index] == arrived.addresses[index];
        self.carrier == arrived.carrier
            && same(0)
            && (arrived.carrier & IS_V6 == 0 || same(1) && same(2) && same(3))
    }

    /// A hash whose high bits are the best.
    #[inline]
    pub fn mixed(&self) -> u64 {
        crate::map::mix(self.digest())
    }

    #[inline(always)]
    pub(crate) fn digest(&self) -> u64 {
        let [a, b, c, d] = self.addresses;
        let mixed = a ^ b.rotate_left(13) ^ c.rotate_left(26) ^ d.rotate_left(39);
        // The bytes that differ between peers are the last of an address, which load as the highest.
        (mixed ^ mixed >> 29).wrapping_add(self.carrier)
    }
}
