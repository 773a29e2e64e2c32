//! The network of RFC 4208's figure 1. Link N is `lN`, on port `pN`, at both its ends, and has 100 Mbit/s.
//!
//! ```text
//! e1 -6- c1 -0- c2 -1- c3 -9- e3
//!       /|       \     |
//!      7 2        3    4
//!     /  |         \   |
//! e2 -8- c4 ---5------ c5 -10- e4
//! ```

use std::collections::BTreeMap;
use std::time::Duration;

use frames::{Ethernet, Ip, Label, ethertype, mac};
use rsvp::codec::{Kind, Message};
use serde_json::Value;
use sim::Sim;

pub const NODES: [&str; 9] = ["c1", "c2", "c3", "c4", "c5", "e1", "e2", "e3", "e4"];
pub const ENDS: [[&str; 2]; 11] = [
    ["c1", "c2"],
    ["c2", "c3"],
    ["c1", "c4"],
    ["c2", "c5"],
    ["c3", "c5"],
    ["c4", "c5"],
    ["c1", "e1"],
    ["c1", "e2"],
    ["c4", "e2"],
    ["c3", "e3"],
    ["c5", "e4"],
];
/// Each core node's link towards each other one's router ID.
const ROUTES: [[usize; 5]; 5] =
    [[0, 0, 0, 2, 0], [0, 0, 1, 0, 3], [1, 1, 0, 4, 4], [2, 2, 5, 0, 5], [3, 3, 4, 5, 0]];
pub const M: u64 = 1_000_000;
pub const RSVP: u8 = 46;

/// From e1 to e3, with a pseudowire. Keys that follow go to the LSP.
pub const HEAD: &str = "[pseudowire.w]|circuit = 'cust'|lsp = 'gold'|static = { local-label = 101, remote-label = 103 }|\
    [lsp.gold]|to = '192.0.2.8'|bidirectional = true";
pub const TAIL: &str = "[pseudowire.w]|circuit = 'cust'|lsp = 'gold'|static = { local-label = 103, remote-label = 101 }|\
    [lsp.gold]|ingress = '192.0.2.6'";

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn index(node: &str) -> usize {
    NODES.iter().position(|name| *name == node).unwrap()
}

pub fn id(node: &str) -> String {
    format!("192.0.2.{}", index(node) + 1)
}

pub fn address(link: usize, node: &str) -> String {
    format!("198.51.100.{}", 4 * link + 1 + usize::from(ENDS[link][1] == node))
}

fn across(link: usize, node: &str) -> &'static str {
    ENDS[link][usize::from(ENDS[link][0] == node)]
}

/// The files of the nine nodes. In every text, `|` ends a line.
#[derive(Clone, Default)]
pub struct Plan {
    /// By node and section. A key replaces the usual one, and an empty value removes it.
    keys: BTreeMap<(String, String), BTreeMap<String, String>>,
    rest: BTreeMap<String, String>,
    /// e1 and e3 are one VPN, and e2 and e4 another with the very same addresses.
    pub has_vpns: bool,
    pub has_no_topology: bool,
}

impl Plan {
    /// With [`HEAD`] and [`TAIL`], and more keys for the LSP.
    pub fn connected(lsp: &str) -> Plan {
        Plan::default().with("e1", &format!("{HEAD}|{lsp}")).with("e3", TAIL)
    }

    /// Replaces the sections that the node has besides its ports and links.
    pub fn with(mut self, node: &str, sections: &str) -> Plan {
        self.rest.insert(node.into(), sections.into());
        self
    }

    pub fn set(mut self, node: &str, section: &str, keys: &str) -> Plan {
        let pairs = keys.split('|').map(|pair| pair.split_once('=').unwrap());
        let pairs = pairs.map(|(key, value)| (key.trim().into(), value.trim().into()));
        self.keys.entry((node.into(), section.into())).or_default().extend(pairs);
        self
    }

    /// At both its ends.
    pub fn link(self, link: usize, keys: &str) -> Plan {
        ENDS[link].iter().fold(self, |plan, node| plan.set(node, &format!("link.l{link}"), keys))
    }

    pub fn everywhere(self, keys: &str) -> Plan {
        (0..ENDS.len()).fold(self, |plan, link| plan.link(link, keys))
    }

    /// The link of the topology, in every core node's file.
    pub fn topology(self, link: usize, keys: &str) -> Plan {
        NODES[..5].iter().fold(self, |plan, node| plan.set(node, &format!("topology.{link}"), keys))
    }

