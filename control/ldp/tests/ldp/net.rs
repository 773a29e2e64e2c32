//! Speakers on virtual time. Messages are delivered one at a time, in an order that the seed picks.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::IpNet;
use ldp::codec::{Kind, MAX_PDU_LENGTH, Message, Pdu};
use ldp::*;
use rand::prelude::*;
use te::{IncomingLabel, Ingress, LabelAction, Link, LinkId, NextHop, Te};

use crate::audit::Audit;

pub const M: u64 = 1_000_000;

pub fn id(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, node as u8 + 1)
}

pub fn ip(node: usize) -> IpAddr {
    id(node).into()
}

pub fn hop(node: usize) -> ErHop {
    ErHop { node: AbstractNode::Prefix(ip(node).into()), loose: false }
}

/// An LSP along `nodes`, which leave out the ingress.
pub fn along(nodes: &[usize], megabits: u64) -> LspConfig {
    let path = nodes.iter().map(|&node| hop(node)).collect();
    LspConfig { path, ..LspConfig::new(ip(nodes[nodes.len() - 1]), megabits * M) }
}

/// What a node has been told to install.
#[derive(Default)]
pub struct Tables {
    pub labels: BTreeMap<u32, IncomingLabel>,
    pub lsps: BTreeMap<u16, Ingress>,
    pub prefixes: BTreeMap<IpNet, NextHop>,
    pub receive: BTreeMap<u32, PwEncapsulation>,
    pub send: BTreeMap<u32, PwEncapsulation>,
    pub security: BTreeMap<IpAddr, Security>,
}

fn put<K: Ord, V>(table: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => _ = table.insert(key, value),
        None => assert!(table.remove(&key).is_some(), "removed what was never installed"),
    }
}

impl Tables {
    /// Gives back what is not for the tables.
    pub fn apply(&mut self, output: Output) -> Option<Output> {
        match output {
            Output::InstallLabel { label, .. } => put(&mut self.labels, label.label, Some(label)),
            Output::RemoveLabel(label) => put(&mut self.labels, label, None),
            Output::Prefix { prefix, next_hop } => put(&mut self.prefixes, prefix, next_hop),
            Output::PseudowireReceive { id, receive } => put(&mut self.receive, id, receive),
            Output::PseudowireSend { id, send } => put(&mut self.send, id, send),
            Output::Lsp { id, ingress } => put(&mut self.lsps, id, ingress),
            Output::Secure { remote, security } => put(&mut self.security, remote, Some(security)),
            other => return Some(other),
        }
        None
    }
}

pub struct Node {
    pub ldp: Ldp,
    pub te: Te,
    pub tables: Tables,
}

impl Node {
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut te = Te::new(seed);
        te.set_router_id(settings.lsr_id.into());
        Node { ldp: Ldp::new(settings).unwrap(), te, tables: Tables::default() }
    }
}

/// One direction of a connection. `None` in the queue is its end.
struct Pipe {
    to: (usize, ConnectionId),
    queue: VecDeque<Option<Vec<u8>>>,
}

pub struct Net {
    pub nodes: Vec<Node>,
    pub now: Duration,
    pub rng: StdRng,
    pub links: Vec<[usize; 2]>,
    pipes: BTreeMap<(usize, ConnectionId), Pipe>,
    hellos: VecDeque<(usize, Datagram)>,
    /// Every session message with its sender and receiver, and every PDU as it was sent.
    pub sent: Vec<(usize, usize, Message)>,
    pub pdus: Vec<Vec<u8>>,
    /// Runs after every single output.
    pub invariant: Box<dyn Fn(&Net)>,
    /// Looks at the bookings after every call.
    pub audit: Option<Audit>,
}

impl Net {
    /// Links of 100 Mbit/s, with their sessions up.
    pub fn new(links: &[[usize; 2]], seed: u64, adjust: impl Fn(&mut Settings)) -> Self {
        let node = |index| {
            let mut settings = Settings::new(id(index));
            adjust(&mut settings);
            Node::new(settings, index as u64 * 100_000)
        };
        let mut net = Net {
            nodes: (0..=links.iter().flatten().copied().max().unwrap_or(1)).map(node).collect(),
            now: Duration::ZERO,
            rng: StdRng::seed_from_u64(seed),
            links: links.to_vec(),
            pipes: BTreeMap::new(),
            hellos: VecDeque::new(),
            sent: Vec::new(),
            pdus: Vec::new(),
            invariant: Box::new(|_| ()),
            audit: None,
        };
        for (index, ends) in links.iter().enumerate() {
            for side in [0, 1] {
                let link = Link::new(
                    Net::address(index, side),
                    Net::address(index, 1 - side),
                    ip(ends[1 - side]),
                    100 * M,
                );
                net.nodes[ends[side]].te.set_link(LinkId(index as u32), link);
                net.with(ends[side], |ldp, now, te| {
                    ldp.set_link(now, te, LinkId(index as u32), Some(LinkConfig::default()))
                });
            }
        }
        net.run(1);
        net
    }

