//! The smaller objects.

use std::net::IpAddr;

use te::{Affinity, End, Interface, LabelSet};

use super::reader::{Put, Reader};
use super::{Subobject, TokenBucket};

pub(crate) mod class {
    pub const NULL: u8 = 0;
    pub const SESSION: u8 = 1;
    pub const HOP: u8 = 3;
    pub const INTEGRITY: u8 = 4;
    pub const TIME_VALUES: u8 = 5;
    pub const ERROR_SPEC: u8 = 6;
    pub const SCOPE: u8 = 7;
    pub const STYLE: u8 = 8;
    pub const FLOWSPEC: u8 = 9;
    pub const FILTER_SPEC: u8 = 10;
    pub const SENDER_TEMPLATE: u8 = 11;
    pub const SENDER_TSPEC: u8 = 12;
    pub const ADSPEC: u8 = 13;
    pub const POLICY_DATA: u8 = 14;
    pub const RESV_CONFIRM: u8 = 15;
    pub const LABEL: u8 = 16;
    pub const LABEL_REQUEST: u8 = 19;
    pub const EXPLICIT_ROUTE: u8 = 20;
    pub const RECORD_ROUTE: u8 = 21;
    pub const HELLO: u8 = 22;
    pub const MESSAGE_ID: u8 = 23;
    pub const MESSAGE_ID_ACK: u8 = 24;
    pub const MESSAGE_ID_LIST: u8 = 25;
    pub const UPSTREAM_LABEL: u8 = 35;
    pub const LABEL_SET: u8 = 36;
    pub const PROTECTION: u8 = 37;
    pub const SUGGESTED_LABEL: u8 = 129;
    pub const TUNNEL_INTERFACE_ID: u8 = 193;
    pub const NOTIFY_REQUEST: u8 = 195;
    pub const ADMIN_STATUS: u8 = 196;
    pub const SESSION_ATTRIBUTE: u8 = 207;
}

/// A router ID for the fields that hold only 32 bits. An IPv6 one gives its last four bytes.
pub(crate) fn id32(router: IpAddr) -> u32 {
    match router {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawObject {
    pub class: u8,
    pub c_type: u8,
    pub body: Vec<u8>,
}

/// RFC 3209 section 4.6.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Session {
    pub to: IpAddr,
    pub tunnel: u16,
    /// freeRtr gives an IPv6 session only four bytes of this, which is kept as an IPv4 address.
    pub extended: IpAddr,
}

/// SENDER_TEMPLATE or FILTER_SPEC (RFC 3209 section 4.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sender {
    pub address: IpAddr,
    pub lsp: u16,
}

/// A TLV of an IF_ID object (RFC 3471 section 9.1.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InterfaceId {
    Address(IpAddr),
    Index { router: u32, interface: u32 },
    Other { kind: u16, value: Vec<u8> },
}

impl From<End> for InterfaceId {
    fn from(end: End) -> Self {
        match end.interface {
            Interface::Address(address) => Self::Address(address),
            Interface::Unnumbered(interface) => Self::Index { router: id32(end.router), interface },
        }
    }
}

impl InterfaceId {
    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        let (kind, len) = (reader.u16()?, usize::from(reader.u16()?).checked_sub(4)?);
        let mut value = Reader(&reader.take(len.next_multiple_of(4))?[..len]);
        let id = match kind {
            1 | 2 => Self::Address(value.address(kind == 2)?),
            3 => Self::Index { router: value.u32()?, interface: value.u32()? },
            _ => Self::Other { kind, value: value.rest().to_vec() },
        };
        value.is_empty().then_some(id)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Address(address) => {
                out.extend(if address.is_ipv4() { [0, 1, 0, 8] } else { [0, 2, 0, 20] });
                out.address(*address);
            }
            Self::Index { router, interface } => out.words(&[3 << 16 | 12, *router, *interface]),
            Self::Other { kind, value } => {
                out.words(&[u32::from(*kind) << 16 | (value.len() as u32 + 4)]);
                out.extend(value);
                out.resize(out.len().next_multiple_of(4), 0);
            }
        }
    }
}

/// RSVP_HOP; with interfaces, its IF_ID form (RFC 3473 section 8.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub address: IpAddr,
    pub handle: u32,
    pub interfaces: Vec<InterfaceId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabelRequest {
    Plain { payload: u16 },
    Generalized { encoding: u8, switching: u8, payload: u16 },
}

impl LabelRequest {
    /// RFC 3471 section 3.1.1.
    pub const PACKET: u8 = 1;
    pub const PSC_1: u8 = 1;
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;

    pub fn packets(payload: u16) -> Self {
        Self::Generalized { encoding: Self::PACKET, switching: Self::PSC_1, payload }
    }

    /// Whether the dataplane can tell what to do with the payload once the label is gone. 0 is "unknown".
    pub(crate) fn has_known_payload(self) -> bool {
        let (Self::Plain { payload } | Self::Generalized { payload, .. }) = self;
        matches!(payload, 0 | Self::IPV4 | Self::IPV6 | Self::MPLS)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub value: u32,
    pub generalized: bool,
}

impl Label {
    pub(super) fn c_type(self) -> u8 {
        1 + u8::from(self.generalized)
    }

