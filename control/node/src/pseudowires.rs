//! Pseudowires: from what each end expects to the two entries that carry it out.

mod spare;

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use config::{Binding, Cookie, Fragment, Tags, Transport};
use l2tp::{Identity, PeerId, PseudowireConfig, PseudowireType, Reason};
use tables::{
    CircuitKey, Decap, DecapExtras, Encap, EncapExtras, Fit, Full, Ingress, Label, Member, Meter, PortId,
    Prefix, Seat, SequenceNumbers, Sequencing, Way, pseudowire_counter,
};
use wire::ethernet::MAX_FRAME;
use wire::mpls::Entry;
use wire::rewrite::Shim;
use wire::sublayer::{self, Format};

use self::spare::Spare;
pub(crate) use self::spare::owner;
use crate::Node;
use crate::circuits::Place;
use crate::events::Watched;
use crate::ports::Ports;
use crate::tunnels::TunnelId;

/// Never used twice.
pub(crate) type PseudowireId = u32;

/// What the packets of one direction look like.
#[derive(Clone, PartialEq)]
pub(crate) struct Direction {
    /// The session ID or label.
    pub id: u32,
    pub cookie: Cookie,
    /// The sublayer or control word.
    pub has_word: bool,
    pub is_sequenced: bool,
}

/// What a pseudowire has in the tables, whether the configuration or a peer decided it.
#[derive(Clone, PartialEq)]
pub(crate) struct Terms {
    /// The way of its tunnel or LSP.
    pub tunnel: TunnelId,
    pub format: Format,
    pub receive: Direction,
    /// Absent while nothing may be sent.
    pub send: Option<Direction>,
    /// The longest frame that the far end takes in one packet.
    pub max_frame: u16,
    /// The longest that it puts together from RFC 4623's fragments; 0 if it cannot.
    pub max_reassembled: u16,
}

/// What a pseudowire's frames come from and go to on this node.
enum End {
    Circuit(Place),
    Lan(Seat),
}

pub(crate) struct Pseudowire {
    pub id: PseudowireId,
    pub name: String,
    pub config: config::Pseudowire,
    pub meter: Meter<{ pseudowire_counter::COUNT }>,
    pub terms: Option<Terms>,
    /// Made when first needed.
    pub numbers: Option<Arc<SequenceNumbers>>,
    /// What signalling calls the session that sends: `id`, unless that is the one on the backup tunnel.
    pub session: PseudowireId,
    spare: Option<Box<Spare>>,
    end: End,
    is_remote_circuit_up: bool,
}

#[derive(Default)]
pub(crate) struct Pseudowires {
    pub by_id: BTreeMap<PseudowireId, Box<Pseudowire>>,
    ids: BTreeMap<String, PseudowireId>,
    last_id: PseudowireId,
    /// The session IDs that go out on each tunnel, by which its packets are known in an ICMP report.
    sent_ids: BTreeSet<(TunnelId, u32)>,
}

impl Pseudowires {
    pub fn named(&self, name: &str) -> Option<&Pseudowire> {
        Some(self.by_id.get(self.ids.get(name)?)?)
    }

    pub fn named_mut(&mut self, name: &str) -> Option<&mut Pseudowire> {
        Some(self.by_id.get_mut(self.ids.get(name)?)?)
    }

    pub fn in_order(&self) -> impl Iterator<Item = &Pseudowire> {
        self.after(Bound::Unbounded)
    }

    /// In the order of their names.
    pub fn after<'a>(&'a self, name: Bound<&String>) -> impl Iterator<Item = &'a Pseudowire> + use<'a> {
        self.ids
            .range::<String, _>((name, Bound::Unbounded))
            .filter_map(|(_, id)| Some(&**self.by_id.get(id)?))
    }

    pub fn on_port(&self, port: PortId) -> impl Iterator<Item = PseudowireId> {
        self.by_id.values().filter(move |it| it.port() == Some(port)).flat_map(|it| it.sessions())
    }

    pub fn name(&self, id: PseudowireId) -> Option<&str> {
        Some(&self.by_id.get(&owner(id))?.name)
    }

    pub fn terms(&self, id: PseudowireId) -> Option<&Terms> {
        self.by_id.get(&owner(id))?.terms_of(id)
    }

    pub fn meter(&self, id: PseudowireId) -> Option<&Meter<{ pseudowire_counter::COUNT }>> {
        Some(&self.by_id.get(&owner(id))?.meter)
    }

    pub fn sends(&self, tunnel: TunnelId, id: u32) -> bool {
        self.sent_ids.contains(&(tunnel, id))
    }
}

