//! Opening control connections (RFC 3931 sections 3.3.1 and 5.4.3).

use std::time::Duration;

use rand::Rng;

use super::peers::check_names;
use super::{Endpoint, Tie, Timer, break_tie, free_id};
use crate::auth::Auth;
use crate::config::{PeerId, PseudowireType, Transport};
use crate::connection::{Connection, MAX_HOST_NAME, State};
use crate::drops::Dropped;
use crate::output::{ConnectionId, Path, Ports};
use crate::reason::Reason;
use crate::text;
use crate::wire::{Kind, Message, Packet};

const VENDOR: &str = "pwedge";
const MAX_CONNECTIONS_OF_PREFIX: usize = 4096;
const MAX_TRANSIENT: usize = 8;
const MAX_TRANSIENT_OF_PREFIX: usize = 256;
/// A half-open connection keeps its place this long, however many requests follow it.
const HALF_OPEN_GRACE: Duration = Duration::from_secs(2);
/// How long the winner of a tie has to finish before we dial again.
const TIE_GRACE: Duration = Duration::from_secs(10);

impl Endpoint {
    /// Sends an SCCRQ if the peer needs a connection and has none on the way.
    pub(super) fn dial(&mut self, peer_id: PeerId) {
        self.timers.cancel(Timer::Dial(peer_id));
        let Some(peer) = self.peers.get(&peer_id) else { return };
        let profile = peer.profile.clone();
        let config = &profile.config;
        let busy = peer.dialling.is_some() || !peer.established.is_empty();
        let (Some(local), Some(remote)) = (config.local, config.remote.address()) else { return };
        if busy || config.passive || peer.pseudowires.is_empty() || self.shutting_down {
            return;
        }
        let ports = match config.transport {
            Transport::Ip => None,
            Transport::Udp { local_port, remote_port } => {
                Some(Ports { local: local_port, remote: remote_port })
            }
        };
        self.make_room(peer_id);
        let auth = Auth::for_caller(&profile, &mut self.rng);
        let path = Path { local, remote, ports };
        let mut connection = Connection::new(peer_id, profile, path, auth, State::WaitReply, self.now);
        connection.tie_breaker = Some(self.rng.random());
        let request = Message { tie_breaker: connection.tie_breaker, ..Message::new(Kind::Sccrq) };
        let id = self.add_connection(connection);
        self.introduce(id, request);
    }

    fn add_connection(&mut self, mut connection: Connection) -> ConnectionId {
        let id = ConnectionId(free_id(&mut self.rng, |id| self.connections.contains_key(&ConnectionId(id))));
        self.births += 1;
        connection.birth = self.births;
        match self.peers.get_mut(&connection.peer) {
            Some(peer) if connection.originated => peer.dialling = Some(id),
            Some(peer) => peer.transient.push_back(id),
            None => {}
        }
        self.connections.insert(id, Box::new(connection));
        id
    }

    /// Completes and sends an SCCRQ or SCCRP.
    fn introduce(&mut self, id: ConnectionId, mut message: Message) {
        let name = if self.node.host_name.is_empty() { VENDOR } else { &self.node.host_name };
        message.host_name = Some(text::printable(name.as_bytes(), MAX_HOST_NAME).into());
        message.router_id = Some(self.node.router_id);
        message.vendor_name = Some(VENDOR.into());
        message.assigned_connection = Some(id.0);
        message.capabilities = Some(vec![PseudowireType::Port as u16, PseudowireType::Vlan as u16]);
        let Some(connection) = self.touch(id) else { return };
        message.window = Some(connection.channel.window);
        connection.auth.introduce(&mut message);
        connection.send(message);
    }

    /// Drops a peer's oldest transient connections until one more fits. False if they are all too young.
    fn make_room(&mut self, peer_id: PeerId) -> bool {
        while let Some(peer) = self.peers.get_mut(&peer_id) {
            let single = peer.profile.config.remote.address().is_some();
            if peer.transient.len() < if single { MAX_TRANSIENT } else { MAX_TRANSIENT_OF_PREFIX } {
                return true;
            }
            let protected = |c: &Connection| c.is_open() && self.now < c.since + HALF_OPEN_GRACE;
            let stale =
                peer.transient.iter().position(|id| !self.connections.get(id).is_some_and(|c| protected(c)));
            let Some(id) = stale.and_then(|index| peer.transient.remove(index)) else { break };
            self.forget(id);
        }
        false
    }