    /// 0 - 1 - (2 or 3) - 4 - 5, by the links 0; 1 and 2, or 3 and 4; and 5.
    pub fn diamond(seed: u64) -> Self {
        Net::new(&[[0, 1], [1, 2], [2, 4], [1, 3], [3, 4], [4, 5]], seed, |_| ())
    }

    pub fn address(link: usize, side: usize) -> IpAddr {
        [198, 51, 100, (4 * link + 1 + side) as u8].into()
    }

    pub fn with<T>(&mut self, node: usize, call: impl FnOnce(&mut Ldp, Duration, &mut Te) -> T) -> T {
        let result = self.call(node, call);
        if let Some(mut audit) = self.audit.take() {
            audit.check(self, node);
            self.audit = Some(audit);
        }
        result
    }

    /// Whether no session message is on its way.
    pub fn is_quiet(&self) -> bool {
        self.pipes.values().all(|pipe| pipe.queue.is_empty())
    }

    fn call<T>(&mut self, node: usize, call: impl FnOnce(&mut Ldp, Duration, &mut Te) -> T) -> T {
        let Node { ldp, te, .. } = &mut self.nodes[node];
        let result = call(ldp, self.now, te);
        while let Some(output) = self.nodes[node].ldp.poll_output() {
            if let Some(output) = self.nodes[node].tables.apply(output) {
                self.carry_out(node, output);
            }
            (self.invariant)(self);
        }
        for connection in self.nodes[node].ldp.writable() {
            let bytes = drain(&mut self.nodes[node].ldp, connection);
            self.write(node, connection, &bytes);
        }
        result
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        match output {
            Output::Hello(hello) => {
                self.pdus.push(hello.bytes.clone());
                let to =
                    hello.link.map(|link| self.across(link, node)).or_else(|| self.owner(hello.destination));
                self.hellos.extend(to.map(|to| (to, hello)));
            }
            Output::Connect { connection, local, remote, security } => {
                let far = self.owner(remote).unwrap();
                if self.nodes[far].tables.security.get(&local).and_then(|far| far.password.clone())
                    != security.password
                {
                    return;
                }
                let accepted = self.call(far, |ldp, now, te| ldp.accepted(now, te, remote, local)).unwrap();
                self.pipes.insert((node, connection), Pipe { to: (far, accepted), queue: VecDeque::new() });
                self.pipes.insert((far, accepted), Pipe { to: (node, connection), queue: VecDeque::new() });
                let Node { ldp, te, .. } = &mut self.nodes[node];
                ldp.connected(self.now, te, connection);
            }
            Output::Close { connection, farewell } => {
                self.write(node, connection, &farewell);
                self.pipes.entry((node, connection)).and_modify(|pipe| pipe.queue.push_back(None));
            }
            _ => {}
        }
    }

    fn write(&mut self, node: usize, connection: ConnectionId, bytes: &[u8]) {
        let Some(pipe) = self.pipes.get_mut(&(node, connection)).filter(|_| !bytes.is_empty()) else {
            return;
        };
        self.pdus.push(bytes.to_vec());
        for (sender, message) in messages(bytes) {
            pipe.queue.push_back(Some(Pdu::encode(sender, &message)));
            self.sent.push((node, pipe.to.0, message));
        }
    }

    fn owner(&self, address: IpAddr) -> Option<usize> {
        let owns = |node: usize| self.nodes[node].te.is_local(te::Space::PROVIDER, &address.into());
        (0..self.nodes.len()).find(|&node| owns(node))
    }

    fn across(&self, link: LinkId, node: usize) -> usize {
        let [a, b] = self.links[link.0 as usize];
        a + b - node
    }

    /// Delivers one message, if there is any.
    pub fn step(&mut self) -> bool {
        if let Some((to, hello)) = self.hellos.pop_front() {
            self.with(to, |ldp, now, te| ldp.receive_hello(now, te, &hello));
            return true;
        }
        let Some(pipe) = self.pipes.values_mut().filter(|pipe| !pipe.queue.is_empty()).choose(&mut self.rng)
        else {
            return false;
        };
        let ((to, connection), item) = (pipe.to, pipe.queue.pop_front().flatten());
        self.with(to, |ldp, now, te| match item {
            Some(bytes) => ldp.receive(now, te, connection, &bytes),
            None => ldp.closed(now, te, connection),
        });
        true
    }

