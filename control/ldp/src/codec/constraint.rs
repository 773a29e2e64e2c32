//! The values of CR-LDP's TLVs (RFC 3212 section 4).

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::Code;
use super::reader::{F_BIT, Reader, U_BIT, flag, put_address, put_tlv};

const HOP_IPV4: u16 = 0x0801;
const HOP_IPV6: u16 = 0x0802;
const HOP_AS: u16 = 0x0803;
const HOP_LSP: u16 = 0x0804;
const LOOSE: u16 = 0x8000;

/// Names a CR-LSP across the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LspId {
    pub ingress: Ipv4Addr,
    pub local: u16,
}

impl fmt::Display for LspId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.ingress, self.local)
    }
}

impl LspId {
    fn decode(value: &mut Reader) -> Result<Self, Code> {
        let local = value.u16()?;
        Ok(LspId { ingress: value.ipv4()?, local })
    }

    fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.local.to_be_bytes());
        out.extend(self.ingress.octets());
    }
}

/// The LSPID TLV. Its value has 8 bytes, as the figure of section 4.5 shows, though the text says 4.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LspIdTlv {
    pub id: LspId,
    /// The action indicator flag.
    pub action: u8,
}

impl LspIdTlv {
    pub const SETUP: u8 = 0;
    pub const MODIFY: u8 = 1;

    pub(super) fn decode(value: &mut Reader) -> Result<Self, Code> {
        let [_, action] = value.array()?;
        Ok(LspIdTlv { id: LspId::decode(value)?, action: action & 0x0f })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend([0, self.action]);
        self.id.encode(out);
    }
}

/// What an ER-Hop stands for (section 4.7).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AbstractNode {
    Prefix(IpNet),
    AutonomousSystem(u16),
    Lsp(LspId),
}

impl fmt::Display for AbstractNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            AbstractNode::Prefix(net) if net.prefix_len() == net.max_prefix_len() => net.addr().fmt(f),
            AbstractNode::Prefix(net) => net.fmt(f),
            AbstractNode::AutonomousSystem(number) => write!(f, "AS {number}"),
            AbstractNode::Lsp(id) => write!(f, "LSP {id}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErHop {
    pub node: AbstractNode,
    pub loose: bool,
}

impl fmt::Display for ErHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", flag(self.loose, "loose "), self.node)
    }
}

impl ErHop {
    /// A fault in the route refuses the request, and leaves the session alone.
    pub(super) fn decode_route(value: &mut Reader) -> Result<Vec<ErHop>, Code> {
        match value.all(ErHop::decode) {
            Ok(route) if !route.is_empty() => Ok(route),
            Err(Code::NO_ROUTE) => Err(Code::NO_ROUTE),
            _ => Err(Code::BAD_EXPLICIT_ROUTE),
        }
    }

    fn decode(route: &mut Reader) -> Result<Self, Code> {
        let (kind, mut value) = route.tlv().ok_or(Code::BAD_EXPLICIT_ROUTE)?;
        let flags = value.u16();
        let node = match kind & !(U_BIT | F_BIT) {
            kind @ (HOP_IPV4 | HOP_IPV6) => {
                let [_, bits] = value.array()?;
                let prefix = IpNet::new(value.address(kind == HOP_IPV6)?, bits).ok().filter(|_| bits > 0);
                AbstractNode::Prefix(prefix.ok_or(Code::BAD_EXPLICIT_ROUTE)?)
            }
            HOP_AS => AbstractNode::AutonomousSystem(value.u16()?),
            HOP_LSP => AbstractNode::Lsp(LspId::decode(&mut value)?),
            // Section 4.2 asks for this code.
            _ => return Err(Code::NO_ROUTE),
        };
        let loose = flags? & LOOSE != 0;
        value.is_empty().then_some(ErHop { node, loose }).ok_or(Code::BAD_EXPLICIT_ROUTE)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self.node {
            AbstractNode::Prefix(IpNet::V4(_)) => HOP_IPV4,
            AbstractNode::Prefix(IpNet::V6(_)) => HOP_IPV6,
            AbstractNode::AutonomousSystem(_) => HOP_AS,
            AbstractNode::Lsp(_) => HOP_LSP,
        };
        put_tlv(out, kind, |out| {
            out.extend(flag(self.loose, LOOSE).to_be_bytes());
            match self.node {
                AbstractNode::Prefix(prefix) => {
                    out.extend([0, prefix.prefix_len()]);
                    put_address(out, prefix.addr());
                }
                AbstractNode::AutonomousSystem(number) => out.extend(number.to_be_bytes()),
                AbstractNode::Lsp(id) => id.encode(out),
            }
        });
    }
}

