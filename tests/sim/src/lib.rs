//! Whole nodes in one thread, on virtual time, over faulty links. The same seed gives the same run.
//!
//! A port is named `NODE.PORT`, and a link by either of its ports. A node handles a frame in no time, and the
//! clock jumps from one event to the next. After each, every packet must be accounted for.
//! A name that does not exist, like any other slip in a test, is a panic.
#![forbid(unsafe_code)]

mod devices;
mod link;
mod machine;

use std::collections::BTreeMap;
use std::time::Duration;

use config::Config;
pub use link::{Faults, Seen};
use node::{Changes, Forecast, Node, Reload, Topic};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use tables::PortId;

use crate::devices::Devices;
use crate::link::Link;
use crate::machine::Machine;

/// A site's index, and one of its ports.
type End = (usize, PortId);

/// What stays while a node is stopped.
struct Site {
    name: String,
    config: Config,
    devices: Devices,
    machine: Option<Machine>,
    paused: Option<Machine>,
}

pub struct Sim {
    now: Duration,
    random: StdRng,
    sites: Vec<Site>,
    links: Vec<Link>,
    /// Each linked port's link, and the port at its other end.
    cables: BTreeMap<End, (usize, End)>,
    /// By time of arrival, then in the order sent.
    in_flight: BTreeMap<(Duration, u64), (End, Vec<u8>)>,
    flights: u64,
    events: u64,
    /// What has left by the ports without a link.
    outputs: BTreeMap<End, Vec<Vec<u8>>>,
}

fn parse(name: &str, toml: &str) -> Result<Config, String> {
    config::parse(name, toml.as_bytes()).map(|loaded| loaded.config).map_err(|error| error.to_string())
}

/// Nodes.
impl Sim {
    pub fn new(seed: u64) -> Sim {
        Sim {
            now: Duration::ZERO,
            random: StdRng::seed_from_u64(seed),
            sites: Vec::new(),
            links: Vec::new(),
            cables: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            flights: 0,
            events: 0,
            outputs: BTreeMap::new(),
        }
    }

    /// Starts a node with a worker for each of its `cores`. It is silent until time runs, so that its ports
    /// can be linked first. Any `device` or `interface` will do.
    pub fn add(&mut self, name: &str, toml: &str) {
        self.add_parsed(name, parse(name, toml).unwrap_or_else(|error| panic!("{error}")));
    }

    pub fn add_parsed(&mut self, name: &str, config: Config) {
        let devices = Devices::new(self.sites.len(), &config);
        self.sites.push(Site { name: name.into(), config, devices, machine: None, paused: None });
        self.restart(name);
    }

    /// As if it had crashed: it says no goodbye, and its links keep their carrier.
    pub fn stop(&mut self, node: &str) {
        let site = self.site(node);
        self.sites[site].machine = None;
    }

    /// A paused node keeps its state while its clock runs on. What arrives meanwhile is lost.
    pub fn set_paused(&mut self, node: &str, is_paused: bool) {
        let index = self.site(node);
        let Site { machine, paused, .. } = &mut self.sites[index];
        if is_paused == machine.is_some() {
            std::mem::swap(machine, paused);
        }
        self.drive(index, Machine::wake);
    }

    /// Starts the node afresh, from the file that it last accepted.
    pub fn restart(&mut self, node: &str) {
        let site = self.site(node);
        let site = &mut self.sites[site];
        site.machine = Some(Machine::start(site.config.clone(), &site.devices, self.now, &mut self.random));
    }

    pub fn reload(&mut self, node: &str, toml: &str) -> Result<Changes, String> {
        let config = parse(node, toml)?;
        let changes = self.control(node, |node, now| node.apply(config.clone(), now));
        let (changes, site) = (changes.map_err(|error| error.to_string())?, self.site(node));
        self.sites[site].config = config;
        Ok(changes)
    }

