//! Moves, ageing, flushing and the limits.

use frames::{BROADCAST, Ethernet, Tag, ethertype};

use crate::support::*;

fn from_host(number: u32, tags: &[Tag]) -> Vec<u8> {
    let [a, b, c, d] = number.to_be_bytes();
    Ethernet::new(BROADCAST, [6, 0, a, b, c, d], ethertype::EXPERIMENTAL).tagged(tags).build(&[0; 46])
}

#[test]
fn a_host_that_moves_is_followed_and_one_that_flaps_is_reported() {
    let mut net = Net::lan("");
    for port in ["pe1.a", "pe2.b", "pe1.b"] {
        net.reach(port, &frame(0, 1, &[]));
        assert_eq!(net.reach("pe3.a", &frame(1, 3, &[])), port);
    }
    assert!(net.blue(1)["moves"] == 2 && net.blue(1)["flapping"] == serde_json::json!([]));
    for port in ["pe1.a", "pe1.b"].repeat(3) {
        net.reach(port, &frame(0, 1, &[]));
    }
    let flap = &net.blue(1)["flapping"][0];
    assert!(flap["mac"] == "02:00:00:00:00:01" && flap["between"] == serde_json::json!(["b", "a"]), "{flap}");
    assert_eq!(net.blue(3)["flapping"], serde_json::json!([]));
}

#[test]
fn only_silent_addresses_age_out_and_none_early() {
    let mut net = Net::lan("ageing = '80s'");
    net.sim.run(7 * SECOND);
    net.reach("pe1.a", &frame(0, 1, &[]));
    net.sim.run(3 * SECOND);
    net.reach("pe2.a", &frame(0, 2, &[]));
    net.sim.run(79 * SECOND);
    assert_eq!(net.reach("pe1.a", &frame(2, 1, &[])), "pe2.a");
    net.sim.run(12 * SECOND);
    assert_eq!([net.macs(1), net.macs(2), net.macs(3)], ["1@a", "1@blue/pe1", ""]);
}

#[test]
fn addresses_go_with_their_circuit_or_pseudowire_or_on_request() {
    let mut net = Net::lan("");
    for (port, host) in [("pe1.a", 1), ("pe1.b", 2), ("pe2.a", 3), ("pe3.a", 4)] {
        net.reach(port, &frame(0, host, &[]));
    }
    net.sim.set_carrier("pe1.b", false);
    assert_eq!(net.macs(1), "1@a 3@blue/pe2 4@blue/pe3");
    assert_eq!(net.blue(1)["reason"], "port b has no link");
    net.sim.control("pe2", |node, now| node.shut_down(now));
    net.sim.run(MOMENT);
    assert_eq!(net.macs(1), "1@a 4@blue/pe3");
    net.sim.set_carrier("pe1.b", true);
    assert_eq!(net.reach("pe1.a", &frame(0, 1, &[])), "pe1.b pe3.a pe3.b");

    assert!(net.sim.control("pe1", |node, now| node.clear("macs", Some("red"), now)).is_err());
    net.sim.control("pe1", |node, now| node.clear("macs", Some("blue"), now)).unwrap();
    assert_eq!(net.macs(1), "");
}

fn two_lans(blue_keys: &str) -> String {
    vpn("lan", 1, "'a.1', 'b.1'", [])
        + blue_keys
        + "|[vpn.red]|kind = 'lan'|aii = 'red'|circuits = ['a.2', 'b.2']"
}

#[test]
fn an_address_flood_stops_at_its_own_lans_limit() {
    let mut net = Net::settled(1, |_| two_lans("mac-limit = 3000"));
    for round in 0..8 {
        (0..1000)
            .for_each(|host| net.sim.inject("pe1.a", &from_host(round * 1000 + host, &[Tag::customer(1)])));
        net.sim.inject("pe1.a", &from_host(round, &[Tag::customer(2)]));
        net.sim.run(MOMENT / 5);
        assert_eq!(net.sim.show("pe1", "vpns red")["macs"], round + 1);
    }
    assert_eq!(net.sim.take("pe1.b").len(), 8008);
    assert!(net.blue(1)["macs"] == 3000 && net.blue(1)["over_mac_limit"] == 2000, "{}", net.blue(1));

    net.reload(1, &two_lans("mac-limit = 4000"));
    net.sim.inject("pe1.a", &from_host(9999, &[Tag::customer(1)]));
    assert_eq!(net.rows(1, "macs").len(), 3001 + 8);
    net.reload(1, &two_lans("mac-limit = 10"));
    assert_eq!(net.rows(1, "macs").len(), 10 + 8);
}

#[test]
fn flooding_is_limited_for_each_lan_and_known_unicast_is_not() {
    let mut net = Net::settled(1, |_| two_lans("flood-rate = 100"));
    let [blue, red] = [1, 2].map(|vlan| [Tag::customer(vlan)]);
    net.reach("pe1.b", &frame(0, 2, &blue));
    net.sim.run(SECOND);
    let mut passed = |frame: Vec<u8>| {
        for _ in 0..1000 {
            net.sim.inject("pe1.a", &frame);
            net.sim.run(MOMENT / 10);
        }
        net.sim.take("pe1.b").len()
    };
    // A second's allowance, and the tenth of a second's that it starts with.
    assert_eq!(
        [frame(0, 1, &blue), frame(2, 1, &blue), frame(0, 1, &red)].map(&mut passed),
        [110, 1000, 1000]
    );
    assert_eq!(net.sim.take_drops("pe1"), "flood_limit=890");
}

#[test]
fn a_new_circuit_inherits_no_address_that_a_removed_one_had_just_seen() {
    let mut net = Net::settled(1, |site| vpn("lan", site, "'a', 'b'", []));
    // The second is still queued, as a LAN is read once a millisecond.
    for host in [1, 2] {
        net.sim.inject("pe1.a", &frame(0, host, &[]));
    }
    assert_eq!(net.macs(1), "1@a");
    net.reload(1, &vpn("lan", 1, "'c', 'b'", []));
    assert_eq!(net.macs(1), "");
}
