//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;
use std::time::Duration;

use wire::Mac;

use crate::resolution::Evidence;
use crate::{Host, InterfaceId, Refusal, field, is_station, word};

const ETHERTYPE: u16 = 0x0806;
/// The hardware and protocol types, and the lengths of their addresses.
const ETHERNET_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: u16 = 1;
const REPLY: u16 = 2;

impl Host {
    /// Takes what follows the Ethernet header and tags.
    pub fn receive_arp(&mut self, id: InterfaceId, arp_payload: &[u8], now: Duration) -> Result<(), Refusal> {
        let link = self.interfaces.running(id)?;
        let operation = word(arp_payload, 6)?;
        let sender_mac = Mac(field(arp_payload, 8)?);
        let sender = Ipv4Addr::from(field::<4>(arp_payload, 14)?);
        let target = Ipv4Addr::from(field::<4>(arp_payload, 24)?);
        if field(arp_payload, 0)? != ETHERNET_IPV4 || !matches!(operation, REQUEST | REPLY) {
            return Err(Refusal::Malformed);
        }
        // A host that checks whether an address is free has none yet: it is answered, but not noted.
        let is_probe = sender.is_unspecified();
        if !is_station(sender_mac) || !(is_probe || self.interfaces.is_unicast(sender.into())) {
            return Err(Refusal::BadSource);
        }
        if link.owns(sender.into()) {
            return Err(if sender_mac == link.mac { Refusal::NotForUs } else { Refusal::AddressConflict });
        }
        let evidence = match (link.owns(target.into()), operation) {
            (false, _) => Evidence::Overheard,
            (true, REQUEST) => Evidence::Question,
            (true, _) => Evidence::Answer,
        };
        if evidence == Evidence::Question {
            self.send_arp(id, sender_mac, REPLY, target, (sender_mac, sender));
        }
        let noted = !is_probe && self.learn((id, sender.into()), sender_mac, evidence, now);
        if noted || evidence != Evidence::Overheard { Ok(()) } else { Err(Refusal::NotForUs) }
    }

    /// Asks `known`, or else everyone. Asking for one's own address announces it.
    pub(crate) fn send_arp_request(
        &mut self,
        id: InterfaceId,
        own: Ipv4Addr,
        target: Ipv4Addr,
        known: Option<Mac>,
    ) {
        self.send_arp(id, known.unwrap_or(Mac::BROADCAST), REQUEST, own, (Mac::default(), target));
    }

    fn send_arp(&mut self, id: InterfaceId, to: Mac, operation: u16, own: Ipv4Addr, target: (Mac, Ipv4Addr)) {
        let Some(link) = self.interfaces.get(id) else { return };
        let mut message = [&ETHERNET_IPV4[..], &operation.to_be_bytes()].concat();
        for (mac, address) in [(link.mac, own), target] {
            message.extend(mac.0);
            message.extend(address.octets());
        }
        self.send_frame(id, to, ETHERTYPE, &message);
    }
}
