//! Turns configuration and protocol events into table writes.
//!
//! A [`Node`] does no I/O and reads no clock: `now` is the time since start. After any call, run
//! [`Node::settle`], send what [`Node::next_packet`] gives, and come back by the deadline.
#![forbid(unsafe_code)]

mod admission;
mod backups;
mod bonds;
mod changes;
mod circuits;
mod clear;
mod comparison;
mod detection;
mod distribution;
mod engineering;
mod events;
mod fallbacks;
mod forecast;
mod hardware;
mod heartbeats;
mod ipsec;
mod labels;
mod learnt;
mod links;
mod ports;
mod probes;
mod pseudowires;
mod punts;
mod ranges;
mod readings;
mod reload;
mod routing;
mod rsvp_te;
mod show;
mod signalling;
mod taps;
mod totals;
mod tunnels;
mod twins;
mod vpns;
mod walk;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use changes::Changes;
pub use comparison::Reload;
use config::Config;
pub use events::{Event, Inbox};
pub use forecast::Forecast;
use forward::{Description, Resume};
pub use hardware::{Device, DeviceCounts, Hardware, Lacp, Offloads};
pub use heartbeats::Heartbeats;
use host::Host;
pub use host::{Answer, Echo, Outcome};
pub use learnt::{Gateway, LearntRoute, MAX_LEARNT_ROUTES, Onward, RouteChange};
pub use probes::Course;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
pub use readings::Reading;
pub use reload::holds_circuits;
pub use show::{Line, Topic};
use tables::Writer;
pub use twins::{Twin, TwinPlan};

use crate::admission::Admission;
use crate::backups::Backups;
use crate::circuits::Circuits;
use crate::detection::Detection;
use crate::distribution::Distribution;
use crate::engineering::Engineering;
use crate::events::Events;
use crate::fallbacks::Fallbacks;
use crate::ipsec::Ipsec;
use crate::labels::Labels;
use crate::ports::Ports;
use crate::probes::Probes;
use crate::pseudowires::Pseudowires;
use crate::routing::Routing;
use crate::rsvp_te::RsvpTe;
use crate::signalling::Signalling;
use crate::totals::Totals;
use crate::tunnels::Tunnels;
use crate::twins::Twins;
use crate::vpns::Vpns;

/// Packets that wait for room in the workers' ring.
const MAX_OUTBOX: usize = 16_384;
/// How soon to look again at replaced entries that a worker could still see.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(10);

