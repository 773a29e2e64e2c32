//! A run from start to end.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread::sleep;
use std::time::{Duration, Instant};

use kit::{Node, Signal};
use ports::{Opened, Settings, Source, Spec};
use rand::SeedableRng;
use rand::rngs::StdRng;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::Options;
use crate::audit::{self, Faults, Ledger};
use crate::churn::Churn;
use crate::customers::Customers;
use crate::network::{CORE_MTU, CUSTOMER_MTU, EDGES, NODES, Network, PORTS};
use crate::services::{self, Promise};
use crate::wires::{End, Wires};

/// Longer than any protocol's back-off.
const RECOVERY: Duration = Duration::from_secs(90);
/// Longer than a fragment is held.
const QUIET: Duration = Duration::from_secs(10);
/// Frames of each stream that prove it: enough for every size, and to outlast a damaged sequence number.
const PROOF: u64 = 12;
const SAMPLES: u32 = 40;
const PROGRESS: Duration = Duration::from_secs(60);
/// What a sabotaged run adds to a node half-way through.
const SABOTAGE_ROUTES: u32 = 4000;

/// Returns what `find` last found: nothing, unless the time ran out.
fn settle(patience: Duration, mut find: impl FnMut() -> Faults) -> Faults {
    let began = Instant::now();
    loop {
        let faults = find();
        if faults.is_empty() || began.elapsed() > patience {
            return faults;
        }
        sleep(Duration::from_millis(100));
    }
}

/// The wires turn on a thread of their own for as long as they exist.
fn start_wires(network: &Network, options: &Options, seed: u64) -> Arc<Mutex<Wires>> {
    let spec = |port: usize| Spec {
        name: port.to_string(),
        source: Source::Device(network.device(port, "server")),
        mac: None,
        mtu: if port < EDGES.len() { CUSTOMER_MTU } else { CORE_MTU },
        promiscuous: true,
    };
    let settings = Settings { eal: vec!["--no-huge".into()], ..Settings::default() };
    let Opened { runtime, ports } =
        ports::open(&settings, &(0..PORTS.len()).map(spec).collect::<Vec<_>>()).unwrap();
    let ends = ports.into_iter().map(|mut port| End::new(port.rx.remove(0), port.tx.remove(0))).collect();
    let customers = Customers::new(&services::all(), 0);
    let wires = Wires::new(ends, runtime.pool_for(0), customers, options.rate.into(), seed);
    let (interval, wires) = (wires.interval(), Arc::new(Mutex::new(wires)));
    let shared: Weak<Mutex<Wires>> = Arc::downgrade(&wires);
    std::thread::spawn(move || {
        while shared.upgrade().map(|wires| wires.lock().unwrap().turn()).is_some() {
            sleep(interval);
        }
    });
    wires
}

struct Run<'a> {
    options: &'a Options,
    nodes: &'a [Node],
    wires: &'a Mutex<Wires>,
    churn: Churn<'a>,
    is_interrupted: &'a AtomicBool,
    /// Whether the present streams have the upper half of the numbers.
    has_upper_numbers: bool,
}

pub fn run(options: &Options) -> Faults {
    let is_interrupted = Arc::<AtomicBool>::default();
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_interrupted.clone()).unwrap();
    }
    let (seed, network) =
        (options.seed.unwrap_or_else(rand::random), Network::new(rand::random(), ports::allowed_cpus()));
    let Options { duration, rate, changes, .. } = options;
    println!("{duration:?} at {rate} frames and {changes} changes a second, with seed {seed}");
    let program = std::fs::canonicalize(&options.pwedge)
        .unwrap_or_else(|error| panic!("{:?}: {error}", options.pwedge));
    let wires = start_wires(&network, options, seed);
    let mut nodes: Vec<Node> =
        (0..NODES.len()).map(|node| Node::start_program(&program, &network.config(node), &[])).collect();

    let churn =
        Churn { network, nodes: &nodes, random: StdRng::seed_from_u64(!seed), done: Default::default() };
    let mut run = Run {
        options,
        nodes: &nodes,
        wires: &wires,
        churn,
        is_interrupted: &is_interrupted,
        has_upper_numbers: false,
    };
    let mut faults = run.all();
    if !faults.is_empty() && !options.sabotage {
        for (node, name) in nodes.iter().zip(NODES) {
            let log = node.process.log();
            let lines: Vec<_> = log.lines().collect();
            let last = |lines: &[&str]| lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("\nthe end of {name}'s log:\n{}", last(&lines));
            // The cause of a loss may lie long before the end, among thousands of lines about the churn.
            let is_churn = |line: &str| ["slot", "restless", "reload"].iter().any(|word| line.contains(word));
            let failures = lines.iter().copied().filter(|line| line.contains(": down") && !is_churn(line));
            eprintln!("\nwhat else last went down in {name}:\n{}", last(&Vec::from_iter(failures)));
        }
    }
    for (node, name) in nodes.iter_mut().zip(NODES) {
        let status = node.process.stop(Signal::SIGTERM);
        faults.extend((!status.success()).then(|| format!("{name} ended with {status}")));
    }
    faults
}

