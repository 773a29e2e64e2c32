//! IPv6 neighbour solicitations and advertisements (RFC 4861).

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use wire::Mac;

use crate::resolution::Evidence;
use crate::{Arrival, Host, InterfaceId, Refusal, field, ip, is_station};

pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
/// No router can have forwarded a packet that still has this hop limit.
const HOP_LIMIT: u8 = 255;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

struct Message {
    kind: u8,
    flags: u8,
    target: Ipv6Addr,
    /// The source's address in a solicitation, the target's in an advertisement.
    mac: Option<Mac>,
}

impl Message {
    /// Applies sections 7.1.1 and 7.1.2, but for the checksum.
    fn validate(packet: &ip::Packet) -> Option<Message> {
        let [kind, code, _, _, flags] = field(packet.payload, 0).ok()?;
        let target = Ipv6Addr::from(field::<16>(packet.payload, 8).ok()?);
        let mut message = Message { kind, flags, target, mac: None };
        let mut options = &packet.payload[24..];
        while !options.is_empty() {
            let [option_kind, units] = field(options, 0).ok().filter(|[_, units]| *units > 0)?;
            let (option, rest) = options.split_at_checked(usize::from(units) * 8)?;
            if option_kind == mac_option(kind) {
                message.mac = Some(option[2..].try_into().ok().map(Mac).filter(|mac| is_station(*mac))?);
            }
            options = rest;
        }
        let is_anonymous = packet.source.is_unspecified();
        let addressed_well = match (kind, packet.destination) {
            (SOLICITATION, IpAddr::V6(to)) if is_anonymous => {
                to == solicited_node(to) && message.mac.is_none()
            }
            (SOLICITATION, _) => true,
            (_, to) => !(is_anonymous || to.is_multicast() && flags & SOLICITED != 0),
        };
        // A fragment header could hide the message from a switch's filters.
        let from_link = packet.ttl == HOP_LIMIT && !packet.has_fragment_header;
        (from_link && code == 0 && !target.is_multicast() && addressed_well).then_some(message)
    }
}

impl Host {
    pub(crate) fn receive_discovery(
        &mut self,
        arrival: Arrival,
        packet: &ip::Packet,
        now: Duration,
    ) -> Result<(), Refusal> {
        let id = arrival.interface.ok_or(Refusal::BadDiscovery)?;
        let message = Message::validate(packet).ok_or(Refusal::BadDiscovery)?;
        match message.kind {
            SOLICITATION => self.receive_solicitation(id, arrival.mac, packet.source, &message, now),
            _ => self.receive_advertisement(id, &message, now),
        }
    }

    /// Sections 7.2.3 and 7.2.4.
    fn receive_solicitation(
        &mut self,
        id: InterfaceId,
        frame_source: Option<Mac>,
        asker: IpAddr,
        message: &Message,
        now: Duration,
    ) -> Result<(), Refusal> {
        let link = self.interfaces.running(id)?;
        if !link.owns(message.target.into()) {
            return Err(Refusal::NotForUs);
        }
        if link.owns(asker) {
            return Err(Refusal::AddressConflict);
        }
        if asker.is_unspecified() {
            self.advertise_to_all(id, message.target);
            return Ok(());
        }
        let answer = self.build_discovery(
            id,
            ADVERTISEMENT,
            ROUTER | SOLICITED | OVERRIDE,
            message.target,
            (message.target.into(), asker),
        );
        let way = Arrival { interface: Some(id), mac: message.mac.or(frame_source) };
        self.send_on_link(way, asker, answer, now)?;
        if let Some(mac) = message.mac {
            self.learn((id, asker), mac, Evidence::Question, now);
        }
        Ok(())
    }

    /// Section 7.2.5.
    fn receive_advertisement(
        &mut self,
        id: InterfaceId,
        message: &Message,
        now: Duration,
    ) -> Result<(), Refusal> {
        let key = (id, message.target.into());
        let link = self.interfaces.running(id)?;
        if link.owns(key.1) && message.mac != Some(link.mac) {
            return Err(Refusal::AddressConflict);
        }
        let known = self.table.get(key).ok_or(Refusal::NotForUs)?.mac;
        let mac = message.mac.or(known).ok_or(Refusal::BadDiscovery)?;
        if message.flags & OVERRIDE == 0 && known.is_some_and(|known| known != mac) {
            self.doubt(key, now);
        } else {
            let evidence =
                if message.flags & SOLICITED == 0 { Evidence::Overheard } else { Evidence::Answer };
            self.learn(key, mac, evidence, now);
        }
        Ok(())
    }

    /// Asks `known`, or else the target's solicited-node group.
    pub(crate) fn solicit(&mut self, id: InterfaceId, own: Ipv6Addr, target: Ipv6Addr, known: Option<Mac>) {
        let to = if known.is_some() { target } else { solicited_node(target) };
        let packet = self.build_discovery(id, SOLICITATION, 0, target, (own.into(), to.into()));
        self.send_frame(id, known.unwrap_or(group_mac(to)), ip::ETHERTYPE_V6, &packet);
    }

    pub(crate) fn advertise_to_all(&mut self, id: InterfaceId, own: Ipv6Addr) {
        let packet =
            self.build_discovery(id, ADVERTISEMENT, ROUTER | OVERRIDE, own, (own.into(), ALL_NODES.into()));
        self.send_frame(id, group_mac(ALL_NODES), ip::ETHERTYPE_V6, &packet);
    }

    /// Whether the node is in this IPv6 group on the link.
    pub(crate) fn has_joined(&self, id: InterfaceId, group: IpAddr) -> bool {
        let mut addresses = self.interfaces.get(id).into_iter().flat_map(|link| &link.addresses);
        addresses.any(|net| match net.addr() {
            IpAddr::V4(_) => false,
            IpAddr::V6(own) => [ALL_NODES, ALL_ROUTERS, solicited_node(own)].map(IpAddr::V6).contains(&group),
        })
    }

    fn build_discovery(
        &mut self,
        id: InterfaceId,
        kind: u8,
        flags: u8,
        target: Ipv6Addr,
        (source, destination): (IpAddr, IpAddr),
    ) -> Vec<u8> {
        let mut message = [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets()].concat();
        if let Some(link) = self.interfaces.get(id) {
            message.extend([mac_option(kind), 1]);
            message.extend(link.mac.0);
        }
        self.build_icmp(ip::Header { ttl: HOP_LIMIT, ..ip::Header::icmp(source, destination) }, message)
    }
}

fn mac_option(kind: u8) -> u8 {
    if kind == SOLICITATION { SOURCE_MAC_OPTION } else { TARGET_MAC_OPTION }
}

fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(SOLICITED_NODES.to_bits() | address.to_bits() & 0xff_ffff)
}

fn group_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    Mac([0x33, 0x33, a, b, c, d])
}