    pub fn run(&mut self, seconds: u64) {
        self.run_for(Duration::from_secs(seconds));
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            assert!((0..1_000_000).any(|_| !self.step()), "the messages never stop");
            let due = self
                .nodes
                .iter()
                .enumerate()
                .filter_map(|(index, node)| Some((node.ldp.deadline()?, index)))
                .min();
            let Some((at, node)) = due.filter(|&(at, _)| at <= end) else { break };
            self.now = self.now.max(at);
            self.with(node, Ldp::tick);
        }
        self.now = end;
    }

    pub fn edit_link(&mut self, index: usize, edit: impl Fn(&mut Link)) {
        for node in self.links[index] {
            let (te, id) = (&mut self.nodes[node].te, LinkId(index as u32));
            let mut link = te.link(id).unwrap().clone();
            edit(&mut link);
            te.set_link(id, link);
            self.with(node, Ldp::tick);
        }
    }

    pub fn set_lsp(&mut self, node: usize, lsp: u16, config: impl Into<Option<LspConfig>>) {
        self.with(node, |ldp, now, te| ldp.set_lsp(now, te, lsp, config.into())).unwrap();
    }

    /// Sets an LSP of node 0, and lets the signalling finish.
    pub fn signal(&mut self, lsp: u16, config: LspConfig) -> LspInfo {
        self.set_lsp(0, lsp, config);
        self.run_for(Duration::from_millis(100));
        self.nodes[0].ldp.lsp(lsp).unwrap()
    }

    /// The nodes that a packet visits, or `None` if it meets a label that is not installed.
    pub fn walk(&self, mut node: usize, first: &NextHop) -> Option<Vec<usize>> {
        let (mut stack, mut visited) = (VecDeque::new(), Vec::new());
        let mut action = LabelAction::Forward(first.clone());
        loop {
            if let LabelAction::Forward(next) = action {
                next.labels.iter().rev().for_each(|&label| stack.push_front(label));
                node = self.across(next.link, node);
                visited.push(node);
                assert!(visited.len() < 20, "a forwarding loop: {visited:?}");
            }
            action = match stack.pop_front() {
                None => return Some(visited),
                Some(0) => LabelAction::Deliver,
                Some(label) => self.nodes[node].tables.labels.get(&label)?.action.clone(),
            };
        }
    }

    pub fn path(&self, node: usize, lsp: u16) -> Option<Vec<usize>> {
        self.walk(node, &self.nodes[node].tables.lsps.get(&lsp)?.next_hop)
    }

    /// Mbit/s on each link, from its first node to its second.
    pub fn booked(&self) -> Vec<u64> {
        let booked = |(index, ends): (usize, &[usize; 2])| {
            self.nodes[ends[0]].te.usage(LinkId(index as u32)).reserved() / M
        };
        self.links.iter().enumerate().map(booked).collect()
    }

    pub fn sent(&self, kind: Kind) -> Vec<&(usize, usize, Message)> {
        self.sent.iter().filter(|(.., message)| message.kind == kind).collect()
    }

    pub fn assert_nothing_left(&self) {
        for (index, Node { ldp, te, tables }) in self.nodes.iter().enumerate() {
            let reserved: u64 = te.links().map(|(id, _)| te.usage(id).reserved()).sum();
            let tables = [
                tables.labels.len(),
                tables.lsps.len(),
                tables.prefixes.len(),
                tables.receive.len(),
                tables.send.len(),
            ];
            assert_eq!(
                (reserved, te.labels_in_use(), ldp.foreign_lsps(None).count(), tables),
                (0, 0, 0, [0; 5]),
                "node {index}"
            );
        }
    }
}

/// Pulls through a window of an awkward size.
pub fn drain(ldp: &mut Ldp, connection: ConnectionId) -> Vec<u8> {
    let (mut bytes, mut window) = (Vec::new(), [0; 1357]);
    while let count @ 1.. = ldp.transmit(connection, &mut window) {
        bytes.extend(&window[..count]);
    }
    bytes
}

pub fn messages(mut stream: &[u8]) -> Vec<(LdpId, Message)> {
    let mut all = Vec::new();
    while !stream.is_empty() {
        let (pdu, rest) = Pdu::split(stream, MAX_PDU_LENGTH).unwrap().unwrap();
        all.extend(pdu.messages().map(|message| (pdu.sender, message.unwrap())));
        stream = rest;
    }
    all
}
