//! A provider edge with one pseudowire, as a file and as the packets that the RFCs prescribe for it.
//!
//! Node `a` is the near side. Its `core` port faces the far side, `lan` faces a host, and `cust` holds circuits.

use std::time::Duration;

use frames::*;
use sim::Sim;

pub use self::Encap::*;

pub const NEAR: u8 = 1;
pub const FAR: u8 = 2;
pub const LAN_MAC: Mac = mac(3);
pub const HOST_MAC: Mac = mac(9);
pub const SECOND: Duration = Duration::from_secs(1);
pub const NOTHING: [Vec<u8>; 0] = [];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encap {
    L2tpIp,
    L2tpUdp,
    MplsIp,
    MplsGre,
    MplsUdp,
}

#[derive(Clone, Debug)]
pub struct Edge {
    pub encap: Encap,
    pub v6: bool,
    /// The lengths of those that the near and the far side receive.
    pub cookies: [usize; 2],
    /// The sublayer or control word.
    pub word: bool,
    pub gre: Gre,
    /// Absent: the default.
    pub fragment: Option<&'static str>,
    pub vlans: &'static [u16],
    pub core_mtu: usize,
    pub circuit_mtu: usize,
    /// More lines for the tunnel, for the pseudowire, and for the end of the file.
    pub tunnel: &'static str,
    pub pseudowire: &'static str,
    pub rest: &'static str,
}

impl Edge {
    pub fn new(encap: Encap, v6: bool) -> Edge {
        Edge {
            encap,
            v6,
            cookies: [0, 0],
            word: !matches!(encap, L2tpIp | L2tpUdp),
            gre: Gre::MPLS,
            fragment: None,
            vlans: &[],
            core_mtu: 1500,
            circuit_mtu: 9216,
            tunnel: "",
            pseudowire: "",
            rest: "",
        }
    }

    /// Every encapsulation, over both families.
    pub fn all() -> impl Iterator<Item = Edge> {
        let both = |encap| [false, true].map(|v6| Edge::new(encap, v6));
        [L2tpIp, L2tpUdp, MplsIp, MplsGre, MplsUdp].into_iter().flat_map(both)
    }

    pub fn l2tp() -> impl Iterator<Item = Edge> {
        Edge::all().filter(Edge::is_l2tp)
    }

    pub fn mpls() -> impl Iterator<Item = Edge> {
        Edge::all().filter(|edge| !edge.is_l2tp())
    }

    pub fn is_l2tp(&self) -> bool {
        matches!(self.encap, L2tpIp | L2tpUdp)
    }

    pub fn address(&self, side: u8) -> String {
        if self.v6 { format!("2001:db8::{side}") } else { format!("198.51.100.{side}") }
    }

    fn cookie(&self, side: u8) -> Vec<u8> {
        (0..self.cookies[usize::from(side - 1)] as u8).map(|index| side << 4 | index).collect()
    }

    /// A side's session ID is 100 more than its number, and its label 1000 more.
    fn binding(&self, side: u8, role: &str) -> String {
        let hex: String = self.cookie(side).iter().map(|byte| format!("{byte:02x}")).collect();
        match (self.is_l2tp(), hex.is_empty()) {
            (false, _) => format!("{role}-label = 100{side}"),
            (true, true) => format!("{role}-session = 10{side}"),
            (true, false) => format!("{role}-session = 10{side}, {role}-cookie = '{hex}'"),
        }
    }

