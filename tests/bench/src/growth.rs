//! Ten times as many of each thing should take no more than ten times the time and memory.

use std::net::Ipv6Addr;
use std::process::Command;
use std::time::Instant;

use api::Request;

use crate::forwarding::{median, quartiles};
use crate::signalling::resident_bytes;
use crate::subject::{Subject, WORKER_CORE};
use crate::{Options, callgrind};

/// More than the largest step takes.
const FRESH_BYTES: usize = 512 << 20;
/// More take callgrind too long.
const MOST_COUNTED: u32 = 120_000;

struct Kind {
    name: &'static str,
    /// What `show` lists them under.
    topic: &'static str,
    usual: u32,
    section: fn(u32) -> String,
}

const KINDS: [Kind; 8] = [
    Kind { name: "static pseudowires", topic: "pseudowires", usual: 12_000, section: static_pseudowire },
    Kind {
        name: "signalled pseudowires",
        topic: "pseudowires",
        usual: 12_000,
        section: signalled_pseudowire,
    },
    Kind { name: "tunnels", topic: "tunnels", usual: 1600, section: tunnel },
    Kind { name: "labels", topic: "labels", usual: 50_000, section: label },
    Kind { name: "routes", topic: "routes", usual: 9000, section: route },
    Kind { name: "neighbours", topic: "neighbors", usual: 1600, section: neighbor },
    Kind { name: "LANs", topic: "vpns", usual: 400, section: lan },
    Kind { name: "LSPs", topic: "lsps", usual: 3000, section: lsp },
];

fn circuit(number: u32) -> String {
    format!("cust.{}.{}", 1 + number / 4000, 1 + number % 4000)
}

fn address(subnet: u16, number: u32) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 1, (number >> 16) as u16, number as u16)
}

fn signalled_pseudowire(id: u32) -> String {
    format!("[pseudowire.p{id}]\ncircuit = '{}'\ntunnel = 'far'\nid = {id}\n", circuit(id))
}

fn static_pseudowire(id: u32) -> String {
    let ids = format!("static = {{ local-session = {id}, remote-session = {id} }}");
    format!("[pseudowire.p{id}]\ncircuit = '{}'\ntunnel = 'far'\n{ids}\n", circuit(id))
}

fn tunnel(number: u32) -> String {
    format!("[tunnel.t{number}]\nencap = 'mpls-gre'\nremote = '{}'\n", address(1, number))
}

fn label(number: u32) -> String {
    format!("[[label]]\nin = {}\nout = [16]\nvia = '192.0.2.2'\n", 100 + number)
}

fn route(number: u32) -> String {
    format!("[[route]]\nprefix = '{}/128'\nvia = '2001:db8::2'\n", address(1, number))
}

fn neighbor(number: u32) -> String {
    format!("[[neighbor]]\naddress = '{}'\nmac = '02:00:00:00:00:02'\n", address(0, number))
}

fn lan(number: u32) -> String {
    let members = "members = [{ aii = 'far', tunnel = 'far' }]";
    format!(
        "[vpn.v{number}]\nkind = 'lan'\nagi = 'v{number}'\naii = 'near'\ncircuits = ['{}']\n{members}\n",
        circuit(number)
    )
}

fn lsp(number: u32) -> String {
    format!("[lsp.n{number}]\nto = '203.0.113.2'\n")
}

fn config(kind: &Kind, count: u32) -> String {
    let base = format!(
        "[node]\nrouter-id = '203.0.113.1'\n[dataplane]\ncores = [{WORKER_CORE}]\n\
         [port.cust]\ndevice = 'net_null0,no-rx=1'\n\
         [port.core]\ndevice = 'net_null1,no-rx=1'\nmtu = 1600\naddresses = ['192.0.2.1/24', '2001:db8::1/64']\n\
         [[neighbor]]\naddress = '192.0.2.2'\nmac = '02:00:00:00:00:02'\n\
         [[neighbor]]\naddress = '2001:db8::2'\nmac = '02:00:00:00:00:02'\n\
         [[route]]\nprefix = '::/0'\nvia = '2001:db8::2'\n\
         [link.core]\nport = 'core'\nneighbor = '192.0.2.2'\nneighbor-id = '203.0.113.2'\nprotocols = ['rsvp']\n\
         [tunnel.far]\nencap = 'l2tp-ip'\nremote = '192.0.2.2'\n"
    );
    base + &(1..=count).map(kind.section).collect::<String>()
}

