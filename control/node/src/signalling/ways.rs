//! The way that a connection's data takes: its tunnel's or, where the addresses or ports differ, a branch of it.

use std::collections::BTreeSet;

use config::Remote;
use l2tp::{ConnectionId, Path};
use tables::Full;

use super::Signalling;
use crate::Node;
use crate::pseudowires::{PseudowireId, Terms};
use crate::tunnels::{Tunnel, TunnelId};

pub(super) struct Connection {
    tunnel: TunnelId,
    /// `tunnel`, or a branch. A branch is kept to the end, so a NAT that keeps changing costs one swap each time.
    way: TunnelId,
    path: Path,
    sessions: BTreeSet<PseudowireId>,
}

/// A tunnel that has lost its route has no local address, and then a branch would do no better.
fn runs_on(tunnel: &Tunnel, path: &Path) -> bool {
    let config = &tunnel.config;
    config.remote == Remote::Address(path.remote)
        && tunnel.local.is_none_or(|local| local == path.local)
        && path
            .ports
            .is_none_or(|ports| (ports.local, ports.remote) == (config.local_port, config.remote_port))
}

fn branch_config(tunnel: &Tunnel, path: &Path) -> config::Tunnel {
    let (local_port, remote_port) = path.ports.map_or((0, 0), |ports| (ports.local, ports.remote));
    let (remote, local) = (Remote::Address(path.remote), Some(path.local));
    config::Tunnel { remote, local, local_port, remote_port, control: None, ..tunnel.config.clone() }
}

impl Signalling {
    pub fn way_of(&self, connection: ConnectionId) -> Option<TunnelId> {
        self.connections.get(&connection).map(|connection| connection.way)
    }
}

impl Node {
    /// Returns the session's way.
    pub(super) fn join_connection(
        &mut self,
        id: ConnectionId,
        tunnel: TunnelId,
        path: Path,
        session: PseudowireId,
    ) -> Result<TunnelId, Full> {
        if self.signalling.way_of(id).is_none() {
            let connection = Connection { tunnel, way: tunnel, path, sessions: BTreeSet::new() };
            self.signalling.connections.insert(id, connection);
            self.move_connection(id, path)?;
        }
        self.signalling
            .connections
            .entry(id)
            .and_modify(|connection| _ = connection.sessions.insert(session));
        Ok(self.signalling.way_of(id).unwrap_or(tunnel))
    }

    pub(super) fn leave_connection(&mut self, id: ConnectionId, session: PseudowireId) -> Result<(), Full> {
        let Some(connection) = self.signalling.connections.get_mut(&id) else { return Ok(()) };
        connection.sessions.remove(&session);
        if connection.sessions.is_empty()
            && let Some(Connection { tunnel, way, .. }) = self.signalling.connections.remove(&id)
            && way != tunnel
            && let Some(branch) = self.tunnels.by_id.remove(&way)
        {
            self.signalling.are_hops_stale = true;
            return self.retire_tunnel(branch);
        }
        Ok(())
    }

    pub(super) fn move_connection(&mut self, id: ConnectionId, path: Path) -> Result<(), Full> {
        let Some(connection) = self.signalling.connections.get_mut(&id) else { return Ok(()) };
        connection.path = path;
        let has_branch = connection.way != connection.tunnel;
        let tunnel = self.tunnels.by_id.get(&connection.tunnel);
        let Some(tunnel) = tunnel.filter(|tunnel| has_branch || !runs_on(tunnel, &path)) else {
            return Ok(());
        };
        let config = branch_config(tunnel, &path);
        self.signalling.are_hops_stale = true;
        if has_branch {
            let way = connection.way;
            self.tunnels.by_id.entry(way).and_modify(|branch| branch.reconfigure(config));
            return self.refresh_tunnel(way);
        }
        let branch = tunnel.branch(self.writer.new_way(), config);
        let (way, sessions) = (branch.way.id, connection.sessions.clone());
        connection.way = way;
        self.tunnels.by_id.insert(way, branch);
        self.refresh_tunnel(way)?;
        sessions.into_iter().try_for_each(|session| {
            let terms = self.pseudowires.terms(session).map(|terms| Terms { tunnel: way, ..terms.clone() });
            self.set_terms(session, terms)
        })
    }

    /// Looks again at the connections of tunnels whose settings or local address have changed.
    pub(super) fn follow_tunnels(&mut self, moved: &BTreeSet<TunnelId>) -> Result<(), Full> {
        if moved.is_empty() {
            return Ok(());
        }
        let affected = self.signalling.connections.iter().filter(|(_, it)| moved.contains(&it.tunnel));
        let affected: Vec<_> = affected.map(|(id, connection)| (*id, connection.path)).collect();
        affected.into_iter().try_for_each(|(id, path)| self.move_connection(id, path))
    }
}
