//! Measures the release binary against dpdk-testpmd.

mod callgrind;
mod cases;
mod chart;
mod esp;
mod failover;
mod forwarding;
mod growth;
mod idle;
mod in_process;
mod macs;
mod mappings;
mod memif;
mod reloading;
mod routes;
mod rsvp;
mod signalling;
mod subject;
mod tester;
mod testpmd;
mod vpp;
mod workers;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

/// Measures pwedge, in turns with dpdk-testpmd on the same ports. Needs two idle cores and hugepages
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Options {
    /// Run only the cases whose names contain one of these; a final `$` means the end of the name
    filters: Vec<String>,
    #[arg(long, hide = true)]
    pwedge: PathBuf,
    /// A VPP binary to run in turns with the node; it needs the l2tp, gre and memif plugins
    #[arg(long, value_name = "PATH")]
    vpp: Option<PathBuf>,
    /// Write a chart of the forwarding ratios to this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Turns that each program gets in a case, and rounds of a growth case
    #[arg(long, default_value_t = 21)]
    turns: usize,
    /// Milliseconds in a turn
    #[arg(long, default_value_t = 40)]
    window: u64,
    /// Routes that Linux gives the node in the case "learnt routes"
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..=2_000_000))]
    routes: u32,
    /// Leave out the instruction counts, which take longest
    #[arg(long)]
    no_callgrind: bool,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.filters.is_empty()
            || self.filters.iter().any(|filter| match filter.strip_suffix('$') {
                Some(end) => name.ends_with(end),
                None => name.contains(filter),
            })
    }

    fn window(&self) -> Duration {
        Duration::from_millis(self.window)
    }
}

/// A release build does not unwind, so nothing else would remove a failed case's programs and namespaces.
fn clean_up_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        let parent = format!("\nPPid:\t{}\n", std::process::id());
        let is_child = |id: &i32| {
            std::fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|it| it.contains(&parent))
        };
        let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        for child in processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child) {
            nix::sys::signal::kill(nix::unistd::Pid::from_raw(child), kit::Signal::SIGKILL).ok();
        }
        kit::Namespace::delete_all();
    }));
}

fn main() {
    clean_up_on_panic();
    let options = Options::parse();
    forwarding::run(&options);
    esp::run(&options);
    vpp::run(&options);
    memif::run(&options);
    workers::run(&options);
    idle::run(&options);
    macs::run(&options);
    tester::run(&options);
    routes::run(&options);
    reloading::run(&options);
    growth::run(&options);
    signalling::run(&options);
    failover::run(&options);
    rsvp::run(&options);
    mappings::run(&options);
    in_process::run(&options);
}