/// The Preemption TLV (section 4.4). 0 is the strongest priority and 7 the weakest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Preemption {
    pub setup: u8,
    pub hold: u8,
}

impl Default for Preemption {
    fn default() -> Self {
        Preemption { setup: 4, hold: 4 }
    }
}

impl Preemption {
    pub(super) fn decode(value: &mut Reader) -> Result<Self, Code> {
        match value.array()? {
            [setup @ 0..=7, hold @ 0..=7, _, _] => Ok(Preemption { setup, hold }),
            _ => Err(Code::MALFORMED_TLV),
        }
    }
}

/// Which traffic parameters a hop may lower: the flags F1 to F6 of section 4.3.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Negotiable(pub u8);

impl Negotiable {
    pub const PEAK_RATE: u8 = 0x01;
    pub const PEAK_BURST: u8 = 0x02;
    pub const COMMITTED_RATE: u8 = 0x04;
    pub const COMMITTED_BURST: u8 = 0x08;
    pub const EXCESS_BURST: u8 = 0x10;
    pub const WEIGHT: u8 = 0x20;
    const ALL: u8 = 0x3f;

    pub fn allows(self, parameter: u8) -> bool {
        self.0 & parameter != 0
    }

    pub fn any(self) -> bool {
        self.allows(Self::ALL)
    }
}

/// The Traffic Parameters TLV (section 4.3). Rates are bytes a second and bursts are bytes; either may be infinite.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Traffic {
    pub negotiable: Negotiable,
    pub frequency: u8,
    pub weight: u8,
    pub peak_rate: f32,
    pub peak_burst: f32,
    pub committed_rate: f32,
    pub committed_burst: f32,
    pub excess_burst: f32,
}

impl Traffic {
    fn amounts(&self) -> [f32; 5] {
        [self.peak_rate, self.peak_burst, self.committed_rate, self.committed_burst, self.excess_burst]
    }

    /// Every amount is a number, none is negative, and the peak rate is at least the committed rate.
    pub fn is_valid(&self) -> bool {
        self.amounts().iter().all(|&amount| amount >= 0.0) && self.peak_rate >= self.committed_rate
    }

    /// Whether negotiation can turn `asked` into these values: it only lowers, and only what is negotiable.
    pub fn answers(&self, asked: &Traffic) -> bool {
        let all = |traffic: &Traffic| traffic.amounts().into_iter().chain([f32::from(traffic.weight)]);
        let mut pairs = all(self).zip(all(asked)).enumerate();
        self.is_valid()
            && pairs
                .all(|(bit, (got, wish))| got == wish || (got < wish && asked.negotiable.allows(1 << bit)))
    }

    pub(super) fn decode(value: &mut Reader) -> Result<Self, Code> {
        let [flags, frequency, _, weight] = value.array()?;
        let mut amount = || value.array().map(f32::from_be_bytes);
        Ok(Traffic {
            negotiable: Negotiable(flags & Negotiable::ALL),
            frequency,
            weight,
            peak_rate: amount()?,
            peak_burst: amount()?,
            committed_rate: amount()?,
            committed_burst: amount()?,
            excess_burst: amount()?,
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.negotiable.0 & Negotiable::ALL, self.frequency, 0, self.weight]);
        out.extend(self.amounts().into_iter().flat_map(f32::to_be_bytes));
    }
}
