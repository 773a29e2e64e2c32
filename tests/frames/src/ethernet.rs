//! Ethernet with VLAN tags (IEEE 802.1Q), and ARP (RFC 826).

use std::net::Ipv4Addr;

use crate::be16;

pub type Mac = [u8; 6];

pub const BROADCAST: Mac = [0xff; 6];

pub mod ethertype {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const CUSTOMER_TAG: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_UPSTREAM: u16 = 0x8848;
    pub const SERVICE_TAG: u16 = 0x88a8;
    pub const EXPERIMENTAL: u16 = 0x88b5;
}

/// The address `02:00:00:00:00:last`.
pub const fn mac(last: u8) -> Mac {
    [2, 0, 0, 0, 0, last]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub tpid: u16,
    pub priority: u8,
    pub drop_eligible: bool,
    pub vlan: u16,
}

impl Tag {
    pub const fn customer(vlan: u16) -> Self {
        Self { tpid: ethertype::CUSTOMER_TAG, priority: 0, drop_eligible: false, vlan }
    }

    pub const fn service(vlan: u16) -> Self {
        Self { tpid: ethertype::SERVICE_TAG, ..Self::customer(vlan) }
    }

    pub const fn with_priority(self, priority: u8) -> Self {
        Self { priority, ..self }
    }
}

/// A frame without its FCS. Nothing is padded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ethernet {
    pub destination: Mac,
    pub source: Mac,
    /// Outermost first.
    pub tags: Vec<Tag>,
    pub ethertype: u16,
}

impl Ethernet {
    pub fn new(destination: Mac, source: Mac, ethertype: u16) -> Self {
        Self { destination, source, tags: Vec::new(), ethertype }
    }

    pub fn tagged(self, tags: &[Tag]) -> Self {
        Self { tags: tags.to_vec(), ..self }
    }

    pub fn build(&self, payload: &[u8]) -> Vec<u8> {
        let mut frame = [self.destination, self.source].concat();
        for tag in &self.tags {
            let control = u16::from(tag.priority) << 13 | u16::from(tag.drop_eligible) << 12 | tag.vlan;
            frame.extend([tag.tpid.to_be_bytes(), control.to_be_bytes()].concat());
        }
        [&frame, &self.ethertype.to_be_bytes()[..], payload].concat()
    }

    pub fn read(frame: &[u8]) -> (Self, &[u8]) {
        let (mut tags, mut at) = (Vec::new(), 12);
        while let tpid @ (ethertype::CUSTOMER_TAG | ethertype::SERVICE_TAG) = be16(frame, at) {
            let control = be16(frame, at + 2);
            let (priority, drop_eligible) = ((control >> 13) as u8, control & 0x1000 != 0);
            tags.push(Tag { tpid, priority, drop_eligible, vlan: control & 0xfff });
            at += 4;
        }
        let address = |from: usize| std::array::from_fn(|index| frame[from + index]);
        (
            Self { destination: address(0), source: address(6), tags, ethertype: be16(frame, at) },
            &frame[at + 2..],
        )
    }
}

/// An ARP request (`operation` 1) or reply (2), without its Ethernet header.
pub fn arp(operation: u8, sender: (Mac, Ipv4Addr), target: (Mac, Ipv4Addr)) -> Vec<u8> {
    [&[0, 1, 8, 0, 6, 4, 0, operation][..], &sender.0, &sender.1.octets(), &target.0, &target.1.octets()]
        .concat()
}
