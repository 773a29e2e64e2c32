//! Many LSPs come up through a transit node, which then keeps them refreshed.

use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use api::Request;

use crate::Options;
use crate::subject::Subject;

const LSPS: u64 = 10_000;
const BANDWIDTH: u64 = 100_000;
/// Longer than the longest interval between refreshes, so that every LSP has one.
const WATCH: Duration = Duration::from_secs(60);
const LONGEST: Duration = Duration::from_secs(120);

pub fn run(options: &Options) {
    if !options.wants("rsvp") {
        return;
    }
    println!("\n| RSVP-TE | All up | Transit's control thread, refreshing |\n| --- | ---: | ---: |");
    for (name, is_reduced) in [("summary refresh", true), ("whole messages", false)] {
        let (all_up, share) = measure(options, is_reduced);
        println!("| {LSPS} LSPs, {name} | {:.2} s | {:.2}% of a core |", all_up.as_secs_f64(), 100.0 * share);
    }
}

/// Nodes 1, 2 and 3 are in a row, and link N joins N and N + 1. The transit node has the memif sockets.
fn config(node: u8, is_reduced: bool) -> String {
    let mut config = format!("[node]\nrouter-id = '192.0.2.{node}'\n[dataplane]\ncores = [{}]\n", node % 2);
    for far in [node - 1, node + 1].into_iter().filter(|far| (1..=3).contains(far)) {
        let (link, role) = (node.min(far), if node == 2 { "server" } else { "client" });
        let address = |node| format!("198.51.100.{}", 16 * link + node);
        writeln!(
            config,
            "[port.p{link}]\ndevice = 'net_memif{link},role={role},socket=rsvp{}-{link}'\naddresses = ['{}/28']\n\
             [link.l{link}]\nport = 'p{link}'\nneighbor = '{}'\nneighbor-id = '192.0.2.{far}'\n\
             protocols = ['rsvp']\nrefresh-reduction = {is_reduced}",
            std::process::id(),
            address(node),
            address(far),
        )
        .unwrap();
    }
    config + "[[topology]]\na = '192.0.2.2'\nb = '192.0.2.3'\n"
}

fn measure(options: &Options, is_reduced: bool) -> (Duration, f64) {
    let folders = [2, 1, 3].map(|node| (node, kit::folder()));
    let nodes = folders.each_ref().map(|(node, folder)| {
        Subject::start(Command::new(&options.pwedge), folder.path(), &config(*node, is_reduced))
    });
    let [transit, ingress, _] = &nodes;
    kit::wait_until("the neighbours", || count(transit, "peers", "hellos", true) == 2);

    let lsp = |number| format!("[lsp.n{number}]\nto = '192.0.2.3'\nbandwidth = {BANDWIDTH}\n");
    let file = config(1, is_reduced) + &(0..LSPS).map(lsp).collect::<String>();
    std::fs::write(folders[1].1.path().join("pwedge.toml"), file).unwrap();
    let began = Instant::now();
    api::ask(&ingress.socket, &Request::Reload).unwrap();
    // The long listing is asked for only once it may be complete. Its own time counts.
    while ingress.show("links")[0]["reserved_bps"] != LSPS * BANDWIDTH
        || count(ingress, "lsps", "state", "up") < LSPS
    {
        assert!(began.elapsed() < LONGEST, "the LSPs did not come up: {}", transit.show("control"));
        std::thread::sleep(Duration::from_millis(20));
    }
    let all_up = began.elapsed();

    let labels = || {
        transit
            .show("lsps")
            .as_array()
            .unwrap()
            .iter()
            .map(|lsp| lsp["in_label"].as_u64())
            .collect::<Vec<_>>()
    };
    let (labels_before, before) = (labels(), control_time(transit));
    std::thread::sleep(WATCH);
    let share = (control_time(transit) - before).div_duration_f64(WATCH);
    assert!(labels_before.len() as u64 == LSPS && labels() == labels_before, "LSPs were lost meanwhile");
    (all_up, share)
}

fn count(node: &Subject, topic: &str, field: &str, wanted: impl Into<kit::Value>) -> u64 {
    let wanted = wanted.into();
    node.show(topic).as_array().unwrap().iter().filter(|row| row[field] == wanted).count() as u64
}

/// The processor time of the main thread, which is the control thread.
fn control_time(node: &Subject) -> Duration {
    let times = std::fs::read_to_string(format!("/proc/{0}/task/{0}/schedstat", node.process.id())).unwrap();
    Duration::from_nanos(times.split(' ').next().unwrap().parse().unwrap())
}