impl Run<'_> {
    fn wires(&self) -> MutexGuard<'_, Wires> {
        self.wires.lock().unwrap()
    }

    fn all(&mut self) -> Faults {
        let mut faults = self.prove_services();
        if !faults.is_empty() {
            return faults.into_iter().map(|fault| format!("before the run: {fault}")).collect();
        }
        // A control packet may be passing at any one moment.
        let least = |node| (0..10).map(|_| audit::buffers_in_use(node)).min().unwrap_or_default();
        let buffers: Vec<u64> = self.nodes.iter().map(least).collect();

        let Some(memory) = self.soak() else { return vec!["interrupted".into()] };
        let done: Vec<_> = self.churn.done.iter().map(|(what, count)| format!("{count} {what}")).collect();
        println!("\n{}", done.join(", "));
        self.await_frames(Some(Promise::Steady));
        faults.extend(audit::services(&self.wires().customers));

        self.churn.restore_all();
        faults.extend(self.prove_services().into_iter().map(|fault| format!("afterwards: {fault}")));
        let total = self.wires().customers.total(None);
        println!("\nafterwards, {} of {} frames arrived, over all services", total.received, total.sent);
        if self.options.sabotage {
            self.wires().strand_fragments();
            // Long enough to arrive, and well short of the reassembly's timeout.
            sleep(Duration::from_millis(500));
        }
        for (index, samples) in memory.iter().enumerate() {
            faults.extend(self.audit_node(index, buffers[index]));
            faults.extend(audit::memory(NODES[index], samples, self.options.duration));
        }
        faults
    }

    /// Returns each node's samples of memory, unless it is interrupted.
    fn soak(&mut self) -> Option<Vec<Vec<[u64; 2]>>> {
        self.start_streams(None);
        let mut wires = self.wires();
        (wires.is_damaging, wires.is_sabotaged) = (true, self.options.sabotage);
        drop(wires);
        let (began, pause) = (Instant::now(), Duration::from_secs(1) / self.options.changes);
        let (mut memory, mut next_change, mut next_line) = (vec![Vec::new(); NODES.len()], began, PROGRESS);
        for sample in 1..=SAMPLES {
            while began.elapsed() < self.options.duration * sample / SAMPLES {
                if self.is_interrupted.load(Relaxed) {
                    return None;
                }
                if Instant::now() >= next_change {
                    next_change = Instant::now() + pause;
                    self.churn.step();
                }
                if began.elapsed() >= next_line {
                    self.print_progress(next_line);
                    next_line += PROGRESS;
                }
                sleep(next_change.saturating_duration_since(Instant::now()).min(Duration::from_millis(50)));
            }
            if self.options.sabotage && sample == SAMPLES / 2 + 1 {
                self.churn.network.spare_routes.end += SABOTAGE_ROUTES;
                self.churn.reload(1);
            }
            memory.iter_mut().zip(self.nodes).for_each(|(samples, node)| samples.push(audit::resident(node)));
        }
        let mut wires = self.wires();
        (wires.is_damaging, wires.quota) = (false, 0);
        Some(memory)
    }

    fn print_progress(&self, elapsed: Duration) {
        let total = self.wires().customers.total(None);
        let memory: Vec<u64> = self.nodes.iter().map(|node| audit::resident(node)[0]).collect();
        println!(
            "{:>5} min: {} frames sent, {} arrived; {memory:?} KiB",
            elapsed.as_secs() / 60,
            total.sent,
            total.received
        );
    }

    /// Has new streams send so many frames each, or without end.
    fn start_streams(&mut self, frames: Option<u64>) {
        self.has_upper_numbers ^= true;
        let customers = Customers::new(&services::all(), 128 * u8::from(self.has_upper_numbers));
        let mut wires = self.wires();
        wires.quota = frames.map_or(u64::MAX, |frames| frames * customers.flows.len() as u64);
        wires.replace_customers(customers);
    }

    /// Until all have been sent, and have arrived or stopped coming.
    fn await_frames(&self, promise: Option<Promise>) {
        let (mut received, mut since) = (0, Instant::now());
        loop {
            let wires = self.wires();
            let (counts, quota) = (wires.customers.total(promise), wires.quota);
            drop(wires);
            if counts.received > received || quota > 0 {
                (received, since) = (counts.received, Instant::now());
            }
            if quota == 0 && counts.lost() == 0 || since.elapsed() > Duration::from_secs(3) {
                return;
            }
            sleep(Duration::from_millis(20));
        }
    }

    /// With no damage and no change, every service must come up and carry every frame.
    fn prove_services(&mut self) -> Faults {
        settle(RECOVERY, || {
            if self.is_interrupted.load(Relaxed) {
                return Faults::new();
            }
            let down = audit::down(self.nodes);
            if !down.is_empty() {
                return down;
            }
            self.start_streams(Some(PROOF));
            self.await_frames(None);
            audit::imperfections(&self.wires().customers)
        })
    }

    /// The counters are read one after another, so they agree only at a quiet moment.
    fn audit_node(&self, index: usize, buffers_before: u64) -> Faults {
        let mut last = None;
        let faults = settle(if self.options.sabotage { Duration::ZERO } else { QUIET }, || {
            let tallies: Vec<_> = self.wires().ends.iter().map(|end| end.tally).collect();
            last.insert(Ledger::read(index, &self.nodes[index], &tallies, buffers_before)).faults()
        });
        last.iter().for_each(Ledger::print);
        faults
    }
}
