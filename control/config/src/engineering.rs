//! The part of the model that traffic engineering reads.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rsvp::{Key, LinkOptions, LspSpec};
use te::{AutoBandwidthConfig, Space, TopologyLink};

use crate::distribution::CrLsp;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Engineering {
    pub links: BTreeMap<String, Link>,
    pub lsps: BTreeMap<String, Lsp>,
    /// By the name of the LSP.
    pub auto_bandwidth: BTreeMap<String, AutoBandwidthConfig>,
    pub topology: Vec<TopologyLink>,
    /// RSVP's, for messages to and from nodes that are not neighbours.
    pub routed_key: Option<Key>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub medium: Medium,
    /// Absent: the tunnel's own address if `neighbor` is its far end, a bundle's first link's, or the router ID.
    pub local: Option<IpAddr>,
    pub neighbor: IpAddr,
    pub neighbor_id: IpAddr,
    /// This end's interface ID, and the neighbour's (RFC 3477).
    pub unnumbered: Option<[u32; 2]>,
    pub bandwidth: u64,
    pub colors: u32,
    pub metric: u32,
    pub threshold_priority: u8,
    /// A bundle's links have the bundle's.
    pub space: Space,
    /// The bundle that it is part of, which does its signalling.
    pub part_of: Option<String>,
    /// Present if `protocols` names RSVP.
    pub rsvp: Option<LinkOptions>,
    /// Present if `protocols` names LDP.
    pub ldp: Option<ldp::LinkConfig>,
}

impl Link {
    pub fn protocols(&self) -> Vec<&'static str> {
        self.rsvp.iter().map(|_| "rsvp").chain(self.ldp.map(|_| "ldp")).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Medium {
    Port(String),
    /// An MPLS tunnel.
    Tunnel(String),
    /// Links to one neighbour, none of them a bundle (RFC 4201). Never empty.
    Bundle(Vec<String>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Lsp {
    /// It starts here.
    Rsvp(LspSpec),
    CrLdp(CrLsp),
    /// The other direction of a bidirectional LSP that ends here, known by its ingress and the name that it has there.
    Return {
        ingress: IpAddr,
        name: String,
    },
}

impl Lsp {
    pub fn far_end(&self) -> IpAddr {
        match self {
            Lsp::Rsvp(spec) => spec.to,
            Lsp::CrLdp(lsp) => lsp.config.to,
            Lsp::Return { ingress, .. } => *ingress,
        }
    }

    pub fn bandwidth(&self) -> u64 {
        match self {
            Lsp::Rsvp(spec) => spec.bandwidth,
            Lsp::CrLdp(lsp) => lsp.config.bandwidth,
            Lsp::Return { .. } => 0,
        }
    }
}
