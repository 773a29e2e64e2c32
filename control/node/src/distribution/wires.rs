//! Pseudowires that LDP signals: what the peer is told of each, and the terms that follow.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use config::{Cookie, Fragment, Tags, Transport};
use ldp::{PwConfig, PwEncapsulation, PwRemote, PwType, Target, pw_status};
use tables::Full;
use wire::ethernet::MAX_FRAME;
use wire::sublayer::Format;

use super::log_refusal;
use crate::Node;
use crate::events::Watched;
use crate::pseudowires::{Direction, Pseudowire, PseudowireId, Terms};

pub(crate) struct Wire {
    pub config: PwConfig,
    /// Why the speaker would not take it.
    refusal: Option<String>,
    receive: Option<PwEncapsulation>,
    send: Option<PwEncapsulation>,
    is_mismatched: bool,
}

fn direction(encapsulation: PwEncapsulation) -> Direction {
    let PwEncapsulation { label, control_word, sequencing, .. } = encapsulation;
    Direction { id: label, cookie: Cookie::default(), has_word: control_word, is_sequenced: sequencing }
}

impl Node {
    /// The address that gets targeted Hellos, and this node's end of the session unless that is the usual one.
    fn session_ends(&self, config: &config::Pseudowire) -> Option<(IpAddr, Option<IpAddr>)> {
        let (far_end, near_end) = match &config.transport {
            Transport::Tunnel(name) => {
                self.tunnels.named(name).map(|it| (it.config.remote.address(), it.local))?
            }
            Transport::Lsp(name) => (Some(self.engineering.lsps.named(name)?.config.far_end()), None),
        };
        let (peer, ldp) = (config.ldp()?.peer.or(far_end)?, &self.ldp.config);
        // The far end of a tunnel has a route to its near end, but perhaps to no other address.
        let needs_near_end =
            Some(peer) == far_end && !ldp.has_transport || peer.is_ipv4() != ldp.settings.transport.is_ipv4();
        Some((peer, near_end.filter(|_| needs_near_end)))
    }

    /// Whether the peer would take `new` for the pseudowire that it knows.
    pub(crate) fn is_same_wire(&self, id: PseudowireId, new: &config::Pseudowire) -> bool {
        let new = self.session_ends(new).zip(new.ldp()).map(|((peer, _), wire)| (peer, wire.id));
        self.ldp.wires.get(&id).is_some_and(|old| Some((old.config.peer, old.config.pw_id)) == new)
    }

    /// Its session is held until the end of the reload, as another pseudowire may take its place.
    pub(crate) fn withdraw_wire(&mut self, id: PseudowireId, now: Duration) {
        let Some(PwConfig { peer, local, .. }) = self.ldp.wires.get(&id).map(|wire| wire.config) else {
            return;
        };
        let needs_holding = self.ldp.targets.insert(peer);
        log_refusal(self.with_ldp(now, |ldp, now, te| {
            // One that cannot be held had no session.
            _ = needs_holding.then(|| ldp.set_target(now, te, peer, Some(Target { local })));
            ldp.set_pseudowire(now, te, id, None)
        }));
        self.ldp.wires.remove(&id);
    }

    pub(super) fn apply_wires(&mut self, now: Duration) -> Result<(), Full> {
        let all = self.pseudowires.by_id.values().take_while(|_| self.ldp.is_in_use);
        let wanted = all.filter_map(|it| Some((it.id, self.wire_config(it)?)));
        for (id, config) in wanted.collect::<Vec<_>>() {
            self.signal_wire(id, config, now);
            self.install_wire(id)?;
        }
        Ok(())
    }

    /// Tells the peers of the circuits, tunnels and LSPs that have changed.
    pub(super) fn describe_wires(&mut self, now: Duration) {
        let changed = self.ldp.wires.iter().filter_map(|(id, wire)| {
            let config = self.wire_config(self.pseudowires.by_id.get(id)?)?;
            (config != wire.config).then_some((*id, config))
        });
        changed.collect::<Vec<_>>().into_iter().for_each(|(id, config)| self.signal_wire(id, config, now));
    }

    fn signal_wire(&mut self, id: PseudowireId, config: PwConfig, now: Duration) {
        let unheard = Wire { config, refusal: None, receive: None, send: None, is_mismatched: false };
        self.ldp.wires.entry(id).or_insert(unheard);
        let outcome = self.with_ldp(now, |ldp, now, te| {
            ldp.set_pseudowire(now, te, id, Some(config))
                .inspect_err(|_| _ = ldp.set_pseudowire(now, te, id, None))
        });
        if let Some(wire) = self.ldp.wires.get_mut(&id) {
            let refusal = outcome.err().map(|error| error.to_string());
            if refusal != wire.refusal {
                self.events.touch(Watched::Pseudowire(id));
            }
            (wire.config, wire.refusal) = (config, refusal);
        }
    }

