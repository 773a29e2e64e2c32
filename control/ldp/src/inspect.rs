//! Plain data for `show`. Long tables are read from a key on, so that a caller can take them in pieces.

use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use ipnet::IpNet;
use te::{LinkId, NextHop};

use crate::codec::{Code, ErHop, LdpId, LspId, Preemption, Traffic};
use crate::cr::{Exit, Head, Leg, LegId, Upstream};
use crate::{Failure, Ldp, PrefixRoute, PwEncapsulation, SessionState, Source};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerInfo {
    pub id: LdpId,
    pub state: SessionState,
    /// `None` when the session is up.
    pub reason: Option<String>,
    /// The transport addresses. The node with the higher one connects.
    pub local: IpAddr,
    pub remote: IpAddr,
    /// Each with its hold time in seconds.
    pub adjacencies: Vec<(Source, u16)>,
    pub authenticated: bool,
    pub gtsm: bool,
    pub addresses: Vec<IpAddr>,
    pub session: Option<SessionInfo>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SessionInfo {
    pub up_since: Duration,
    pub keepalive_time: u16,
    pub max_pdu_length: usize,
    pub on_demand: bool,
    pub messages_sent: u64,
    pub messages_received: u64,
    pub backlog_bytes: usize,
    pub prefix_mappings: usize,
    pub pseudowire_mappings: usize,
    pub last_notification: Option<Code>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PrefixInfo {
    pub prefix: IpNet,
    pub route: PrefixRoute,
    pub local_label: Option<u32>,
    pub next_hop: Option<NextHop>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PseudowireInfo {
    /// `None` when it is up.
    pub reason: Option<String>,
    pub peer: Option<LdpId>,
    pub receive: Option<PwEncapsulation>,
    pub send: Option<PwEncapsulation>,
    /// From the peer's mapping, even while that cannot be used.
    pub remote_label: Option<u32>,
    pub remote_mtu: Option<u16>,
    pub remote_status: Option<u32>,
    /// Faults are told by the status TLV, not by withdrawal.
    pub status_tlv: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Ingress,
    Transit,
    Egress,
}

/// One set of an LSP's labels, and what was signalled with it.
#[derive(Debug, Clone, PartialEq)]
pub struct LabelSetInfo {
    /// Its mapping has come, so it forwards.
    pub established: bool,
    pub in_label: Option<u32>,
    pub out_label: Option<u32>,
    pub upstream: Option<LdpId>,
    pub downstream: Option<LdpId>,
    pub link: Option<LinkId>,
    /// The explicit route from here on.
    pub route: Vec<ErHop>,
    /// The committed rate in bit/s, after negotiation.
    pub bandwidth: u64,
    pub traffic: Option<Traffic>,
    pub priority: Preemption,
    pub pinned: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct LspInfo {
    pub id: LspId,
    pub role: Role,
    /// `None` when it is up.
    pub reason: Option<String>,
    /// The labels in force, or those of the first request while that is unanswered.
    pub current: Option<LabelSetInfo>,
    /// A change in progress. Past the ingress, it lasts until the old labels are released.
    pub change: Option<LabelSetInfo>,
    /// At the ingress: the old labels, between the switch and their release.
    pub releasing: Option<LabelSetInfo>,
    /// At the ingress: the configuration has a change that waits its turn, or its next attempt.
    pub change_waiting: bool,
    /// At the ingress: how many changes were completed.
    pub changes: u64,
    pub last_refusal: Option<Failure>,
}

fn after<K>(key: Option<K>) -> (Bound<K>, Bound<K>) {
    (key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

fn label_set(leg: &Leg) -> LabelSetInfo {
    LabelSetInfo {
        established: leg.established,
        in_label: leg.in_label(),
        out_label: leg.out_label,
        upstream: if let Upstream::Peer { peer, .. } = leg.upstream { Some(peer) } else { None },
        downstream: leg.exit.peer(),
        link: leg.exit.component(),
        route: leg.route.clone(),
        bandwidth: leg.bandwidth,
        traffic: leg.traffic,
        priority: leg.priority,
        pinned: leg.pinned,
    }
}

fn awaiting(leg: &Leg) -> Option<String> {
    leg.exit.peer().filter(|_| !leg.established).map(|peer| format!("it waits for a label from {}", peer.lsr))
}

impl Ldp {
    /// Every neighbour whose Hellos are heard.
    pub fn peers(&self) -> impl Iterator<Item = PeerInfo> {
        self.core.peers.keys().filter_map(|&id| self.peer(id))
    }

    pub fn peer(&self, id: LdpId) -> Option<PeerInfo> {
        let core = &self.core;
        let (adjacency, connection) = (core.first_adjacency(id)?, core.connection_of(id));
        let (local, remote) =
            connection.map_or((adjacency.local, adjacency.remote), |open| (open.local, open.remote));
        let security = core.security_of(id);
        Some(PeerInfo {
            id,
            state: connection.map_or(SessionState::NonExistent, |connection| connection.state),
            reason: (!core.is_up(id)).then(|| core.why_down(id)),
            local,
            remote,
            adjacencies: core
                .adjacencies_of(id)
                .map(|(source, adjacency)| (source, adjacency.hold_time))
                .collect(),
            authenticated: security.password.is_some(),
            gtsm: security.gtsm,
            addresses: core.peers.get(&id)?.addresses.iter().copied().collect(),
            session: self.session_info(id),
        })
    }

    fn session_info(&self, id: LdpId) -> Option<SessionInfo> {
        let session = self.core.session(id)?;
        Some(SessionInfo {
            up_since: session.since,
            keepalive_time: session.keepalive_time,
            max_pdu_length: session.max_pdu,
            on_demand: session.on_demand,
            messages_sent: session.messages_sent,
            messages_received: session.messages_received,
            backlog_bytes: session.backlog(),
            prefix_mappings: self.procedures.prefixes.peers.get(&id)?.received.all().len(),
            pseudowire_mappings: self.procedures.pseudowires.peers.get(&id)?.remote.all().len(),
            last_notification: session.last_notification,
        })
    }

    /// The links and targets where Hellos go out but none comes back.
    pub fn unanswered(&self) -> impl Iterator<Item = Source> {
        let links = self.core.links.keys().map(|&link| Source::Link(link));
        let targets = self.core.targets.keys().map(|&address| Source::Target(address));
        links.chain(targets).filter(|source| !self.core.adjacencies.contains_key(source))
    }

    /// This node's own prefixes.
    pub fn prefixes(&self, past: Option<IpNet>) -> impl Iterator<Item = PrefixInfo> {
        self.procedures.prefixes.entries.range(after(past)).map(|(&prefix, entry)| PrefixInfo {
            prefix,
            route: entry.route,
            local_label: entry.label,
            next_hop: entry.forward.clone(),
        })
    }

    /// The prefix labels that a peer has given, in use or not.
    pub fn mappings(&self, peer: LdpId, past: Option<IpNet>) -> impl Iterator<Item = (IpNet, u32)> {
        let table = self.procedures.prefixes.peers.get(&peer).map(|state| state.received.all());
        table
            .into_iter()
            .flat_map(move |table| table.range(after(past)))
            .map(|(&prefix, &(label, _))| (prefix, label))
    }

    pub fn pseudowire(&self, id: u32) -> Option<PseudowireInfo> {
        let pseudowires = &self.procedures.pseudowires;
        let wire = pseudowires.wires.get(&id)?;
        let remote = pseudowires.remote(wire);
        Some(PseudowireInfo {
            reason: pseudowires.verdict(&self.core, wire).err(),
            peer: wire.peer,
            receive: wire.receive,
            send: wire.send,
            remote_label: remote.map(|remote| remote.label),
            remote_mtu: remote.and_then(|remote| remote.fec.interface.mtu),
            remote_status: remote.and_then(|remote| remote.status),
            status_tlv: wire.uses_status_tlv(),
        })
    }

    /// One of the CR-LSPs that start here.
    pub fn lsp(&self, id: u16) -> Option<LspInfo> {
        let lsps = &self.procedures.lsps;
        let head @ Head { active, pending, draining, .. } = lsps.heads.get(&id)?;
        let leg = |id: Option<LegId>| id.and_then(|id| lsps.legs.get(&id));
        let [active, pending] =
            [active, pending].map(|version| leg(version.as_ref().map(|version| version.leg)));
        Some(LspInfo {
            id: LspId { ingress: self.core.settings.lsr_id, local: id },
            role: Role::Ingress,
            reason: active
                .is_none()
                .then(|| pending.and_then(awaiting).unwrap_or_else(|| head.down_reason.clone())),
            current: active.or(pending).map(label_set),
            change: active.and(pending).map(label_set),
            releasing: leg(*draining).map(label_set),
            change_waiting: head.has_change_waiting(),
            changes: head.changes,
            last_refusal: head.last_refusal.clone(),
        })
    }

    /// The CR-LSPs of other ingresses, which pass or end here.
    pub fn foreign_lsps(&self, past: Option<LspId>) -> impl Iterator<Item = LspInfo> {
        let lsps = &self.procedures.lsps;
        lsps.by_lsp.range(after(past)).filter_map(|(&id, _)| {
            let mut legs = lsps.legs_of(id).map(|(_, leg)| leg);
            let oldest = legs.next().filter(|leg| leg.in_label().is_some())?;
            Some(LspInfo {
                id,
                role: if oldest.exit == Exit::Egress { Role::Egress } else { Role::Transit },
                reason: awaiting(oldest),
                current: Some(label_set(oldest)),
                change: legs.next_back().map(label_set),
                releasing: None,
                change_waiting: false,
                changes: 0,
                last_refusal: lsps.refusals.get(&id).cloned(),
            })
        })
    }
}
