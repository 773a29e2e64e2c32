//! Ethernet headers and VLAN tags.

use crate::bytes::{be16, be32};

pub const HEADER: usize = 14;
/// The two addresses; tags follow them.
pub const ADDRESSES: usize = 12;
pub const TAG: usize = 4;
pub const MAX_MTU: usize = 9216;
pub const MAX_FRAME: usize = MAX_MTU + HEADER + 2 * TAG;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const MPLS_MULTICAST: u16 = 0x8848;
pub const PPPOE_SESSION: u16 = 0x8864;
pub const CUSTOMER_TAG: u16 = 0x8100;
pub const SERVICE_TAG: u16 = 0x88a8;

/// The MAC Control type and the PAUSE opcode of IEEE 802.3x.
pub const PAUSE: u32 = 0x8808_0001;

/// A whole tag: protocol identifier, priority, drop eligibility and VLAN ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    pub fn new(protocol: u16, vlan: u16) -> Tag {
        Tag(u32::from(protocol) << 16).with_vlan(vlan)
    }

    /// The tag at `depth`, given that there are that many before it.
    #[inline(always)]
    pub fn at(frame: &[u8], depth: usize) -> Option<Tag> {
        let tag = Tag(be32(frame, ADDRESSES + TAG * depth)?);
        matches!(tag.protocol(), CUSTOMER_TAG | SERVICE_TAG).then_some(tag)
    }

    #[inline(always)]
    pub fn protocol(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline(always)]
    pub fn vlan(self) -> u16 {
        self.0 as u16 & 0xfff
    }

    pub fn priority(self) -> u8 {
        (self.0 >> 13) as u8 & 7
    }

    #[inline(always)]
    #[must_use]
    pub fn with_vlan(self, vlan: u16) -> Tag {
        Tag(self.0 & !0xfff | u32::from(vlan & 0xfff))
    }

    #[must_use]
    pub fn with_priority(self, priority: u8) -> Tag {
        Tag(self.0 & !0xe000 | u32::from(priority & 7) << 13)
    }
}

/// How many tags lead the frame, counting no further than `most`.
#[inline(always)]
pub fn count_tags(frame: &[u8], most: usize) -> usize {
    let mut count = 0;
    while count < most && Tag::at(frame, count).is_some() {
        count += 1;
    }
    count
}

/// The EtherType after the tags, and the offset of what it names.
pub fn payload(frame: &[u8]) -> Option<(u16, usize)> {
    const MOST_TAGS: usize = 8;
    let at = ADDRESSES + TAG * count_tags(frame, MOST_TAGS);
    Some((be16(frame, at)?, at + 2))
}

#[inline(always)]
pub fn is_pause(frame: &[u8]) -> bool {
    be32(frame, ADDRESSES) == Some(PAUSE)
}
