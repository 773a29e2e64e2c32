//! Endpoints on virtual time, joined by a faulty network.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use l2tp::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub const PEER: PeerId = PeerId(1);
pub const UDP: Transport = Transport::Udp { local_port: 1701, remote_port: 1701 };

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn address(host: usize) -> IpAddr {
    [192, 0, 2, host as u8 + 1].into()
}

pub fn peer(from: usize, to: usize) -> PeerConfig {
    PeerConfig { local: Some(address(from)), ..PeerConfig::new(Transport::Ip, Remote::Address(address(to))) }
}

pub fn secrets(texts: &[&str]) -> Vec<Secret> {
    texts.iter().map(|text| Secret::new(*text)).collect()
}

pub fn port(id: u32) -> PseudowireConfig {
    PseudowireConfig::new(PEER, Identity::number(id), PseudowireType::Port)
}

/// What a data plane would hold for a pseudowire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub connection: ConnectionId,
    pub path: Path,
    pub receive: ReceiveSide,
    pub send: Option<SendSide>,
}

/// An endpoint with a model data plane, which checks the order of events.
pub struct Host {
    pub endpoint: Endpoint,
    pub now: Duration,
    pub table: BTreeMap<u32, Entry>,
    pub events: Vec<Event>,
}

impl Host {
    pub fn new(index: usize, seed: [u8; 32], now: Duration) -> Self {
        let node = Node { host_name: format!("pe{index}"), router_id: 0xc000_0201 + index as u32 };
        Self { endpoint: Endpoint::new(node, seed), now, table: BTreeMap::new(), events: Vec::new() }
    }

    pub fn set_peer(&mut self, config: PeerConfig) {
        self.endpoint.set_peer(PEER, config, self.now).unwrap();
    }

    pub fn set(&mut self, id: u32, config: PseudowireConfig) {
        self.endpoint.set_pseudowire(PseudowireId(id), config, self.now).unwrap();
    }

    pub fn status(&self, id: u32) -> PseudowireStatus {
        self.endpoint.pseudowire_status(PseudowireId(id), self.now).unwrap()
    }

    pub fn reason(&self, id: u32) -> String {
        self.status(id).reason.map_or("up".into(), |reason| reason.to_string())
    }

    pub fn peer(&self) -> PeerStatus {
        self.endpoint.peer_status(PEER, self.now).unwrap()
    }

    pub fn dropped(&self, kind: Dropped) -> u64 {
        self.endpoint.drops().get(kind)
    }

    pub fn drain(&mut self) -> Vec<Datagram> {
        let mut datagrams = Vec::new();
        while let Some(output) = self.endpoint.poll_output() {
            match output {
                Output::Datagram(datagram) => datagrams.push(datagram),
                Output::Event(event) => self.apply(event),
            }
        }
        datagrams
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Install { pseudowire, connection, path, receive } => {
                assert_eq!(
                    self.table.insert(pseudowire.0, Entry { connection, path, receive, send: None }),
                    None
                );
            }
            Event::StartSending { pseudowire, send } => {
                self.table.get_mut(&pseudowire.0).unwrap().send = Some(send)
            }
            Event::StopSending { pseudowire } => {
                assert!(self.table.get_mut(&pseudowire.0).unwrap().send.take().is_some())
            }
            Event::Remove { pseudowire, local_session } => {
                let entry = self.table.remove(&pseudowire.0).unwrap();
                assert_eq!((entry.receive.session, entry.send), (local_session, None));
            }
            Event::PathChanged { connection, path, .. } => {
                self.table
                    .values_mut()
                    .filter(|entry| entry.connection == connection)
                    .for_each(|e| e.path = path);
            }
            _ => {}
        }
        self.events.push(event);
    }
}

pub struct Net {
    pub hosts: Vec<Host>,
    pub now: Duration,
    pub rng: StdRng,
    pub loss: f64,
    /// Duplicates datagrams, and delays them at random.
    pub unruly: bool,
    /// Hosts behind a NAT, each with its public address and port.
    pub nat: BTreeMap<usize, (IpAddr, u16)>,
    pub sent: Vec<Datagram>,
    in_flight: BTreeMap<(Duration, usize, u8), (Path, Vec<u8>)>,
}

impl Net {
    pub fn new(hosts: usize, seed: u64) -> Self {
        let (mut rng, now) = (StdRng::seed_from_u64(seed), Duration::ZERO);
        let hosts = (0..hosts).map(|index| Host::new(index, rng.random(), now)).collect();
        let (nat, sent, in_flight) = Default::default();
        Self { hosts, now, rng, loss: 0.0, unruly: false, nat, sent, in_flight }
    }

