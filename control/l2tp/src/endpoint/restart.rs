//! Finding out in seconds that a peer has restarted and will not call, as a passive one never does.
//!
//! When data stops, the survivor sends a Hello. The restarted end answers with a StopCCN that names the lost
//! connection (RFC 3931 section 5.4.3). No nonce is left to vouch for that, so it ends nothing by itself: the
//! survivor tries twice more, and gives up if neither try is acknowledged.

use std::time::Duration;

use super::Endpoint;
use crate::auth::Auth;
use crate::connection::{Connection, datagram};
use crate::output::{ConnectionId, Output, Path};
use crate::reason::Reason;
use crate::wire::{Header, Kind, Message, Packet};

/// The least time between our answers to a peer's stray messages.
const DISOWN_GAP: Duration = Duration::from_millis(500);
/// A peer that was heard this recently is not probed yet.
const PROBE_GAP: Duration = Duration::from_secs(5);

impl Endpoint {
    /// Brings the next Hello forward.
    pub(super) fn probe(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.due = connection.due.min(connection.heard + PROBE_GAP);
            self.on_connection_timer(id);
        }
    }

    /// Tells a peer that has one address, and no connection here, that the one it names is gone.
    pub(super) fn disown(&mut self, path: Path, stray: &Packet) {
        let Header { connection: lost, ns, nr } = stray.header;
        if lost == 0 || matches!(stray.kind, Kind::Ack | Kind::StopCcn) {
            return;
        }
        let found = self.peers_at(&path).find(|(_, peer)| {
            let is_due = peer.disowned_at.is_none_or(|at| at + DISOWN_GAP <= self.now);
            peer.profile.config.remote.address().is_some() && peer.established.is_empty() && is_due
        });
        let Some((id, profile)) = found.map(|(id, peer)| (id, peer.profile.clone())) else { return };
        self.peers.entry(id).and_modify(|peer| peer.disowned_at = Some(self.now));

        let header = if profile.requires_digest() {
            // Anyone can have this signed, so it gets an Ns that no connection would take.
            Header { connection: 0, ns: 0, nr: 0 }
        } else {
            let connection = profile.decode(stray, 0).assigned_connection.unwrap_or(0);
            Header { connection, ns: nr, nr: ns.wrapping_add(1) }
        };
        let result = Some(Reason::Forgotten.stop_code());
        let stop = Message { result, assigned_connection: Some(lost), ..Message::new(Kind::StopCcn) };
        let auth = Auth::for_caller(&profile, &mut self.rng);
        let message = auth.seal(&profile, header, &stop.encode(), 0, &mut self.rng);
        self.outputs.push_back(Output::Datagram(datagram(id, path, message)));
    }

    /// The established connection that a StopCCN without a Control Connection ID names.
    pub(super) fn find_disowned(&self, path: &Path, stop: &Packet) -> Option<ConnectionId> {
        self.peers_at(path).find_map(|(_, peer)| {
            let id = *peer.established.get(&None)?;
            let named = peer.profile.decode(stop, 0).assigned_connection?;
            self.connections.get(&id).is_some_and(|c| c.remote_id == named).then_some(id)
        })
    }
}

impl Connection {
    /// Tests the peer at once, with the retries cut short until it is heard again.
    pub(super) fn doubt(&mut self) {
        if std::mem::replace(&mut self.doubted, true) {
            return;
        }
        if self.channel.backlog() == 0 {
            self.send(Message::new(Kind::Hello));
        }
        self.channel.start_over();
    }
}
