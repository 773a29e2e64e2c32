//! Each kind of link carries signalling and traffic, and each of its keys has its effect.

use frames::{Ip, ethertype};
use rsvp::codec::Kind;
use sim::Sim;

use crate::support::*;

const DETOUR: &str = "c1 c2 c3 c5";

/// Makes a link a tunnel over its port, between the two router IDs.
fn tunnelled(plan: Plan, link: usize, keys: &str, rest: [&str; 2]) -> Plan {
    (0..2).fold(plan, |plan, side| {
        let (near, far) = (ENDS[link][side], ENDS[link][1 - side]);
        let tunnel = format!("[tunnel.t]|remote = '{}'|{keys}|{}", address(link, far), rest[side]);
        let keys = format!("port =|tunnel = 't'|neighbor = '{}'", id(far));
        plan.with(near, &tunnel).set(near, &format!("link.l{link}"), &keys)
    })
}

#[test]
fn every_mpls_tunnel_is_a_link_in_the_core_and_at_the_edge() {
    for (keys, overhead) in [
        ("encap = 'mpls-gre'", 24),
        ("encap = 'mpls-gre'|gre.key = 7", 28),
        ("encap = 'mpls-gre'|gre = { key = 7, checksum = true, sequence = true }", 36),
        ("encap = 'mpls-ip'|ttl = 'copy'", 20),
        ("encap = 'mpls-udp'", 28),
    ] {
        let plan = tunnelled(Plan::default(), 6, keys, ["", HEAD]).with("e3", TAIL);
        let mut sim = tunnelled(plan, 1, keys, ["", ""]).topology(1, "a-address =|b-address =").start();
        assert_carries(&mut sim, "e1", "e3");
        assert_eq!(
            (crossed(&sim), label(&sim, "e1", "mtu")),
            ("c1 c2 c3".into(), 1600 - overhead - 4),
            "{keys}"
        );
        assert_eq!(sim.show("c2", "peers l1")["hellos"], true);
        let given = label(&sim, "e1", "out_label");
        inject(&mut sim, "c1", 7, ethertype::MPLS, &wired(&[given]));
        assert_eq!(sim.take_drops("c1"), "wrong_tunnel=1");
    }
}

