//! The examples of a LAN and of pools: three nodes on a Linux bridge, with Linux hosts behind them.

use frames::{BROADCAST, Ethernet, Ip, Tag, ethertype, mac};
use kit::{Namespace, Node, skip, succeed, tshark};

use crate::lab::echo_by_tcp;
use crate::support::*;

const LAN: &str = include_str!("../../docs/examples/lan.toml");
const POOLS: &str = include_str!("../../docs/examples/pools.toml");

/// Host N's `eth1` and `eth2` are joined to node N's `cust1` and `cust2`. Sites count from 0.
struct Sites {
    hosts: [Namespace; 3],
    edges: [Namespace; 3],
    _switch: Namespace,
}

impl Sites {
    /// None if the test must be skipped.
    fn new() -> Option<Sites> {
        if skip::without_root() || skip::without_tools(&["ping", "tcpdump", "tshark"]) {
            return None;
        }
        let (hosts, edges) =
            (["a", "b", "c"].map(Namespace::new), ["pe1", "pe2", "pe3"].map(Namespace::quiet));
        let switch = Namespace::quiet("switch");
        switch.ip("link add core up type bridge mcast_snooping 0");
        for (site, (host, edge)) in hosts.iter().zip(&edges).enumerate() {
            host.veth("eth1", edge, "cust1", 1500);
            host.veth("eth2", edge, "cust2", 1500);
            edge.veth("core", &switch, &format!("p{site}"), 1600);
            switch.ip(&format!("link set p{site} master core"));
        }
        Some(Sites { hosts, edges, _switch: switch })
    }

    fn start(&self, example: &str) -> [Node; 3] {
        let nodes = [0, 1, 2].map(|site| Node::start_in(&self.edges[site], &for_site(example, site)));
        nodes.iter().for_each(|node| node.wait_up("vpns"));
        nodes
    }

    #[track_caller]
    fn ping(&self, from: usize, target: &str) {
        let said =
            succeed(&mut self.hosts[from].command(&format!("ping -n -c 3 -i 0.02 -w 15 -s 1452 {target}")));
        assert!(!said.contains("DUP") && !said.contains("wrong"), "{said}");
    }
}

/// As the example's first lines say.
fn for_site(example: &str, site: usize) -> String {
    ["pe", "198.51.100."].iter().fold(example.into(), |file: String, stem| {
        let (first, own) = (format!("{stem}1"), format!("{stem}{}", site + 1));
        file.split(&first).map(|part| part.replace(&own, &first)).collect::<Vec<_>>().join(&own)
    })
}

fn addresses(site: usize) -> [String; 2] {
    [format!("203.0.113.{}", site + 1), format!("2001:db8:c::{}", site + 1)]
}

fn behind(node: &Node, mac: &str) -> Option<String> {
    let row = node.rows("macs").into_iter().find(|row| row["mac"] == mac)?;
    row["circuit"].as_str().or(row["pseudowire"].as_str()).map(String::from)
}

#[test]
fn hosts_talk_across_a_lan_and_one_of_them_moves() {
    const ROVER: &str = "02:00:00:00:0c:09";
    let Some(sites) = Sites::new() else { return };
    for (site, host) in sites.hosts.iter().enumerate() {
        // Both interfaces are on the one LAN, and only the first should answer.
        host.sysctl("ipv4/conf/all/arp_ignore", "1");
        let [v4, v6] = addresses(site);
        host.ip(&format!("address add {v4}/24 dev eth1"));
        host.ip(&format!("address add {v6}/64 dev eth1"));
    }
    let mut core = sites.edges[0].capture("core", "");
    let nodes = sites.start(LAN);
    for (from, to) in [(0, 1), (1, 2), (2, 0)] {
        for target in addresses(to) {
            sites.ping(from, &target);
            echo_by_tcp([&sites.hosts[from], &sites.hosts[to]], &target);
        }
    }

    let rover = Namespace::new("rover");
    for (site, place) in [(1, "blue/pe2"), (2, "blue/pe3")] {
        sites.hosts[site].ip(&format!("link set eth2 netns {}", rover.name()));
        rover.ip(&format!("link set eth2 address {ROVER} up"));
        rover.ip("address add 203.0.113.9/24 dev eth2");
        succeed(&mut rover.command("ping -n -c 1 -w 15 203.0.113.1"));
        sites.ping(0, "203.0.113.9");
        assert_eq!(behind(&nodes[0], ROVER).as_deref(), Some(place));
        rover.ip(&format!("link set eth2 netns {}", sites.hosts[site].name()));
    }
    let shown =
        ["show vpns", "show vpn blue", "show macs blue"].map(|words| nodes[0].command(words).success());
    assert!(
        shown[0].contains("lan") && shown[1].contains("blue/pe3") && shown[2].contains(ROVER),
        "{shown:#?}"
    );
    nodes[0].command("clear macs").success();
    assert_eq!(behind(&nodes[0], ROVER), None);
    assert_fails(nodes[0].command("show macs red"), 1, &["no VPN"]);
    nodes.iter().for_each(assert_every_packet_is_accounted_for);
    assert_signalled_by_name(&core.finish());
}

