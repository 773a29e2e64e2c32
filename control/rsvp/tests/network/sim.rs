//! The network of RFC 4208's figure 1. `LinkId(n)` is the same link at both its ends.
//!
//! ```text
//! E1 -6- C1 -0- C2 -1- C3 -9- E3
//!       /|       \     |
//!      7 2        3    4
//!     /  |         \   |
//! E2 -8- C4 ---5------ C5 -10- E4
//! ```

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rsvp::codec::{Code, ErrorSpec, Kind, Message};
use rsvp::{
    Context, Datagram, DropReason, LinkOptions, LspId, LspInfo, LspSpec, Output, PathHop, Received, Rsvp, Uni,
};
use te::{IncomingLabel, Ingress, LabelAction, Link, LinkId, NextHop, Space, Te, TopologyLink, Waypoint};

pub const C1: usize = 0;
pub const C2: usize = 1;
pub const C3: usize = 2;
pub const C4: usize = 3;
pub const C5: usize = 4;
pub const E1: usize = 5;
pub const E2: usize = 6;
pub const E3: usize = 7;
pub const E4: usize = 8;
pub const ENDS: [[usize; 2]; 11] = [
    [C1, C2],
    [C2, C3],
    [C1, C4],
    [C2, C5],
    [C3, C5],
    [C4, C5],
    [C1, E1],
    [C1, E2],
    [C4, E2],
    [C3, E3],
    [C5, E4],
];
pub const M: u64 = 1_000_000;
pub const LSP: LspId = LspId(1);
/// The Unix time at which every node starts.
pub const STARTED: Duration = Duration::from_secs(1_700_000_000);

pub fn id(node: usize) -> IpAddr {
    [192, 0, 2, node as u8 + 1].into()
}

/// The node's address on the link.
pub fn addr(link: usize, node: usize) -> IpAddr {
    [198, 51, 100, (4 * link + 1 + usize::from(ENDS[link][1] == node)) as u8].into()
}

pub fn v6(address: IpAddr) -> IpAddr {
    let IpAddr::V4(address) = address else { return address };
    Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(address.to_bits())).into()
}

pub fn strict(address: IpAddr) -> PathHop {
    PathHop::Node(Waypoint { node: address.into(), loose: false })
}

pub fn loose(address: IpAddr) -> PathHop {
    PathHop::Node(Waypoint { node: address.into(), loose: true })
}

pub fn spec(to: usize, bandwidth: u64) -> LspSpec {
    LspSpec::new("gold", id(to), bandwidth)
}

pub fn both_ways(to: usize, bandwidth: u64) -> LspSpec {
    LspSpec { bidirectional: true, ..spec(to, bandwidth) }
}

#[derive(Clone)]
pub struct Wire {
    pub nodes: [usize; 2],
    pub links: [Link; 2],
    /// `None` on a bundle's component.
    pub options: [Option<LinkOptions>; 2],
}

#[derive(Clone)]
pub struct Layout {
    pub ids: Vec<IpAddr>,
    pub wires: Vec<Wire>,
    pub topology: bool,
}

impl Layout {
    /// Every link has 100 Mbit/s.
    pub fn with_addresses(map: fn(IpAddr) -> IpAddr) -> Self {
        let wire = |(link, &[a, b]): (usize, &[usize; 2])| {
            let end =
                |near, far| Link::new(map(addr(link, near)), map(addr(link, far)), map(id(far)), 100 * M);
            let role = |uni| Some(LinkOptions { uni: (b >= E1).then_some(uni), ..LinkOptions::default() });
            Wire {
                nodes: [a, b],
                links: [end(a, b), end(b, a)],
                options: [role(Uni::Network), role(Uni::Client)],
            }
        };
        Self {
            ids: (0..9).map(|node| map(id(node))).collect(),
            wires: ENDS.iter().enumerate().map(wire).collect(),
            topology: true,
        }
    }

    pub fn new() -> Self {
        Self::with_addresses(|address| address)
    }

    /// Changes the options at the link's first end, which on a UNI is the core node's.
    pub fn option(mut self, link: usize, change: impl FnOnce(&mut LinkOptions)) -> Self {
        change(self.wires[link].options[0].as_mut().unwrap());
        self
    }

