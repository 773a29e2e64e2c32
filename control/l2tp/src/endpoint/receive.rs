//! From a datagram to the connection that it belongs to.

use std::time::Duration;

use super::Endpoint;
use super::peers::{Peer, check_names};
use crate::auth::Auth;
use crate::config::{PeerId, Transport};
use crate::connection::{Connection, State};
use crate::drops::Dropped;
use crate::output::{ConnectionId, Event, Path};
use crate::reason::Reason;
use crate::status::Authentication;
use crate::wire::{Kind, Message, Packet, avp};

/// Whether `path` can be the connection's. A NAT may change the port; a new address needs digests too.
fn may_come_by(connection: &Connection, path: &Path) -> bool {
    let near = |path: &Path| (path.local, path.ports.map(|ports| ports.local));
    let roams = || {
        matches!(connection.auth.method(&connection.profile), Authentication::Digest(_))
            && connection.profile.config.admits(path)
    };
    near(path) == near(&connection.path) && (path.remote == connection.path.remote || roams())
}

fn authentication_failure(dropped: Dropped, packet: &Packet) -> Reason {
    match dropped {
        Dropped::BadDigest => Reason::BadDigest,
        _ if packet.find(avp::CHALLENGE).next().is_some() => Reason::ChallengeInsteadOfDigest,
        _ => Reason::NoDigest,
    }
}

impl Endpoint {
    /// Takes a control message. `payload` is all that follows the IP or UDP header.
    pub fn receive(&mut self, path: Path, payload: &[u8], now: Duration) {
        self.advance(now);
        let outcome = Packet::parse(payload, path.ports.is_some()).and_then(|packet| {
            match (packet.header.connection, packet.kind) {
                (0, Kind::Sccrq) => self.receive_request(path, &packet),
                (0, Kind::StopCcn) => self.receive_unaddressed_stop(path, &packet),
                (id, _) if !self.connections.contains_key(&ConnectionId(id)) => {
                    self.disown(path, &packet);
                    Err(Dropped::UnknownConnection)
                }
                (id, _) => self.receive_on(ConnectionId(id), path, &packet),
            }
        });
        if let Err(dropped) = outcome {
            self.drops.count(dropped);
        }
    }

    fn receive_unaddressed_stop(&mut self, path: Path, stop: &Packet) -> Result<(), Dropped> {
        let Some(id) = self.find_disowned(&path, stop) else {
            return self.receive_on(self.find_half_open(&path, stop)?, path, stop);
        };
        self.authenticate(id, &path, stop)?;
        self.touch(id).ok_or(Dropped::UnknownConnection)?.doubt();
        Ok(())
    }

    pub(super) fn peers_at(&self, path: &Path) -> impl Iterator<Item = (PeerId, &Peer)> {
        let under = |address| self.peers_by_address.range((address, PeerId(0))..=(address, PeerId(u32::MAX)));
        let ids = under(Some(path.remote)).chain(under(None));
        ids.filter_map(|&(_, id)| Some((id, self.peers.get(&id)?)))
            .filter(|(_, peer)| peer.profile.config.admits(path))
    }

    /// RFC 3931 section 5.4.3: a caller that gives up before our SCCRP names only its own connection ID.
    fn find_half_open(&self, path: &Path, stop: &Packet) -> Result<ConnectionId, Dropped> {
        let mut found = self.peers_at(path).filter_map(|(_, peer)| {
            self.find_transient(peer, path, peer.profile.decode(stop, 0).assigned_connection?)
        });
        found.next().ok_or(Dropped::UnknownConnection)
    }

    fn find_transient(&self, peer: &Peer, path: &Path, remote_id: u32) -> Option<ConnectionId> {
        let fits = |c: &Connection| c.remote_id == remote_id && c.path == *path && !c.originated;
        peer.transient.iter().rev().copied().find(|id| self.connections.get(id).is_some_and(|c| fits(c)))
    }

    fn receive_request(&mut self, path: Path, packet: &Packet) -> Result<(), Dropped> {
        if self.shutting_down {
            return Err(Dropped::Closing);
        }
        let (peer, secret, request) = self.choose_peer(&path, packet)?;
        let remote_id =
            request.assigned_connection.filter(|_| packet.header.ns == 0).ok_or(Dropped::Malformed)?;
        if let Some(connection) =
            self.find_repeated(peer, &path, remote_id, &request).and_then(|id| self.touch(id))
        {
            connection.channel.ack_due = true;
            if connection.state != State::Established {
                connection.channel.resend();
            }
            return Err(Dropped::Duplicate);
        }
        self.on_sccrq(peer, path, packet, secret, request)
    }

    /// The connection that an earlier copy of this request opened. A restarted peer may use the same ID
    /// again, so past the handshake only the same tie breaker marks a copy.
    fn find_repeated(
        &self,
        peer: PeerId,
        path: &Path,
        remote_id: u32,
        request: &Message,
    ) -> Option<ConnectionId> {
        let peer = self.peers.get(&peer)?;
        let slots = [None, Some((*path, request.router_id.unwrap_or(0)))];
        let established = slots.iter().filter_map(|slot| peer.established.get(slot).copied());
        established.chain(self.find_transient(peer, path, remote_id)).find(|id| {
            self.connections.get(id).is_some_and(|c| {
                let in_handshake = c.state != State::Established && c.channel.expected == 1;
                let same = c.remote_id == remote_id && c.tie_breaker == request.tie_breaker && !c.originated;
                same && (in_handshake || c.tie_breaker.is_some())
            })
        })
    }