/// RFC 4667 section 4.3, as tshark reads it.
fn assert_signalled_by_name(file: &std::path::Path) {
    tshark::assert_clean(file, &[]);
    let fields =
        ["l2tp.avp.type", "l2tp.avp.mandatory", "l2tp.avp.pseudowire_type", "l2tp.avp.remote_end_id"];
    let calls = tshark::fields(file, &["-Eoccurrence=a"], "l2tp.avp.message_type == 10", &fields);
    assert!(calls.len() >= 2, "{calls:?}");
    for call in calls {
        let avps: Vec<_> = call[0].split(',').zip(call[1].split(',')).collect();
        let is_optional =
            |number| avps.iter().any(|avp| matches!(*avp, (kind, "0" | "False") if kind == number));
        assert!(["89", "90", "91"].into_iter().all(is_optional), "{call:?}");
        assert!(call[2] == "5" && call[3].starts_with("pe"), "{call:?}");
    }
}

#[test]
fn pools_join_each_pair_of_sites_by_its_own_circuits() {
    let Some(sites) = Sites::new() else { return };
    let links = [[(0, "eth1"), (1, "eth1")], [(0, "eth2"), (2, "eth1")], [(1, "eth2"), (2, "eth2")]];
    for (number, ends) in links.iter().enumerate() {
        for (site, interface) in ends {
            sites.hosts[*site].ip(&format!("address add 2001:db8:{number}::{}/64 dev {interface}", site + 1));
        }
    }
    let nodes = sites.start(POOLS);
    for (number, [(from, _), (to, _)]) in links.into_iter().enumerate() {
        sites.ping(from, &format!("2001:db8:{number}::{}", to + 1));
    }
    assert_eq!(nodes[2].row("pseudowires", "red/pe2")["circuit"], "cust2");
}

/// A pcap port takes chains, so these copies share their bytes.
#[test]
fn long_flooded_frames_arrive_whole_and_their_buffers_come_back() {
    let frame = |tags: &[Tag], len| {
        Ethernet::new(BROADCAST, mac(0xa), ethertype::EXPERIMENTAL).tagged(tags).build(&frames::pattern(len))
    };
    let lens = [46, 600, 1500, 4000, 9000].repeat(40);
    let member = |id| {
        format!(
            "{{ aii = 'm{id}', tunnel = 'far', static = {{ local-session = {id}, remote-session = {id} }} }},"
        )
    };
    let config = format!(
        "[port.in]\ndevice = 'net_pcap0,rx_pcap=in.pcap'\nmtu = 9000\n\
         [port.out]\ndevice = 'net_pcap1,tx_pcap=out.pcap'\nmtu = 9000\n{}{}\
         [vpn.blue]\nkind = 'lan'\naii = 'pe1'\ncircuits = ['in', 'out.7']\nmembers = [{}]",
        core_device(1, "net_pcap2,tx_pcap=core.pcap", 9100),
        tunnel("far", "l2tp-ip", "192.0.2.2"),
        (1..=3).map(member).collect::<String>(),
    );
    let input: Vec<_> = lens.iter().map(|len| frame(&[], *len)).collect();
    let node = Node::start_with(&config, &[("in.pcap", &input)]);
    let tagged: Vec<_> = lens.iter().map(|len| frame(&[Tag::customer(7)], *len)).collect();
    assert!(written(&node, "out.pcap", lens.len()) == tagged);
    let carried = written(&node, "core.pcap", 3 * lens.len());
    let wanted = input.iter().flat_map(|frame| (1..=3).map(|id| frames::l2tp_over_ip(id, &[], frame)));
    assert!(carried.iter().map(|packet| Ip::read(&packet[14..]).1).eq(wanted));
    kit::wait_for("the buffers in use", 0, || node.show("buffers")["in_use"].take());
    assert_every_packet_is_accounted_for(&node);
}
