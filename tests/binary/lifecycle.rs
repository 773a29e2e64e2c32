//! How a node starts, fails to start, and ends.

use kit::{Namespace, Node, Outcome, Signal, pwedge, run};

use crate::support::*;

fn fail_to_start(config: &str) -> Outcome {
    let folder = kit::folder();
    std::fs::write(folder.path().join("pe.toml"), config).unwrap();
    let outcome = run(pwedge().args(["run", "pe.toml", "--socket", "api.sock"]).current_dir(&folder));
    assert!(!folder.path().join("api.sock").exists());
    outcome
}

#[test]
fn a_signal_stops_the_node_cleanly() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut node = Node::start(&idle_config());
        assert_eq!(node.process.stop(signal).code(), Some(0));
        assert!(!node.socket().exists());
        let log = node.process.log();
        assert!(log.contains("node pe1 has stopped") && !log.contains("5f1c9a0e"), "{log}");
    }
}

#[test]
fn a_socket_serves_one_node_and_is_free_once_it_is_killed() {
    let mut node = Node::start(&idle_config());
    assert_fails(
        node.command(&format!("run {}", node.path("pwedge.toml").display())),
        1,
        &["another node is running"],
    );
    node.wait_up("pseudowires");
    node.process.stop(Signal::SIGKILL);
    assert_fails(node.command("show ports"), 1, &["no node is running"]);
    node.restart();
    node.wait_up("pseudowires");
}

#[test]
fn a_device_that_does_not_open_is_named_with_the_cause() {
    let nobody_listens = format!("net_memif0,role=client,socket=pwedge-test-{}-absent", std::process::id());
    let cases = [
        ("ffff:ff:1f.7", "no such PCI device"),
        ("net_pcap0,rx_pcap=absent.pcap", "absent.pcap"),
        ("net_pcap0,rx_pcap=pe.toml", "not a pcap"),
        ("net_nonesuch0", "unknown driver"),
        (&nobody_listens, "no memif server"),
    ];
    for (device, cause) in cases {
        assert_fails(
            fail_to_start(&idle_config().replace("net_null0,no-rx=1", device)),
            1,
            &["port cust", cause],
        );
    }
    assert_fails(
        fail_to_start(&format!("[dataplane]\ncores = [1023]\n{}", idle_config())),
        1,
        &["dataplane.cores", "1023"],
    );
}

#[test]
fn a_missing_interface_is_named() {
    if kit::skip::without_root() {
        return;
    }
    let outcome = Namespace::quiet("empty").enter(|| fail_to_start("[port.cust]\ninterface = 'absent0'"));
    assert_fails(outcome, 1, &["port cust", "absent0"]);
}
