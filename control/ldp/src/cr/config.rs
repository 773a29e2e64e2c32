//! A CR-LSP as its ingress configures it, and the Label Request that this makes.

use std::net::IpAddr;

use te::Policer;

use crate::codec::{AbstractNode, ErHop, Fec, LspIdTlv, Negotiable, Params, Preemption, Traffic};
use crate::config::{require, within};
use crate::{ConfigError, limits};

/// Room for a few jumbo frames, however slow the LSP.
const LEAST_BURST: u64 = 32 << 10;

/// Which of the traffic parameters the ingress enforces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policing {
    #[default]
    Off,
    /// The committed rate, with the committed and the excess burst.
    Committed,
    /// The peak rate and burst.
    Peak,
}

/// Rates are bit/s and bursts are bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LspConfig {
    pub to: IpAddr,
    /// The committed rate, which each hop books.
    pub bandwidth: u64,
    /// `to` is added as a last, loose hop. An LSP among the hops is entered as a tunnel.
    pub path: Vec<ErHop>,
    /// The path ends with an LSP, which this one joins, and `to` is not added.
    pub splice: bool,
    pub setup_priority: u8,
    pub hold_priority: u8,
    /// Replaces `setup_priority` for a change of the live LSP (RFC 3214 section 4).
    pub change_priority: Option<u8>,
    /// `None` is unlimited.
    pub peak_rate: Option<u64>,
    /// `None` is what the rate brings in 100 ms, and at least 32 KiB.
    pub peak_burst: Option<u64>,
    pub committed_burst: Option<u64>,
    pub excess_burst: u64,
    /// 0 is unspecified, 1 frequent and 2 very frequent.
    pub frequency: u8,
    pub weight: u8,
    pub negotiable: Negotiable,
    /// Use only links that have one of these colours.
    pub resource_classes: Option<u32>,
    /// Keep the loose parts of the route where they are, through changes too.
    pub pinned: bool,
    pub policing: Policing,
}

impl LspConfig {
    /// A computed path, the default priorities, and nothing negotiable.
    pub fn new(to: IpAddr, bandwidth: u64) -> Self {
        let Preemption { setup, hold } = Preemption::default();
        LspConfig {
            to,
            bandwidth,
            path: Vec::new(),
            splice: false,
            setup_priority: setup,
            hold_priority: hold,
            change_priority: None,
            peak_rate: None,
            peak_burst: None,
            committed_burst: None,
            excess_burst: 0,
            frequency: 0,
            weight: 0,
            negotiable: Negotiable::default(),
            resource_classes: None,
            pinned: false,
            policing: Policing::Off,
        }
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let weakest = self.setup_priority.max(self.hold_priority).max(self.change_priority.unwrap_or(0));
        require(weakest <= te::WEAKEST_PRIORITY, "a priority must be from 0 to 7")?;
        require(self.frequency <= 2, "the frequency must be 0, 1 or 2")?;
        require(
            self.peak_rate.is_none_or(|peak| peak >= self.bandwidth),
            "the peak rate is below the bandwidth",
        )?;
        let ends_in_lsp = matches!(self.path.last(), Some(ErHop { node: AbstractNode::Lsp(_), .. }));
        require(!self.splice || ends_in_lsp, "a spliced path must end with an LSP")?;
        let everything = |hop: &ErHop| matches!(hop.node, AbstractNode::Prefix(net) if net.prefix_len() == 0);
        require(!self.path.iter().any(everything), "a hop's prefix length must be at least 1")?;
        within(self.path.len(), limits::ROUTE_HOPS - 1, "hops in a path")
    }

    /// Whether the two differ in nothing that other nodes must hear of.
    pub(super) fn signals_like(&self, other: &LspConfig) -> bool {
        *self == LspConfig { change_priority: self.change_priority, policing: self.policing, ..other.clone() }
    }

    pub(crate) fn route(&self) -> Vec<ErHop> {
        let node = AbstractNode::Prefix(self.to.into());
        let complete = self.splice || self.path.last().is_some_and(|last| last.node == node);
        self.path.iter().copied().chain((!complete).then_some(ErHop { node, loose: true })).collect()
    }

    /// The Label Request, before any hop is chosen.
    pub(super) fn request(&self, lsp: LspIdTlv) -> Params {
        let change_priority = self.change_priority.filter(|_| lsp.action == LspIdTlv::MODIFY);
        let setup = change_priority.unwrap_or(self.setup_priority);
        Params {
            fec: vec![Fec::CrLsp],
            lsp: Some(lsp),
            route: self.route(),
            traffic: Some(self.traffic()),
            pinned: self.pinned.then_some(true),
            resource_class: self.resource_classes,
            preemption: Some(Preemption { setup, hold: self.hold_priority }),
            ..Params::default()
        }
    }

    fn traffic(&self) -> Traffic {
        let burst = |given: Option<u64>, rate: u64| given.unwrap_or((rate / 80).max(LEAST_BURST)) as f32;
        Traffic {
            negotiable: self.negotiable,
            frequency: self.frequency,
            weight: self.weight,
            peak_rate: self.peak_rate.map_or(f32::INFINITY, to_wire),
            peak_burst: self.peak_rate.map_or(f32::INFINITY, |rate| burst(self.peak_burst, rate)),
            committed_rate: to_wire(self.bandwidth),
            committed_burst: burst(self.committed_burst, self.bandwidth),
            excess_burst: self.excess_burst as f32,
        }
    }
}

impl Policing {
    /// An infinite rate or burst is never exceeded (RFC 3212 section 4.3.1).
    pub(super) fn policer(self, traffic: &Traffic) -> Option<Policer> {
        let (rate, burst) = match self {
            Policing::Off => return None,
            Policing::Committed => (traffic.committed_rate, traffic.committed_burst + traffic.excess_burst),
            Policing::Peak => (traffic.peak_rate, traffic.peak_burst),
        };
        (rate + burst).is_finite().then(|| Policer { rate_bps: from_wire(rate), burst_bytes: burst as u64 })
    }
}

fn to_wire(bits_per_second: u64) -> f32 {
    (bits_per_second as f64 / 8.0) as f32
}

/// Goes by the float's shortest decimal form, so that a round figure survives its 24 bits at every hop.
pub(super) fn from_wire(bytes_per_second: f32) -> u64 {
    let decimal = bytes_per_second.to_string().parse().unwrap_or(f64::from(bytes_per_second));
    (decimal * 8.0).round() as u64
}

/// The highest rate that books no more than `limit`.
pub(super) fn to_wire_within(limit: u64) -> f32 {
    let descending = std::iter::successors(Some(to_wire(limit)), |rate| Some(rate.next_down()));
    descending.take(4).find(|&rate| from_wire(rate) <= limit).unwrap_or(0.0)
}