    fn section(&self, node: &str, name: &str, usual: &str) -> String {
        let given = self.keys.get(&(node.into(), name.into())).cloned().unwrap_or_default();
        let usual = usual.split('|').filter(|line| !given.contains_key(line.split(" =").next().unwrap()));
        let given = given
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(key, value)| format!("{key} = {value}|"));
        let title = if name.starts_with("topology") { "[topology]" } else { name };
        format!("[{title}]|{}|{}", usual.collect::<Vec<_>>().join("|"), given.collect::<String>())
    }

    /// A node's router ID, and its address on a link.
    fn names(&self, link: usize, node: &str) -> (String, String) {
        let twin = match (self.has_vpns, link) {
            (true, 7) => 6,
            (true, 10) => 9,
            _ => link,
        };
        let end = ENDS[twin][usize::from(ENDS[link][1] == node)];
        (id(if node.starts_with('e') { end } else { node }), address(twin, end))
    }

    fn links(&self) -> impl Iterator<Item = usize> {
        (0..ENDS.len()).filter(|link| !self.has_vpns || *link != 8)
    }

    fn vpn(&self, link: usize) -> &str {
        match link {
            6 | 9 if self.has_vpns => "vpn = 1",
            7 | 10 if self.has_vpns => "vpn = 2",
            _ => "",
        }
    }

    pub fn file(&self, node: &str) -> String {
        let links: Vec<usize> = self.links().filter(|link| ENDS[*link].contains(&node)).collect();
        let mut file = format!("[node]|router-id = '{}'|", self.names(links[0], node).0);
        file += "[dataplane]|cores = [0, 1]|[port.cust]|interface = 'cust'|";
        file += &self.section(node, "port.lan", "interface = 'lan'|mac = '02:00:00:00:00:01'|mtu = 1600");
        for link in links {
            let ((_, local), (neighbor_id, neighbor)) =
                (self.names(link, node), self.names(link, across(link, node)));
            let uni = match (link >= 6, node.starts_with('c')) {
                (true, true) => format!("uni = 'network'|{}", self.vpn(link)),
                (true, false) => "uni = 'client'".into(),
                (false, _) => String::new(),
            };
            let port = format!("interface = 'p{link}'|mtu = 1600|addresses = ['{local}/30']");
            file += &self.section(node, &format!("port.p{link}"), &port);
            let ends = format!("port = 'p{link}'|neighbor = '{neighbor}'|neighbor-id = '{neighbor_id}'");
            let keys = format!("{ends}|bandwidth = '100M'|protocols = ['rsvp']|{uni}");
            file += &self.section(node, &format!("link.l{link}"), &keys);
        }
        if node.starts_with('c') {
            file += &self.core_sections(node);
        }
        (file + self.rest.get(node).map_or("", |rest| rest)).replace('|', "\n")
    }

    fn core_sections(&self, node: &str) -> String {
        let mut text = String::new();
        for (other, link) in NODES.iter().zip(ROUTES[index(node)]).filter(|(other, _)| **other != node) {
            text += &format!(
                "[[route]]|prefix = '{}/32'|via = '{}'|",
                id(other),
                address(link, across(link, node))
            );
        }
        for link in self.links().filter(|_| !self.has_no_topology) {
            let [(a, a_address), (b, b_address)] = ENDS[link].map(|end| self.names(link, end));
            let ends = format!("a = '{a}'|a-address = '{a_address}'|b = '{b}'|b-address = '{b_address}'");
            let keys = format!("{ends}|bandwidth = '100M'|edge = {}|{}", link >= 6, self.vpn(link));
            text += &self.section(node, &format!("topology.{link}"), &keys);
        }
        text
    }

    /// No time has passed yet.
    pub fn linked(&self, seed: u64) -> Sim {
        let mut sim = Sim::new(seed);
        NODES.iter().for_each(|node| sim.add(node, &self.file(node)));
        for link in self.links() {
            sim.link(&port(link), &format!("{}.p{link}", ENDS[link][1]));
        }
        sim
    }

    /// Two seconds have passed, and every link is tapped.
    pub fn start(&self) -> Sim {
        let mut sim = self.linked(1);
        self.links().for_each(|link| drop(sim.tap(&port(link))));
        sim.run(seconds(2));
        sim
    }

    #[track_caller]
    pub fn reload(&self, sim: &mut Sim, node: &str) -> node::Changes {
        sim.reload(node, &self.file(node)).unwrap_or_else(|error| panic!("{error}"))
    }
}

/// At the link's first end, which on a UNI is the core node.
pub fn port(link: usize) -> String {
    format!("{}.p{link}", ENDS[link][0])
}

pub fn rows(sim: &Sim, node: &str, topic: &str) -> Vec<Value> {
    serde_json::from_value(sim.show(node, topic)).unwrap()
}