    /// Two hosts with pseudowires 1 to `count`, not yet run.
    pub fn pair(seed: u64, count: u32, adjust: impl Fn(usize, &mut PeerConfig)) -> Self {
        let mut net = Self::new(2, seed);
        (0..2).for_each(|host| net.configure(host, count, &adjust));
        net
    }

    /// A pair whose pseudowires are up.
    pub fn up(count: u32, adjust: impl Fn(usize, &mut PeerConfig)) -> Self {
        let mut net = Self::pair(1, count, adjust);
        net.run(1);
        net.assert_agreed(count);
        net
    }

    pub fn configure(&mut self, host: usize, count: u32, adjust: impl Fn(usize, &mut PeerConfig)) {
        let mut config = peer(host, 1 - host);
        adjust(host, &mut config);
        self.hosts[host].set_peer(config);
        (1..=count).for_each(|id| self.hosts[host].set(id, port(id)));
    }

    pub fn crash(&mut self, host: usize) {
        self.hosts[host] = Host::new(host, self.rng.random(), self.now);
    }

    pub fn run(&mut self, count: u64) {
        let end = self.now + seconds(count);
        while self.now < end {
            (0..self.hosts.len()).for_each(|host| self.transmit(host));
            let timers = self.hosts.iter().filter_map(|host| host.endpoint.deadline());
            let next = timers.chain(self.in_flight.keys().next().map(|key| key.0)).fold(end, Duration::min);
            assert!(next > self.now, "a deadline does not advance");
            self.now = next;
            self.hosts.iter_mut().for_each(|host| host.now = next);
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= next) {
                let (path, payload) = entry.remove();
                self.deliver(path, &payload);
            }
            self.hosts.iter_mut().for_each(|host| host.endpoint.on_timer(next));
        }
        (0..self.hosts.len()).for_each(|host| self.transmit(host));
    }

    fn transmit(&mut self, host: usize) {
        for datagram in self.hosts[host].drain() {
            let mut path = datagram.path;
            if let (Some(&(public, port)), Some(ports)) = (self.nat.get(&host), &mut path.ports) {
                (path.local, ports.local) = (public, port);
            }
            for copy in 0..1 + u8::from(self.unruly && self.rng.random_bool(0.1)) {
                let longest = if self.rng.random_bool(0.05) { 5000 } else { 100 };
                let delay =
                    Duration::from_millis(if self.unruly { self.rng.random_range(1..longest) } else { 1 });
                if !self.rng.random_bool(self.loss) {
                    self.in_flight
                        .insert((self.now + delay, self.sent.len(), copy), (path, datagram.payload.clone()));
                }
            }
            self.sent.push(datagram);
        }
    }

    /// `sent` is the path as the sender sees it.
    pub fn deliver(&mut self, sent: Path, payload: &[u8]) {
        let ports = sent.ports.map(|ports| Ports { local: ports.remote, remote: ports.local });
        let mut path = Path { local: sent.remote, remote: sent.local, ports };
        let public = (path.local, ports.map_or(0, |ports| ports.local));
        let Some(index) = (0..self.hosts.len()).find(|host| match self.nat.get(host) {
            Some(&mapping) => mapping == public,
            None => address(*host) == path.local,
        }) else {
            return;
        };
        if self.nat.contains_key(&index) {
            (path.local, path.ports) = (address(index), ports.map(|ports| Ports { local: 1701, ..ports }));
        }
        self.hosts[index].endpoint.receive(path, payload, self.now);
    }

    /// Each end of pseudowire `id` sends what the other receives.
    pub fn assert_joined(&self, a: usize, b: usize, id: u32) {
        for (from, to) in [(a, b), (b, a)] {
            assert_eq!(self.hosts[from].reason(id), "up", "host {from}, pseudowire {id}");
            let (send, receive) =
                (self.hosts[from].table[&id].send.unwrap(), self.hosts[to].table[&id].receive);
            assert_eq!(
                (send.session, send.cookie, send.sublayer),
                (receive.session, receive.cookie, receive.sublayer)
            );
        }
    }

    /// The first two hosts have one connection, with pseudowires 1 to `count` and no others.
    pub fn assert_agreed(&self, count: u32) {
        (1..=count).for_each(|id| self.assert_joined(0, 1, id));
        let [a, b] = [0, 1].map(|host| {
            let [connection] = self.hosts[host].peer().connections.try_into().unwrap();
            assert_eq!([connection.sessions, self.hosts[host].table.len()], [count as usize; 2]);
            connection
        });
        assert_eq!((a.local_id.0, a.remote_id), (b.remote_id, b.local_id.0));
    }

    pub fn tables(&self) -> Vec<BTreeMap<u32, Entry>> {
        self.hosts.iter().map(|host| host.table.clone()).collect()
    }
}
