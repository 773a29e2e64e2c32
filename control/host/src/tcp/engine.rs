//! smoltcp, between two addresses. Each connection has its own, so that no step visits any other.

use std::time::Duration;

use smoltcp::iface::{Config, Interface, PollResult, SocketSet};
use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::time::Instant;
use smoltcp::wire::HardwareAddress;

use super::segment::SIGNATURE_ROOM;
use super::{Key, PROTOCOL, Segment};
use crate::ip;

/// Packets of this size pass through tunnels and under labels whole, without path MTU discovery.
const MTU: usize = ip::V6_MIN_MTU as usize;

pub struct Engine {
    pub interface: Interface,
    pub sockets: SocketSet<'static>,
    pub key: Option<Key>,
}

/// smoltcp's device, for the length of one call.
struct Wire<'a> {
    arriving: Option<Vec<u8>>,
    sender: Sender<'a>,
}

struct Arrived(Vec<u8>);

struct Sender<'a> {
    key: Option<&'a [u8]>,
    segments: &'a mut Vec<Segment>,
}

impl<'a> Wire<'a> {
    fn new(arriving: Option<Vec<u8>>, key: &'a Option<Key>, segments: &'a mut Vec<Segment>) -> Wire<'a> {
        Wire { arriving, sender: Sender { key: key.as_deref(), segments } }
    }
}

impl<'w> phy::Device for Wire<'w> {
    type RxToken<'a>
        = Arrived
    where
        Self: 'a;
    type TxToken<'a>
        = &'a mut Sender<'w>
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Arrived, &mut Sender<'w>)> {
        Some((Arrived(self.arriving.take()?), &mut self.sender))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Sender<'w>> {
        Some(&mut self.sender)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU - self.sender.key.map_or(0, |_| SIGNATURE_ROOM);
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for Arrived {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for &mut Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut bytes = vec![0; len];
        let result = write(&mut bytes);
        if let Ok(ip::Packet { source, destination, protocol: PROTOCOL, payload, .. }) =
            ip::Packet::parse(&bytes)
        {
            self.segments.push(Segment { source, destination, bytes: payload.to_vec() }.finish(self.key));
        }
        result
    }
}

fn instant(now: Duration) -> Instant {
    Instant::from_micros(now.as_micros() as i64)
}

impl Engine {
    /// `seed` decides the first sequence number. Until it has a socket, an engine answers with resets.
    pub fn new(key: Option<Key>, seed: u64, now: Duration) -> Engine {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut Wire::new(None, &key, &mut Vec::new()), instant(now));
        interface.set_any_ip(true);
        Engine { interface, sockets: SocketSet::new(Vec::new()), key }
    }

    /// Takes a segment that is already checked and verified.
    pub fn receive(&mut self, mut segment: Segment, now: Duration, out: &mut Vec<Segment>) {
        if self.key.is_some() {
            segment.leave_room_for_signature();
        }
        let packet = ip::Header::new(segment.source, segment.destination, PROTOCOL).build(0, &segment.bytes);
        let mut wire = Wire::new(Some(packet), &self.key, out);
        self.interface.poll_ingress_single(instant(now), &mut wire, &mut self.sockets);
    }

    /// Sends all that is due, and returns when more will be.
    pub fn transmit(&mut self, now: Duration, out: &mut Vec<Segment>) -> Option<Duration> {
        let mut wire = Wire::new(None, &self.key, out);
        while self.interface.poll_egress(instant(now), &mut wire, &mut self.sockets) != PollResult::None {}
        let due = self.interface.poll_at(instant(now), &self.sockets)?;
        Some(Duration::from_micros(due.total_micros().max(0) as u64).max(now + Duration::from_millis(1)))
    }
}