    pub fn everywhere(mut self, change: impl FnMut(&mut LinkOptions)) -> Self {
        self.wires.iter_mut().flat_map(|wire| wire.options.iter_mut().flatten()).for_each(change);
        self
    }

    pub fn link(mut self, link: usize, change: impl FnMut(&mut Link)) -> Self {
        self.wires[link].links.iter_mut().for_each(change);
        self
    }

    /// E1 and E3 are one VPN, and E2 and E4 another with the very same addresses.
    pub fn with_vpns() -> Self {
        let mut layout = Self::new().link(8, |link| link.up = false);
        (layout.ids[E2], layout.ids[E4]) = (id(E1), id(E3));
        (layout.wires[7].links, layout.wires[10].links) =
            (layout.wires[6].links.clone(), layout.wires[9].links.clone());
        for (link, space) in [(6, 1), (9, 1), (7, 2), (8, 2), (10, 2)] {
            layout.wires[link].links[0].space = Space(space);
        }
        layout
    }

    pub fn database(&self) -> Vec<TopologyLink> {
        let entry = |Wire { nodes, links: [link, _], .. }: &Wire| {
            let &Link { bandwidth, colors, metric, space, .. } = link;
            TopologyLink {
                a: link.near_end(self.ids[nodes[0]]),
                b: link.far_end(),
                bandwidth,
                colors,
                metric,
                edge: nodes[1] >= E1,
                space,
            }
        };
        self.wires.iter().filter(|wire| self.topology && wire.options[0].is_some()).map(entry).collect()
    }

    pub fn start(self) -> Net {
        self.start_with(0)
    }

    pub fn start_with(self, seed: u64) -> Net {
        let (now, flights, log, watched) = Default::default();
        let mut net = Net {
            layout: self,
            nodes: Vec::new(),
            now,
            flights,
            serial: 0,
            rng: SmallRng::seed_from_u64(seed),
            loss: 0.0,
            lose: |_, _| false,
            log,
            watched,
        };
        net.nodes = (0..9).map(|_| net.blank_node()).collect();
        (0..9).for_each(|node| net.restart(node));
        net.run(0.2);
        net
    }
}

pub struct Node {
    pub te: Te,
    pub rsvp: Rsvp,
    pub labels: BTreeMap<u32, IncomingLabel>,
    pub forwarding: BTreeMap<LspId, Ingress>,
    pub returns: BTreeMap<String, Ingress>,
    pub ip_route: Option<LinkId>,
}

pub struct Sent {
    pub from: usize,
    pub to: usize,
    pub datagram: Datagram,
    pub message: Message,
}

pub struct Net {
    pub layout: Layout,
    pub nodes: Vec<Node>,
    pub now: Duration,
    flights: BTreeMap<(Duration, u64), (usize, Datagram)>,
    serial: u64,
    pub rng: SmallRng,
    /// The chance that a message is lost; and that it is delayed, and that it is doubled.
    pub loss: f64,
    /// Picks messages to lose, by their sender.
    pub lose: fn(usize, &Message) -> bool,
    /// Every message but Hellos.
    pub log: Vec<Sent>,
    /// Ingress and egress of `LSP`s that must deliver at every instant.
    pub watched: Vec<(usize, usize)>,
}

impl Net {
    fn blank_node(&mut self) -> Node {
        let (labels, forwarding, returns) = Default::default();
        let rsvp = Rsvp::new(self.rng.random(), STARTED);
        Node { te: Te::new(self.rng.random()), rsvp, labels, forwarding, returns, ip_route: None }
    }

    /// Without a word to its neighbours.
    pub fn restart(&mut self, node: usize) {
        self.nodes[node] = self.blank_node();
        let layout = self.layout.clone();
        self.call(node, |rsvp, cx| {
            rsvp.set_router_id(cx, layout.ids[node]);
            cx.te.set_topology(if node < E1 { layout.database() } else { Vec::new() });
            for (link, wire) in (0..).map(LinkId).zip(&layout.wires) {
                let Some(end) = wire.nodes.iter().position(|&end| end == node) else { continue };
                cx.te.set_link(link, wire.links[end].clone());
                wire.options[end].iter().for_each(|options| rsvp.set_link(cx, link, options.clone()));
            }
        });
    }