impl Terms {
    pub fn shim(&self) -> Option<Shim> {
        let send = self.send.as_ref()?;
        let first = match self.format {
            Format::L2tp => send.id,
            Format::ControlWord => Entry::new(send.id, 0, true, u8::MAX).0,
        };
        let word: &[u8] = if send.has_word { &[0; sublayer::LEN] } else { &[] };
        Shim::new(&[&first.to_be_bytes(), send.cookie.as_bytes(), word].concat())
    }

    fn sent_id(&self) -> Option<(TunnelId, u32)> {
        self.send.as_ref().map(|send| (self.tunnel, send.id))
    }

    /// Whether the receiving entry has the same place in the tables.
    fn arrives_as(&self, other: &Terms) -> bool {
        (self.format, self.receive.id) == (other.format, other.receive.id)
    }
}

/// Whether the peer would take two configurations for the same pseudowire.
fn is_known_alike(old: &config::Pseudowire, new: &config::Pseudowire) -> bool {
    let identities = old.signalled().zip(new.signalled()).map(|(old, new)| (&old.identity, &new.identity));
    old.transport == new.transport
        && identities.is_some_and(|identities| match identities {
            (Identity::Number { id: old, .. }, Identity::Number { id: new, .. }) => old == new,
            (old, new) => old == new,
        })
}

impl Pseudowire {
    pub fn port(&self) -> Option<PortId> {
        match self.end {
            End::Circuit(place) => Some(place.port()),
            End::Lan(_) => None,
        }
    }

    pub fn seat(&self) -> Option<&Seat> {
        match &self.end {
            End::Circuit(_) => None,
            End::Lan(seat) => Some(seat),
        }
    }

    pub fn propagates_link(&self) -> bool {
        self.config.signalled().is_some_and(|signalled| signalled.propagate_link)
            || self.config.ldp().is_some_and(|wire| wire.propagate_link)
    }

    /// Whether signalling has given it one of these session IDs to receive on.
    pub fn holds_any(&self, ids: &BTreeSet<u32>) -> bool {
        let mut terms = self.sessions().filter_map(|session| self.terms_of(session));
        self.config.signalled().is_some() && terms.any(|terms| ids.contains(&terms.receive.id))
    }

    fn propagate_link(&self, ports: &mut Ports) {
        if let Some(port) = self.port().filter(|_| self.propagates_link()) {
            ports.devices[usize::from(port)].should_drop_link = !self.is_remote_circuit_up;
        }
    }

    fn sequencing(&mut self, tunnel: Option<&config::Tunnel>, workers: usize) -> Sequencing {
        let owner = (self.id as usize % workers) as u8;
        Sequencing {
            owner,
            reset_after: tunnel.map_or(config::SEQUENCE_RESET, |tunnel| tunnel.sequence_reset),
            numbers: self.numbers.get_or_insert_default().clone(),
        }
    }

    fn encap(
        &mut self,
        terms: &Terms,
        way: &Arc<Way>,
        tunnel: Option<&config::Tunnel>,
        workers: usize,
    ) -> Option<Encap> {
        let (send, shim) = (terms.send.as_ref()?, terms.shim()?);
        let may_split =
            tunnel.is_some_and(|tunnel| tunnel.fragment == Fragment::Pseudowire) && send.is_sequenced;
        let extras = EncapExtras {
            sequence: send.is_sequenced.then(|| self.sequencing(tunnel, workers)),
            mss_clamp: self.config.mss_clamp,
            max_split_frame: if may_split { terms.max_reassembled } else { 0 },
        };
        let cap = tunnel.and_then(|tunnel| tunnel.mtu).filter(|_| terms.format == Format::L2tp);
        Some(Encap {
            way: way.clone(),
            shim,
            counters: self.meter.counters(),
            max_frame: terms.max_frame.min(cap.unwrap_or(u16::MAX)),
            max_outer_frame: terms.max_frame,
            format: terms.format,
            strip_tags: if self.config.tags == Tags::Strip { self.config.tag_count() } else { 0 },
            silent: self.config.silent,
            extras: (extras != EncapExtras::default()).then(|| Box::new(extras)),
        })
    }
}

impl Node {
    pub(crate) fn way_id_of(&self, transport: &Transport) -> Option<TunnelId> {
        Some(match transport {
            Transport::Tunnel(name) => self.tunnels.named(name)?.way.id,
            Transport::Lsp(name) => self.engineering.lsps.named(name)?.way.id,
        })
    }

