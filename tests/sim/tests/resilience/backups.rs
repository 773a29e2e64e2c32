//! Pseudowires with a backup tunnel.

use frames::{Ethernet, Ip, Tag, ethertype, mac, protocol};
use serde_json::Value;
use sim::Sim;

use crate::support::*;

/// The tunnels' `encap`, how the pseudowire is bound, and its other keys.
type Kind = ([&'static str; 2], &'static str, &'static str);

const STATIC_L2TP: Kind = (["l2tp-ip", "l2tp-udp"], "session", "");
const STATIC_MPLS: Kind = (["mpls-gre", "mpls-udp"], "label", "");
const SIGNALLED: Kind = (["l2tp-ip", "l2tp-udp"], "id", "");
const LDP: Kind = (["mpls-ip", "mpls-gre"], "id", "ldp-peer = '203.0.113.FAR'");
const KINDS: [Kind; 4] = [STATIC_L2TP, STATIC_MPLS, SIGNALLED, LDP];
const BACKUP: &str = "backup-tunnel = 'b'|revert = '2s'";

fn tunnels([a, b]: [&str; 2]) -> String {
    format!(
        "{WATCHED}{ROUTES}[ldp]|targeted-hold = '6s'|[tunnel.a]|encap = '{a}'|remote = '192.0.2.FAR'|\
         [tunnel.b]|encap = '{b}'|remote = '198.51.100.FAR'|"
    )
}

fn config((encaps, binding, keys): Kind, count: u16, more: &str) -> String {
    let pseudowires = (1..=count).map(|number| format!("{}{keys}|{more}|", pseudowire(number, binding)));
    tunnels(encaps) + &pseudowires.collect::<String>()
}

fn active(sim: &Sim) -> [Value; 2] {
    NODES.map(|node| sim.show(node, "pseudowires v1")["active_tunnel"].take())
}

/// Cuts `a` without a loss of carrier. Returns once `pe1` has detected that.
fn cut(sim: &mut Sim) {
    sim.partition("pe1.a", true);
    assert!(sim.run_until(ms(31), |sim| sim.show("pe1", "bfd a")["state"] == "down"));
}

#[test]
fn thousands_of_pseudowires_move_at_the_moment_of_detection() {
    const COUNT: u16 = 2000;
    for kind in KINDS {
        let mut sim = pair(&config(kind, COUNT, BACKUP));
        cut(&mut sim);
        let frames: Vec<Vec<u8>> = (1..=COUNT).map(frame).collect();
        for burst in frames.chunks(32) {
            sim.inject_burst("pe1.cust", 0, &burst.iter().map(Vec::as_slice).collect::<Vec<_>>());
        }
        // The link's delay.
        sim.run(ms(1));
        assert!(
            sim.take("pe2.cust") == frames,
            "{kind:?}: {}; {}",
            sim.take_drops("pe1"),
            sim.take_drops("pe2")
        );
    }
}

#[test]
fn the_backup_keeps_out_of_a_circuit_that_was_added_inside_its_own() {
    let header = Ethernet::new(mac(0xb), mac(0xa), ethertype::EXPERIMENTAL);
    let inner = header.tagged(&[1, 7].map(Tag::customer)).build(&frames::pattern(200));
    for kind in KINDS {
        let outer = config(kind, 1, BACKUP);
        let mut sim = pair(&outer);
        reload(&mut sim, 1, &format!("{outer}[cross-connect.x]|circuits = ['cust.1.7', 'cust.2']"));
        cut(&mut sim);
        sim.run(ms(100));
        assert_eq!((losses(&mut sim, 20), active(&sim)), (0, ["b", "b"].map(Value::from)), "{kind:?}");
        sim.inject("pe2.cust", &inner);
        sim.run(ms(5));
        assert_eq!(sim.take("pe1.cust").len(), 0, "{kind:?}");
    }
}

#[test]
fn a_pseudowire_outlasts_its_tunnel_and_moves_back_without_loss() {
    for kind in KINDS {
        let mut sim = pair(&config(kind, 1, &format!("{BACKUP}|sequencing = true")));
        assert_eq!((losses(&mut sim, 20), active(&sim)), (0, ["a", "a"].map(Value::from)), "{kind:?}");
        sim.partition("pe1.a", true);
        assert!(losses(&mut sim, 100) <= 2 * 30 / 5 + 2, "{kind:?}");
        // Long enough for any control connection on `a` to give up.
        let slow = config(kind, 1, &format!("{BACKUP}|sequencing = true")).replace("'10ms'", "'1s'");
        [1, 2].iter().for_each(|side| drop(reload(&mut sim, *side, &slow)));
        sim.run(ms(200_000));
        assert_eq!((losses(&mut sim, 20), active(&sim)), (0, ["b", "b"].map(Value::from)), "{kind:?}");
        assert_eq!(reason(&sim, "pe1", "pseudowires v1"), "up");

        sim.partition("pe1.a", false);
        assert_eq!((losses(&mut sim, 1900), active(&sim)), (0, ["b", "b"].map(Value::from)), "{kind:?}");
        assert_eq!((losses(&mut sim, 6000), active(&sim)), (0, ["a", "a"].map(Value::from)), "{kind:?}");
    }
}

#[test]
fn each_end_receives_on_both_tunnels_and_stays_if_told_to() {
    for kind in KINDS {
        let never = config(kind, 1, "backup-tunnel = 'b'|revert = 'never'");
        let mut sim = unlike_pair([&never, &config(kind, 1, BACKUP)]);
        assert_eq!(active(&sim), ["a", "a"]);
        cut(&mut sim);
        sim.run(ms(50));
        sim.partition("pe1.a", false);
        assert_eq!((losses(&mut sim, 4000), active(&sim)), (0, ["b", "a"].map(Value::from)), "{kind:?}");
        sim.control("pe1", |node, now| node.clear("tunnels", Some("b"), now)).unwrap();
        assert_eq!((losses(&mut sim, 100), active(&sim)), (0, ["a", "a"].map(Value::from)), "{kind:?}");
    }
}

#[test]
fn a_failed_backup_ends_the_wait_and_two_failures_are_both_named() {
    for kind in KINDS {
        let mut sim = pair(&config(kind, 1, "backup-tunnel = 'b'|revert = '1h'"));
        cut(&mut sim);
        sim.partition("pe1.a", false);
        sim.run(ms(2000));
        sim.partition("pe1.b", true);
        sim.run(ms(31));
        assert_eq!(losses(&mut sim, 20), 0, "{kind:?}");
        cut(&mut sim);
        let reason = reason(&sim, "pe1", "pseudowires v1");
        assert!(
            reason.starts_with("tunnel a is down: BFD") && reason.contains("; and tunnel b is down: BFD")
        );
    }
}

#[test]
fn a_backup_comes_and_goes_by_reload_without_loss() {
    for kind in KINDS {
        let mut sim = pair(&config(kind, 1, ""));
        let tables = sim.show("pe1", "tables")["sessions"].take();
        for keys in [BACKUP, "backup-tunnel = 'b'", ""] {
            for side in [1, 2] {
                reload(&mut sim, side, &config(kind, 1, keys));
                assert_eq!(losses(&mut sim, 200), 0, "{kind:?} {keys}");
            }
        }
        assert_eq!(sim.show("pe1", "tables")["sessions"], tables);
    }
}

#[test]
fn a_third_tunnel_cannot_bring_a_protected_pseudowires_packets() {
    let third = "[tunnel.c]|encap = 'mpls-ip'|remote = '192.0.2.9'|";
    let label = frames::mpls(&[frames::Label::new(10001, 64)], &[vec![0; 4], frame(1)].concat());
    let session = frames::l2tp_over_ip(10001, &[], &frame(1));
    let cases = [
        (STATIC_MPLS, protocol::MPLS, label, "wrong_tunnel=1"),
        (STATIC_L2TP, protocol::L2TP, session, "bad_source=1"),
    ];
    for (kind, protocol, payload, drops) in cases {
        let mut sim = pair(&(config(kind, 1, BACKUP) + third));
        let own = mac_of(&sim, "pe1", "a");
        let packet = Ip::new("192.0.2.9", "192.0.2.1", protocol).build(&payload);
        sim.take_drops("pe1");
        sim.inject("pe1.a", &Ethernet::new(own, mac(9), ethertype::IPV4).build(&packet));
        assert_eq!(sim.take_drops("pe1"), drops);
    }
}

#[test]
fn a_lan_keeps_the_addresses_behind_a_member_that_moves() {
    let lan = "[vpn.v]|kind = 'lan'|aii = 'peNEAR'|circuits = ['cust.1']|\
        members = [{ aii = 'peFAR', tunnel = 'a', backup-tunnel = 'b' }]";
    let mut sim = pair(&(tunnels(SIGNALLED.0) + lan));
    for is_cut in [false, true] {
        if is_cut {
            cut(&mut sim);
            sim.run(ms(20));
            assert_eq!(sim.show("pe2", "vpns v")["macs"], 1);
        }
        sim.inject("pe1.cust", &frame(1));
        sim.run(ms(10));
        assert_eq!(sim.take("pe2.cust"), [frame(1)]);
    }
}
