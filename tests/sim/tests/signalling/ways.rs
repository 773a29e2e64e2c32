//! Connections whose addresses or ports are not their tunnel's.

use std::cell::Cell;
use std::rc::Rc;

use frames::{Ethernet, Icmp, Ip, Udp, be16, ethertype, protocol};
use sim::Sim;

use crate::support::*;

const OPEN: &str = "passive = true|secret = 's'";

/// `pe2` sees `pe1`'s UDP port as the one in the cell, and reaches it by no other.
fn translate(sim: &mut Sim, outside: Rc<Cell<u16>>) {
    sim.filter("pe1.core", move |seen| {
        if be16(&seen.frame, 12) != ethertype::IPV4 || seen.frame[23] != protocol::UDP {
            return true;
        }
        let (link, packet) = Ethernet::read(&seen.frame);
        let (ip, datagram) = Ip::read(packet);
        let (is_outward, to, payload) = (seen.sender == "pe1", be16(datagram, 2), Udp::read(&ip, datagram).1);
        let source = if is_outward { outside.get() } else { 1701 };
        seen.frame = link.build(&ip.build(&frames::udp(&ip, source, 1701, payload)));
        is_outward || to == outside.get()
    });
}

#[test]
fn data_follows_a_nat() {
    for first_port in [1701, 40_000] {
        let rest =
            |passive| format!("encap = 'l2tp-udp'|hello = '5s'|passive = {passive}|{}{}", vlan(1), vlan(2));
        let (mut sim, outside) = (linked(1, [&rest(false), &rest(true)]), Rc::new(Cell::new(0)));
        translate(&mut sim, outside.clone());
        let mut sessions = Vec::new();
        for port in [first_port, 40_001, 40_002] {
            outside.set(port);
            sim.run(seconds(15));
            (1..=2).for_each(|number| assert_carries(&mut sim, number));
            assert_eq!(sim.show("pe2", "peers t")["remote_port"], port);
            assert_eq!(sim.show("pe2", "tables")["tunnel_paths"], if port == 1701 { 1 } else { 2 });
            sessions.push(sim.show("pe2", "pseudowires v1")["local_session"].clone());
        }
        assert!(sessions.iter().all(|session| *session == sessions[0]));
        reload(&mut sim, 1, "encap = 'l2tp-udp'");
        assert_eq!(sim.show("pe2", "tables")["tunnel_paths"], 1);
    }
}

#[test]
fn one_tunnel_serves_callers_on_two_links() {
    let second_link =
        |side| format!("[port.spur]|interface = 'spur'|mtu = 1600|addresses = ['198.51.100.{side}/24']");
    let hub = format!("remote = 'any'|{OPEN}|{}{}{}", vlan(1), vlan(3), second_link(2));
    let mut sim = linked(1, [&format!("secret = 's'|{}", vlan(1)), &hub]);
    let third = file(1, &format!("remote = '198.51.100.2'|secret = 's'|{}", vlan(3)));
    sim.add("pe3", &third.replace("192.0.2.1/", "198.51.100.3/").replace("pe1", "pe3"));
    sim.link("pe3.core", "pe2.spur");
    sim.run(seconds(1));
    assert_carries(&mut sim, 1);
    assert!(
        crosses(&mut sim, "pe3", "pe2", &frame(3, 1500)) && crosses(&mut sim, "pe2", "pe3", &frame(3, 1500))
    );
    let mut hops: Vec<_> = rows(&sim, "pe2", "peers").iter().map(|row| row["next_hop"].to_string()).collect();
    hops.sort();
    assert_eq!(hops, ["\"192.0.2.1\"", "\"198.51.100.3\""]);
    assert_eq!(sim.show("pe2", "tunnels t")["pseudowires"], 2);

    sim.set_carrier("pe3.core", false);
    assert_eq!(reason(&sim, "pe2", "pseudowires v3"), "tunnel t is down: port spur has no link");
    assert_carries(&mut sim, 1);
}

#[test]
fn a_prefix_admits_only_its_own() {
    for (prefix, is_up) in [("192.0.2.0/28", true), ("192.0.2.16/28", false)] {
        let mut sim = port_pair(["secret = 's'", &format!("remote = '{prefix}'|{OPEN}")], [""; 2]);
        assert_eq!(crosses(&mut sim, "pe2", "pe1", &frame(0, 46)), is_up);
        assert_eq!(reason(&sim, "pe2", "tunnels t") == "up", is_up);
        assert_eq!(sim.show("pe2", "control")["l2tp_unknown_peer"].is_null(), is_up);
    }
}

#[test]
fn a_callers_way_has_its_own_path_mtu_and_follows_a_reload() {
    let rest = |keys| format!("remote = 'any'|{OPEN}|fragment = 'off'|{keys}|{PORT}");
    let mut sim = pair([&format!("secret = 's'|{PORT}"), &rest("")]);
    reload(&mut sim, 2, &rest("ttl = 9"));
    sim.tap("pe1.core");
    assert!(crosses(&mut sim, "pe2", "pe1", &frame(0, 1500)));
    let sent = sim.tap("pe1.core").remove(0).frame;
    let (link, packet) = Ethernet::read(&sent);
    assert_eq!(Ip::read(packet).0.ttl, 9);

    let ip = Ip::new("192.0.2.77", "192.0.2.2", protocol::ICMP);
    let report = ip.build(&Icmp::too_big(false, 1400).build(&ip, &packet[..64]));
    sim.inject("pe2.core", &Ethernet::new(link.source, link.destination, ethertype::IPV4).build(&report));
    assert_eq!(["peers t", "tunnels t"].map(|what| sim.show("pe2", what)["path_mtu"].clone()), [1400; 2]);
    assert!(!crosses(&mut sim, "pe2", "pe1", &frame(0, 1500)));
    assert_eq!(sim.show("pe2", "tunnels t")["too_big"], 1);
}

#[test]
fn a_callers_pseudowire_follows_its_tunnels_mtu() {
    let rest = |keys| format!("remote = 'any'|{OPEN}|fragment = 'off'|{keys}|{PORT}");
    let mut sim = pair([&format!("secret = 's'|{PORT}"), &rest("")]);
    for (keys, fits) in [("mtu = 1000", false), ("", true)] {
        reload(&mut sim, 2, &rest(keys));
        assert!(crosses(&mut sim, "pe2", "pe1", &frame(0, 900)));
        assert_eq!(crosses(&mut sim, "pe2", "pe1", &frame(0, 1500)), fits, "{keys}");
    }
}

#[test]
fn stray_data_on_a_listening_port_stays_with_the_workers() {
    let mut sim = pair(["", &format!("encap = 'l2tp-udp'|remote = 'any'|{OPEN}|{PORT}")]);
    let own: wire::Mac = sim.show("pe2", "ports core")["mac"].as_str().unwrap().parse().unwrap();
    let ip = Ip::new("192.0.2.1", "192.0.2.2", protocol::UDP);
    let data = frames::udp(&ip, 1701, 1701, &frames::l2tp_over_udp(7, &[], &frame(0, 46)));
    sim.take_drops("pe2");
    sim.inject("pe2.core", &Ethernet::new(own.0, frames::mac(1), ethertype::IPV4).build(&ip.build(&data)));
    assert_eq!(sim.take_drops("pe2"), "unknown_session=1");
}