    pub fn change_link(&mut self, link: usize, change: impl FnMut(&mut Link)) {
        self.layout.wires[link].links.iter_mut().for_each(change);
        let wire = self.layout.wires[link].clone();
        for (node, end) in wire.nodes.into_iter().zip(wire.links) {
            self.nodes[node].te.set_link(LinkId(link as u32), end);
            self.call(node, |rsvp, cx| rsvp.on_timer(cx));
        }
    }

    pub fn call<T>(&mut self, at: usize, call: impl FnOnce(&mut Rsvp, &mut Context) -> T) -> T {
        let Node { te, rsvp, ip_route, .. } = &mut self.nodes[at];
        let result = call(rsvp, &mut Context { te, now: self.now, ip_route: &|_| *ip_route });
        while let Some(output) = self.nodes[at].rsvp.poll_output() {
            let node = &mut self.nodes[at];
            match output {
                Output::Send(datagram) => self.launch(at, datagram),
                Output::Install(entry) => _ = node.labels.insert(entry.label, entry),
                Output::Remove(label) => assert!(node.labels.remove(&label).is_some()),
                Output::Forwarding { lsp, forwarding: Some(way) } => _ = node.forwarding.insert(lsp, way),
                Output::Forwarding { lsp, .. } => _ = node.forwarding.remove(&lsp),
                Output::ReturnPath { name, forwarding: Some(way), .. } => _ = node.returns.insert(name, way),
                Output::ReturnPath { name, .. } => _ = node.returns.remove(&name),
                _ => {}
            }
            for &(from, to) in &self.watched {
                assert_eq!(
                    self.walk(from, LSP).and_then(|path| path.last().copied()),
                    Some(to),
                    "at {:?}",
                    self.now
                );
                assert_eq!(
                    self.walk_back(to).and_then(|path| path.last().copied()),
                    Some(from),
                    "at {:?}",
                    self.now
                );
            }
        }
        let te = &self.nodes[at].te;
        assert!(
            te.links()
                .all(|(id, link)| !link.components().is_empty() || te.usage(id).reserved() <= link.bandwidth)
        );
        result
    }

    fn across(&self, link: LinkId, from: usize) -> usize {
        let [a, b] = self.layout.wires[link.0 as usize].nodes;
        if a == from { b } else { a }
    }

    fn launch(&mut self, from: usize, datagram: Datagram) {
        let message = Message::decode(&datagram.bytes).unwrap();
        let routed = || self.layout.ids.iter().position(|&id| id == datagram.destination);
        let Some(to) = datagram.link.map(|link| self.across(link, from)).or_else(routed) else { return };
        let copies = if (self.lose)(from, &message) || self.rng.random_bool(self.loss) {
            0
        } else {
            1 + u32::from(self.rng.random_bool(self.loss))
        };
        for _ in 0..copies {
            let delay = if self.rng.random_bool(self.loss) { self.rng.random_range(5..300) } else { 5 };
            self.serial += 1;
            self.flights
                .insert((self.now + Duration::from_millis(delay), self.serial), (to, datagram.clone()));
        }
        if message.kind != Kind::Hello {
            self.log.push(Sent { from, to, datagram, message });
        }
    }

    pub fn deliver(&mut self, to: usize, datagram: &Datagram) {
        let &Datagram { link, source, destination, ttl, router_alert, ref bytes } = datagram;
        self.call(to, |rsvp, cx| {
            rsvp.receive(cx, Received { link, source, destination, ttl, router_alert, bytes })
        });
    }

