//! The node's links and addresses, and the choice of a source address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use wire::Mac;

use crate::{Refusal, ip};

pub type InterfaceId = u16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub mac: Mac,
    pub addresses: Vec<IpNet>,
    pub up: bool,
}

impl Interface {
    /// The EUI-64 link-local address, which an interface owns once it has any IPv6 address.
    pub fn link_local(&self) -> Option<Ipv6Addr> {
        let [a, b, c, d, e, f] = self.mac.0;
        let address = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f];
        self.addresses.iter().any(|net| net.addr().is_ipv6()).then_some(address.into())
    }

    pub(crate) fn with_link_local(mut self) -> Interface {
        if let Some(address) = self.link_local().filter(|address| !self.owns((*address).into())) {
            self.addresses.push(Ipv6Net::new_assert(address, 64).into());
        }
        self
    }

    pub(crate) fn owns(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|net| net.addr() == address)
    }

    pub(crate) fn is_on_link(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|net| net.contains(&address))
    }

    /// The address in `peer`'s subnet, or else the first of its family.
    pub(crate) fn address_towards(&self, peer: IpAddr) -> Option<IpAddr> {
        let family = self.addresses.iter().filter(|net| net.addr().is_ipv4() == peer.is_ipv4());
        family.min_by_key(|net| (!net.contains(&peer), ip::is_link_local(net.addr()))).map(IpNet::addr)
    }

    fn broadcasts(&self) -> impl Iterator<Item = IpAddr> {
        // A /31 or /32 has no broadcast address.
        self.addresses
            .iter()
            .filter(|net| net.addr().is_ipv4() && net.prefix_len() < 31)
            .map(IpNet::broadcast)
    }
}

/// Addresses, each with the interfaces that have it.
type Index = BTreeSet<(IpAddr, InterfaceId)>;

#[derive(Default)]
pub struct Interfaces {
    pub router_id: Option<IpAddr>,
    pub tunnel_addresses: BTreeSet<IpAddr>,
    links: BTreeMap<InterfaceId, Interface>,
    local: Index,
    broadcast: Index,
}

impl Interfaces {
    /// Returns what was there before.
    pub fn replace(&mut self, id: InterfaceId, new: Option<Interface>) -> Option<Interface> {
        let old = self.links.remove(&id);
        if let Some(old) = &old {
            for net in &old.addresses {
                self.local.remove(&(net.addr(), id));
            }
            for address in old.broadcasts() {
                self.broadcast.remove(&(address, id));
            }
        }
        if let Some(new) = new {
            self.local.extend(new.addresses.iter().map(|net| (net.addr(), id)));
            self.broadcast.extend(new.broadcasts().map(|address| (address, id)));
            self.links.insert(id, new);
        }
        old
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.links.get(&id)
    }

    pub fn running(&self, id: InterfaceId) -> Result<&Interface, Refusal> {
        self.get(id).filter(|link| link.up).ok_or(Refusal::NoInterface)
    }

    pub fn owners(&self, address: IpAddr) -> impl Iterator<Item = InterfaceId> {
        holders(&self.local, address)
    }

    /// Whether `address` is the node's. A link-local one is so only on its own link, if that is known.
    pub fn owns(&self, link: Option<InterfaceId>, address: IpAddr) -> bool {
        match link {
            Some(id) if ip::is_link_local(address) => self.local.contains(&(address, id)),
            _ => {
                self.router_id == Some(address)
                    || self.tunnel_addresses.contains(&address)
                    || self.owners(address).next().is_some()
            }
        }
    }

    pub fn is_broadcast(&self, address: IpAddr) -> bool {
        address == Ipv4Addr::BROADCAST || holders(&self.broadcast, address).next().is_some()
    }

    pub fn is_unicast(&self, address: IpAddr) -> bool {
        ip::is_unicast(address) && !self.is_broadcast(address)
    }

    /// An address from which to speak to `peer`: the interface's, else the router ID, else any.
    pub fn source_for(&self, id: Option<InterfaceId>, peer: IpAddr) -> Result<IpAddr, Refusal> {
        let preferred = id.and_then(|id| self.get(id)?.address_towards(peer));
        let others = self.links.values().filter_map(|link| link.address_towards(peer));
        let reaches = |own: &IpAddr| {
            own.is_ipv4() == peer.is_ipv4() && (ip::is_link_local(peer) || !ip::is_link_local(*own))
        };
        preferred.into_iter().chain(self.router_id).chain(others).find(reaches).ok_or(Refusal::NoAddress)
    }
}

fn holders(index: &Index, address: IpAddr) -> impl Iterator<Item = InterfaceId> {
    index.range((address, 0)..=(address, InterfaceId::MAX)).map(|(_, id)| *id)
}