    /// What LDP has against a pseudowire.
    pub(crate) fn wire_fault(&self, id: PseudowireId) -> Option<String> {
        self.ldp.wires.get(&id)?.refusal.clone().or_else(|| self.ldp.speaker.pseudowire(id)?.reason)
    }

    fn wire_config(&self, pseudowire: &Pseudowire) -> Option<PwConfig> {
        let config = &pseudowire.config;
        let (wire, (peer, local)) = (config.ldp()?, self.session_ends(config)?);
        let tunnel = config.transport.tunnel().and_then(|name| self.tunnels.named(name));
        let is_transport_up = match &config.transport {
            Transport::Tunnel(_) => config.tunnels().any(|name| self.tunnels.fault_of(name).is_none()),
            Transport::Lsp(name) => self.engineering.lsps.named(name)?.ingress.is_some(),
        };
        let is_circuit_up =
            pseudowire.port().is_none_or(|port| self.ports.devices[usize::from(port)].is_reported_up);
        let vlan = config
            .circuit
            .as_ref()
            .and_then(|circuit| circuit.vlans.first())
            .copied()
            .filter(|_| config.tags == Tags::Keep);
        Some(PwConfig {
            local,
            pw_type: if vlan.is_some() { PwType::Tagged } else { PwType::Raw },
            mtu: config.mtu,
            control_word: config.control_word,
            sequencing: config.sequencing,
            fragmentation: tunnel.is_some_and(|tunnel| tunnel.config.fragment == Fragment::Pseudowire),
            status_tlv: wire.status_tlv,
            vlan,
            status: if is_circuit_up { 0 } else { pw_status::CIRCUIT_FAULTS }
                | if is_transport_up { 0 } else { pw_status::TRANSPORT_TRANSMIT_FAULT },
            ..PwConfig::new(peer, wire.id)
        })
    }

    pub(super) fn set_wire_receive(
        &mut self,
        id: PseudowireId,
        receive: Option<PwEncapsulation>,
    ) -> Result<(), Full> {
        self.ldp.wires.entry(id).and_modify(|wire| wire.receive = receive);
        self.install_wire(id)
    }

    pub(super) fn set_wire_remote(&mut self, id: PseudowireId, remote: PwRemote) -> Result<(), Full> {
        self.ldp.wires.entry(id).and_modify(|wire| wire.is_mismatched = remote.is_mismatched);
        self.set_remote_circuit(id, !remote.is_circuit_down);
        self.install_wire(id)
    }

    /// The numbers sent start again with the peer's new mapping, and only then (RFC 8077 section 7.4).
    pub(super) fn set_wire_send(
        &mut self,
        id: PseudowireId,
        send: Option<PwEncapsulation>,
    ) -> Result<(), Full> {
        let (Some(wire), Some(pseudowire)) =
            (self.ldp.wires.get_mut(&id), self.pseudowires.by_id.get_mut(&id))
        else {
            return Ok(());
        };
        let (old, paused) = (std::mem::replace(&mut wire.send, send), &mut self.ldp.paused);
        if let Some((mapping, numbers)) = old.and_then(|old| old.mapping).zip(pseudowire.numbers.as_ref()) {
            if paused.len() >= ldp::limits::PSEUDOWIRES {
                paused.pop_first();
            }
            paused.insert(mapping, numbers.next_to_send.load(Relaxed));
        }
        if let Some(mapping) = send.filter(|new| new.sequencing).and_then(|new| new.mapping) {
            let next = paused.remove(&mapping).unwrap_or(0);
            pseudowire.numbers.get_or_insert_default().next_to_send.store(next, Relaxed);
        }
        self.install_wire(id)
    }

    fn install_wire(&mut self, id: PseudowireId) -> Result<(), Full> {
        let Some((wire, pseudowire)) = self.ldp.wires.get(&id).zip(self.pseudowires.by_id.get(&id)) else {
            return Ok(());
        };
        let receive = wire.receive.filter(|_| !wire.is_mismatched);
        let terms =
            receive.zip(self.way_id_of(&pseudowire.config.transport)).map(|(receive, tunnel)| Terms {
                tunnel,
                format: Format::ControlWord,
                receive: direction(receive),
                send: wire.send.map(direction),
                max_frame: MAX_FRAME as u16,
                max_reassembled: if wire.send.is_some_and(|send| send.fragmentation) {
                    MAX_FRAME as u16
                } else {
                    0
                },
            });
        self.set_terms(id, terms)
    }
}