    /// The peer that fits a request best, the number of the secret that verified, and the request.
    fn choose_peer(&mut self, path: &Path, packet: &Packet) -> Result<(PeerId, usize, Message), Dropped> {
        let mut fitting = Vec::new();
        let mut failures = Vec::new();
        for (id, peer) in self.peers_at(path) {
            let secret = match Auth::default().verify(&peer.profile, packet) {
                Ok(secret) => secret,
                Err(dropped) => {
                    failures.push((id, dropped, authentication_failure(dropped, packet)));
                    continue;
                }
            };
            let request = peer.profile.decode(packet, secret);
            let host_name = request.host_name.as_deref().unwrap_or_default();
            match check_names(&peer.profile.config, host_name, request.router_id.unwrap_or(0)) {
                Ok(()) => fitting.push((self.rank(peer, path, &request), (id, secret, request))),
                Err(reason) => failures.push((id, Dropped::UnknownPeer, reason)),
            }
        }
        if let Some((_, best)) = fitting.into_iter().rev().max_by_key(|(rank, _)| *rank) {
            return Ok(best);
        }
        let dropped = failures.first().map_or(Dropped::UnknownPeer, |failure| failure.1);
        failures.into_iter().for_each(|(id, _, reason)| self.blame_peer(id, reason));
        Err(dropped)
    }

    /// Peers that nothing else tells apart go to the router that already has them, else to one that is free.
    fn rank(&self, peer: &Peer, path: &Path, request: &Message) -> impl Ord + Copy + use<> {
        let config = &peer.profile.config;
        let names = u8::from(config.expect_host_name.is_some()) + u8::from(config.expect_router_id.is_some());
        let port = path.ports.is_some_and(|ports| {
            config.transport == Transport::Udp { local_port: ports.local, remote_port: ports.remote }
        });
        let holder = peer.established.get(&None).and_then(|id| self.connections.get(id));
        let same_router = holder.is_some_and(|c| Some(c.remote.router_id) == request.router_id);
        (config.remote.narrowness(), names, port, same_router, holder.is_none())
    }

    fn receive_on(&mut self, id: ConnectionId, path: Path, packet: &Packet) -> Result<(), Dropped> {
        let secret = self.authenticate(id, &path, packet)?;
        let now = self.now;
        let connection = self.touch(id).ok_or(Dropped::UnknownConnection)?;
        let profile = connection.profile.clone();
        if connection.state == State::Closed {
            return connection.linger(packet);
        }
        let progress = connection.channel.acknowledge(packet.header.nr, &profile.config, now)?;
        let accepted = match packet.kind {
            Kind::Ack => Ok(false),
            _ => connection.channel.accept(packet.header.ns, profile.decode(packet, secret)).map(|()| true),
        };
        if packet.kind == Kind::Sccrp && accepted.is_ok() {
            connection.auth.learn(packet);
        }
        // A replay proves neither that the peer lives nor where.
        if progress || accepted == Ok(true) {
            connection.auth.secret = secret;
            self.heard_from(id, path);
        } else if accepted.is_err() && path != connection.path {
            connection.ack_path = Some(path);
        }
        while let Some(message) = self.connections.get_mut(&id).and_then(|c| c.channel.deliver()) {
            self.dispatch(id, &message);
        }
        let finished = |c: &Connection| matches!(c.state, State::Closing { .. }) && c.channel.backlog() == 0;
        if let Some(connection) = self.touch(id).filter(|c| finished(c)) {
            connection.enter(State::Closed, now);
        }
        accepted.map(drop)
    }

    fn authenticate(&mut self, id: ConnectionId, path: &Path, packet: &Packet) -> Result<usize, Dropped> {
        let connection = self.connections.get(&id).ok_or(Dropped::UnknownConnection)?;
        if !may_come_by(connection, path) {
            return Err(Dropped::WrongSource);
        }
        let (peer, is_reply) =
            (connection.peer, connection.state == State::WaitReply && packet.kind == Kind::Sccrp);
        let verdict = connection.auth.verify(&connection.profile, packet);
        if let (Err(dropped), true) = (verdict, is_reply) {
            self.blame_peer(peer, authentication_failure(dropped, packet));
        }
        verdict
    }

    fn heard_from(&mut self, id: ConnectionId, path: Path) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        (connection.heard, connection.doubted) = (self.now, false);
        connection.postpone_hello(self.now, &mut self.rng);
        if std::mem::replace(&mut connection.path, path) != path && connection.state == State::Established {
            let peer = connection.peer;
            self.emit(Event::PathChanged { peer, connection: id, path });
        }
    }

    /// The state table of RFC 3931 section 7.2.
    fn dispatch(&mut self, id: ConnectionId, message: &Message) {
        let Some(connection) = self.connections.get(&id) else { return };
        let outcome = match (connection.state, message.kind) {
            (_, Kind::StopCcn) => return self.on_stop(id, message),
            (State::Closing { .. } | State::Closed, _) => return self.drops.count(Dropped::Closing),
            (_, Kind::Unknown { mandatory: false, .. }) => return self.drops.count(Dropped::UnknownMessage),
            (_, Kind::Unknown { number, .. }) => Err(Reason::UnknownMessage(number)),
            (State::WaitReply, Kind::Sccrp) => self.on_sccrp(id, message),
            (State::WaitConnect, Kind::Scccn) => self.on_scccn(id, message),
            (State::WaitConnect | State::Established, Kind::Hello) => message.check(),
            (State::Established, kind) if kind.is_for_session() => {
                return self.on_session_message(id, message);
            }
            (_, kind) => Err(Reason::UnexpectedMessage(kind.number())),
        };
        if let Err(reason) = outcome {
            self.close(id, reason);
        }
    }
}