    fn static_terms(&self, config: &config::Pseudowire) -> Option<Terms> {
        let direction = |id: &u32, cookie: &Cookie| Direction {
            id: *id,
            cookie: *cookie,
            has_word: config.sublayer || config.control_word,
            is_sequenced: config.sequencing,
        };
        let none = Cookie::default();
        let (format, receive, send) = match &config.binding {
            Binding::Sessions { local, remote, local_cookie, remote_cookie } => {
                (Format::L2tp, direction(local, local_cookie), direction(remote, remote_cookie))
            }
            Binding::Labels { local, remote } => {
                (Format::ControlWord, direction(local, &none), direction(remote, &none))
            }
            Binding::Signalled(_) | Binding::Ldp(_) => return None,
        };
        let (tunnel, most) = (self.way_id_of(&config.transport)?, MAX_FRAME as u16);
        Some(Terms { tunnel, format, receive, send: Some(send), max_frame: most, max_reassembled: most })
    }

    /// What to ask of signalling, unless the pseudowire is static.
    pub(crate) fn request(&self, config: &config::Pseudowire) -> Option<PseudowireConfig> {
        let (signalled, peer) =
            (config.signalled()?, PeerId(self.tunnels.named(config.transport.tunnel()?)?.way.id));
        // RFC 4719 section 3.1: both ends of a pseudowire are tagged, or neither is.
        let is_tagged = config.tag_count() != 0 && config.tags == Tags::Keep;
        let kind = if is_tagged { PseudowireType::Vlan } else { PseudowireType::Port };
        Some(PseudowireConfig {
            mtu: Some(config.mtu),
            cookie: signalled.cookie,
            sublayer: config.sublayer,
            sequencing: config.sequencing,
            congestion: signalled.congestion.as_deref().copied(),
            ..PseudowireConfig::new(peer, signalled.identity.clone(), kind)
        })
    }

    /// Frees every circuit, identity, session ID and label that changes hands, before any is given out again.
    /// `reserved` holds the static pseudowires' session IDs.
    pub(crate) fn withdraw_pseudowires(
        &mut self,
        unsettled: &[PseudowireId],
        wanted: &BTreeMap<String, config::Pseudowire>,
        reserved: BTreeSet<u32>,
        now: Duration,
    ) -> Result<(), Full> {
        let present = unsettled.iter().filter_map(|id| self.pseudowires.by_id.get(id));
        let displaced = present.filter(|it| !self.keeps_its_place(it, wanted, &reserved));
        for id in displaced.map(|pseudowire| pseudowire.id).collect::<Vec<_>>() {
            self.withdraw_spare(id, None, now)?;
            self.withdraw_wire(id, now);
            self.unsignal(id, now)?;
            self.set_terms(id, None)?;
        }
        let spared =
            unsettled.iter().filter_map(|id| self.pseudowires.by_id.get(id)).filter(|it| it.spare.is_some());
        for (id, new) in spared.map(|it| (it.id, wanted.get(&it.name))).collect::<Vec<_>>() {
            self.withdraw_spare(id, new, now)?;
        }
        self.signalling.reserve(reserved, now);
        for id in unsettled {
            let btree_map::Entry::Occupied(present) = self.pseudowires.by_id.entry(*id) else { continue };
            for sent in present.get().sessions().filter_map(|it| present.get().terms_of(it)?.sent_id()) {
                self.pseudowires.sent_ids.remove(&sent);
            }
            if !wanted.contains_key(&present.get().name) {
                let gone = present.remove();
                self.pseudowires.ids.remove(&gone.name);
                self.events.removed(Watched::Pseudowire(*id), &gone.name);
                self.writer.free_meter(gone.meter);
            }
        }
        Ok(())
    }

    fn keeps_its_place(
        &self,
        old: &Pseudowire,
        wanted: &BTreeMap<String, config::Pseudowire>,
        reserved: &BTreeSet<u32>,
    ) -> bool {
        let Some(new) = wanted.get(&old.name).filter(|new| new.circuit == old.config.circuit) else {
            return false;
        };
        let terms = old.terms.as_ref();
        if old.config.ldp().is_some() {
            self.is_same_wire(old.id, new)
        } else if old.config.signalled().is_some() {
            is_known_alike(&old.config, new) && !old.holds_any(reserved)
        } else {
            terms.zip(self.static_terms(new)).is_some_and(|(old, new)| old.arrives_as(&new))
        }
    }

