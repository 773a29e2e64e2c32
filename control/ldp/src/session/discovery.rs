//! Basic and extended discovery (RFC 5036 sections 2.4 and 3.5.2).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use te::{LinkId, Te};

use super::{Core, Notice, seconds};
use crate::codec::{Code, HelloParams, Kind, LdpId, MAX_PDU_LENGTH, Message, Params, Pdu};
use crate::config::within;
use crate::timer::Timer;
use crate::{ConfigError, Datagram, LinkConfig, Output, Target, limits};

const ALL_ROUTERS_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 2));
const ALL_ROUTERS_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2));

/// Where Hellos are exchanged. Each has one neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Link(LinkId),
    Target(IpAddr),
}

#[derive(Debug)]
pub(crate) struct Adjacency {
    pub peer: LdpId,
    /// The transport addresses.
    pub local: IpAddr,
    pub remote: IpAddr,
    /// The addresses that the neighbour's password may be filed under.
    pub names: Vec<IpAddr>,
    pub hold_time: u16,
    pub gtsm: bool,
    /// Answer the next Hello at once: the neighbour may have restarted, and so not know of this node.
    pub answer: bool,
}

/// The reasons to send Hellos to an address.
#[derive(Debug, Default)]
pub(crate) struct TargetState {
    configured: Option<Target>,
    /// How many pseudowires name each local address.
    pseudowires: BTreeMap<Option<IpAddr>, usize>,
    /// One of those. It stays while any pseudowire names it, since a change restarts the session that all share.
    implied_local: Option<IpAddr>,
    /// The address at which a neighbour that asked for Hellos reached this node.
    asked_at: Option<IpAddr>,
}

impl TargetState {
    fn is_own_wish(&self) -> bool {
        self.configured.is_some() || !self.pseudowires.is_empty()
    }

    fn local(&self) -> Option<IpAddr> {
        self.configured.and_then(|target| target.local).or(self.implied_local).or(self.asked_at)
    }
}

impl Core {
    pub fn set_link(&mut self, id: LinkId, config: Option<LinkConfig>) {
        let old = match config {
            Some(config) => self.links.insert(id, config),
            None => self.links.remove(&id),
        };
        if old == config {
            return;
        }
        if old.map(|link| link.transport) != config.map(|link| link.transport) {
            self.drop_adjacency(Source::Link(id), Code::SHUTDOWN, "LDP was reconfigured on its link");
        }
        self.link_changed(id);
    }

    pub fn link_changed(&mut self, id: LinkId) {
        self.notices.push_back(Notice::Links);
        self.hello_soon(Source::Link(id));
    }

    pub fn set_target(&mut self, address: IpAddr, target: Option<Target>) -> Result<(), ConfigError> {
        if let Some(target) = target {
            self.check_target(address, target.local)?;
        }
        self.edit_target(address, |state| state.configured = target);
        Ok(())
    }

    pub fn check_target(&self, address: IpAddr, local: Option<IpAddr>) -> Result<(), ConfigError> {
        let same_family = local.unwrap_or(self.settings.transport).is_ipv6() == address.is_ipv6();
        crate::config::require(same_family, "a targeted LDP peer needs a local address of its own family")?;
        let added = usize::from(!self.targets.contains_key(&address));
        within(self.targets.len() + added, limits::TARGETS, "targeted peers")
    }

    /// A pseudowire needs a session with `address`.
    pub fn hold_target(&mut self, address: IpAddr, local: Option<IpAddr>) {
        self.edit_target(address, |state| {
            *state.pseudowires.entry(local).or_default() += 1;
            state.implied_local = state.implied_local.or(local);
        });
    }

    pub fn release_target(&mut self, address: IpAddr, local: Option<IpAddr>) {
        self.edit_target(address, |state| {
            if let Some(count @ 2..) = state.pseudowires.remove(&local) {
                state.pseudowires.insert(local, count - 1);
            } else if state.implied_local == local {
                state.implied_local = state.pseudowires.keys().find_map(|&other| other);
            }
        });
    }

    fn edit_target(&mut self, address: IpAddr, edit: impl FnOnce(&mut TargetState)) {
        let (source, transport) = (Source::Target(address), self.settings.transport);
        let local = |state: &TargetState| {
            (state.is_own_wish() || state.asked_at.is_some()).then(|| state.local().unwrap_or(transport))
        };
        let state = self.targets.entry(address).or_default();
        let before = local(state);
        edit(state);
        let after = local(state);
        if after.is_none() {
            self.targets.remove(&address);
        }
        if before != after {
            self.drop_adjacency(source, Code::SHUTDOWN, "its targeted session is no longer configured");
            self.hello_soon(source);
        }
    }

    /// Tells the neighbours that this node was reconfigured, which ends their back-off.
    pub fn announce_change(&mut self) {
        self.sequence = self.sequence.wrapping_add(1);
        let links = self.links.keys().map(|&id| Source::Link(id));
        let sources: Vec<_> =
            links.chain(self.targets.keys().map(|&address| Source::Target(address))).collect();
        sources.into_iter().for_each(|source| self.hello_soon(source));
    }