pub fn gold(sim: &Sim, node: &str) -> Value {
    sim.show(node, "lsps gold")
}

pub fn label(sim: &Sim, node: &str, field: &str) -> u32 {
    gold(sim, node)[field].as_u64().unwrap_or_else(|| panic!("{}", gold(sim, node))) as u32
}

#[track_caller]
pub fn assert_says(text: &Value, words: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(words)), "no {words:?} in {text}");
}

/// The core nodes that have an LSP.
pub fn crossed(sim: &Sim) -> String {
    NODES[..5]
        .iter()
        .filter(|node| !rows(sim, node, "lsps").is_empty())
        .copied()
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn reserved(sim: &Sim, node: &str, link: usize) -> u64 {
    sim.show(node, &format!("links l{link}"))["reserved_bps"].as_u64().unwrap()
}

/// A customer's frame with `len` bytes after its header, which start with `number`.
pub fn frame(number: u32, len: usize) -> Vec<u8> {
    let payload = [&number.to_be_bytes()[..], &frames::pattern(len - 4)].concat();
    Ethernet::new(mac(0xb), mac(0xa), ethertype::EXPERIMENTAL).build(&payload)
}

pub fn crosses(sim: &mut Sim, from: &str, to: &str, frame: &[u8]) -> bool {
    sim.inject(&format!("{from}.cust"), frame);
    sim.run(Duration::from_millis(20));
    sim.take(&format!("{to}.cust")) == [frame]
}

#[track_caller]
pub fn assert_carries(sim: &mut Sim, one: &str, other: &str) {
    for (from, to) in [(one, other), (other, one)] {
        if !crosses(sim, from, to, &frame(0, 1500)) {
            panic!("{from} to {to}: {:?} {}", NODES.map(|node| sim.take_drops(node)), sim.show(one, "lsps"));
        }
    }
}

/// The frames that a node has sent on a link since it was last tapped.
pub fn sent(sim: &mut Sim, link: usize, sender: &str) -> Vec<Vec<u8>> {
    sim.tap(&port(link)).into_iter().filter(|seen| seen.sender == sender).map(|seen| seen.frame).collect()
}

/// The RSVP messages of one kind among these frames, each with its IP header.
pub fn messages(frames: &[Vec<u8>], kind: Kind) -> Vec<(Ip, Message)> {
    let packets = frames.iter().map(|frame| Ethernet::read(frame));
    let packets = packets.filter(|(link, _)| [ethertype::IPV4, ethertype::IPV6].contains(&link.ethertype));
    let packets = packets.map(|(_, packet)| Ip::read(packet)).filter(|(ip, _)| ip.protocol == RSVP);
    packets
        .map(|(ip, bytes)| (ip, Message::decode(bytes).unwrap()))
        .filter(|(_, it)| it.kind == kind)
        .collect()
}

/// The stack of each labelled frame.
pub fn stacks(frames: &[Vec<u8>]) -> Vec<Vec<Label>> {
    let labelled = frames
        .iter()
        .map(|frame| Ethernet::read(frame))
        .filter(|(link, _)| link.ethertype == ethertype::MPLS);
    labelled.map(|(_, packet)| Label::read_stack(packet).0).collect()
}

/// Hands a node a packet as if from its neighbour on a link, and lets the network carry it.
pub fn inject(sim: &mut Sim, node: &str, link: usize, ethertype: u16, packet: &[u8]) {
    let own: wire::Mac = sim.show(node, &format!("ports p{link}"))["mac"].as_str().unwrap().parse().unwrap();
    sim.inject(&format!("{node}.p{link}"), &Ethernet::new(own.0, mac(0xee), ethertype).build(packet));
    sim.run(Duration::from_millis(20));
}

/// A frame of the pseudowire towards e3, beneath these labels.
pub fn wired(labels: &[u32]) -> Vec<u8> {
    let stack: Vec<Label> = labels.iter().chain(&[103]).map(|label| Label::new(*label, 255)).collect();
    frames::mpls(&stack, &[&[0; 4], &frame(7, 50)[..]].concat())
}

#[track_caller]
pub fn assert_nothing_is_left(sim: &Sim) {
    for node in NODES {
        let left = ["lsps", "labels"].map(|topic| rows(sim, node, topic)).concat();
        assert!(left.is_empty(), "{node}: {left:?}");
        rows(sim, node, "links")
            .iter()
            .for_each(|link| assert_eq!(link["reserved_bps"], 0, "{node}: {link}"));
        rows(sim, node, "peers").iter().for_each(|peer| assert_eq!(peer["lsps"], 0, "{node}: {peer}"));
    }
}