    pub(crate) fn apply_pseudowires(
        &mut self,
        wanted: BTreeMap<String, config::Pseudowire>,
        now: Duration,
    ) -> Result<(), Full> {
        self.ports.devices.iter_mut().for_each(|device| device.should_drop_link = false);
        for (name, config) in wanted {
            let Some(end) = self.end_of(&name, &config) else { continue };
            let (request, fixed) = (self.request(&config), self.static_terms(&config));
            let pseudowire = self.store_pseudowire(name, config, end)?;
            let (id, session, port) = (pseudowire.id, pseudowire.session, pseudowire.port());
            let is_remote_up = pseudowire.is_remote_circuit_up;
            let terms = fixed.or_else(|| pseudowire.terms.clone());
            if let Some(old) = &mut pseudowire.terms {
                // Its old session ID is off the list already, and may be another pseudowire's by now.
                old.send = None;
            }
            self.set_terms(session, terms)?;
            self.events.touch(Watched::Pseudowire(id));
            if let Some(request) = request {
                self.apply_spare(id, &request, now)?;
                self.signal(id, request, now);
                let is_up = port.is_none_or(|port| self.ports.devices[usize::from(port)].is_reported_up);
                let sessions = self.pseudowires.by_id[&id].sessions();
                sessions.for_each(|session| self.signalling.set_circuit(session, is_up, now));
            }
            self.set_remote_circuit(session, is_remote_up);
        }
        Ok(())
    }

    /// Writes again the entries of the pseudowires on these circuits, which others now lie inside, or no longer do.
    pub(crate) fn reinstall_on(&mut self, circuits: &BTreeSet<CircuitKey>) -> Result<(), Full> {
        let all = self.pseudowires.by_id.values();
        let affected =
            all.filter(|it| matches!(&it.end, End::Circuit(Place::Key(key)) if circuits.contains(key)));
        let sessions: Vec<_> = affected.flat_map(|it| it.sessions()).collect();
        sessions.into_iter().try_for_each(|id| self.set_terms(id, self.pseudowires.terms(id).cloned()))
    }

    fn end_of(&self, name: &str, config: &config::Pseudowire) -> Option<End> {
        match &config.circuit {
            Some(circuit) => self.place_of(circuit).map(End::Circuit),
            None => self.seat_of_pseudowire(config.vpn.as_ref()?, name).map(End::Lan),
        }
    }

    fn store_pseudowire(
        &mut self,
        name: String,
        config: config::Pseudowire,
        end: End,
    ) -> Result<&mut Pseudowire, Full> {
        let pseudowires = &mut self.pseudowires;
        let id = pseudowires.ids.get(&name).copied().unwrap_or(pseudowires.last_id + 1);
        Ok(match pseudowires.by_id.entry(id) {
            btree_map::Entry::Occupied(present) => {
                let present = present.into_mut();
                (present.config, present.end) = (config, end);
                present
            }
            btree_map::Entry::Vacant(place) => {
                let meter = self.writer.new_meter()?;
                pseudowires.last_id = id;
                pseudowires.ids.insert(name.clone(), id);
                let (terms, numbers, is_remote_circuit_up) = (None, None, true);
                place.insert(Box::new(Pseudowire {
                    id,
                    name,
                    config,
                    meter,
                    terms,
                    numbers,
                    session: id,
                    spare: None,
                    end,
                    is_remote_circuit_up,
                }))
            }
        })
    }

    pub(crate) fn set_remote_circuit(&mut self, id: PseudowireId, is_up: bool) {
        let Some(pseudowire) = self.pseudowires.by_id.get_mut(&owner(id)) else { return };
        match &mut pseudowire.spare {
            Some(spare) if id != pseudowire.session => spare.is_remote_circuit_up = is_up,
            _ => pseudowire.is_remote_circuit_up = is_up,
        }
        pseudowire.propagate_link(&mut self.ports);
    }

    pub(crate) fn set_terms(&mut self, id: PseudowireId, terms: Option<Terms>) -> Result<(), Full> {
        let Some(mut pseudowire) = self.pseudowires.by_id.remove(&owner(id)) else { return Ok(()) };
        let outcome = self.install_session(&mut pseudowire, id, terms);
        self.pseudowires.by_id.insert(pseudowire.id, pseudowire);
        outcome
    }

