//! Sessions between two nodes: their TCP, their passwords and their ends.

use std::cell::Cell;
use std::rc::Rc;

use sim::Faults;

use crate::support::*;

fn password(node: usize, password: &str) -> String {
    format!("[[ldp.neighbor]]\naddress = '{}'\npassword = '{password}'\n", id(1 - node))
}

fn pair(rest: impl Fn(usize) -> String) -> Net {
    Net::new(1, &[[0, 1]], rest)
}

fn is_up(net: &Net) -> bool {
    [0, 1].iter().all(|node| {
        net.rows(*node, "peers").iter().any(|peer| peer["protocol"] == "ldp" && peer["state"] == "up")
    })
}

#[test]
fn a_wrong_password_is_counted_and_the_right_one_works_at_once() {
    let mut net = pair(|node| password(node, ["right", "wrong"][node]));
    net.sim.run(secs(30));
    assert_eq!(net.show(0, "peers 192.0.2.2")["state"], "down");
    assert!(net.show(0, "control")["tcp_bad_signature"].as_u64() > Some(0));
    net.set(1, &password(1, "right"));
    net.sim.run(secs(2));
    let peer = net.show(0, "peers 192.0.2.2");
    assert!(is_up(&net) && peer["authentication"] == "md5" && !peer.to_string().contains("right"), "{peer}");
}

#[test]
fn a_password_file_is_read_again_at_each_reload() {
    let folder = kit::folder();
    let file = folder.path().join("password");
    let from_file =
        format!("[[ldp.neighbor]]\naddress = '{}'\npassword-file = '{}'\n", id(1), file.display());
    std::fs::write(&file, "first\n").unwrap();
    let mut net = pair(|node| if node == 0 { from_file.clone() } else { password(1, "first") });
    assert!(is_up(&net) && net.show(0, "peers 192.0.2.2")["authentication"] == "md5");
    net.set(0, &from_file);
    assert!(is_up(&net), "the same password keeps the session");
    std::fs::write(&file, "second\r\n").unwrap();
    net.set(0, &from_file);
    net.sim.run(secs(30));
    assert!(!is_up(&net));
    net.set(1, &password(1, "second"));
    net.sim.run(secs(2));
    assert!(is_up(&net));
}

#[test]
fn gtsm_is_agreed_and_met() {
    let net = pair(|_| "[ldp]\ngtsm = true".into());
    assert!(is_up(&net) && net.show(0, "peers 192.0.2.2")["gtsm"] == true);
}

#[test]
fn a_session_returns_after_a_crash_a_clear_and_a_partition() {
    for node in [0, 1] {
        let mut net = pair(|node| password(node, "secret"));
        net.sim.restart(&name(node));
        net.sim.run(secs(12));
        assert!(is_up(&net), "after a crash of node {node}");
        assert!(net.clear(node, "peers", &id(1 - node)) && !is_up(&net));
        net.sim.run(secs(20));
        assert!(is_up(&net), "after a clear at node {node}");
        net.sim.partition("n0.l0", true);
        net.sim.run(secs(16));
        assert_says(&net.show(node, &format!("peers {}", id(1 - node)))["reason"], "no LDP Hello");
        net.sim.partition("n0.l0", false);
        net.sim.run(secs(20));
        assert!(is_up(&net), "after a partition");
    }
}

#[test]
fn a_node_that_stops_says_goodbye() {
    let mut net = pair(|_| String::new());
    net.sim.control("n0", |node, now| node.shut_down(now));
    assert!(!net.sim.control("n0", |node, _| node.is_shut_down()));
    net.sim.run(100 * MS);
    assert!(net.sim.control("n0", |node, _| node.is_shut_down()));
    assert_says(&net.show(1, "peers 192.0.2.1")["reason"], "Shutdown");
}

#[test]
fn ten_thousand_mappings_cross_a_faulty_link() {
    let mut net = pair(|node| password(node, "secret"));
    net.sim
        .set_faults("n0.l0", Faults { loss: 0.03, duplication: 0.03, reordering: 0.03, ..Faults::default() });
    let prefix = |index: u32| format!("198.18.{}.{}/32", index >> 8, index & 255);
    let routes = (0..10_000).map(|index| route(&prefix(index), "via", "203.0.113.130"));
    let before = net.show(0, "peers 192.0.2.2")["prefix_mappings"].as_u64().unwrap();
    net.set(1, &(routes.collect::<String>() + &password(1, "secret")));
    net.sim.run(secs(60));
    assert_eq!(net.show(0, "peers 192.0.2.2")["prefix_mappings"], before + 10_000);
}

#[test]
fn two_lost_hellos_in_a_row_end_no_session() {
    let mut net = pair(|_| String::new());
    let inbox = net.sim.control("n0", |node, _| node.follow_events());
    let (hellos, is_hello) =
        (Rc::new(Cell::new(0)), |frame: &[u8]| frame.get(30..34) == Some(&[224, 0, 0, 2]));
    let counted = hellos.clone();
    net.sim.filter("n0.l0", move |seen| {
        seen.sender == "n0" || !is_hello(&seen.frame) || counted.replace(counted.get() + 1) % 3 == 0
    });
    // Delays vary, so that a Hello that is sent at the last moment comes after it.
    net.sim.set_faults("n0.l0", Faults { reordering: 0.5, ..Faults::default() });
    net.sim.run(secs(300));
    assert_eq!(Vec::from_iter(inbox.take().events.iter().map(ToString::to_string)), [""; 0]);
    assert!(is_up(&net) && hellos.get() >= 60, "{} Hellos", hellos.get());
}
