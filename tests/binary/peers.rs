//! The node takes the place of side 2 in each capture of Linux or freeRtr: it must receive what side 1 sent,
//! and send what side 2 did.

use std::collections::BTreeSet;
use std::path::Path;

use frames::{Ethernet, Gre, Ip, Label, Udp, be32, ethertype, mac, protocol};
use kit::Node;

use crate::support::*;

const CUSTOMER: &str = "[port.cust]\ndevice = 'net_pcap1,rx_pcap=cust-in.pcap,tx_pcap=cust-out.pcap'\nmac = '02:00:00:00:00:03'\n";

/// A tunnel packet, whose lengths and checksums have been verified.
#[derive(Clone, Debug, PartialEq)]
struct Packet {
    ethernet: Ethernet,
    ip: Ip,
    /// As on the wire: several if it is in fragments.
    frames: Vec<Vec<u8>>,
    udp: Option<Udp>,
    gre: Option<Gre>,
    labels: Vec<Label>,
    /// L2TP's header and frame, or the IP packet under the labels.
    rest: Vec<u8>,
}

fn parse(frames: &[Vec<u8>], is_mpls: bool) -> Vec<Packet> {
    let (mut packets, mut pieces) = (Vec::new(), Vec::new());
    for (index, frame) in frames.iter().enumerate() {
        let (ethernet, piece) = Ethernet::read(frame);
        pieces.push(piece);
        if matches!(Ip::read(piece).0.fragment, Some((_, true))) {
            continue;
        }
        let (ip, payload) = Ip::reassemble(&pieces);
        let udp = (ip.protocol == protocol::UDP).then(|| Udp::read(&ip, &payload));
        let gre = (ip.protocol == protocol::GRE).then(|| Gre::read(&payload));
        let rest = udp.map(|it| it.1).or(gre.map(|it| it.1)).unwrap_or(&payload);
        let (udp, gre) = (udp.map(|it| it.0), gre.map(|it| it.0));
        let is_labelled = is_mpls && gre.is_none_or(|gre| gre.protocol == ethertype::MPLS);
        let (labels, rest) = if is_labelled { Label::read_stack(rest) } else { (Vec::new(), rest) };
        let frames = frames[index + 1 - pieces.len()..=index].to_vec();
        packets.push(Packet { ethernet, ip, frames, udp, gre, labels, rest: rest.to_vec() });
        pieces.clear();
    }
    packets
}

impl Packet {
    /// Blanks the fields that a sender may fill as it likes.
    fn without_senders_choices(mut self) -> Packet {
        // Where it is cut, but not into how many pieces.
        self.frames.iter_mut().for_each(Vec::clear);
        (self.ip.id, self.ip.flow_label) = (0, 0);
        // Linux's Tunnel Encapsulation Limit option.
        self.ip.extensions.clear();
        if let Some(udp) = &mut self.udp {
            udp.has_checksum &= self.ip.source.is_ipv6();
            // It is entropy (RFC 7510 section 3).
            udp.source *= u16::from(udp.destination != frames::MPLS_PORT);
        }
        // The capture starts in mid-count.
        self.gre.iter_mut().flat_map(|gre| &mut gre.sequence).for_each(|number| *number = 0);
        self
    }

    fn inner_ip(&self) -> Ip {
        Ip::read(&self.rest).0
    }

    /// As it would be had it passed one more router, which the node is and the peer's own stack was not.
    fn one_hop_later(mut self) -> Packet {
        let (ip, payload) = Ip::read(&self.rest);
        self.rest = Ip { ttl: ip.ttl - 1, ..ip }.build(payload);
        self.labels.iter_mut().for_each(|label| label.ttl -= 1);
        self
    }
}

struct Replay {
    name: String,
    is_mpls: bool,
    arriving: Vec<Packet>,
    leaving: Vec<Packet>,
}

impl Replay {
    fn each(prefix: &str, count: usize) -> Vec<Replay> {
        let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/captures").read_dir().unwrap();
        let files =
            files.map(Result::unwrap).map(|file| (file.file_name().into_string().unwrap(), file.path()));
        let read = |(name, path): (String, std::path::PathBuf)| {
            let is_ip = |frame: &Vec<u8>| Ethernet::read(frame).0.ethertype != ethertype::ARP;
            let to = |side| {
                kit::pcap::read(&path)
                    .into_iter()
                    .filter(|frame| frame[..6] == mac(side) && is_ip(frame))
                    .collect::<Vec<_>>()
            };
            let is_mpls = name.contains("mpls");
            let (arriving, leaving) = (parse(&to(2), is_mpls), parse(&to(1), is_mpls));
            Replay { name, is_mpls, arriving, leaving }
        };
        let replays: Vec<_> = files.filter(|(name, _)| name.starts_with(prefix)).map(read).collect();
        assert_eq!(replays.len(), count);
        replays
    }

    fn keep(&mut self, is_wanted: impl Fn(&Packet) -> bool) {
        self.arriving.retain(&is_wanted);
        self.leaving.retain(&is_wanted);
        assert!(self.arriving.len() >= 3 && self.leaving.len() >= 3, "{} has too little", self.name);
    }