    pub fn toml(&self, side: u8) -> String {
        let Edge { word, core_mtu, circuit_mtu, tunnel, pseudowire, rest, .. } = self;
        let other = NEAR + FAR - side;
        let encap = ["l2tp-ip", "l2tp-udp", "mpls-ip", "mpls-gre", "mpls-udp"][self.encap as usize];
        let gre = [
            self.gre.key.map(|key| format!("gre.key = {key}\n")),
            self.gre.checksum.then(|| "gre.checksum = true\n".into()),
            self.gre.sequence.map(|_| "gre.sequence = true\n".into()),
        ];
        let gre: String = gre.into_iter().flatten().collect();
        let fragment = self.fragment.map(|mode| format!("fragment = '{mode}'")).unwrap_or_default();
        let vlans: String = self.vlans.iter().map(|vlan| format!(".{vlan}")).collect();
        let word_key = if self.is_l2tp() { "sublayer" } else { "control-word" };
        let (remote, ours, theirs) =
            (self.address(other), self.binding(side, "local"), self.binding(other, "remote"));
        format!(
            "dataplane.cores = [0, 1]
            neighbor = [
                {{ address = '198.51.100.{other}', mac = '02:00:00:00:00:0{other}' }},
                {{ address = '2001:db8::{other}', mac = '02:00:00:00:00:0{other}' }},
                {{ address = '192.0.2.9', mac = '02:00:00:00:00:09' }},
                {{ address = '2001:db8:1::9', mac = '02:00:00:00:00:09' }},
            ]
            [port.core]
            interface = 'core'
            mac = '02:00:00:00:00:0{side}'
            mtu = {core_mtu}
            addresses = ['198.51.100.{side}/24', '2001:db8::{side}/64']
            [port.lan]
            interface = 'lan'
            mac = '02:00:00:00:00:03'
            mtu = 1600
            mpls = true
            addresses = ['192.0.2.1/24', '2001:db8:1::1/64']
            [port.cust]
            interface = 'cust'
            mtu = {circuit_mtu}
            [tunnel.t]
            encap = '{encap}'
            remote = '{remote}'
            {gre}{fragment}
            {tunnel}
            [pseudowire.p]
            circuit = 'cust{vlans}'
            tunnel = 't'
            static = {{ {ours}, {theirs} }}
            {word_key} = {word}
            {pseudowire}
            {rest}
            "
        )
    }

    /// Node `a` alone: the test plays its neighbours.
    pub fn start(&self) -> Sim {
        alone(&self.toml(NEAR))
    }

    /// Nodes `a` and `b`, with their `core` ports linked.
    pub fn pair(&self, seed: u64) -> Sim {
        let mut sim = Sim::new(seed);
        sim.add("a", &self.toml(NEAR));
        sim.add("b", &self.toml(FAR));
        sim.link("a.core", "b.core");
        sim.run(SECOND);
        sim
    }

    /// The outer header of what `from` sends.
    pub fn ip(&self, from: u8) -> Ip {
        let protocol = [protocol::L2TP, protocol::UDP, protocol::MPLS, protocol::GRE, protocol::UDP];
        let header =
            Ip::new(&self.address(from), &self.address(NEAR + FAR - from), protocol[self.encap as usize]);
        Ip { dont_fragment: !self.v6 && self.fragment.map_or(!self.is_l2tp(), |mode| mode != "ip"), ..header }
    }

    /// What follows the outer header, for a payload that starts with the session ID or label.
    pub fn carrier(&self, ip: &Ip, payload: &[u8]) -> Vec<u8> {
        let datagram = |port, payload: &[u8]| match self.v6 {
            true => udp(ip, port, port, payload),
            false => udp_unchecked(port, port, payload),
        };
        match self.encap {
            L2tpIp | MplsIp => payload.to_vec(),
            L2tpUdp => datagram(L2TP_PORT, &[&[0, 3, 0, 0], payload].concat()),
            MplsGre => self.gre.build(payload),
            MplsUdp => datagram(MPLS_PORT, payload),
        }
    }

    /// The pseudowire's own headers, and the frame. `word` is left out if it has none.
    pub fn shim(&self, from: u8, word: [u8; 4], frame: &[u8]) -> Vec<u8> {
        let (to, payload) = (NEAR + FAR - from, [&word[..if self.word { 4 } else { 0 }], frame].concat());
        match self.is_l2tp() {
            true => l2tp_over_ip(100 + u32::from(to), &self.cookie(to), &payload),
            false => mpls(&[Label::new(1000 + u32::from(to), 255)], &payload),
        }
    }