    /// `pwedge reload --dry-run`, of a file that the node would take.
    pub fn dry_run(&mut self, node: &str, toml: &str) -> Forecast {
        let mut config = parse(node, toml).unwrap_or_else(|error| panic!("{error}"));
        self.control(node, |node, _| {
            node.admit(&mut config).unwrap_or_else(|error| panic!("{error}"));
            let mut reload = Reload::new(config);
            while !node.compare(&mut reload) {}
            node.forecast(&reload).unwrap_or_else(|error| panic!("{error}"))
        })
    }

    /// Calls the node, with its own clock's time, as its control thread would.
    pub fn control<T>(&mut self, node: &str, call: impl FnOnce(&mut Node, Duration) -> T) -> T {
        let site = self.site(node);
        let machine = self.sites[site].machine.as_mut().expect("the node is running");
        let uptime = machine.uptime(self.now);
        let result = call(&mut machine.node, uptime);
        self.drive(site, Machine::wake);
        result
    }

    /// `pwedge show WHAT --json`. With a name after the topic, as in `"tunnels pe2"`, it is that one object.
    pub fn show(&self, node: &str, what: &str) -> Value {
        let (topic, name) = what.split_once(' ').map_or((what, None), |(topic, name)| (topic, Some(name)));
        let node = &self.sites[self.site(node)].machine.as_ref().expect("the node is running").node;
        let report = Topic::parse(topic).and_then(|topic| node.show(topic, name));
        match report.unwrap_or_else(|error| panic!("{error}")).into_value().expect("a report is JSON") {
            Value::Array(mut rows) if name.is_some() => rows.remove(0),
            all => all,
        }
    }

    /// The drops since they were last taken, as `"bad_cookie=1 too_big=2"`, in the order of their names.
    pub fn take_drops(&mut self, node: &str) -> String {
        let drops = self.show(node, "drops");
        let counted = drops.as_object().into_iter().flatten().filter(|(_, count)| **count != 0);
        let mut counted: Vec<_> = counted.map(|(reason, count)| format!("{reason}={count}")).collect();
        counted.sort();
        self.control(node, |node, now| node.clear("drops", None, now)).expect("drops can be cleared");
        counted.join(" ")
    }

    /// How many fragments the node's workers hold.
    pub fn held(&self, node: &str) -> usize {
        self.sites[self.site(node)].machine.as_ref().map_or(0, Machine::held)
    }

    fn site(&self, node: &str) -> usize {
        self.sites.iter().position(|site| site.name == node).unwrap_or_else(|| panic!("no node {node}"))
    }

    fn end(&self, port: &str) -> End {
        let (node, name) = port.split_once('.').expect("a port is NODE.PORT");
        let site = self.site(node);
        (site, self.sites[site].devices.id(name).unwrap_or_else(|| panic!("no port {port}")))
    }
}

/// Links and ports.
impl Sim {
    /// Joins two ports by a link with the default [`Faults`].
    pub fn link(&mut self, one: &str, other: &str) {
        let (ends, link) = ([self.end(one), self.end(other)], self.links.len());
        self.links.push(Link::default());
        for (near, far) in [(ends[0], ends[1]), (ends[1], ends[0])] {
            assert!(self.cables.insert(near, (link, far)).is_none(), "{one} or {other} has a link already");
        }
    }

    fn link_at(&mut self, port: &str) -> &mut Link {
        let (link, _) = self.cables.get(&self.end(port)).unwrap_or_else(|| panic!("{port} has no link"));
        &mut self.links[*link]
    }

    /// For both directions.
    pub fn set_faults(&mut self, port: &str, faults: Faults) {
        let now = self.now;
        self.link_at(port).set_faults(faults, now);
    }

    /// A partitioned link loses everything, but keeps its carrier.
    pub fn partition(&mut self, port: &str, is_cut: bool) {
        self.link_at(port).is_cut = is_cut;
    }

    /// Of the port, and of the other end if it has a link.
    pub fn set_carrier(&mut self, port: &str, is_up: bool) {
        let near = self.end(port);
        let ends: Vec<End> = [near].into_iter().chain(self.cables.get(&near).map(|(_, far)| *far)).collect();
        ends.iter().for_each(|(site, port)| self.sites[*site].devices.set_carrier(*port, is_up));
        ends.iter().for_each(|(site, _)| self.drive(*site, Machine::wake));
    }