/// Seconds to start, to reload and to list them, and resident megabytes.
fn measure(options: &Options, kind: &Kind, count: u32) -> [f64; 4] {
    let ([before, after], folder) = (files(kind, count), kit::folder());
    let (node, start) = timed(|| Subject::start(Command::new(&options.pwedge), folder.path(), &before));
    let resident = resident_bytes(&node);
    std::fs::write(folder.path().join("pwedge.toml"), after).unwrap();
    let (reply, reload) = timed(|| api::ask(&node.socket, &Request::Reload).unwrap());
    assert!(reply["changes"][kind.topic]["added"] == 1, "one of the {} was not added: {reply}", kind.name);
    let mut command = Command::new(&options.pwedge);
    let (table, show) =
        timed(|| kit::succeed(command.args(["show", kind.topic, "--socket"]).arg(&node.socket)));
    assert!(table.lines().count() > count as usize, "some {} are missing", kind.name);
    [start, reload, show, resident as f64 / 1e6]
}

/// To start with, and to reload, which adds the last.
fn files(kind: &Kind, count: u32) -> [String; 2] {
    [count - 1, count].map(|count| config(kind, count))
}

fn timed<T>(step: impl FnOnce() -> T) -> (T, f64) {
    // A virtual machine gives idle pages back to its host. The small size would reuse recent ones, and only the large
    // wait for the host. This also leaves the caches cold for both.
    std::hint::black_box(vec![1u8; FRESH_BYTES]);
    let began = Instant::now();
    (step(), began.elapsed().as_secs_f64())
}

pub fn run(options: &Options) {
    let wanted: Vec<_> =
        KINDS.iter().filter(|kind| options.wants(&format!("growth: {}", kind.name))).collect();
    if !wanted.is_empty() {
        println!(
            "\n| Against a tenth as many | File | Start-up | Reload | `show` | Resident | Instructions of the reload |"
        );
        println!("| --- | ---: | ---: | ---: | ---: | ---: | ---: |");
    }
    for kind in wanted {
        // The usual size runs before and after the large one, so that the machine's drift is in both.
        let round = |_| [1, 10, 1].map(|times| measure(options, kind, times * kind.usual));
        let rounds: Vec<_> = (0..options.turns).map(round).collect();
        let cell = |at: usize, unit, places| {
            let factor = |[before, large, after]: &[[f64; 4]; 3]| 2.0 * large[at] / (before[at] + after[at]);
            let [low, factor, high] = quartiles(rounds.iter().map(factor));
            let large = median(rounds.iter().map(|round| round[1][at]));
            format!("{large:.places$} {unit}, {factor:.1}× ({low:.1}–{high:.1})")
        };
        let instructions = if options.no_callgrind || 10 * kind.usual > MOST_COUNTED {
            "-".into()
        } else {
            let [usual, large] =
                [1, 10].map(|times| callgrind::reload(&options.pwedge, &files(kind, times * kind.usual)));
            format!("{:.1}×", large / usual)
        };
        let [usual, large] = [1, 10].map(|times| config(kind, times * kind.usual).len() as f64);
        let file = format!("{:.1}×", large / usual);
        let cells = [file, cell(0, "s", 2), cell(1, "s", 2), cell(2, "s", 2), cell(3, "MB", 0), instructions];
        println!("| {} {} | {} |", 10 * kind.usual, kind.name, cells.join(" | "));
    }
}