    /// Whether packets can be sent with it.
    pub(crate) fn is_usable(self) -> bool {
        use te::{FIRST_LABEL, IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, LAST_LABEL};
        matches!(
            self.value,
            IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL | IMPLICIT_NULL | FIRST_LABEL..=LAST_LABEL
        )
    }
}

/// One LABEL_SET object (RFC 3471 section 3.5.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LabelSetPart {
    pub exclude: bool,
    /// `labels` holds the two ends of a range, where 0 means no bound.
    pub range: bool,
    pub generalized: bool,
    pub labels: Vec<u32>,
}

impl LabelSetPart {
    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        let [action @ 0..=3, _, _, label_type @ (1 | 2)] = reader.array()? else { return None };
        let (labels, range) = (reader.list(Reader::u32)?, action >= 2);
        let whole = if range { labels.len() == 2 } else { !labels.is_empty() };
        whole.then_some(Self { exclude: action & 1 == 1, range, generalized: label_type == 2, labels })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend([
            u8::from(self.range) << 1 | u8::from(self.exclude),
            0,
            0,
            1 + u8::from(self.generalized),
        ]);
        out.words(&self.labels);
    }

    pub(crate) fn combine(parts: &[Self]) -> LabelSet {
        let mut set = LabelSet::default();
        for part in parts {
            let ranges = if part.exclude { &mut set.exclude } else { &mut set.include };
            match part.labels[..] {
                [first, last] if part.range => ranges.push(first..=if last == 0 { u32::MAX } else { last }),
                _ => ranges.extend(part.labels.iter().map(|&label| label..=label)),
            }
        }
        set
    }
}

/// SESSION_ATTRIBUTE (RFC 3209 section 4.7).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    pub affinity: Option<Affinity>,
    pub setup_priority: u8,
    pub hold_priority: u8,
    pub flags: u8,
    /// As on the wire, where 255 bytes fit.
    pub name: Vec<u8>,
}

impl Attribute {
    pub const RECORD_LABELS: u8 = 0x02;
    pub const SHARED_EXPLICIT: u8 = 0x04;

    pub(super) fn read(reader: &mut Reader, has_affinity: bool) -> Option<Self> {
        let affinity = if has_affinity {
            Some(Affinity {
                exclude_any: reader.u32()?,
                include_any: reader.u32()?,
                include_all: reader.u32()?,
            })
        } else {
            None
        };
        let [setup_priority @ 0..=7, hold_priority @ 0..=7, flags, len] = reader.array()? else {
            return None;
        };
        let name = reader.rest().get(..len.into())?.to_vec();
        Some(Self { affinity, setup_priority, hold_priority, flags, name })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        if let Some(affinity) = self.affinity {
            out.words(&[affinity.exclude_any, affinity.include_any, affinity.include_all]);
        }
        let name = &self.name[..self.name.len().min(255)];
        out.extend([self.setup_priority, self.hold_priority, self.flags, name.len() as u8]);
        out.extend(name);
    }

    /// The name, safe to print.
    pub(crate) fn printable_name(&self) -> String {
        let text = String::from_utf8_lossy(&self.name);
        let safe = |c: char| c.is_ascii_graphic() || c == ' ' || c.is_alphanumeric();
        text.trim_end_matches('\0').chars().map(|c| if safe(c) { c } else { '?' }).collect()
    }
}

/// RFC 3471 section 8.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AdminStatus(pub u32);

impl AdminStatus {
    pub const REFLECT: u32 = 1 << 31;
    pub const DELETE: u32 = 1;

    /// What the far end of the LSP answers with (RFC 3473 section 7.2).
    pub(crate) fn reflection(self) -> Option<Self> {
        (self.0 & Self::REFLECT != 0).then_some(Self(self.0 & !Self::REFLECT))
    }
}

/// The option vector of a STYLE object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style(pub u32);

impl Style {
    pub const FIXED_FILTER: Self = Self(0b01010);
    pub const SHARED_EXPLICIT: Self = Self(0b10010);
}

/// One sender's part of a flow descriptor list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    pub flowspec: Option<TokenBucket>,
    pub sender: Sender,
    pub label: Option<Label>,
    pub record_route: Option<Vec<Subobject>>,
}

/// RFC 3209 section 5.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub ack: bool,
    pub source: u32,
    pub destination: u32,
}

/// RFC 2961 section 4.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageId {
    pub ack_desired: bool,
    pub epoch: u32,
    pub number: u32,
}

impl MessageId {
    /// RFC 2961 section 4.5.
    pub(crate) fn is_older_than(self, other: Self) -> bool {
        self.epoch == other.epoch && other.number.wrapping_sub(self.number).cast_signed() > 0
    }
}

/// MESSAGE_ID_ACK or MESSAGE_ID_NACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    pub negative: bool,
    pub epoch: u32,
    pub number: u32,
}

/// MESSAGE_ID_LIST.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub epoch: u32,
    pub numbers: Vec<u32>,
}
