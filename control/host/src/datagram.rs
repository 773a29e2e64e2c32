//! UDP and raw IP for the node's protocols.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use crate::icmp_error::Error;
use crate::{Arrival, Host, InterfaceId, Output, Refusal, ip, word};

const UDP_HEADER: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub transport: Transport,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp { source_port: u16, destination_port: u16 },
    Raw { protocol: u8 },
}

impl Host {
    /// The UDP ports that are delivered. Others get "port unreachable".
    pub fn set_udp_ports(&mut self, ports: BTreeSet<u16>) {
        self.udp_ports = ports;
    }

    /// The IP protocols, besides ICMP and UDP, that are delivered.
    pub fn set_protocols(&mut self, protocols: BTreeSet<u8>) {
        self.protocols = protocols;
    }

    /// Sends with TTL 64, in class CS6, with DF clear.
    pub fn send(&mut self, datagram: Datagram, now: Duration) -> Result<(), Refusal> {
        let Datagram { source, destination, transport, mut payload } = datagram;
        if source.is_ipv4() != destination.is_ipv4() {
            return Err(Refusal::BadDestination);
        }
        let (protocol, overhead) = match transport {
            Transport::Udp { .. } => (ip::UDP, UDP_HEADER),
            Transport::Raw { protocol } => (protocol, 0),
        };
        let header = ip::Header::new(source, destination, protocol);
        let len = overhead + payload.len();
        if len > header.max_payload() {
            return Err(Refusal::TooLong);
        }
        if let Transport::Udp { source_port, destination_port } = transport {
            let udp = [source_port, destination_port, len as u16, 0].map(u16::to_be_bytes);
            payload = [udp.as_flattened(), &payload].concat();
            let checksum = ip::transport_sum(source, destination, protocol, &payload).finish_udp();
            payload[6..8].copy_from_slice(&checksum.to_be_bytes());
        }
        let packet = self.build(header, &payload);
        let link = Arrival { interface: self.link_between(source, destination), mac: None };
        self.answer(link, destination, packet, now)
    }

    /// An IP packet of RSVP's, in class CS6 with DF clear. The caller sends it, as it may have to leave by a link
    /// that the route to its destination does not.
    pub fn rsvp_packet(
        &mut self,
        [source, destination]: [IpAddr; 2],
        ttl: u8,
        router_alert: bool,
        message: &[u8],
    ) -> Result<Vec<u8>, Refusal> {
        let header = ip::Header { ttl, router_alert, ..ip::Header::new(source, destination, wire::ip::RSVP) };
        if source.is_ipv4() != destination.is_ipv4() {
            return Err(Refusal::BadDestination);
        }
        if message.len() > header.max_payload() {
            return Err(Refusal::TooLong);
        }
        Ok(self.build(header, message))
    }

    /// VLANs of one port share a link-local address, so one that has the neighbour comes first.
    fn link_between(&self, own: IpAddr, peer: IpAddr) -> Option<InterfaceId> {
        self.interfaces.owners(own).min_by_key(|id| self.neighbor(*id, peer).is_none())
    }

    pub(crate) fn receive_datagram(
        &mut self,
        arrival: Arrival,
        packet: &ip::Packet,
        now: Duration,
    ) -> Result<(), Refusal> {
        let (transport, payload) = match packet.protocol {
            ip::UDP => parse_udp(packet)?,
            protocol => (Transport::Raw { protocol }, packet.payload),
        };
        let (source, destination) = (packet.source, packet.destination);
        match transport {
            Transport::Udp { destination_port, .. } if !self.udp_ports.contains(&destination_port) => {
                self.complain(Error::PortUnreachable, packet, destination, arrival, now);
                Err(Refusal::UnboundPort)
            }
            Transport::Raw { protocol } if !self.protocols.contains(&protocol) => {
                if source.is_ipv4() || protocol != ip::NO_NEXT_HEADER {
                    self.complain(Error::ProtocolUnreachable, packet, destination, arrival, now);
                }
                Err(Refusal::UnboundProtocol)
            }
            _ => {
                let datagram = Datagram { source, destination, transport, payload: payload.to_vec() };
                self.outputs.push_back(Output::Datagram(datagram));
                Ok(())
            }
        }
    }
}

fn parse_udp<'a>(packet: &ip::Packet<'a>) -> Result<(Transport, &'a [u8]), Refusal> {
    let checksum = word(packet.payload, 6)?;
    let udp = packet.payload.get(..word(packet.payload, 4)?.into()).ok_or(Refusal::Truncated)?;
    let payload = udp.get(UDP_HEADER..).ok_or(Refusal::Malformed)?;
    let is_valid = match checksum {
        // Only IPv4 may go without.
        0 => packet.source.is_ipv4(),
        _ => ip::transport_sum(packet.source, packet.destination, ip::UDP, udp).is_valid(),
    };
    if !is_valid {
        return Err(Refusal::BadChecksum);
    }
    Ok((Transport::Udp { source_port: word(udp, 0)?, destination_port: word(udp, 2)? }, payload))
}
