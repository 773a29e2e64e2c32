//! A reload changes only what differs.

use frames::*;
use serde_json::json;

use crate::support::*;

fn second(circuit: &str, session: u32) -> String {
    format!(
        "[pseudowire.q]\ncircuit = '{circuit}'\ntunnel = 't'
        static = {{ local-session = {session}, remote-session = {session} }}\n"
    )
}

#[test]
fn what_is_the_same_keeps_its_counters_numbers_and_fragments() {
    let edge = Edge { word: true, pseudowire: "sequencing = true", ..Edge::new(L2tpIp, false) };
    let (mut sim, toml, frame) = (edge.start(), edge.toml(NEAR), opaque(&[], 100));
    let steps = [
        (toml.clone(), json!({})),
        (
            toml.clone() + &second("cust.5", 5),
            json!({"pseudowires": {"added": 1, "changed": 0, "removed": 0}}),
        ),
        (
            toml.clone() + &second("cust.6", 6),
            json!({"pseudowires": {"added": 0, "changed": 1, "removed": 0}}),
        ),
        (toml.clone(), json!({"pseudowires": {"added": 0, "changed": 0, "removed": 1}})),
    ];
    for ((file, changes), index) in steps.into_iter().zip(0..) {
        let word = edge.numbered(Piece::Whole, index, 0);
        let pieces = edge.ip(FAR).fragments(&edge.shim(FAR, word, &frame), 64);
        sim.inject("a.core", &on_core(FAR, &pieces[0]));
        assert_eq!(json!(sim.reload("a", &file).unwrap()), changes);
        assert_eq!(only(through(&mut sim, "core", &on_core(FAR, &pieces[1]), "cust")), frame);
        assert_eq!(into_core(&mut sim, "cust", &frame), [edge.worded(NEAR, word, &frame)]);
        assert_eq!(sim.show("a", "pseudowires p")["encap_packets"], index + 1);
    }
    assert_eq!(sim.take_drops("a"), "");
}

#[test]
fn any_edge_reloads_into_any_other_and_leaves_nothing_behind() {
    let frame = opaque(&[], 60);
    let mut sim = Edge::new(L2tpIp, false).start();
    for (old, new) in Edge::all().flat_map(|old| Edge::all().map(move |new| (old.clone(), new))) {
        sim.reload("a", &old.toml(NEAR)).unwrap();
        sim.reload("a", &new.toml(NEAR)).unwrap();
        assert_eq!(into_core(&mut sim, "cust", &frame), [new.packet(NEAR, &frame)]);
        assert_eq!(only(through(&mut sim, "core", &new.packet(FAR, &frame), "cust")), frame);
        let is_same = (old.encap, old.v6) == (new.encap, new.v6);
        assert_eq!(through(&mut sim, "core", &old.packet(FAR, &frame), "cust").len(), usize::from(is_same));
        // A closed UDP port is answered.
        sim.take("a.core");
    }
}

#[test]
fn circuits_and_session_ids_may_change_hands() {
    let on = |vlans| Edge { vlans, ..Edge::new(L2tpIp, false) };
    let (edge, frame) = (on(&[5]), |vlan| opaque(&[Tag::customer(vlan)], 64));
    let packet = |from, session, vlan| edge.tunnelled(from, &l2tp_over_ip(session, &[], &frame(vlan)));
    let mut sim = alone(&(edge.toml(NEAR) + &second("cust.6", 7)));
    sim.reload("a", &(on(&[6]).toml(NEAR) + &second("cust.5", 7))).unwrap();
    assert_eq!(into_core(&mut sim, "cust", &frame(5)), [packet(NEAR, 7, 5)]);
    assert_eq!(through(&mut sim, "core", &packet(FAR, 101, 1), "cust"), [frame(6)]);

    let swapped = on(&[6]).toml(NEAR).replace("local-session = 101", "local-session = 7");
    sim.reload("a", &(swapped + &second("cust.5", 101))).unwrap();
    assert_eq!(through(&mut sim, "core", &packet(FAR, 101, 1), "cust"), [frame(5)]);
    assert_eq!(through(&mut sim, "core", &packet(FAR, 7, 1), "cust"), [frame(6)]);

    sim.reload("a", &on(&[6]).toml(NEAR)).unwrap();
    assert_dropped(&mut sim, "cust", &frame(5), "no_circuit");
    assert_dropped(&mut sim, "core", &packet(FAR, 7, 1), "unknown_session");
}