    /// Makes the tables follow `terms`, receiving before sending and ceasing to send before ceasing to receive.
    fn install(
        &mut self,
        pseudowire: &mut Pseudowire,
        terms: Option<Terms>,
        sends: bool,
    ) -> Result<(), Full> {
        let old = pseudowire.terms.take();
        if let Some(sent) = old.as_ref().and_then(Terms::sent_id) {
            self.pseudowires.sent_ids.remove(&sent);
        }
        let displaced = old.filter(|old| !terms.as_ref().is_some_and(|new| old.arrives_as(new)));
        if displaced.is_some() {
            // A new session starts its numbering afresh (RFC 3931 appendix C).
            pseudowire.numbers = None;
        }
        let (encap, decap) = terms.as_ref().and_then(|terms| self.entries(pseudowire, terms)).unzip();
        match decap {
            Some(decap) if decap.prefix.format == Format::L2tp => self.writer.set_session(decap)?,
            Some(decap) => {
                let lsp = self.engineering.lsps.by_id.get(&decap.way.id);
                let guard = lsp.and_then(|lsp| self.ipsec.guards.of_far_end(lsp.far_router));
                self.writer.set_label(decap.id, Some(Label::Pseudowire(decap).guarded(guard)));
            }
            None => {}
        }
        if sends {
            self.set_encap(&pseudowire.end, encap.flatten())?;
        }
        match displaced {
            Some(old) if old.format == Format::L2tp => self.writer.remove_session(old.receive.id),
            Some(old) => self.writer.set_label(old.receive.id, None),
            None => {}
        }
        self.pseudowires.sent_ids.extend(terms.as_ref().and_then(Terms::sent_id));
        pseudowire.terms = terms;
        Ok(())
    }

    fn set_encap(&mut self, end: &End, encap: Option<Encap>) -> Result<(), Full> {
        match end {
            End::Circuit(place) => {
                self.set_place(*place, encap.map_or(Ingress::Down, Ingress::Pseudowire))?
            }
            End::Lan(seat) => self.set_member(seat, encap.map(Member::Pseudowire)),
        }
        Ok(())
    }

    fn entries(&self, pseudowire: &mut Pseudowire, terms: &Terms) -> Option<(Option<Encap>, Decap)> {
        let (way, tunnel) = match self.tunnels.by_id.get(&terms.tunnel) {
            Some(tunnel) => (&tunnel.way, Some(self.tunnels.settings(tunnel))),
            None => (&self.engineering.lsps.by_id.get(&terms.tunnel)?.way, None),
        };
        let pair = self.pair_key(&pseudowire.config).filter(|_| pseudowire.config.signalled().is_none());
        let way = pair.and_then(|key| self.backups.pairs.get(&key)).map_or(way, |pair| &pair.way);
        let workers = self.writer.workers();
        let encap = pseudowire.encap(terms, way, tunnel, workers);
        let fit = encap
            .as_ref()
            .map(|encap| Fit { shim_len: encap.shim.byte_len() as u8, max_frame: encap.max_frame });
        let extras = DecapExtras {
            sequence: terms.receive.is_sequenced.then(|| pseudowire.sequencing(tunnel, workers)),
            mss_clamp: fit.filter(|_| pseudowire.config.mss_clamp),
            lan: pseudowire.seat().cloned(),
        };
        let config = &pseudowire.config;
        let decap = Decap {
            way: way.clone(),
            prefix: Prefix::new(terms.format, terms.receive.cookie.as_bytes(), terms.receive.has_word),
            counters: pseudowire.meter.counters(),
            id: terms.receive.id,
            egress: match &config.circuit {
                Some(circuit) => self.egress(circuit, config.outer_tpid, config.tags == Tags::Strip)?,
                None => Default::default(),
            },
            extras: (extras != DecapExtras::default()).then(|| Box::new(extras)),
        };
        Some((encap, decap))
    }

    /// Why the pseudowire is down, if it is.
    pub(crate) fn pseudowire_state(&self, pseudowire: &Pseudowire) -> Option<String> {
        let status = self.signalling.session_status(pseudowire.session);
        self.pseudowire_fault(pseudowire, status.as_ref().and_then(|it| it.reason.as_ref()))
    }

    /// `signalled` is what signalling has against it.
    pub(crate) fn pseudowire_fault(
        &self,
        pseudowire: &Pseudowire,
        signalled: Option<&Reason>,
    ) -> Option<String> {
        let config = &pseudowire.config;
        let way = self.carrier_fault(pseudowire).or_else(|| self.lsp_fault(config.transport.lsp()?));
        // The port says it better.
        let signalled = signalled.filter(|reason| **reason != Reason::CircuitDown);
        way.or_else(|| signalled.map(Reason::to_string))
            .or_else(|| self.circuit_fault(config.circuit.as_ref()?))
            .or_else(|| self.wire_fault(pseudowire.id))
    }
}