    /// The word of the packet that is `index` after the pseudowire's first, holding `len` bytes.
    pub fn numbered(&self, piece: Piece, index: u32, len: usize) -> [u8; 4] {
        let length = if piece != Piece::Whole && len + 4 < 64 { len as u8 + 4 } else { 0 };
        if self.is_l2tp() {
            sublayer(piece, Some(index))
        } else {
            control_word(piece, length, index as u16 + 1)
        }
    }

    /// The frame on the core link, under this outer header.
    pub fn under(&self, from: u8, ip: &Ip, payload: &[u8]) -> Vec<u8> {
        on_core(from, &ip.build(&self.carrier(ip, payload)))
    }

    pub fn tunnelled(&self, from: u8, payload: &[u8]) -> Vec<u8> {
        self.under(from, &self.ip(from), payload)
    }

    pub fn worded(&self, from: u8, word: [u8; 4], frame: &[u8]) -> Vec<u8> {
        self.tunnelled(from, &self.shim(from, word, frame))
    }

    /// A customer's frame on the core link.
    pub fn packet(&self, from: u8, frame: &[u8]) -> Vec<u8> {
        self.worded(from, [0; 4], frame)
    }

    /// The longest frame that goes in one packet.
    pub fn fit(&self) -> usize {
        self.core_mtu + 14 - self.packet(NEAR, &[]).len()
    }

    /// The longest MPLS packet that the tunnel takes.
    pub fn room(&self) -> usize {
        self.core_mtu + 14 - self.tunnelled(NEAR, &[]).len()
    }

    pub fn tags(&self) -> Vec<Tag> {
        self.vlans.iter().map(|vlan| Tag::customer(*vlan)).collect()
    }
}

pub fn alone(toml: &str) -> Sim {
    let mut sim = Sim::new(1);
    sim.add("a", toml);
    sim.run(10 * SECOND);
    // Announcements of the node's addresses.
    sim.take("a.core");
    sim.take("a.lan");
    sim
}

pub fn ethertype_of(packet: &[u8]) -> u16 {
    if packet[0] >> 4 == 6 { ethertype::IPV6 } else { ethertype::IPV4 }
}

pub fn on_core(from: u8, packet: &[u8]) -> Vec<u8> {
    Ethernet::new(mac(NEAR + FAR - from), mac(from), ethertype_of(packet)).build(packet)
}

/// From the host, with labels unless the stack is empty.
pub fn from_lan(stack: &[Label], packet: &[u8]) -> Vec<u8> {
    let ethertype = if stack.is_empty() { ethertype_of(packet) } else { ethertype::MPLS };
    Ethernet::new(LAN_MAC, HOST_MAC, ethertype).build(&mpls(stack, packet))
}

pub fn to_lan(stack: &[Label], packet: &[u8]) -> Vec<u8> {
    swap_macs(from_lan(stack, packet))
}

pub fn swap_macs(mut frame: Vec<u8>) -> Vec<u8> {
    frame[..12].rotate_left(6);
    frame
}

/// From the host on `lan` to one far away.
pub fn outbound(v6: bool) -> Ip {
    let ends = if v6 { ["2001:db8:1::9", "2001:db8:f::7"] } else { ["192.0.2.9", "203.0.113.7"] };
    Ip { dont_fragment: !v6, ..Ip::new(ends[0], ends[1], protocol::UDP) }
}

pub fn reversed(ip: Ip) -> Ip {
    Ip { source: ip.destination, destination: ip.source, ..ip }
}

pub fn with_ttl(ip: &Ip, ttl: u8) -> Ip {
    Ip { ttl, ..ip.clone() }
}

/// A packet of `len` bytes in all.
pub fn sized(ip: &Ip, len: usize) -> Vec<u8> {
    ip.build(&pattern(len - ip.build(&[]).len()))
}