    fn tunnel(&self) -> String {
        let Packet { ip, gre, .. } = &self.leaving[0];
        let family = if self.is_mpls { "mpls" } else { "l2tp" };
        let transport = match ip.protocol {
            protocol::UDP => "udp",
            protocol::GRE => "gre",
            _ => "ip",
        };
        let gre = gre.map(|Gre { checksum, key, sequence, .. }| {
            let key = key.map(|key| format!("gre.key = {key}\n")).unwrap_or_default();
            format!("{key}gre.checksum = {checksum}\ngre.sequence = {}\n", sequence.is_some())
        });
        tunnel("far", &format!("{family}-{transport}"), &ip.destination.to_string())
            + &format!("ttl = {}\n{}", ip.ttl, gre.unwrap_or_default())
    }

    /// The customer sends `offered`, and must get `delivered`. The core must get `self.leaving`.
    fn run(self, service: &str, offered: &[Vec<u8>], delivered: &[Vec<u8>]) {
        let core = core_device(2, "net_pcap0,rx_pcap=core-in.pcap,tx_pcap=core-out.pcap", 1500);
        let config = core + &self.tunnel() + CUSTOMER + service;
        let arriving: Vec<_> = self.arriving.iter().flat_map(|packet| packet.frames.clone()).collect();
        let node = Node::start_with(&config, &[("core-in.pcap", &arriving), ("cust-in.pcap", offered)]);
        assert_eq!(written(&node, "cust-out.pcap", delivered.len()), delivered, "{}", self.name);
        let sent =
            written(&node, "core-out.pcap", self.leaving.iter().map(|packet| packet.frames.len()).sum());
        for (ours, theirs) in parse(&sent, self.is_mpls).into_iter().zip(self.leaving) {
            assert_eq!(ours.without_senders_choices(), theirs.without_senders_choices(), "{}", self.name);
        }
        assert_every_packet_is_accounted_for(&node);
    }

    fn run_l2tp(mut self) {
        let has = |word: &str| self.name.contains(word);
        let cookie_len =
            [("-c4-", 4), ("-c8-", 8)].into_iter().find(|(word, _)| has(word)).map_or(0, |it| it.1);
        let (sequencing, sublayer) = (has("-seq"), has("-seq") || has("-default"));
        let session_at = if self.leaving[0].udp.is_some() { 4 } else { 0 };
        // Session 0 is freeRtr's control channel.
        self.keep(|packet| {
            matches!(packet.ip.protocol, protocol::L2TP | protocol::UDP)
                && be32(&packet.rest, session_at) != 0
        });
        let ends = [&self.arriving, &self.leaving].map(|packets| be32(&packets[0].rest, session_at));
        let mut service = pseudowire("acme", "cust", "far", "session", ends)
            + &format!("sublayer = {sublayer}\nsequencing = {sequencing}\n");
        for (key, cookie) in [("local", "c1c1c1c101020304"), ("remote", "c2c2c2c201020304")] {
            if cookie_len > 0 {
                service += &format!("static.{key}-cookie = '{}'\n", &cookie[..2 * cookie_len]);
            }
        }
        let frame_at = session_at + 4 + cookie_len + 4 * usize::from(sublayer);
        let [offered, delivered] = [&self.leaving, &self.arriving]
            .map(|packets| packets.iter().map(|packet| packet.rest[frame_at..].to_vec()).collect::<Vec<_>>());
        self.run(&service, &offered, &delivered);
    }

    fn run_mpls(mut self) {
        // LDP's Hellos are not for forwarding.
        self.keep(|packet| !packet.inner_ip().destination.is_multicast());
        let stack = |packet: &Packet| packet.labels.iter().map(|label| label.value).collect::<Vec<_>>();
        let pops = self.arriving.iter().flat_map(stack).filter(|label| *label != 0);
        let pushes = self.leaving.iter().map(|packet| {
            format!(
                "[[route]]\nprefix = '{}/32'\ntunnel = 'far'\nlabels = {:?}\n",
                packet.inner_ip().destination,
                stack(packet)
            )
        });
        let entries: BTreeSet<_> =
            pops.map(|label| format!("[[label]]\nin = {label}\n")).chain(pushes).collect();
        let service = format!(
            "addresses = ['203.0.113.1/24']\n[[neighbor]]\naddress = '203.0.113.2'\nmac = '02:00:00:00:00:0a'\n\
             [[route]]\nprefix = '198.51.100.0/24'\nvia = '203.0.113.2'\n{}",
            String::from_iter(entries)
        );
        let frame = |to, from, packet: &Packet| {
            Ethernet::new(mac(to), mac(from), ethertype::IPV4).build(&packet.rest)
        };
        let offered: Vec<_> = self.leaving.iter().map(|packet| frame(3, 0xa, packet)).collect();
        let delivered: Vec<_> =
            self.arriving.iter().map(|packet| frame(0xa, 3, &packet.clone().one_hop_later())).collect();
        self.leaving = self.leaving.into_iter().map(Packet::one_hop_later).collect();
        self.run(&service, &offered, &delivered);
    }
}

#[test]
fn linux_l2tp() {
    Replay::each("linux-l2tp", 15).into_iter().for_each(Replay::run_l2tp);
}

#[test]
fn linux_mpls() {
    Replay::each("linux-mpls", 8).into_iter().for_each(Replay::run_mpls);
}

#[test]
fn freertr_l2tp() {
    Replay::each("freertr-l2tpv3-port", 3).into_iter().for_each(Replay::run_l2tp);
}

#[test]
fn freertr_mpls() {
    for mut replay in Replay::each("freertr-mpls", 7) {
        // freeRtr leaves DF clear, where RFC 4023 section 5.1 has it set by default.
        replay.leaving.iter_mut().for_each(|packet| packet.ip.dont_fragment = packet.ip.source.is_ipv4());
        replay.run_mpls();
    }
}
