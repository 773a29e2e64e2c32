//! Labels for routes, along a line of four nodes.

use frames::{Ethernet, Label, ethertype};
use serde_json::Value;

use crate::support::*;

const LINE: [[usize; 2]; 3] = [[0, 1], [1, 2], [2, 3]];

fn towards_the_end(node: usize, settings: &str) -> String {
    let routes = [FAR_PREFIX, "192.0.2.4/32"].map(|prefix| route(prefix, "via", &address(node, 1)));
    format!("{}[ldp]\n{settings}\n", if node < 3 { routes.concat() } else { String::new() })
}

/// The labels that a packet has on each link.
fn labels_on_the_wire(net: &mut Net) -> Vec<Vec<u32>> {
    net.arrivals();
    (0..3).for_each(|link| _ = net.sim.tap(&net.port(link)));
    net.flow(1);
    net.assert_none_lost();
    let labels = |link| {
        let seen = net.sim.tap(&net.port(link)).into_iter().find(|seen| seen.frame.len() > 1000).unwrap();
        let (header, payload) = Ethernet::read(&seen.frame);
        let stack = (header.ethertype == ethertype::MPLS).then(|| Label::read_stack(payload).0);
        stack.into_iter().flatten().map(|label| label.value).collect()
    };
    (0..3).map(labels).collect()
}

fn own_label(net: &Net, node: usize) -> u32 {
    let is_ours = |row: &Value| row["owner"] == format!("prefix {FAR_PREFIX}");
    net.rows(node, "labels").into_iter().find(is_ours).unwrap()["in"].as_u64().unwrap() as u32
}

#[test]
fn packets_are_labelled_switched_and_popped_in_every_mode() {
    for (settings, last) in [
        ("", vec![]),
        ("null-label = 'explicit'", vec![0]),
        ("advertisement = 'on-demand'\nloop-detection = true", vec![]),
        ("control = 'independent'", vec![]),
    ] {
        let mut net = Net::new(1, &LINE, |node| towards_the_end(node, settings));
        net.sim.run(secs(1));
        let wanted = [vec![own_label(&net, 1)], vec![own_label(&net, 2)], last];
        assert_eq!(labels_on_the_wire(&mut net), wanted, "{settings}");
        assert_eq!(net.show(1, &format!("labels {}", wanted[0][0]))["packets"], 1);
    }
}

#[test]
fn a_reload_disturbs_nothing_and_a_withdrawn_route_takes_its_label_along() {
    let mut net = Net::new(1, &LINE, |node| towards_the_end(node, ""));
    let before = labels_on_the_wire(&mut net);
    (0..4).for_each(|node| net.set(node, &towards_the_end(node, "")));
    assert_eq!(labels_on_the_wire(&mut net), before);
    net.set(1, "");
    net.sim.run(secs(1));
    assert!(net.rows(0, "labels").is_empty() && net.rows(1, "labels").is_empty());
    net.flow(1);
    assert!(net.arrivals().is_empty() && net.sim.take_drops("n1").starts_with("no_route"));
    net.set(1, &towards_the_end(1, ""));
    net.sim.run(secs(1));
    assert_eq!(labels_on_the_wire(&mut net)[0], [own_label(&net, 1)]);
}

#[test]
fn a_static_label_takes_the_place_of_a_signalled_one() {
    let mut net = Net::new(1, &LINE, |node| towards_the_end(node, ""));
    let taken = own_label(&net, 1);
    net.set(1, &format!("[[label]]\nin = {taken}\nout = []\n{}", towards_the_end(1, "")));
    net.sim.run(secs(1));
    assert_ne!(own_label(&net, 1), taken);
    assert_eq!(net.show(1, &format!("labels {taken}"))["owner"], "static");
    assert_eq!(labels_on_the_wire(&mut net)[0], [own_label(&net, 1)]);
}

#[test]
fn a_targeted_session_runs_over_the_labelled_path() {
    let config = |node: usize| {
        let back = if node > 0 { route("192.0.2.1/32", "via", &address(node - 1, 0)) } else { String::new() };
        let target = format!("[[ldp.neighbor]]\naddress = '{}'\ntargeted = true", id(3 - node));
        back + &towards_the_end(node, "null-label = 'explicit'")
            + if matches!(node, 0 | 3) { &target } else { "" }
    };
    let mut net = Net::new(1, &LINE, config);
    net.sim.run(secs(400));
    assert!(net.show(0, "peers 192.0.2.4")["uptime_seconds"].as_u64() > Some(380));
    assert!(net.rows(1, "labels").iter().filter(|row| row["packets"].as_u64() > Some(20)).count() == 2);
}