pub fn customer(tags: &[Tag], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    Ethernet::new(mac(0xb), mac(0xa), ethertype).tagged(tags).build(payload)
}

/// A customer's frame of `len` bytes that is not IP.
pub fn opaque(tags: &[Tag], len: usize) -> Vec<u8> {
    customer(tags, ethertype::EXPERIMENTAL, &pattern(len - 14 - 4 * tags.len()))
}

/// A customer's frame of `len` bytes that holds an IP packet.
pub fn customer_ip(tags: &[Tag], ip: &Ip, len: usize) -> Vec<u8> {
    customer(tags, ip.ethertype(), &sized(ip, len - 14 - 4 * tags.len()))
}

/// Injects a frame at one port of node `a`, and returns what has left by another.
pub fn through(sim: &mut Sim, from: &str, frame: &[u8], to: &str) -> Vec<Vec<u8>> {
    sim.inject(&format!("a.{from}"), frame);
    sim.take(&format!("a.{to}"))
}

/// What leaves by `core`, with zero for the IDs that the node picks.
pub fn into_core(sim: &mut Sim, from: &str, frame: &[u8]) -> Vec<Vec<u8>> {
    through(sim, from, frame, "core").iter().map(|frame| without_id(frame)).collect()
}

pub fn without_id(frame: &[u8]) -> Vec<u8> {
    let (link, packet) = Ethernet::read(frame);
    let (ip, payload) = Ip::read(packet);
    assert_eq!(ip.build(payload), packet, "nothing follows the packet, and no reserved bit is set");
    link.build(&Ip { id: 0, ..ip }.build(payload))
}

#[track_caller]
pub fn only(mut frames: Vec<Vec<u8>>) -> Vec<u8> {
    assert_eq!(frames.len(), 1, "exactly one frame");
    frames.remove(0)
}

/// The frame is counted under `reason` alone, and nothing leaves the node.
#[track_caller]
pub fn assert_dropped(sim: &mut Sim, port: &str, frame: &[u8], reason: &str) {
    sim.inject(&format!("a.{port}"), frame);
    assert_eq!(sim.take_drops("a"), format!("{reason}=1"));
    assert_eq!(["a.core", "a.lan", "a.cust"].map(|port| sim.take(port).len()), [0; 3], "{reason}");
}

/// The headers and body of the ICMP message in a frame.
pub fn icmp_in(frame: &[u8]) -> (Ip, Icmp, Vec<u8>) {
    let (ip, message) = Ip::read(Ethernet::read(frame).1);
    assert_eq!(ip.protocol, icmp_protocol(ip.source.is_ipv6()));
    let (icmp, body) = Icmp::read(&ip, message);
    (ip, icmp, body.to_vec())
}

pub fn icmp_protocol(v6: bool) -> u8 {
    if v6 { protocol::ICMPV6 } else { protocol::ICMP }
}

/// The frame tells the source of `offender` to send no more than `mtu`.
#[track_caller]
pub fn assert_too_big(frame: &[u8], offender: &[u8], mtu: usize) {
    let ((ip, icmp, quoted), source) = (icmp_in(frame), Ip::read(offender).0.source);
    let expected = Icmp::too_big(source.is_ipv6(), mtu as u32);
    // RFC 4884 keeps a length in the upper half.
    assert_eq!((ip.destination, Icmp { rest: icmp.rest & 0xffff, ..icmp }), (source, expected));
    assert_eq!(quoted[..128], offender[..128]);
}

/// Routes to the far-away hosts, and label 100, into the tunnel.
pub const INTO_TUNNEL: &str = "
    [[route]]\nprefix = '203.0.113.0/24'\ntunnel = 't'\nlabels = [200, 201]
    [[route]]\nprefix = '2001:db8:f::/48'\ntunnel = 't'\nlabels = [200, 201]
    [[label]]\nin = 100\nout = [200]\ntunnel = 't'
    [[label]]\nin = 101\nout = [300]\nvia = '192.0.2.9'
    [[label]]\nin = 102";
