//! The node as an IP and MPLS router between Linux hosts.

use kit::{Node, run, tshark};

use crate::lab::Lab;
use crate::support::*;

const HOST_B: [&str; 2] = ["203.0.113.2", "2001:db8:2::2"];

/// The start of each address on a side's customer link, where the node is 1 and the host 2, and the prefix length.
fn subnets(side: u8) -> [(&'static str, u8); 2] {
    [[("198.51.100.", 24), ("2001:db8:1::", 64)], [("203.0.113.", 24), ("2001:db8:2::", 64)]]
        [usize::from(side) - 1]
}

fn routed_lab() -> Option<Lab> {
    let lab = Lab::new(1500, 1600)?;
    for (host, side) in lab.hosts.iter().zip(1..) {
        for (net, len) in subnets(side) {
            host.ip(&format!("address add {net}2/{len} dev eth0"));
            host.ip(&format!("route add default via {net}1"));
        }
    }
    Some(lab)
}

/// `way` gives the rest of the route to the far hosts, for IPv4 and for IPv6.
fn routed(lab: &Lab, side: u8, way: impl Fn(bool) -> String) -> String {
    let addresses = subnets(side).map(|(net, len)| format!("{net}1/{len}"));
    let routes = subnets(3 - side)
        .map(|(net, len)| format!("[[route]]\nprefix = '{net}0/{len}'\n{}\n", way(net.contains(':'))));
    format!("{}addresses = {addresses:?}\n{}", lab.ports(side), routes.concat())
}

fn assert_hosts_talk(lab: &Lab) {
    for target in HOST_B {
        lab.ping(target, 1500);
        lab.echo_by_tcp(target);
    }
}

/// Who tells the first host that a packet with this TTL has expired.
fn expires_at(lab: &Lab, target: &str, ttl: u8) -> String {
    let said = run(&mut lab.hosts[0].command(&format!("ping -n -c 1 -W 10 -t {ttl} {target}"))).stdout;
    let line = said.lines().find(|line| line.starts_with("From") && line.contains("exceeded"));
    line.unwrap_or_else(|| panic!("TTL {ttl}: {said}")).split(' ').nth(1).unwrap().into()
}

#[test]
fn linux_pings_the_nodes_and_is_routed_through_them() {
    let Some(lab) = routed_lab() else { return };
    let mut link = lab.hosts[0].capture("eth0", "-Q in");
    let nodes = lab.start(|side| routed(&lab, side, |ipv6| format!("via = '{}'", address(ipv6, 3 - side))));
    for target in ["198.51.100.1", "2001:db8:1::1", "192.0.2.1", "2001:db8::1", "192.0.2.2", "2001:db8:2::1"]
    {
        lab.ping(target, 1500);
    }
    assert_hosts_talk(&lab);
    let hops = HOST_B.map(|target| [1, 2].map(|ttl| expires_at(&lab, target, ttl)));
    assert_eq!(hops, [["198.51.100.1", "192.0.2.2"], ["2001:db8:1::1", "2001:db8::2"]]);
    assert_eq!(nodes[0].drops()["ttl_expired"], 2);
    nodes.iter().for_each(assert_every_packet_is_accounted_for);
    tshark::assert_clean(&link.finish(), &[]);
}

/// `way` is how a side's labelled packets leave, and `rest` the rest of its file.
fn carries_ip_on_labels(way: impl Fn(u8) -> String, rest: impl Fn(u8) -> String) {
    let Some(lab) = routed_lab() else { return };
    let mut core = lab.edges[0].capture("core", "");
    let nodes = lab.start(|side| {
        let routes =
            routed(&lab, side, |_| format!("{}\nlabels = [20{far}, 10{far}]", way(side), far = 3 - side));
        let pops = format!("[[label]]\nin = 10{side}\n[[label]]\nin = 20{side}\n");
        routes.replace("[port.core]", "[port.core]\nmpls = true") + &pops + &rest(side)
    });
    assert_hosts_talk(&lab);
    assert_eq!(HOST_B.map(|target| expires_at(&lab, target, 2)), ["192.0.2.2", "2001:db8::2"]);
    assert!(nodes[1].rows("labels").iter().all(|label| label["packets"].as_u64() > Some(100)));
    let file = core.finish();
    tshark::assert_clean(&file, &[]);
    let mut stacks = tshark::fields(&file, &[], "tcp", &["mpls.label", "mpls.ttl"]);
    stacks.sort();
    stacks.dedup();
    assert_eq!(stacks, [["201,101", "63,63"], ["202,102", "63,63"]]);
}

#[test]
fn ip_goes_onto_labelled_ethernet_and_off_again() {
    carries_ip_on_labels(|side| format!("via = '{}'", address(false, 3 - side)), |_| String::new());
}

#[test]
fn ip_goes_onto_labels_in_a_tunnel_and_off_again() {
    let gre = "gre = { key = 7, checksum = true, sequence = true }";
    carries_ip_on_labels(
        |_| "tunnel = 'far'".into(),
        |side| tunnel("far", "mpls-gre", &address(true, 3 - side)) + gre,
    );
}

#[test]
fn a_tunnel_says_what_it_waits_for_and_comes_up_by_itself() {
    let Some(lab) = Lab::new(1500, 1600) else { return };
    let config = lab.ports(1)
        + &tunnel("far", "l2tp-ip", "198.51.100.9")
        + &pseudowire("acme", "cust", "far", "session", [1, 2]);
    let node = Node::start_in(&lab.edges[0], &config);
    let assert_down = |reason: &str| {
        node.wait_for("tunnels", "far", "reason", reason);
        node.wait_for("pseudowires", "acme", "reason", format!("tunnel far is down: {reason}"));
        assert_eq!(node.row("tunnels", "far")["state"], "down");
    };
    assert_down("there is no route to 198.51.100.9");
    node.reload(&(config + "[[route]]\nprefix = '0.0.0.0/0'\nvia = '192.0.2.2'")).success();
    assert_down("neighbour 192.0.2.2 on port core has not answered ARP");
    lab.edges[1].ip("address add 192.0.2.2/24 dev core");
    node.wait_up("pseudowires");
    assert!(node.row("tunnels", "far")["reason"].is_null());

    lab.edges[1].ip("link set core down");
    assert_down("port core has no link");
    assert_eq!(node.row("ports", "core")["state"], "down");
    lab.edges[1].ip("link set core up");
    node.wait_up("pseudowires");

    lab.hosts[0].ip("link set eth0 down");
    node.wait_for("pseudowires", "acme", "reason", "port cust has no link");
    lab.hosts[0].ip("link set eth0 up");
    node.wait_up("pseudowires");
}

#[test]
fn traffic_resumes_after_the_nodes_own_interfaces_are_set_down_and_up() {
    let Some(lab) = Lab::bridged(1500, 1600) else { return };
    let nodes = lab.start(|side| lab.port_pseudowire(side, "mpls-ip", false));
    for interface in ["core", "cust"] {
        lab.edges[0].ip(&format!("link set {interface} down"));
        nodes[0].wait_for("ports", interface, "state", "down");
        lab.edges[0].ip(&format!("link set {interface} up"));
        nodes.iter().for_each(|node| node.wait_up("pseudowires"));
        lab.ping("203.0.113.2", 1500);
    }
}
