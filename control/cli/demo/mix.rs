//! The frames that the demo carries when it is given none.

use wire::checksum::Sum;
use wire::ethernet::{ARP, CUSTOMER_TAG, IPV4, IPV6, MAX_MTU, SERVICE_TAG, Tag};
use wire::ip;

const HOST: [u8; 6] = [2, 0, 0, 0, 0xc, 2];
const MIN_FRAME: usize = 60;

/// An address that bridges do not forward, as their own protocols use them.
fn link_local(last: u8) -> [u8; 6] {
    [0x01, 0x80, 0xc2, 0, 0, last]
}

fn frame(destination: [u8; 6], tags: &[Tag], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = [destination, [2, 0, 0, 0, 0xc, 1]].concat();
    frame.extend(tags.iter().flat_map(|tag| tag.0.to_be_bytes()));
    frame.extend(ethertype.to_be_bytes().iter().chain(payload));
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}

/// To the discard port.
fn udp(source: std::net::IpAddr, destination: std::net::IpAddr, len: usize) -> Vec<u8> {
    let mut datagram = [49152, 9, len as u16, 0].map(u16::to_be_bytes).concat();
    datagram.extend((ip::UDP_HEADER..len).map(|index| (index * 7 + len) as u8));
    let checksum = Sum::pseudo_header(source, destination, ip::UDP, len).bytes(&datagram).finish_udp();
    wire::bytes::put16(&mut datagram, 6, checksum);
    datagram
}

fn ipv4(len: usize) -> Vec<u8> {
    let ([high, low], from, to) = ((len as u16).to_be_bytes(), [203, 0, 113, 1], [203, 0, 113, 2]);
    let mut header = [[0x45, 0, high, low], [0; 4], [64, ip::UDP, 0, 0], from, to].concat();
    ip::seal_v4(&mut header);
    [header, udp(from.into(), to.into(), len - ip::V4_HEADER)].concat()
}

fn ipv6(len: usize) -> Vec<u8> {
    let len = len - ip::V6_HEADER;
    let ([high, low], [from, to]) =
        ((len as u16).to_be_bytes(), [1, 2].map(|host| (0x2001_0db8u128 << 96 | host).to_be_bytes()));
    [&[0x60, 0, 0, 0, high, low, ip::UDP, 64][..], &from, &to, &udp(from.into(), to.into(), len)].concat()
}

/// 64 bytes, as the rate is measured with.
pub fn small_frame() -> Vec<u8> {
    frame(HOST, &[], IPV4, &ipv4(50))
}

pub fn frames() -> Vec<Vec<u8>> {
    let (vlan, outer) = (Tag::new(CUSTOMER_TAG, 100).with_priority(5), Tag::new(SERVICE_TAG, 7));
    let who_has =
        [0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0xc, 1, 203, 0, 113, 1, 0, 0, 0, 0, 0, 0, 203, 0, 113, 2];
    let mut frames = vec![
        frame([0xff; 6], &[], ARP, &who_has),
        // Spanning tree, LACP, LLDP, MACsec and PAUSE.
        frame(link_local(0), &[], 7, &[0x42, 0x42, 3, 0, 0, 0, 0x80]),
        frame(link_local(2), &[], 0x8809, &[&[1, 1][..], &[0; 108]].concat()),
        frame(link_local(0xe), &[], 0x88cc, &[2, 2, 7, b'a', 4, 2, 7, b'1', 6, 2, 0, 120, 0, 0]),
        frame(HOST, &[], 0x88e5, &[&[0x0c, 0, 0, 0, 0, 1][..], &[0x5a; 80]].concat()),
        frame(link_local(1), &[], 0x8808, &[0, 1, 0xff, 0xff]),
    ];
    for len in (48..1500).step_by(47).chain([1500, 4000, 9000, MAX_MTU]) {
        for tags in [&[][..], &[vlan], &[outer, vlan]] {
            frames.extend([frame(HOST, tags, IPV4, &ipv4(len)), frame(HOST, tags, IPV6, &ipv6(len))]);
        }
    }
    frames
}
