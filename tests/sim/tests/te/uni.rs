//! Each key that governs the UNI (RFC 4208) has its effect.

use frames::{Ip, ethertype, protocol};
use rsvp::codec::Kind;

use crate::support::*;

fn at_core(lsp: &str, keys: &str) -> Plan {
    Plan::connected(lsp).set("c1", "link.l6", keys)
}

/// The second VPN's edges have the first's files, to the letter.
pub fn two_vpns(lsp: &str) -> Plan {
    let mut plan = Plan::connected(lsp).with("e2", &format!("{HEAD}|{lsp}")).with("e4", TAIL);
    plan.has_vpns = true;
    plan
}

#[test]
fn the_core_finds_the_path_and_books_it_in_both_directions() {
    let mut sim = Plan::connected("bandwidth = '25M'|hold-priority = 2").start();
    let (ip, path) = messages(&sent(&mut sim, 6, "e1"), Kind::Path).remove(0);
    assert_eq!((path.explicit_route, path.send_ttl, &ip.options[..]), (None, ip.ttl, &[148, 4, 0, 0][..]));
    assert_eq!(
        gold(&sim, "c1")["path"],
        serde_json::json!([address(0, "c2"), address(1, "c3"), address(9, "e3")])
    );
    assert_eq!(
        ["e1", "c2", "e3"].map(|node| gold(&sim, node)["role"].clone()),
        ["ingress", "transit", "egress"]
    );
    assert_eq!([0, 1, 3].map(|link| reserved(&sim, "c2", link)), [25 * M, 25 * M, 0]);
    assert_eq!(sim.show("c2", "links l1")["reserved_by_priority_bps"][2], 25 * M);
    assert_eq!((rows(&sim, "c2", "topology").len(), rows(&sim, "e1", "topology").len()), (11, 0));
}

#[test]
fn ero() {
    let (full, edges) =
        ("path = ['192.0.2.1', '192.0.2.2', '192.0.2.3', '192.0.2.8']", "path = ['loose 192.0.2.3']");
    for (policy, path, error) in [("reject", full, "13/"), ("edges", full, "24/1")] {
        assert_says(&gold(&at_core(path, &format!("ero = '{policy}'")).start(), "e1")["reason"], error);
    }
    for (policy, path) in [("accept", full), ("edges", edges), ("reject", "")] {
        assert_carries(&mut at_core(path, &format!("ero = '{policy}'")).start(), "e1", "e3");
    }
}

#[test]
fn an_edge_names_the_egress_link_and_its_labels() {
    let path =
        format!("path = ['loose 192.0.2.3', '{}', 'label 500', 'upstream-label 600']", address(9, "c3"));
    let mut sim = at_core(&path, "ero = 'edges'").start();
    assert_eq!(["in_label", "return_out_label"].map(|field| label(&sim, "e3", field)), [500, 600]);
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn rro() {
    for (policy, seen) in [("keep", 4), ("egress", 2), ("strip", 0)] {
        let route = gold(&at_core("", &format!("rro = '{policy}'")).start(), "e1")["recorded_route"].take();
        let hops = route.as_array().unwrap().iter().filter(|hop| hop.as_str().unwrap().starts_with("19"));
        assert_eq!(hops.count(), seen, "{route}");
    }
}

#[test]
fn notify() {
    for (policy, asks, target) in [
        ("keep", true, Some("e1")),
        ("keep", false, None),
        ("remove", true, None),
        ("insert", false, Some("c1")),
        ("relay", true, Some("c1")),
    ] {
        let mut sim = at_core(&format!("notify = {asks}"), &format!("notify = '{policy}'")).start();
        let (_, path) = messages(&sent(&mut sim, 0, "c1"), Kind::Path).remove(0);
        assert_eq!(path.notify.map(|address| address.to_string()), target.map(id));
        sim.set_carrier(&port(1), false);
        sim.run(seconds(2));
        assert_eq!(
            messages(&sent(&mut sim, 6, "c1"), Kind::Notify).len(),
            usize::from(policy == "relay"),
            "{policy}"
        );
    }
}

#[test]
fn allowed_edges_apply_at_once() {
    let mut sim = at_core("", "allowed-edges = ['192.0.2.8/31']").start();
    assert_carries(&mut sim, "e1", "e3");
    at_core("", "allowed-edges = ['192.0.2.9']").reload(&mut sim, "c1");
    sim.run(seconds(3));
    assert_says(&sim.show("e1", "pseudowires w")["reason"], "LSP gold is down");
    assert_says(
        &sim.show("e3", "pseudowires w")["reason"],
        "192.0.2.6 has set up no bidirectional LSP named gold",
    );
    assert_eq!(crossed(&sim), "");
}

#[test]
fn link_addresses_pin_their_links() {
    for (link, core) in [(7, "c1 c2 c3"), (8, "c3 c4 c5")] {
        let from = address(link, "e2");
        let tail =
            format!("{}|remote-name = 'gold'", TAIL.replace("192.0.2.6", &from).replace("gold", "back"));
        let mut sim =
            Plan::default().with("e2", &format!("{HEAD}|from = '{from}'")).with("e3", &tail).start();
        assert_eq!(crossed(&sim), core);
        assert_carries(&mut sim, "e2", "e3");
    }
}

#[test]
fn two_vpns_with_the_same_addresses_never_meet() {
    let mut sim = two_vpns("bandwidth = '10M'").start();
    assert_eq!(sim.show("c1", "links l6")["neighbor"], sim.show("c1", "links l7")["neighbor"]);
    for (head, tail) in [("e1", "e3"), ("e2", "e4")] {
        assert_carries(&mut sim, head, tail);
    }
    assert!(stacks(&sent(&mut sim, 0, "c1")).iter().map(Vec::len).eq([3, 3]));
    let stolen = label(&sim, "e1", "out_label");
    inject(&mut sim, "c1", 7, ethertype::MPLS, &wired(&[stolen]));
    assert_eq!(sim.take_drops("c1"), "wrong_tunnel=1");
    assert!(["e1", "e2", "e3", "e4"].iter().all(|edge| sim.take(&format!("{edge}.cust")).is_empty()));
}

#[test]
fn a_vpn_reaches_nothing_of_the_providers_by_ip() {
    let mut sim = two_vpns("").start();
    assert!(!sim.show("c1", "routes").to_string().contains("198.51.100.24"));
    for target in ["c1", "c2"] {
        let packet = Ip::new(&address(6, "e1"), &id(target), protocol::UDP).build(&[0; 30]);
        inject(&mut sim, "c1", 6, ethertype::IPV4, &packet);
        inject(&mut sim, "c1", 6, ethertype::MPLS, &frames::mpls(&[frames::Label::new(0, 64)], &packet));
        assert_eq!(sim.take_drops("c1"), "not_for_us=2");
    }
}

#[test]
fn vpn_messages_cross_an_authenticated_core_with_the_routed_key() {
    let plan = two_vpns("").everywhere("secret = 'hop'");
    assert_eq!(gold(&plan.start(), "e1")["state"], "down");
    let plan = NODES[..5].iter().fold(plan, |plan, node| plan.with(node, "[rsvp]|secret = 'far'"));
    assert_carries(&mut plan.start(), "e1", "e3");
}