// No file overfills the session table: at worst half of its pseudowires take all signalled sessions, and the rest are static.
const _: () = assert!(config::limits::PSEUDOWIRES + l2tp::MAX_SESSIONS / 2 <= tables::MAX_SESSIONS);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}, which needs a restart; nothing was changed")]
    NeedsRestart(String),
    #[error(
        "the old and the new QinQ circuits are {0} together, where a reload's limit is {limit}; nothing was \
         changed. Remove the old ones first, or move them in several steps",
        limit = tables::MAX_QINQ_CIRCUITS
    )]
    TooManyMoves(usize),
    #[error(transparent)]
    Full(#[from] tables::Full),
    #[error("there is no {0} {1:?}")]
    NoSuch(&'static str, String),
    #[error("{0}")]
    Usage(String),
}

pub struct Node {
    writer: Writer,
    hardware: Box<dyn Hardware>,
    workers: Vec<Description>,
    /// The sections that no part below keeps for itself.
    identity: config::Node,
    dataplane: config::Dataplane,
    neighbors: Vec<config::Neighbor>,
    routes: Vec<config::Route>,
    /// The last reload left something undone, so the next passes nothing by.
    has_leftovers: bool,

    host: Host,
    ports: Ports,
    routing: Routing,
    twins: Twins,
    tunnels: Tunnels,
    ipsec: Ipsec,
    labels: Labels,
    circuits: Circuits,
    pseudowires: Pseudowires,
    signalling: Signalling,
    vpns: Vpns,
    engineering: Engineering,
    rsvp: RsvpTe,
    ldp: Distribution,
    probes: Probes,
    bfd: Detection,
    fallbacks: Fallbacks,
    backups: Backups,
    admission: Admission,

    events: Events,
    outbox: VecDeque<(Resume, Vec<u8>)>,
    /// Those that go ahead of it.
    prompt_outbox: VecDeque<(Resume, Vec<u8>)>,
    /// What the control thread did not act on, by reason.
    refusals: BTreeMap<&'static str, u64>,
    /// The workers' totals when they were last cleared.
    cleared: Totals,
}

impl Node {
    /// Fills the tables. `hardware` has a device for each of the configuration's devices and interfaces, in the
    /// order of their names. `seed` decides every cookie and nonce. `started` is the Unix time now.
    pub fn start(
        config: Config,
        writer: Writer,
        hardware: Box<dyn Hardware>,
        workers: Vec<Description>,
        seed: [u8; 32],
        started: Duration,
    ) -> Result<Node, Error> {
        let mut random = StdRng::from_seed(seed);
        let mut node = Node {
            signalling: Signalling::new(&config, random.random()),
            ports: Ports::new(&config, hardware.as_ref()),
            writer,
            hardware,
            workers,
            identity: config.node.clone(),
            dataplane: config.dataplane.clone(),
            neighbors: Vec::new(),
            routes: Vec::new(),
            has_leftovers: false,
            host: Host::new(random.random()),
            engineering: Engineering::new(random.random()),
            rsvp: RsvpTe::new(random.random(), started),
            ldp: Distribution::new(&config.ldp, random.random())?,
            routing: Routing::default(),
            twins: Twins::default(),
            tunnels: Tunnels::default(),
            labels: Labels::default(),
            circuits: Circuits::default(),
            pseudowires: Pseudowires::default(),
            vpns: Vpns::new(random.random()),
            probes: Probes::default(),
            bfd: Detection::new(&mut random),
            admission: Admission::default(),
            fallbacks: Fallbacks::default(),
            backups: Backups::default(),
            ipsec: Ipsec::new(random.random()),
            events: Events::default(),
            outbox: VecDeque::new(),
            prompt_outbox: VecDeque::new(),
            refusals: BTreeMap::new(),
            cleared: Totals::default(),
        };
        node.apply(config, Duration::ZERO)?;
        Ok(node)
    }

    /// Runs the timers that are due and acts on all that has happened. Returns when it is next due.
    pub fn settle(&mut self, now: Duration) -> Option<Duration> {
        self.events.now = now;
        if self.host.deadline().is_some_and(|deadline| deadline <= now) {
            self.host.on_timer(now);
        }
        self.age_path_mtus(now);
        self.run_ipsec(now);
        let mut arrived = self.drain_host(now);
        self.run_bfd(now);
        self.follow_links(now);
        loop {
            self.run_signalling(arrived, now);
            arrived = self.drain_host(now);
            if arrived.is_empty() {
                break;
            }
        }
        self.follow_links(now);
        let lans_due = self.run_lans(now);
        log_failure(self.settle_links(now));
        self.resize_lsps(now);
        self.review_lsps(now);
        self.run_rsvp(now);
        self.run_ldp(now);
        self.review_states();
        let reclaim_at = self.writer.reclaim().then_some(now + RECLAIM_INTERVAL);
        let protocols = [
            self.host.deadline(),
            self.follow_callers(now),
            self.bfd_deadline(),
            self.signalling_deadline(),
            self.ipsec.deadline(),
            self.events.deadline(),
            self.rsvp.deadline(),
            self.ldp_deadline(),
            self.routing.learnt.review_at,
            self.engineering.lsps.next_sample,
            self.engineering.links.deadline(),
        ];
        protocols
            .into_iter()
            .chain([self.tunnels.deadline(), self.links_deadline(), lans_due, reclaim_at])
            .flatten()
            .min()
    }

    /// Says what the Unix time is. Only the lifetimes of keys follow it, so it may jump.
    pub fn set_date(&mut self, date: Duration, now: Duration) {
        self.rsvp.speaker.set_date(date, now);
    }

    pub fn name(&self) -> &str {
        &self.identity.name
    }

    /// Says goodbye to every peer. Keep the node running until [`Node::is_shut_down`], or for as long as can be spared.
    pub fn shut_down(&mut self, now: Duration) {
        self.bfd.speaker.shut_down(now);
        self.signalling.shut_down(now);
        self.shut_down_rsvp(now);
        self.with_ldp(now, ldp::Ldp::shutdown);
    }

    /// Whether every goodbye has left, and been acknowledged where its protocol does that.
    pub fn is_shut_down(&self) -> bool {
        self.prompt_outbox.is_empty()
            && self.signalling.is_shut_down()
            && self.rsvp.has_left()
            && self.ldp.transport.has_left()
    }

    /// The oldest packet that waits for a worker. Call [`Node::packet_taken`] once a worker has it.
    pub fn next_packet(&self) -> Option<(Resume, &[u8])> {
        self.prompt_outbox.front().or(self.outbox.front()).map(|(resume, bytes)| (*resume, &bytes[..]))
    }

    pub fn packet_taken(&mut self) {
        self.prompt_outbox.pop_front().or_else(|| self.outbox.pop_front());
    }

    fn send(&mut self, resume: Resume, bytes: Vec<u8>) {
        let outbox = if resume.is_prompt() { &mut self.prompt_outbox } else { &mut self.outbox };
        if outbox.len() < MAX_OUTBOX {
            outbox.push_back((resume, bytes));
        } else {
            self.count_refusal("outbox_full");
        }
    }

    fn count_refusal(&mut self, reason: &'static str) {
        *self.refusals.entry(reason).or_default() += 1;
    }
}

/// For a table write that an event caused, where there is nobody to refuse.
fn log_failure(outcome: Result<(), tables::Full>) {
    if let Err(full) = outcome {
        tracing::error!("{full}");
    }
}