    /// Shows `filter` each frame that enters the link. It may change the frame, and loses it by saying false.
    pub fn filter(&mut self, port: &str, filter: impl FnMut(&mut Seen) -> bool + 'static) {
        self.link_at(port).filter = Some(Box::new(filter));
    }

    /// The frames that entered the link, before its filter and faults, since the last call.
    /// The first call starts the recording.
    pub fn tap(&mut self, port: &str) -> Vec<Seen> {
        self.link_at(port).tap.replace(Vec::new()).unwrap_or_default()
    }

    /// The frame arrives at the port now, on a worker that the seed picks.
    pub fn inject(&mut self, port: &str, frame: &[u8]) {
        let worker = self.random.random();
        self.inject_on(port, worker, frame);
    }

    /// `worker` is taken modulo the number of workers.
    pub fn inject_on(&mut self, port: &str, worker: u8, frame: &[u8]) {
        self.inject_burst(port, worker, &[frame]);
    }

    /// Frames that one worker receives together.
    pub fn inject_burst(&mut self, port: &str, worker: u8, frames: &[&[u8]]) {
        self.arrive(self.end(port), worker, frames);
    }

    /// The frames that have left by a port without a link, since the last call.
    pub fn take(&mut self, port: &str) -> Vec<Vec<u8>> {
        self.outputs.remove(&self.end(port)).unwrap_or_default()
    }

    fn arrive(&mut self, (site, port): End, worker: u8, frames: &[&[u8]]) {
        if self.sites[site].devices.has_carrier(port) {
            self.drive(site, |machine, now| machine.receive(port, worker, frames, now));
        }
    }

    /// Lets a running node act, and carries away what it sends.
    fn drive(&mut self, site: usize, act: impl FnOnce(&mut Machine, Duration)) {
        let Site { name, devices, machine: Some(machine), .. } = &mut self.sites[site] else { return };
        act(machine, self.now);
        machine.check_accounts(name);
        for (port, frame) in machine.sent.drain(..).filter(|(port, _)| devices.has_carrier(*port)) {
            let Some(&(link, far)) = self.cables.get(&(site, port)) else {
                self.outputs.entry((site, port)).or_default().push(frame);
                continue;
            };
            let seen = Seen { at: self.now, sender: name.clone(), frame };
            for (at, frame) in self.links[link].carry(seen, &mut self.random) {
                self.flights += 1;
                self.in_flight.insert((at, self.flights), (far, frame));
            }
        }
    }
}

/// Time.
impl Sim {
    pub fn now(&self) -> Duration {
        self.now
    }

    /// How many timers and arrivals have been run. While it stays the same, nothing has happened.
    pub fn activity(&self) -> u64 {
        self.events
    }

    pub fn run(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Runs for at most `limit`, asking `is_done` before each event. Returns its last answer.
    pub fn run_until(&mut self, limit: Duration, mut is_done: impl FnMut(&Sim) -> bool) -> bool {
        let end = self.now + limit;
        while !is_done(self) {
            if !self.step(end) {
                self.now = end;
                return false;
            }
        }
        true
    }

    /// Runs the next event, unless it comes after `end`.
    fn step(&mut self, end: Duration) -> bool {
        let timer = |(index, site): (usize, &Site)| Some((site.machine.as_ref()?.due?, Some(index)));
        let arrival = self.in_flight.first_key_value().map(|((at, _), _)| (*at, None));
        let next = self.sites.iter().enumerate().filter_map(timer).chain(arrival).min();
        let Some((at, site)) = next.filter(|(at, _)| *at <= end) else { return false };
        self.now = self.now.max(at);
        self.events += 1;
        if let Some(site) = site {
            self.drive(site, Machine::wake);
        } else if let Some((_, (end, frame))) = self.in_flight.pop_first() {
            let worker = self.random.random();
            self.arrive(end, worker, &[&frame]);
        }
        true
    }
}
