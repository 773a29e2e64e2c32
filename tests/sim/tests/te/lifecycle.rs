//! Reloads, restarts and goodbyes.

use std::time::Duration;

use rsvp::codec::Kind;

use crate::support::*;

#[test]
fn a_reload_that_changes_nothing_sends_nothing() {
    let plan = Plan::connected("bandwidth = '10M'").everywhere("hello = 'off'");
    let mut sim = plan.start();
    (0..ENDS.len()).for_each(|link| drop(sim.tap(&port(link))));
    assert!(NODES.iter().all(|node| plan.reload(&mut sim, node).is_empty()));
    sim.run(seconds(1));
    assert!((0..ENDS.len()).all(|link| sim.tap(&port(link)).is_empty()));
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn removing_an_lsp_frees_everything() {
    let mut sim = Plan::connected("bandwidth = '10M'").start();
    for node in ["e1", "e3"] {
        assert_eq!(Plan::default().reload(&mut sim, node)["lsps"].removed, 1);
    }
    sim.run(seconds(3));
    assert_nothing_is_left(&sim);
}

#[test]
fn the_far_edge_can_name_an_lsp_that_is_up_already() {
    let mut sim = Plan::connected("").with("e3", "").start();
    Plan::connected("").reload(&mut sim, "e3");
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn a_static_label_takes_the_place_of_a_signalled_one() {
    let mut sim = Plan::connected("").start();
    let taken = label(&sim, "c2", "in_label");
    Plan::default().with("c2", &format!("[[label]]|in = {taken}")).reload(&mut sim, "c2");
    sim.run(seconds(3));
    assert_ne!(label(&sim, "c2", "in_label"), taken);
    assert_eq!(sim.show("c2", &format!("labels {taken}"))["owner"], "static");
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn clearing_an_lsp_anywhere_sets_it_up_afresh() {
    let mut sim = Plan::connected("").start();
    for node in ["e1", "c2", "e3"] {
        let before = label(&sim, "e1", "lsp_id");
        sim.control(node, |node, now| node.clear("lsps", Some("gold"), now)).unwrap();
        sim.run(seconds(3));
        assert_ne!(label(&sim, "e1", "lsp_id"), before);
        assert_carries(&mut sim, "e1", "e3");
    }
    assert!(sim.control("e1", |node, now| node.clear("lsps", Some("silver"), now)).is_err());
}

#[test]
fn forgetting_the_neighbours_tears_nothing_down() {
    let mut sim = Plan::connected("").start();
    let before = label(&sim, "e1", "lsp_id");
    NODES.iter().for_each(|node| sim.control(node, |node, now| node.clear("neighbors", None, now)).unwrap());
    sim.run(seconds(1));
    assert_eq!(label(&sim, "e1", "lsp_id"), before);
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn a_node_that_stops_says_goodbye_in_both_directions() {
    let mut sim = Plan::connected("").start();
    sim.control("c2", |node, now| node.shut_down(now));
    sim.run(Duration::from_millis(110));
    assert!(sim.control("c2", |node, _| node.is_shut_down()));
    assert!(!messages(&sent(&mut sim, 0, "c2"), Kind::PathErr).is_empty());
    assert!(!messages(&sent(&mut sim, 1, "c2"), Kind::PathTear).is_empty());
    sim.stop("c2");
    sim.run(seconds(40));
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn a_neighbour_hears_that_its_link_was_removed() {
    let mut sim = Plan::connected("").start();
    let file = Plan::default().file("e1");
    let changes = sim.reload("e1", &file[..file.find("[link.").unwrap()]).unwrap();
    sim.run(seconds(3));
    assert_eq!((changes["links"].removed, crossed(&sim)), (1, String::new()));
}

#[test]
fn a_stronger_lsp_preempts_and_a_cut_is_routed_round() {
    let plan = Plan::connected("bandwidth = '60M'");
    let mut sim = plan.start();
    plan.with("c2", "[lsp.strong]|to = '192.0.2.3'|bandwidth = '60M'|setup-priority = 0")
        .reload(&mut sim, "c2");
    sim.run(seconds(3));
    assert_eq!((reserved(&sim, "c2", 1), reserved(&sim, "c5", 4)), (60 * M, 60 * M));
    assert_carries(&mut sim, "e1", "e3");
    let first = if reserved(&sim, "c1", 0) > 0 { 0 } else { 2 };
    sim.set_carrier(&port(first), false);
    sim.run(seconds(5));
    assert_says(&sim.show("c1", &format!("links l{first}"))["reason"], "has no link");
    assert_carries(&mut sim, "e1", "e3");
}
