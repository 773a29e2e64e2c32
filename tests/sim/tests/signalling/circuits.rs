//! Links, loss and wrong cookies, as signalling hears of them.

use std::time::Duration;

use sim::{Faults, Sim};

use crate::support::*;

const PROPAGATE: &str = "propagate-link = true";

fn links(sim: &Sim) -> [bool; 2] {
    NODES.map(|node| sim.show(node, "ports cust")["state"] == "up")
}

fn set_carrier(sim: &mut Sim, port: &str, is_up: bool) {
    sim.set_carrier(port, is_up);
    sim.run(seconds(30));
}

#[test]
fn a_link_change_stops_and_starts_the_far_end_of_each_pseudowire() {
    let mut sim = pair([&(vlan(1) + &vlan(2)); 2].map(String::as_str));
    sim.set_carrier("pe1.cust", false);
    sim.run(Duration::from_millis(10));
    for what in ["pseudowires v1", "pseudowires v2"] {
        assert_eq!(
            NODES.map(|node| reason(&sim, node, what)),
            ["port cust has no link", "the peer's circuit is down"]
        );
    }
    sim.tap("pe1.core");
    sim.inject("pe2.cust", &frame(1, 46));
    assert_eq!((sim.tap("pe1.core"), links(&sim)), (vec![], [false, true]));

    reload(&mut sim, 2, &[1, 2, 3].map(vlan).concat());
    reload(&mut sim, 1, &[1, 2, 3].map(vlan).concat());
    assert_eq!(reason(&sim, "pe2", "pseudowires v3"), "the peer's circuit is down");
    set_carrier(&mut sim, "pe1.cust", true);
    (1..=3).for_each(|number| assert_carries(&mut sim, number));
}

#[test]
fn propagation_at_both_ends_never_latches() {
    let mut sim = port_pair([""; 2], [PROPAGATE; 2]);
    set_carrier(&mut sim, "pe1.cust", false);
    assert_eq!(links(&sim), [false; 2]);
    assert_eq!(reason(&sim, "pe2", "ports cust"), "port cust is held down, as the peer's circuit is down");
    assert_eq!(sim.show("pe1", "pseudowires a")["remote_circuit"], "up");
    set_carrier(&mut sim, "pe1.cust", true);
    assert_carries(&mut sim, 0);

    // Both fail at once, and return one at a time.
    sim.set_carrier("pe1.cust", false);
    set_carrier(&mut sim, "pe2.cust", false);
    set_carrier(&mut sim, "pe1.cust", true);
    assert_eq!(links(&sim), [false; 2]);
    set_carrier(&mut sim, "pe2.cust", true);
    assert_carries(&mut sim, 0);
}

#[test]
fn a_restored_link_has_time_to_negotiate() {
    let mut sim = port_pair([""; 2], [PROPAGATE; 2]);
    set_carrier(&mut sim, "pe1.cust", false);
    sim.set_carrier("pe2.cust", false);
    sim.set_carrier("pe1.cust", true);
    assert!(!sim.run_until(seconds(9), |sim| !links(sim)[0]));
    sim.run(seconds(3));
    assert_eq!(reason(&sim, "pe1", "pseudowires a"), "the peer's circuit is down");
}

#[test]
fn a_held_link_is_released_with_its_option_or_its_session() {
    for rest in [PORT, ""] {
        let mut sim = port_pair([""; 2], [PROPAGATE; 2]);
        set_carrier(&mut sim, "pe1.cust", false);
        reload(&mut sim, 2, rest);
        sim.run(seconds(10));
        assert_eq!(links(&sim), [false, true]);
    }
}

#[test]
fn a_lan_gets_its_circuit_when_a_link_is_released_before_it_was_seen_to_fall() {
    let mut sim = port_pair([""; 2], [""; 2]);
    set_carrier(&mut sim, "pe1.cust", false);
    let lan = "[vpn.v]|kind = 'lan'|agi = 'v'|aii = '2'|circuits = ['cust.5', 'cust.6']";
    sim.control("pe2", |node, now| {
        for rest in [PROPAGATE, lan] {
            let loaded = config::parse("pe2", file(2, &format!("{PORT}|{rest}")).as_bytes()).unwrap();
            node.apply(loaded.config, now).unwrap();
            node.settle(now);
        }
    });
    sim.inject("pe2.cust", &frame(5, 46));
    assert_eq!(sim.take("pe2.cust"), [frame(6, 46)]);
}

/// From `pe2`, a hundred frames a second.
fn send_for(sim: &mut Sim, time: u64) {
    for _ in 0..time * 100 {
        crosses(sim, "pe2", "pe1", &frame(0, 46));
    }
}

#[test]
fn sustained_loss_halts_the_pseudowire_for_longer_each_time() {
    let policy =
        "congestion = { loss-percent = 20, sustain = '3s', hold-down = '20s', max-hold-down = '30s' }";
    let mut sim = port_pair([""; 2], [policy, ""]);
    sim.set_faults("pe1.core", Faults { loss: 0.05, ..Faults::default() });
    send_for(&mut sim, 10);
    assert_eq!(reason(&sim, "pe1", "pseudowires a"), "up");
    sim.set_faults("pe1.core", Faults::default());

    let mut count = 0;
    sim.filter("pe1.core", move |seen| {
        count += 1;
        seen.frame.len() != L2TP_AT + 16 + 60 || count % 2 == 0
    });
    for (wanted, wait) in [("halted for 20 s", 20), ("halted for 30 s", 0)] {
        send_for(&mut sim, 6);
        let found = reason(&sim, "pe1", "pseudowires a");
        assert!(found.starts_with(wanted) && found.ends_with("the limit is 20%"), "{found}");
        sim.run(seconds(wait));
    }
    clear(&mut sim, "pe1", "pseudowires", "a");
    assert!(crosses(&mut sim, "pe1", "pe2", &frame(0, 100)));
}

#[test]
fn a_peer_that_ignores_the_cookie_is_pointed_out() {
    let mut sim = port_pair([""; 2], [""; 2]);
    sim.filter("pe1.core", |seen| {
        if seen.frame.len() == L2TP_AT + 12 + 60 && seen.frame[L2TP_AT..][..4] != [0; 4] {
            seen.frame[L2TP_AT + 4] ^= 1;
        }
        true
    });
    send_for(&mut sim, 2);
    assert!(reason(&sim, "pe1", "pseudowires a").contains("without our 8-byte cookie: set cookie = 0"));
    sim.run(seconds(5));
    assert_carries(&mut sim, 0);
    sim.run(seconds(2));
    assert_eq!(reason(&sim, "pe1", "pseudowires a"), "up");
}