    pub fn stop_answering_strangers(&mut self) {
        for address in self.targets.keys().copied().collect::<Vec<_>>() {
            self.edit_target(address, |state| state.asked_at = None);
        }
    }

    fn hello_soon(&mut self, source: Source) {
        self.start(Timer::SendHello(source), seconds(0));
    }

    fn own_hold_time(&self, source: Source) -> u16 {
        match source {
            Source::Link(_) => self.settings.link_hold_time,
            Source::Target(_) => self.settings.targeted_hold_time,
        }
    }

    /// The envelope of a Hello and the transport address to put in it, if Hellos are due there.
    fn envelope(&self, te: &Te, source: Source) -> Option<(Datagram, IpAddr)> {
        let default = self.settings.transport;
        let (link, from, destination, ttl, transport) = match source {
            Source::Link(id) => {
                let local = te.link(id).filter(|link| link.up)?.local;
                let fitting = if default.is_ipv6() == local.is_ipv6() { default } else { local };
                let (group, ttl) = if local.is_ipv6() { (ALL_ROUTERS_V6, 255) } else { (ALL_ROUTERS_V4, 1) };
                (Some(id), local, group, ttl, self.links.get(&id)?.transport.unwrap_or(fitting))
            }
            Source::Target(address) => {
                let local = self.targets.get(&address)?.local().unwrap_or(default);
                (local.is_ipv6() == address.is_ipv6()).then_some((None, local, address, 255, local))?
            }
        };
        Some((Datagram { link, source: from, destination, ttl, bytes: Vec::new() }, transport))
    }

    /// A session keeps its address as adjacencies come and go.
    fn transport_for(&self, peer: LdpId) -> Option<IpAddr> {
        self.session(peer).map(|session| session.local).or_else(|| Some(self.first_adjacency(peer)?.local))
    }

    pub fn send_hello(&mut self, te: &Te, source: Source) {
        let Some((envelope, transport)) = self.envelope(te, source) else { return };
        let adjacency = self.adjacencies.get(&source);
        // Section 2.5.2: a peer must see one transport address in all of this node's Hellos.
        let agreed = adjacency.and_then(|adjacency| self.transport_for(adjacency.peer));
        let transport = agreed.filter(|agreed| agreed.is_ipv6() == transport.is_ipv6()).unwrap_or(transport);
        let hold_time = self.own_hold_time(source);
        let held_for = adjacency.map_or(hold_time, |adjacency| adjacency.hold_time.min(hold_time));
        // Section 3.5.2.1 has at most a third. At exactly that, the Hello after two lost ones would come too late.
        let interval = seconds(held_for) * 3 / 10;
        let targeted = envelope.link.is_none();
        let hello = HelloParams {
            hold_time,
            targeted,
            request_targeted: self.targets.get(&envelope.destination).is_some_and(TargetState::is_own_wish),
            gtsm: !targeted && self.settings.gtsm,
        };
        let params = Params {
            hello: Some(hello),
            transport: Some(transport),
            sequence: Some(self.sequence),
            ..Params::default()
        };
        self.hellos_sent = self.hellos_sent.wrapping_add(1);
        let bytes = Pdu::encode(self.id(), &Message { kind: Kind::Hello, id: self.hellos_sent, params });
        self.emit(Output::Hello(Datagram { bytes, ..envelope }));
        self.start(Timer::SendHello(source), interval);
    }