    /// Hands a node a message as its neighbour on the link would, and lets the network answer.
    pub fn inject(&mut self, link: usize, to: usize, message: &Message) {
        let (link, bytes) = (LinkId(link as u32), Message { send_ttl: 255, ..message.clone() }.encode(None));
        let end = self.nodes[to].te.link(link).unwrap();
        self.deliver(
            to,
            &Datagram {
                link: Some(link),
                source: end.neighbor,
                destination: end.local,
                ttl: 255,
                router_alert: false,
                bytes,
            },
        );
        self.run(0.2);
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            let timers = self
                .nodes
                .iter()
                .enumerate()
                .filter_map(|(at, node)| Some((node.rsvp.deadline()?, Some(at))));
            let flight = self.flights.first_key_value().map(|((time, _), _)| (*time, None));
            let Some((time, timer)) = timers.chain(flight).min().filter(|(time, _)| *time <= end) else {
                break;
            };
            self.now = self.now.max(time);
            if let Some(node) = timer {
                self.call(node, |rsvp, cx| rsvp.on_timer(cx));
            } else if let Some((_, (to, datagram))) = self.flights.pop_first() {
                self.deliver(to, &datagram);
            }
        }
        self.now = end;
    }

    pub fn set_as(&mut self, node: usize, lsp: LspId, spec: LspSpec) {
        self.call(node, |rsvp, cx| rsvp.set_lsp(cx, lsp, spec)).unwrap();
    }

    /// Runs long enough for one attempt, and too short for a retry.
    pub fn set(&mut self, node: usize, spec: LspSpec) {
        self.set_as(node, LSP, spec);
        self.run(0.12);
    }

    pub fn info(&self, node: usize) -> LspInfo {
        self.nodes[node].rsvp.lsps().next().unwrap()
    }

    pub fn error(&self, node: usize) -> Option<Code> {
        self.info(node).last_error.map(|error| Code(error.code, error.value))
    }

    /// The nodes that a packet passes, by the installed labels; `None` if it is dropped.
    pub fn follow(&self, mut at: usize, first: &NextHop) -> Option<Vec<usize>> {
        let (mut hop, mut stack, mut path) = (first, Vec::new(), vec![at]);
        'link: while path.len() < 20 && self.nodes[at].te.link(hop.link)?.up {
            stack.extend(hop.labels.iter().rev());
            at = self.across(hop.link, at);
            path.push(at);
            while let Some(label) = stack.pop() {
                if [te::IPV4_EXPLICIT_NULL, te::IPV6_EXPLICIT_NULL].contains(&label) {
                    continue;
                }
                let entry = self.nodes[at]
                    .labels
                    .get(&label)
                    .filter(|entry| !entry.link_only || entry.link == Some(hop.link))?;
                if let LabelAction::Forward(next) = &entry.action {
                    hop = next;
                    continue 'link;
                }
            }
            return Some(path);
        }
        None
    }

    pub fn walk(&self, from: usize, lsp: LspId) -> Option<Vec<usize>> {
        self.follow(from, &self.nodes[from].forwarding.get(&lsp)?.next_hop)
    }

    pub fn walk_back(&self, from: usize) -> Option<Vec<usize>> {
        self.follow(from, &self.nodes[from].returns.get("gold")?.next_hop)
    }

    pub fn path(&self, from: usize) -> Vec<usize> {
        self.walk(from, LSP).unwrap_or_else(|| panic!("no delivery: {:?}", self.info(from)))
    }

    pub fn reserved(&self, node: usize, link: u32) -> u64 {
        self.nodes[node].te.usage(LinkId(link)).reserved()
    }

    pub fn sent(&self, from: usize, to: usize, kind: Kind) -> Vec<Message> {
        let wanted = |sent: &&Sent| (sent.from, sent.to, sent.message.kind) == (from, to, kind);
        self.log.iter().filter(wanted).map(|sent| sent.message.clone()).collect()
    }

    /// Without its message ID, ready to be changed and injected.
    pub fn last(&self, from: usize, to: usize, kind: Kind) -> Message {
        Message {
            id: None,
            ..self.sent(from, to, kind).pop().unwrap_or_else(|| panic!("no {kind:?} from {from} to {to}"))
        }
    }

    pub fn last_error(&self, from: usize, to: usize, kind: Kind) -> ErrorSpec {
        self.last(from, to, kind).error.unwrap()
    }

    pub fn drops(&self, node: usize, reason: DropReason) -> u64 {
        self.nodes[node].rsvp.drops().find(|(counted, _)| *counted == reason).unwrap().1
    }

    pub fn remove(&mut self, node: usize) {
        self.call(node, |rsvp, cx| rsvp.remove_lsp(cx, LSP));
    }

    pub fn assert_clean(&self) {
        for (at, node) in self.nodes.iter().enumerate() {
            assert_eq!(node.rsvp.lsps().next(), None, "node {at}");
            assert_eq!(
                (node.labels.len(), node.te.labels_in_use(), node.forwarding.len(), node.returns.len()),
                (0, 0, 0, 0),
                "node {at}"
            );
            for (link, _) in node.te.links() {
                assert_eq!(
                    (node.te.usage(link).reserved(), node.rsvp.neighbor(link).map_or(0, |it| it.states)),
                    (0, 0)
                );
            }
        }
    }
}
