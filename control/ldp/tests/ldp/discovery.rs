//! Transport addresses, and discovery over IPv6.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ldp::codec::Kind;
use ldp::*;
use te::{Link, LinkId};

use crate::net::{M, Net, id, ip, messages};
use crate::scripted::{Scripted, hex, pdu};

fn up_since(net: &Net) -> Duration {
    net.nodes[0].ldp.peer(id(1).into()).unwrap().session.unwrap().up_since
}

fn v6(host: u16) -> IpAddr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).into()
}

#[test]
fn a_peer_hears_one_transport_address_while_its_session_lasts() {
    let mut net = Net::new(&[[0, 1], [0, 1]], 0, |_| ());
    for (link, node) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let config = LinkConfig { transport: Some(Net::address(link, node)), neighbor_as: None };
        net.with(node, |ldp, now, te| ldp.set_link(now, te, LinkId(link as u32), Some(config)));
    }
    net.run(60);
    let (since, local) = (up_since(&net), net.nodes[0].ldp.peer(id(1).into()).unwrap().local);
    net.pdus.clear();
    let owner = usize::from(local != Net::address(0, 0));
    net.with(0, |ldp, now, te| ldp.set_link(now, te, LinkId(owner as u32), None));
    net.run(60);
    let sent = net.pdus.iter().flat_map(|pdus| messages(pdus));
    let hellos = sent.filter(|(sender, message)| sender.lsr == id(0) && message.kind == Kind::Hello);
    let mut heard: Vec<_> = hellos.map(|(_, hello)| hello.params.transport).collect();
    heard.dedup();
    assert_eq!((heard, up_since(&net)), (vec![Some(local)], since));
}

#[test]
fn pseudowires_with_different_local_addresses_share_a_steady_session() {
    let mut net = Net::new(&[[0, 1]], 0, |_| ());
    (0..2).for_each(|node| net.with(node, |ldp, now, te| ldp.set_link(now, te, LinkId(0), None)));
    net.with(1, |ldp, now, te| ldp.set_target(now, te, ip(0), Some(Target::default()))).unwrap();
    let set = |net: &mut Net, pw_id, local, status| {
        let config = PwConfig { local: Some(local), status, ..PwConfig::new(ip(1), pw_id) };
        net.with(0, |ldp, now, te| ldp.set_pseudowire(now, te, pw_id, Some(config))).unwrap();
        net.run(60);
    };
    set(&mut net, 1, ip(0), 0);
    let since = up_since(&net);
    for status in [0, pw_status::CIRCUIT_RECEIVE_FAULT] {
        set(&mut net, 2, Net::address(0, 0), status);
        assert_eq!(up_since(&net), since);
    }
    net.with(1, |ldp, now, te| ldp.set_target(now, te, Net::address(0, 0), Some(Target::default()))).unwrap();
    net.with(0, |ldp, now, te| ldp.set_pseudowire(now, te, 1, None)).unwrap();
    net.run(120);
    assert_eq!(net.nodes[0].ldp.peer(id(1).into()).unwrap().local, Net::address(0, 0));
}

#[test]
fn an_ipv6_link_carries_a_session_prefix_labels_and_an_lsp() {
    let mut net = Net::new(&[[0, 1]], 0, |settings| settings.explicit_null = true);
    net.edit_link(0, |link| {
        let side = u16::from(link.local != Net::address(0, 0));
        (link.local, link.neighbor) = (v6(1 + side), v6(2 - side));
    });
    net.run(10);
    let peer = net.nodes[0].ldp.peer(id(1).into()).unwrap();
    assert_eq!((peer.reason, peer.local, peer.remote), (None, v6(1), v6(2)));
    for (node, route) in [(0, PrefixRoute::Via(v6(2))), (1, PrefixRoute::Local)] {
        net.with(node, |ldp, now, te| ldp.set_prefix(now, te, v6(9).into(), Some(route))).unwrap();
    }
    assert_eq!(net.signal(1, LspConfig::new(v6(2), M)).reason, None);
    assert_eq!(net.nodes[0].tables.prefixes[&v6(9).into()].labels, [te::IPV6_EXPLICIT_NULL]);
}

#[test]
fn an_ipv6_link_hello_must_come_from_the_link() {
    let mut peer = Scripted::new(Settings::new(id(0)));
    peer.node.te.set_link(LinkId(0), Link::new(v6(1), v6(2), v6(2), M));
    peer.wait(0);
    let Some(Output::Hello(own)) = peer.outputs.pop() else { panic!("no Hello was sent") };
    let transport = |host| format!("0403 0010 20010db8 00000000 00000000 0000000{host}");
    assert_eq!((own.destination, own.ttl), ("ff02::2".parse().unwrap(), 255));
    assert!(own.bytes.windows(20).any(|tlv| tlv == hex(&transport(1))));
    for (ttl, peers) in [(254, 0), (255, 1)] {
        let bytes = pdu(0x0100, &format!("0400 0004 000f 0000  {}", transport(2)));
        let hello = Datagram { source: "fe80::2".parse().unwrap(), ttl, bytes, ..own.clone() };
        peer.with(|ldp, now, te| ldp.receive_hello(now, te, &hello));
        assert_eq!((peer.node.ldp.peers().count(), peer.node.ldp.counters()["hello_bad_ttl"]), (peers, 1));
    }
}