    /// Answers a new request. The peer's present connection stays until the SCCCN shows that it is no replay.
    pub(super) fn on_sccrq(
        &mut self,
        peer_id: PeerId,
        path: Path,
        packet: &Packet,
        secret: usize,
        request: Message,
    ) -> Result<(), Dropped> {
        if !self.make_room(peer_id) {
            return Err(Dropped::TooManyHalfOpen);
        }
        let profile = self.peers.get(&peer_id).ok_or(Dropped::UnknownPeer)?.profile.clone();
        let auth = Auth::for_responder(&profile, packet, secret, &mut self.rng);
        let response = request.check().and_then(|()| auth.respond(&profile, &request, Kind::Sccrp));
        let is_prefix = profile.config.remote.address().is_none();
        let mut connection = Connection::new(peer_id, profile, path, auth, State::WaitConnect, self.now);
        connection.meet(&request);
        connection.slot = is_prefix.then_some((path, connection.remote.router_id));
        connection.tie_breaker = request.tie_breaker;
        connection.channel.expected = 1;
        let id = self.add_connection(connection);
        match response.and_then(|response| self.settle_tie(peer_id, request.tie_breaker).map(|()| response)) {
            Ok(response) => self.introduce(id, Message { response, ..Message::new(Kind::Sccrp) }),
            Err(reason) => self.close(id, reason),
        }
        Ok(())
    }

    /// Fails unless the peer's request beats our own, or we have made none.
    fn settle_tie(&mut self, peer_id: PeerId, theirs: Option<u64>) -> Result<(), Reason> {
        let Some(id) = self.peers.get(&peer_id).and_then(|peer| peer.dialling) else { return Ok(()) };
        let Some(ours) = self.touch(id) else { return Ok(()) };
        let tie = break_tie(ours.tie_breaker.unwrap_or(u64::MAX), theirs);
        ours.won_tie = tie == Tie::Won;
        match tie {
            // The peer may have only just started, and our next retransmission be far off.
            Tie::Won => ours.channel.resend(),
            Tie::Lost | Tie::Drawn => self.close(id, Reason::Tie),
        }
        if tie != Tie::Lost {
            return Err(Reason::Tie);
        }
        self.timers.set(Timer::Dial(peer_id), self.now + TIE_GRACE);
        Ok(())
    }

    pub(super) fn on_sccrp(&mut self, id: ConnectionId, reply: &Message) -> Result<(), Reason> {
        let Some(connection) = self.touch(id) else { return Ok(()) };
        connection.meet(reply);
        reply.check()?;
        let profile = &connection.profile;
        check_names(
            &profile.config,
            reply.host_name.as_deref().unwrap_or_default(),
            connection.remote.router_id,
        )?;
        connection.auth.check_response(profile, reply)?;
        let response = connection.auth.respond(profile, reply, Kind::Scccn)?;
        connection.send(Message { response, ..Message::new(Kind::Scccn) });
        self.establish(id)
    }

    pub(super) fn on_scccn(&mut self, id: ConnectionId, connected: &Message) -> Result<(), Reason> {
        let Some(connection) = self.touch(id) else { return Ok(()) };
        connected.check()?;
        connection.auth.check_response(&connection.profile, connected)?;
        self.establish(id)
    }

    fn establish(&mut self, id: ConnectionId) -> Result<(), Reason> {
        self.displace_rivals(id)?;
        let Some(connection) = self.connections.get_mut(&id) else { return Ok(()) };
        let peer_id = connection.peer;
        let peer = self.peers.get_mut(&peer_id).ok_or(Reason::Removed)?;
        if peer.established.len() >= MAX_CONNECTIONS_OF_PREFIX {
            return Err(Reason::TooManyConnections);
        }
        connection.enter(State::Established, self.now);
        connection.postpone_hello(self.now, &mut self.rng);
        peer.transient.retain(|&other| other != id);
        peer.dialling = None;
        peer.established.insert(connection.slot, id);
        peer.failure = None;
        self.timers.cancel(Timer::Dial(peer_id));
        self.note_peer(peer_id);
        self.call_all(peer_id);
        Ok(())
    }

    /// Of two connections in one slot both ends keep the newer, so they agree without a further exchange.
    fn displace_rivals(&mut self, id: ConnectionId) -> Result<(), Reason> {
        let Some(new) = self.connections.get(&id) else { return Ok(()) };
        let Some(peer) = self.peers.get(&new.peer) else { return Ok(()) };
        let dialling = peer.dialling.filter(|&other| other != id);
        let rival = peer.established.get(&new.slot).and_then(|&old| Some((old, self.connections.get(&old)?)));
        match rival {
            Some((_, old)) if old.birth > new.birth => return Err(Reason::Tie),
            // A StopCCN could end the new connection: the peer may reuse its ID or, like freeRtr, ignore it.
            Some((old_id, _)) => self.abandon(old_id, Reason::Replaced),
            None => {}
        }
        if let Some(dialling) = dialling {
            self.close(dialling, Reason::Tie);
        }
        Ok(())
    }
}
