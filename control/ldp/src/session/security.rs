//! Passwords (RFC 5036 section 2.9) and GTSM (RFC 6720). TCP enforces both; this decides them.

use std::net::IpAddr;

use super::Core;
use crate::codec::{Code, LdpId};
use crate::{Output, Password, Security};

impl Core {
    pub fn set_password(&mut self, neighbor: IpAddr, password: Option<Password>) {
        let old = match password.clone() {
            Some(password) => self.passwords.insert(neighbor, password),
            None => self.passwords.remove(&neighbor),
        };
        if old == password {
            return;
        }
        self.publish_security(neighbor);
        let named = self.adjacencies.values().filter(|adjacency| adjacency.names.contains(&neighbor));
        for peer in named.map(|adjacency| adjacency.peer).collect::<Vec<_>>() {
            self.review_security(peer);
            self.retry_now(peer);
        }
        self.announce_change();
    }

    pub(super) fn check_password(&self, names: &[IpAddr]) -> Result<(), &'static str> {
        let lacking =
            self.settings.require_password && !names.iter().any(|name| self.passwords.contains_key(name));
        if lacking { Err("hello_without_password") } else { Ok(()) }
    }

    pub fn security_of(&self, peer: LdpId) -> Security {
        let mut names = self.adjacencies_of(peer).flat_map(|(_, adjacency)| &adjacency.names);
        Security {
            password: names.find_map(|name| self.passwords.get(name)).cloned(),
            gtsm: self.adjacencies_of(peer).all(|(_, adjacency)| adjacency.gtsm),
        }
    }

    pub(super) fn security_at(&self, remote: IpAddr) -> Security {
        match self.by_transport.get(&remote) {
            Some(&peer) => self.security_of(peer),
            None => Security { password: self.passwords.get(&remote).cloned(), gtsm: false },
        }
    }

    pub(super) fn publish_security(&mut self, remote: IpAddr) {
        let security = self.security_at(remote);
        let old = if security == Security::default() {
            self.secured.remove(&remote)
        } else {
            self.secured.insert(remote, security.clone())
        };
        if old.unwrap_or_default() != security {
            self.emit(Output::Secure { remote, security });
        }
    }

    /// Ends a session that was opened under another password than the peer now has.
    pub(super) fn review_security(&mut self, peer: LdpId) {
        let password = self.security_of(peer).password;
        if self.connection_of(peer).is_some_and(|connection| connection.password != password) {
            self.end_session(peer, Code::SHUTDOWN, "its password changed");
        }
        for remote in self.peers.get(&peer).map(|peer| peer.transports.clone()).unwrap_or_default() {
            self.publish_security(remote);
        }
    }
}