    /// An error names the counter for a Hello that was ignored.
    pub fn receive_hello(&mut self, te: &Te, datagram: &Datagram) -> Result<(), &'static str> {
        let (peer, hello, params) = decode_hello(&datagram.bytes).ok_or("hello_malformed")?;
        if peer.lsr == self.settings.lsr_id {
            return Err("hello_own_lsr_id");
        }
        let remote = params.transport.unwrap_or(datagram.source);
        if remote.is_multicast() || remote.is_unspecified() || remote.is_loopback() || self.is_own(remote) {
            return Err("hello_bad_transport");
        }
        let mut names = vec![remote, peer.lsr.into(), datagram.source];
        let source = if hello.targeted {
            self.target_of(datagram, hello, &names)?
        } else {
            self.link_of(te, datagram, &mut names)?
        };
        self.check_password(&names)?;
        // A protected peer's labels go by its LSR ID, so nobody may use that outside the protection.
        let is_on_protected = matches!(source, Source::Link(id) if self.protected.contains(&id));
        if is_on_protected || self.protected_link(te, peer).is_some() {
            let is_guarded = |address| self.protected_addresses.contains(&address);
            if !(is_guarded(remote) && (is_on_protected || hello.targeted && is_guarded(datagram.source))) {
                return Err("hello_unprotected");
            }
        }
        let (_, local) = self.envelope(te, source).ok_or("hello_link_down")?;
        if local.is_ipv6() != remote.is_ipv6() {
            return Err("hello_bad_transport");
        }
        let default = if hello.targeted { 45 } else { 15 };
        let hold_time =
            if hello.hold_time == 0 { default } else { hello.hold_time }.min(self.own_hold_time(source));
        let gtsm = hello.gtsm && !hello.targeted && self.settings.gtsm;
        self.refresh(te, source, Adjacency { peer, local, remote, names, hold_time, gtsm, answer: false })?;
        self.note_sequence(peer, params.sequence);
        Ok(())
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        address == self.settings.transport
            || address == self.settings.lsr_id
            || self.addresses.contains(&address)
    }

    fn link_of(&self, te: &Te, datagram: &Datagram, names: &mut Vec<IpAddr>) -> Result<Source, &'static str> {
        let id = datagram.link.filter(|id| self.links.contains_key(id)).ok_or("hello_not_on_ldp_link")?;
        let link = te.link(id).ok_or("hello_link_down")?;
        match datagram.destination {
            ALL_ROUTERS_V4 => {}
            ALL_ROUTERS_V6 if datagram.ttl == 255 => {}
            ALL_ROUTERS_V6 => return Err("hello_bad_ttl"),
            _ => return Err("hello_bad_destination"),
        }
        if !names.contains(&link.neighbor) && !names.contains(&link.neighbor_id) {
            return Err("hello_not_from_neighbor");
        }
        names.extend([link.neighbor, link.neighbor_id]);
        Ok(Source::Link(id))
    }

    /// `names` starts with the transport address, by which a target may be known as well as by its source.
    fn target_of(
        &mut self,
        datagram: &Datagram,
        hello: HelloParams,
        names: &[IpAddr],
    ) -> Result<Source, &'static str> {
        if datagram.destination.is_multicast() {
            return Err("hello_bad_destination");
        }
        if let Some(known) =
            [datagram.source, names[0]].into_iter().find(|name| self.targets.contains_key(name))
        {
            return Ok(Source::Target(known));
        }
        if !(self.settings.accept_targeted && hello.request_targeted) {
            return Err("hello_not_a_target");
        }
        self.check_password(names)?;
        self.check_target(datagram.source, Some(datagram.destination)).map_err(|_| "too_many_targets")?;
        self.edit_target(datagram.source, |state| state.asked_at = Some(datagram.destination));
        let source = Source::Target(datagram.source);
        self.start(Timer::Hold(source), seconds(self.settings.targeted_hold_time));
        Ok(source)
    }

    fn refresh(&mut self, te: &Te, source: Source, heard: Adjacency) -> Result<(), &'static str> {
        let (peer, hold_time) = (heard.peer, heard.hold_time);
        if let Some(old) = self.adjacencies.get(&source)
            && (old.peer, old.remote, old.local) != (peer, heard.remote, heard.local)
        {
            // A stray Hello must not end a working session. A real change outlives the hold time.
            if old.peer != peer && self.is_up(old.peer) {
                return Err("hello_conflict");
            }
            if old.peer != peer || !self.is_up(peer) {
                self.drop_adjacency(source, Code::SHUTDOWN, "its Hellos changed");
            } else {
                self.start(Timer::Hold(source), seconds(hold_time));
                return Ok(());
            }
        }
        let gtsm = heard.gtsm;
        let old = self.adjacencies.insert(source, heard);
        self.start(Timer::Hold(source), seconds(hold_time));
        // The Hello goes first, so that the peer knows this node when the connection arrives.
        if old.as_ref().is_none_or(|old| old.answer || hold_time < old.hold_time) {
            self.send_hello(te, source);
        }
        if old.is_none_or(|old| old.gtsm != gtsm) {
            self.peers.entry(peer).or_default().sources.insert(source);
            self.adjacencies_changed(peer);
        }
        Ok(())
    }

    pub fn hold_expired(&mut self, source: Source) {
        self.drop_adjacency(source, Code::HOLD_EXPIRED, "its Hellos stopped");
        if let Source::Target(address) = source {
            self.edit_target(address, |state| state.asked_at = None);
        }
    }

    /// Ends the session too, if this was its last adjacency (section 2.5.5).
    pub fn drop_adjacency(&mut self, source: Source, code: Code, why: &str) {
        let Some(Adjacency { peer, .. }) = self.adjacencies.remove(&source) else { return };
        if let Source::Link(link) = source {
            self.timers.cancel(Timer::Hold(source));
            self.notices.push_back(Notice::LinkLost(link));
        }
        let Some(state) = self.peers.get_mut(&peer) else { return };
        state.sources.remove(&source);
        if state.sources.is_empty() {
            self.end_session(peer, code, why);
        }
        self.adjacencies_changed(peer);
    }
}

fn decode_hello(bytes: &[u8]) -> Option<(LdpId, HelloParams, Params)> {
    let (pdu, _) = Pdu::split(bytes, MAX_PDU_LENGTH).ok()??;
    let message = pdu.messages().next()?.ok().filter(|message| message.kind == Kind::Hello)?;
    Some((pdu.sender, message.params.hello?, message.params))
}