#[test]
fn a_tunnel_that_fragments_takes_whole_frames() {
    let plan =
        tunnelled(Plan::default(), 6, "encap = 'mpls-gre'|fragment = 'ip'", ["", HEAD]).with("e3", TAIL);
    let mut sim = plan.set("e1", "port.p6", "mtu = 1000").set("c1", "port.p6", "mtu = 1000").start();
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn an_unnumbered_link_goes_by_router_and_interface_ids() {
    let mut plan = Plan::connected("path = ['192.0.2.1', '192.0.2.2', '192.0.2.3%32']");
    for (near, far, local, remote) in [("c2", "c3", 23, 32), ("c3", "c2", 32, 23)] {
        let keys =
            format!("neighbor = '{}'|unnumbered = {{ local-id = {local}, remote-id = {remote} }}", id(far));
        plan = plan.set(near, "port.p1", "addresses =").set(near, "link.l1", &keys);
    }
    let mut sim = plan.topology(1, "a-address =|a-id = 23|b-address =|b-id = 32").start();
    assert_carries(&mut sim, "e1", "e3");
    assert_eq!(gold(&sim, "c2")["path"][0], "192.0.2.3%32");
}

/// `a` and `b`, with two cables. `link` is the text of their links, in which `N` is this end's number and `F` the far one's.
fn pair(links: &str, lsps: &str) -> Sim {
    let mut sim = Sim::new(1);
    for (node, near, far, rest) in [("a", "6", "8", format!("{HEAD}|{lsps}")), ("b", "8", "6", TAIL.into())] {
        let ports = "[node]|router-id = '192.0.2.N'|[port.cust]|interface = 'cust'|\
            [port.x]|interface = 'x'|mtu = 1600|addresses = ['198.51.100.N/24', '2001:db8::N/64']|\
            [port.y]|interface = 'y'|mtu = 1600|addresses = ['203.0.113.N/24']";
        let mut file = format!("{ports}|{links}|").replace('N', near).replace('F', far);
        file += &if links.contains("::") { rest.replace("192.0.2.", "2001:db8::") } else { rest };
        sim.add(node, &file.replace('|', "\n"));
    }
    sim.link("a.x", "b.x");
    sim.link("a.y", "b.y");
    sim.tap("a.x");
    sim.run(seconds(2));
    sim
}

#[test]
fn a_bundle_books_each_lsp_on_one_link_and_outlives_it() {
    let links = "[link.x]|port = 'x'|neighbor = '198.51.100.F'|bandwidth = '100M'|\
        [link.y]|port = 'y'|neighbor = '203.0.113.F'|bandwidth = '100M'|\
        [link.both]|bundle = ['x', 'y']|neighbor-id = '192.0.2.F'|protocols = ['rsvp']";
    let mut sim = pair(
        links,
        "bandwidth = '60M'|[lsp.weak]|to = '192.0.2.8'|bandwidth = '70M'|setup-priority = 7|hold-priority = 7",
    );
    let booked =
        |sim: &Sim, link: &str| sim.show("a", &format!("links {link}"))["reserved_bps"].as_u64().unwrap();
    assert_eq!(
        (booked(&sim, "both"), &sim.show("a", "links both")["bandwidth_bps"]),
        (130 * M, &(200 * M).into())
    );
    assert_carries(&mut sim, "a", "b");
    sim.set_carrier(if booked(&sim, "x") == 60 * M { "a.x" } else { "a.y" }, false);
    sim.run(seconds(3));
    assert_carries(&mut sim, "a", "b");
    assert_eq!((booked(&sim, "both"), &sim.show("a", "lsps weak")["state"]), (60 * M, &"down".into()));
}

#[test]
fn ipv6_has_its_router_alert_in_a_hop_by_hop_header() {
    let mut sim = pair("[link.x]|port = 'x'|neighbor = '2001:db8::F'|protocols = ['rsvp']", "");
    assert_carries(&mut sim, "a", "b");
    let frames: Vec<_> = sim.tap("a.x").into_iter().map(|seen| seen.frame).collect();
    assert_eq!(messages(&frames, Kind::Path)[0].0.extensions, [(0, vec![5, 2, 0, 1, 1, 0])]);
}

#[test]
fn metrics_and_colours_steer_the_path() {
    let colored = |lsp| {
        let plan = Plan::connected(lsp).everywhere("colors = [0, 5]").link(1, "colors = [5, 31]");
        (0..11).fold(plan, |plan, link| {
            plan.topology(link, if link == 1 { "colors = [5, 31]" } else { "colors = [0, 5]" })
        })
    };
    let direct = "c1 c2 c3";
    let far_side = "c1 c3 c4 c5";
    let detours = [DETOUR, far_side];
    assert_eq!(crossed(&colored("include-any = [0, 31]").start()), direct);
    for lsp in ["exclude-any = [31]", "include-any = [0, 1]", "include-all = [0, 5]"] {
        assert!(detours.contains(&&*crossed(&colored(lsp).start())), "{lsp}");
    }
    assert!(detours.contains(&&*crossed(&Plan::connected("").topology(1, "metric = 3").start())));
    assert_eq!(crossed(&Plan::connected("").link(0, "metric = 3").start()), far_side);
}

#[test]
fn a_weak_request_gets_nothing_past_the_threshold() {
    for (priority, state) in [(3, "up"), (4, "down")] {
        let plan = Plan::connected(&format!("bandwidth = '1M'|setup-priority = {priority}"));
        assert_eq!(gold(&plan.set("c3", "link.l9", "threshold-priority = 3").start(), "e1")["state"], state);
    }
}

#[test]
fn without_a_topology_a_path_follows_the_ip_routes() {
    let mut plan = Plan::default().with("c1", "[lsp.gold]|to = '192.0.2.5'");
    plan.has_no_topology = true;
    let sim = plan.start();
    assert_eq!((&gold(&sim, "c1")["state"], crossed(&sim)), (&"up".into(), "c1 c2 c5".into()));
}

#[test]
fn integrity_needs_the_same_secret_and_key_id_and_survives_a_restart() {
    let plan = Plan::connected("").everywhere("secret = 'right'|key-id = 9");
    let mut sim = plan.start();
    sim.restart("c1");
    sim.run(seconds(15));
    assert_carries(&mut sim, "e1", "e3");
    assert_eq!(sim.show("e1", "peers l6")["authentication"], "md5");
    for keys in ["secret = 'wrong'", "key-id = 8", "secret =|key-id ="] {
        let sim = plan.clone().set("e1", "link.l6", keys).start();
        assert!(
            crossed(&sim).is_empty() && sim.show("c1", "control")["rsvp_unauthenticated"].as_u64() > Some(0),
            "{keys}"
        );
    }
}

#[test]
fn a_timed_key_gives_way_to_the_next_with_no_message_refused() {
    let old = "{ key-id = 1, secret = 'old', end = '1970-01-01T00:01:00Z' }";
    let new = "{ key-id = 2, secret = 'new', start = '1970-01-01T00:00:30Z' }";
    let plan = Plan::connected("").link(6, &format!("keys = [{old}, {new}]"));
    let mut sim = plan.start();
    sim.run(seconds(90));
    plan.link(6, &format!("keys = [{new}]")).reload(&mut sim, "c1");
    sim.run(seconds(200));
    assert!(sim.show("c1", "control")["rsvp_unauthenticated"].is_null());
    assert_eq!(sim.show("c1", "peers l6")["authentication"], "md5");
    assert_carries(&mut sim, "e1", "e3");
}

#[test]
fn hellos_find_a_silent_link_and_the_lsp_goes_round() {
    for (hello, is_found) in [("200ms", true), ("off", false)] {
        let mut sim = Plan::connected("").link(1, &format!("hello = '{hello}'")).start();
        sim.partition(&port(1), true);
        sim.run(seconds(4));
        assert_eq!(crosses(&mut sim, "e1", "e3", &frame(0, 50)), is_found);
        assert_eq!(sim.show("c2", "links l1")["state"] == "down", is_found);
    }
}

#[test]
fn refreshes_come_at_their_interval_whole_or_in_summary() {
    for (is_reduced, kind) in [(true, Kind::Srefresh), (false, Kind::Path)] {
        let keys = format!("refresh = '2s'|refresh-reduction = {is_reduced}");
        let mut sim = Plan::default().with("c1", "[lsp.gold]|to = '192.0.2.2'").link(0, &keys).start();
        sent(&mut sim, 0, "c1");
        sim.run(seconds(100));
        let count = messages(&sent(&mut sim, 0, "c1"), kind).len();
        assert!((35..=70).contains(&count) && gold(&sim, "c2")["state"] == "up", "{count} of {kind:?}");
    }
}

#[test]
fn an_egress_can_ask_for_confirmation() {
    assert_eq!(gold(&Plan::connected("").start(), "e3")["confirmed"], false);
    assert_eq!(
        gold(&Plan::connected("").set("e3", "link.l9", "confirm = true").start(), "e3")["confirmed"],
        true
    );
}

#[test]
fn a_neighbour_gets_no_more_state_than_its_limit() {
    let lsps: String = (0..5).map(|number| format!("[lsp.n{number}]|to = '192.0.2.8'|")).collect();
    let sim = Plan::default().with("e1", &lsps).set("c1", "link.l6", "max-lsps = 3").start();
    assert_eq!(rows(&sim, "e1", "lsps").iter().filter(|lsp| lsp["state"] == "up").count(), 3);
    assert!(sim.show("c1", "control")["rsvp_state_limit"].as_u64() >= Some(2));
}

#[test]
fn router_alert_is_taken_counted_or_forwarded_as_the_link_says() {
    let mut plan =
        Plan::default().link(0, "protocols = []").set("c2", "port.lan", "addresses = ['203.0.113.1/24']");
    plan.has_no_topology = true;
    let mut sim = plan.start();
    let alert = |options: &[u8]| {
        Ip { options: options.to_vec(), ..Ip::new(&id("c1"), &id("c3"), RSVP) }.build(&[0; 8])
    };
    let counted = |sim: &Sim| {
        ["c2", "c3"].map(|node| sim.show(node, "control")["rsvp_malformed"].as_u64().unwrap_or(0))
    };
    inject(&mut sim, "c2", 0, ethertype::IPV4, &alert(&[148, 4, 0, 0]));
    assert_eq!((sim.take_drops("c2"), counted(&sim)), ("rsvp_disabled=1".into(), [0, 0]));
    inject(&mut sim, "c2", 3, ethertype::IPV4, &alert(&[1, 7, 3, 4, 148, 4, 0, 0]));
    assert_eq!(counted(&sim), [1, 0]);
    inject(&mut sim, "c2", 3, ethertype::IPV4, &alert(&[]));
    assert_eq!(counted(&sim), [1, 1]);
    let link = frames::Ethernet::new(frames::mac(1), frames::mac(2), ethertype::IPV4);
    sim.inject("c2.lan", &link.build(&alert(&[148, 4, 0, 0])));
    sim.run(seconds(1));
    assert_eq!(counted(&sim), [1, 2]);
    sim.control("c3", |node, now| node.clear("control", None, now)).unwrap();
    assert_eq!(counted(&sim), [1, 0]);
}
