//! The parts of explicit and recorded routes (RFC 3209 sections 4.3.3 and 4.4.1, RFC 3473 section 5, RFC 3477).

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use te::{End, Node, Waypoint};

use super::reader::{Put, Reader};
use super::{Label, id32};

const TOP_BIT: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subobject {
    /// Only an explicit route has loose nodes, and only a recorded one has flags.
    Node {
        node: Node,
        loose: bool,
        flags: u8,
    },
    Label {
        label: Label,
        upstream: bool,
        flags: u8,
    },
    /// Whole, with its header.
    Other(Vec<u8>),
}

impl From<Waypoint> for Subobject {
    fn from(Waypoint { node, loose }: Waypoint) -> Self {
        Self::Node { node, loose, flags: 0 }
    }
}

impl From<End> for Subobject {
    fn from(end: End) -> Self {
        match end.node() {
            // The unnumbered form has no room for an IPv6 router ID.
            Node::Unnumbered { router: router @ IpAddr::V6(_), .. } => Self::strict(router),
            node => Self::strict(node),
        }
    }
}

impl Subobject {
    pub fn strict(node: impl Into<Node>) -> Self {
        Waypoint { node: node.into(), loose: false }.into()
    }

    pub fn loose(node: impl Into<Node>) -> Self {
        Waypoint { node: node.into(), loose: true }.into()
    }

    pub fn waypoint(&self) -> Option<Waypoint> {
        match *self {
            Self::Node { node, loose, .. } => Some(Waypoint { node, loose }),
            _ => None,
        }
    }

    pub(super) fn read(reader: &mut Reader, explicit: bool) -> Option<Self> {
        let &[first, len, ..] = reader.0 else { return None };
        let whole = reader.take(len.into()).filter(|_| len >= 4 && len % 4 == 0)?;
        let (loose, mut body) = (explicit && first & TOP_BIT != 0, Reader(&whole[2..]));
        let subobject = match if loose { first & !TOP_BIT } else { first } {
            kind @ (1 | 2) => {
                let (address, [prefix, flags]) = (body.address(kind == 2)?, body.array()?);
                Self::Node { node: Node::Prefix(IpNet::new(address, prefix).ok()?), loose, flags }
            }
            3 if !loose && matches!(whole, [_, 8, _, 1 | 2, ..]) => {
                let [flags, c_type] = body.array()?;
                let label = Label { value: body.u32()?, generalized: c_type == 2 };
                Self::Label { label, upstream: flags & TOP_BIT != 0, flags: flags & !TOP_BIT }
            }
            4 => {
                let [flags, _] = body.array()?;
                Self::Node {
                    node: Node::Unnumbered { router: body.address(false)?, interface: body.u32()? },
                    loose,
                    flags,
                }
            }
            _ => return Some(Self::Other(whole.to_vec())),
        };
        body.is_empty().then_some(subobject)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let top = |set: bool| if set { TOP_BIT } else { 0 };
        match *self {
            Self::Node { node: Node::Prefix(prefix), loose, flags } => {
                out.extend(if prefix.addr().is_ipv4() { [top(loose) | 1, 8] } else { [top(loose) | 2, 20] });
                out.address(prefix.addr());
                out.extend([prefix.prefix_len(), flags]);
            }
            Self::Node { node: Node::Unnumbered { router, interface }, loose, flags } => {
                out.extend([top(loose) | 4, 12, flags, 0]);
                out.words(&[id32(router), interface]);
            }
            Self::Label { label, upstream, flags } => {
                out.extend([3, 8, top(upstream) | flags, label.c_type()]);
                out.words(&[label.value]);
            }
            Self::Other(ref whole) => out.extend(whole),
        }
    }
}

impl fmt::Display for Subobject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node { node, loose: true, .. } => write!(f, "loose {node}"),
            Self::Node { node, .. } => node.fmt(f),
            Self::Label { label, upstream: true, .. } => write!(f, "upstream-label {}", label.value),
            Self::Label { label, .. } => write!(f, "label {}", label.value),
            Self::Other(whole) => write!(f, "subobject {}", whole.first().map_or(0, |kind| kind & !TOP_BIT)),
        }
    }
}
