//! A reload touches only the sessions that changed.

use serde_json::Value;
use sim::Sim;

use crate::support::*;

fn session(sim: &Sim, name: &str) -> Value {
    sim.show("pe1", &format!("pseudowires {name}"))["local_session"].clone()
}

#[test]
fn what_is_not_signalled_changes_without_a_message() {
    let rest = format!("{}{}", vlan(1), vlan(2));
    let mut sim = pair([&rest; 2]);
    sim.tap("pe1.core");
    assert!(reload(&mut sim, 1, &rest).is_empty());
    reload(&mut sim, 1, &format!("ttl = 9|hello = '30s'|{rest}mss-clamp = true|id-format = 'decimal'"));
    assert_eq!(sim.tap("pe1.core"), []);
    (1..=2).for_each(|number| assert_carries(&mut sim, number));
}

#[test]
fn the_other_sessions_stay() {
    let all = [1, 2, 3, 4].map(vlan).concat();
    let mut sim = pair([&all; 2]);
    let before = ["v1", "v2"].map(|name| session(&sim, name));
    reload(
        &mut sim,
        1,
        &format!("{}{}cookie = 4|{}", vlan(1), vlan(2), vlan(3).replace("cust.3", "cust.30")),
    );
    assert!(session(&sim, "v1") == before[0] && session(&sim, "v2") != before[1]);
    (1..=2).for_each(|number| assert_carries(&mut sim, number));
    sim.inject("pe2.cust", &frame(3, 46));
    sim.run(seconds(3));
    assert_eq!(sim.take("pe1.cust"), [frame(30, 46)]);
    assert!(reason(&sim, "pe2", "pseudowires v4").contains("no pseudowire for id 4"));
    assert_eq!(sim.show("pe1", "tables")["sessions"], 3);
}

#[test]
fn two_pseudowires_can_swap_their_ids() {
    let mut sim = pair([&(vlan(1) + &vlan(2)); 2].map(String::as_str));
    reload(&mut sim, 1, &(vlan(1).replace("id = 1", "id = 2") + &vlan(2).replace("id = 2", "id = 1")));
    sim.inject("pe1.cust", &frame(1, 46));
    sim.run(seconds(1));
    assert_eq!(sim.take("pe2.cust"), [frame(2, 46)]);
}

#[test]
fn a_static_pseudowire_takes_a_signalled_ones_session_id() {
    for name in ["a", "z"] {
        let mut sim = pair([&vlan(1); 2].map(String::as_str));
        let id = session(&sim, "v1");
        let fixed = |local: &Value, remote: &Value| {
            let ends = format!("local-session = {local}, remote-session = {remote}");
            format!("{}[pseudowire.{name}]|circuit = 'cust.9'|tunnel = 't'|static = {{ {ends} }}", vlan(1))
        };
        reload(&mut sim, 1, &fixed(&id, &9.into()));
        reload(&mut sim, 2, &fixed(&9.into(), &id));
        assert_ne!(session(&sim, "v1"), id);
        [1, 9].into_iter().for_each(|number| assert_carries(&mut sim, number));
    }
}

#[test]
fn a_pseudowire_turns_static_and_back() {
    let mut sim = port_pair([""; 2], [""; 2]);
    for rest in [&PORT.replace("id = 42", "static = { local-session = 1, remote-session = 1 }"), PORT] {
        (1..=2).for_each(|side| _ = reload(&mut sim, side, rest));
        assert_carries(&mut sim, 0);
        assert_eq!(sim.show("pe1", "tables")["sessions"], 1);
    }
}

#[test]
fn a_secret_rolls_over_without_a_break() {
    let mut sim = port_pair(["hello = '2s'|secret = 'old'"; 2], [""; 2]);
    let before = session(&sim, "a");
    for secrets in ["secret = 'old'|second-secret = 'new'", "secret = 'new'"] {
        for side in 1..=2 {
            reload(&mut sim, side, &format!("hello = '2s'|{secrets}|{PORT}"));
            sim.run(seconds(100));
        }
    }
    assert_eq!(session(&sim, "a"), before);
    reload(&mut sim, 1, &format!("secret = 'other'|{PORT}"));
    assert_ne!(reason(&sim, "pe1", "pseudowires a"), "up");
}
