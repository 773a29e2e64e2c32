//! A node with one link, and packet builders that share no code with the stack.

use std::net::IpAddr;
use std::time::Duration;

use host::{Host, Interface, Output, Refusal};
use wire::Mac;

pub const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub const PEER_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
pub const OTHER_MAC: Mac = Mac([2, 0, 0, 0, 0, 3]);
pub const OWN4: &str = "192.0.2.1";
pub const PEER4: &str = "192.0.2.2";
pub const FAR4: &str = "203.0.113.9";
pub const OWN6: &str = "2001:db8::1";
pub const PEER6: &str = "2001:db8::2";
pub const FAR6: &str = "2001:db8:9::9";
pub const OWN_LINK_LOCAL: &str = "fe80::ff:fe00:1";
pub const T0: Duration = Duration::ZERO;

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn addr(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn octets(text: &str) -> Vec<u8> {
    match addr(text) {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

pub fn link(addresses: &[&str]) -> Interface {
    Interface {
        mac: OWN_MAC,
        addresses: addresses.iter().map(|net| net.parse().unwrap()).collect(),
        up: true,
    }
}

pub fn dual_stack() -> Interface {
    link(&["192.0.2.1/24", "2001:db8::1/64"])
}

/// A node whose interface 0 is up and already announced.
pub fn node() -> Host {
    let mut host = Host::new(1);
    host.set_interface(0, Some(dual_stack()), T0);
    drain(&mut host);
    host
}

pub fn want(host: &mut Host, address: &str) {
    host.set_wanted([(0, addr(address))].into(), T0);
}

pub fn receive(host: &mut Host, packet: &[u8]) -> Result<(), Refusal> {
    host.receive_ip(Some(0), Some(PEER_MAC), packet, T0)
}

pub fn drain(host: &mut Host) -> Vec<Output> {
    std::iter::from_fn(|| host.poll_output()).collect()
}

/// The one output, which must be a packet to route.
pub fn sent_packet(host: &mut Host) -> Vec<u8> {
    match &drain(host)[..] {
        [Output::Packet(packet)] => packet.clone(),
        other => panic!("expected one packet, got {other:?}"),
    }
}

/// Runs the timers up to `end`, and returns what came out when.
pub fn run_until(host: &mut Host, end: Duration) -> Vec<(Duration, Output)> {
    let mut log = Vec::new();
    while let Some(now) = host.deadline().filter(|due| *due <= end) {
        host.on_timer(now);
        log.extend(drain(host).into_iter().map(|output| (now, output)));
    }
    log
}

pub fn event(address: &str, mac: Option<Mac>) -> Output {
    Output::Neighbor { interface: 0, address: addr(address), mac }
}

pub fn frame(to: Mac, ethertype: u16, payload: &[u8]) -> Output {
    let mut frame = [&to.0[..], &OWN_MAC.0, &ethertype.to_be_bytes(), payload].concat();
    frame.resize(frame.len().max(60), 0);
    Output::Frame { interface: 0, frame }
}

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u64 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_be_bytes()
}

/// A packet in class CS6. Its hop limit is 255 for neighbour discovery, else 64; an IPv4 ID is 0.
pub fn ip(source: &str, destination: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let addresses = [octets(source), octets(destination)].concat();
    if addr(source).is_ipv6() {
        let [high, low] = (payload.len() as u16).to_be_bytes();
        let hops = if protocol == 58 && matches!(payload.first(), Some(135 | 136)) { 255 } else { 64 };
        return [&[0x6c, 0, 0, 0, high, low, protocol, hops], &addresses[..], payload].concat();
    }
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let mut header = [&[0x45, 0xc0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0], &addresses[..]].concat();
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum);
    [&header, payload].concat()
}

/// Checks an IPv4 header's checksum and sets its ID to 0, for comparison with [`ip`].
pub fn without_id(mut packet: Vec<u8>) -> Vec<u8> {
    if packet[0] >> 4 == 4 {
        assert_eq!(checksum(&packet[..20]), [0, 0]);
        packet[4..6].fill(0);
        packet[10..12].fill(0);
        let sum = checksum(&packet[..20]);
        packet[10..12].copy_from_slice(&sum);
    }
    packet
}

fn summed(source: &str, destination: &str, protocol: u8, mut message: Vec<u8>, at: usize) -> Vec<u8> {
    let [high, low] = (message.len() as u16).to_be_bytes();
    let pseudo = [octets(source), octets(destination), vec![0, protocol, high, low]].concat();
    let sum = checksum(&[if protocol == 1 { &[] } else { &pseudo[..] }, &message].concat());
    message[at..at + 2].copy_from_slice(&sum);
    ip(source, destination, protocol, &message)
}

/// `head` is the first eight bytes in hex, with a zero checksum.
pub fn icmp(source: &str, destination: &str, head: &str, body: &[u8]) -> Vec<u8> {
    let protocol = if addr(source).is_ipv4() { 1 } else { 58 };
    summed(source, destination, protocol, [&hex(head), body].concat(), 2)
}

/// From port 1000.
pub fn udp(source: &str, destination: &str, port: u16, payload: &[u8]) -> Vec<u8> {
    let header = [1000, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    summed(source, destination, 17, [header.as_flattened(), payload].concat(), 6)
}

/// Puts an extension header, given in hex without its first byte, right after the IPv6 header.
pub fn with_extension(packet: &[u8], kind: u8, rest: &str) -> Vec<u8> {
    let mut longer = [&packet[..40], &[packet[6]], &hex(rest), &packet[40..]].concat();
    let len = longer.len() as u16 - 40;
    longer[4..6].copy_from_slice(&len.to_be_bytes());
    longer[6] = kind;
    longer
}

pub fn patched(packet: &[u8], at: usize, value: u8) -> Vec<u8> {
    [&packet[..at], &[value], &packet[at + 1..]].concat()
}

pub fn arp(operation: u8, mac: Mac, sender: &str, target: &str) -> Vec<u8> {
    [&[0, 1, 8, 0, 6, 4, 0, operation][..], &mac.0, &octets(sender), &[0; 6], &octets(target)].concat()
}

pub fn solicitation(source: &str, destination: &str, target: &str, options: &str) -> Vec<u8> {
    icmp(source, destination, "8700 0000 0000 0000", &[octets(target), hex(options)].concat())
}

pub fn advertisement(target: &str, destination: &str, flags: u8, options: &str) -> Vec<u8> {
    let head = format!("8800 0000 {flags:02x}00 0000");
    icmp(target, destination, &head, &[octets(target), hex(options)].concat())
}
