//! UDP (RFC 768), TCP (RFC 9293 section 3.1) and ICMP (RFC 792, RFC 4443).
//! Each takes the IP header for its checksum, and returns the bytes that go after that header.

use crate::{Ip, be16, be32, checksum, length, put16};

/// A datagram whose checksum is zero: none.
pub fn udp_unchecked(source: u16, destination: u16, payload: &[u8]) -> Vec<u8> {
    [&source.to_be_bytes()[..], &destination.to_be_bytes(), &length(8 + payload.len()), &[0, 0], payload]
        .concat()
}

pub fn udp(ip: &Ip, source: u16, destination: u16, payload: &[u8]) -> Vec<u8> {
    let mut datagram = udp_unchecked(source, destination, payload);
    let sum = ip.transport_checksum(&datagram);
    put16(&mut datagram, 6, if sum == 0 { 0xffff } else { sum });
    datagram
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Udp {
    pub source: u16,
    pub destination: u16,
    pub has_checksum: bool,
}

impl Udp {
    pub fn read<'a>(ip: &Ip, datagram: &'a [u8]) -> (Self, &'a [u8]) {
        assert_eq!(usize::from(be16(datagram, 4)), datagram.len(), "UDP length");
        let has_checksum = be16(datagram, 6) != 0;
        assert!(!has_checksum || ip.transport_checksum(datagram) == 0, "UDP checksum");
        (Self { source: be16(datagram, 0), destination: be16(datagram, 2), has_checksum }, &datagram[8..])
    }
}

pub const SYN: u8 = 0x02;
pub const ACK: u8 = 0x10;

/// A segment without data, from port 49152 to port 80. `options` are padded to a multiple of four bytes.
pub fn tcp(ip: &Ip, flags: u8, options: &[u8]) -> Vec<u8> {
    let len = 20 + options.len().next_multiple_of(4);
    let mut segment =
        vec![0xc0, 0, 0, 80, 1, 2, 3, 4, 0, 0, 0, 0, (len as u8 / 4) << 4, flags, 0xff, 0xff, 0, 0, 0, 0];
    segment.extend(options);
    segment.resize(len, 0);
    let sum = ip.transport_checksum(&segment);
    put16(&mut segment, 16, sum);
    segment
}

pub fn mss_option(mss: u16) -> Vec<u8> {
    [[2, 4], mss.to_be_bytes()].concat()
}

/// A message of ICMP or ICMPv6, as the IP header's addresses say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Icmp {
    pub kind: u8,
    pub code: u8,
    /// The header's second word: an MTU, or an identifier and a sequence number.
    pub rest: u32,
}

impl Icmp {
    /// "Fragmentation needed" (RFC 1191 section 4) or "packet too big" (RFC 4443 section 3.2).
    pub fn too_big(ipv6: bool, mtu: u32) -> Self {
        if ipv6 { Self { kind: 2, code: 0, rest: mtu } } else { Self { kind: 3, code: 4, rest: mtu } }
    }

    pub fn echo_request(ipv6: bool, rest: u32) -> Self {
        Self { kind: if ipv6 { 128 } else { 8 }, code: 0, rest }
    }

    pub fn echo_reply(ipv6: bool, rest: u32) -> Self {
        Self { kind: if ipv6 { 129 } else { 0 }, code: 0, rest }
    }

    pub fn build(&self, ip: &Ip, body: &[u8]) -> Vec<u8> {
        let mut message = [&[self.kind, self.code, 0, 0][..], &self.rest.to_be_bytes(), body].concat();
        let sum = Self::checksum(ip, &message);
        put16(&mut message, 2, sum);
        message
    }

    pub fn read<'a>(ip: &Ip, message: &'a [u8]) -> (Self, &'a [u8]) {
        assert_eq!(Self::checksum(ip, message), 0, "ICMP checksum");
        (Self { kind: message[0], code: message[1], rest: be32(message, 4) }, &message[8..])
    }

    fn checksum(ip: &Ip, message: &[u8]) -> u16 {
        if ip.source.is_ipv4() { checksum(message) } else { ip.transport_checksum(message) }
    }
}
