//! A reload changes what differs, and nothing else.

use std::net::UdpSocket;

use kit::{Node, Signal};

use crate::lab::Lab;
use crate::support::*;

#[test]
fn the_command_and_sighup_apply_the_difference() {
    let mut node = Node::start(&idle_config());
    assert_eq!(node.command("reload").success(), "nothing changed\n");
    let more =
        idle_config().replace("1002", "1003") + &pseudowire("new", "cust.300", "l2tp", "session", [3, 4]);
    assert_eq!(node.reload(&more).success(), "pseudowires: 1 added, 1 changed\n");
    assert_eq!(node.row("pseudowires", "blue")["remote_label"], 1003);
    node.write_config(&idle_config());
    node.process.signal(Signal::SIGHUP);
    node.process.wait_for_log("reloaded: pseudowires: 1 changed, 1 removed");
    assert_eq!(node.rows("pseudowires").len(), 2);
}

#[test]
fn a_refused_file_changes_nothing() {
    let mut node = Node::start(&idle_config());
    let before = node.show("pseudowires");
    let changed = idle_config().replace("1002", "1003");
    let cases = [
        (changed.replace("mtu =", "mut ="), "`mtu`"),
        (changed.replace("net_null0", "net_null5"), "port.cust.device"),
        (changed.replace("00:01'", "00:09'"), "port.core.mac"),
        (format!("{changed}[dataplane]\nidle = 'poll'"), "dataplane.idle"),
        (format!("{changed}[port.more]\ndevice = 'net_null5'"), "port.more"),
    ];
    for (config, cause) in cases {
        assert_fails(node.reload(&config), 1, &[cause]);
    }
    std::fs::remove_file(node.path("pwedge.toml")).unwrap();
    node.process.signal(Signal::SIGHUP);
    node.process.wait_for_log("pwedge.toml: no such file");
    assert_eq!(node.show("pseudowires"), before);
}

#[test]
fn traffic_on_another_pseudowire_loses_nothing() {
    let Some(lab) = Lab::bridged(1500, 1600) else { return };
    let steady = |side| lab.port_pseudowire(side, "l2tp-ip", false) + "sequencing = true\n";
    let mut nodes = lab.start(steady);
    lab.ping("203.0.113.2", 100);
    let [from, to] = [1, 2]
        .map(|side| lab.hosts[side - 1].enter(|| UdpSocket::bind(format!("203.0.113.{side}:9")).unwrap()));
    to.set_read_timeout(Some(kit::PATIENCE)).unwrap();
    let reload_often = || {
        for round in 1..=12 {
            let others = (1..=50).map(|index| index * round).map(|id| {
                pseudowire(&format!("p{id}"), &format!("cust.{id}"), "far", "session", [1000 + id; 2])
            });
            let others = String::from_iter(others) + &tunnel(&format!("t{round}"), "mpls-gre", "192.0.2.9");
            nodes[0].reload(&(steady(1) + &others)).success();
            nodes[1].write_config(&(steady(2) + &others));
            nodes[1].process.signal(Signal::SIGHUP);
            kit::wait_for("the reloads", round as usize, || {
                nodes[1].process.log().matches("reloaded").count()
            });
        }
    };
    std::thread::scope(|scope| {
        let reloads = scope.spawn(reload_often);
        for window in (0u32..)
            .step_by(32)
            .take_while(|first| *first == 0 || !reloads.is_finished())
            .map(|first| first..first + 32)
        {
            for number in window.clone() {
                from.send_to(&number.to_be_bytes(), "203.0.113.2:9").unwrap();
            }
            for number in window {
                let mut arrived = [0; 4];
                to.recv(&mut arrived).unwrap();
                assert_eq!(u32::from_be_bytes(arrived), number);
            }
        }
    });
    assert_eq!(nodes[1].total("pseudowires", "lost"), 0);
}