#[test]
fn a_renamed_tunnel_keeps_working_and_removed_labels_and_routes_go() {
    let edge = Edge::new(MplsUdp, false);
    let (mut sim, frame) = (Edge { rest: INTO_TUNNEL, ..edge.clone() }.start(), opaque(&[], 60));
    sim.reload("a", &edge.toml(NEAR).replace("tunnel.t", "tunnel.u").replace("'t'", "'u'")).unwrap();
    assert_eq!(only(through(&mut sim, "core", &edge.packet(FAR, &frame), "cust")), frame);
    assert_dropped(&mut sim, "lan", &from_lan(&[Label::new(100, 9)], &frame), "unknown_label");
    assert_eq!(through(&mut sim, "lan", &from_lan(&[], &sized(&outbound(true), 60)), "core"), NOTHING);
    assert_eq!(sim.take_drops("a"), "no_route=1");
}

#[test]
fn a_tunnel_follows_a_new_address_and_a_new_neighbour_mac() {
    let edge = Edge::new(MplsGre, false);
    let (mut sim, frame) = (edge.start(), opaque(&[], 60));
    let toml = edge.toml(NEAR).replace("100.1/24", "100.7/24").replace("00:02'", "00:08'");
    sim.reload("a", &toml).unwrap();
    sim.take("a.core");
    let sent = only(through(&mut sim, "cust", &frame, "core"));
    assert_eq!((&sent[..6], Ip::read(&sent[14..]).0.source.to_string()), (&mac(8)[..], edge.address(7)));
    assert_eq!(through(&mut sim, "core", &edge.packet(FAR, &frame), "cust"), NOTHING);
}

#[test]
fn what_needs_a_restart_is_refused_by_name_and_changes_nothing() {
    let edge = Edge::new(L2tpIp, false);
    let (mut sim, frame) = (edge.start(), opaque(&[], 60));
    let changed = edge.toml(NEAR).replace("remote-session = 102", "remote-session = 5");
    let cases = [
        ("[0, 1]", "[0]", "dataplane.cores"),
        ("[0, 1]", "[0, 1]\ndataplane.idle = 'poll'", "dataplane.idle"),
        ("interface = 'cust'", "interface = 'other'", "port.cust.interface"),
        ("00:03'", "00:33'", "port.lan.mac"),
        ("mtu = 1600", "mtu = 9000", "port.lan.mtu"),
        ("port.lan", "port.lan2", "port.lan has been removed"),
        ("[tunnel.t]", "[port.new]\ninterface = 'new'\n[tunnel.t]", "port.new has been added"),
        ("encap =", "encapp =", "encapp"),
    ];
    for (old, new, named) in cases {
        let refusal = sim.reload("a", &changed.replace(old, new)).unwrap_err();
        assert!(refusal.contains(named), "{refusal}");
        assert_eq!(into_core(&mut sim, "cust", &frame), [edge.packet(NEAR, &frame)]);
    }
}

#[test]
fn clearing_zeroes_the_counters_and_traffic_goes_on() {
    let mut sim = Edge::new(L2tpIp, false).start();
    for _ in 0..2 {
        assert_eq!(through(&mut sim, "cust", &opaque(&[], 60), "core").len(), 1);
        assert_eq!(sim.show("a", "pseudowires p")["encap_packets"], 1);
        assert_eq!(sim.show("a", "ports cust")["rx_packets"], 1);
        sim.control("a", |node, now| node.clear("counters", None, now)).unwrap();
    }
}
