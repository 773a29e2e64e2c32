//! Nodes `pe1` to `peN`, whose `core` ports meet at a switch. Each has a tunnel to every other, named after it.

use std::time::Duration;

use frames::{BROADCAST, Ethernet, Tag, ethertype, mac};
use serde_json::Value;
use sim::Sim;

pub const MOMENT: Duration = Duration::from_millis(10);
pub const SECOND: Duration = Duration::from_secs(1);

pub struct Net {
    pub sim: Sim,
    count: u8,
}

/// `a`, `b` and `c` are free for circuits. `|` ends a line.
pub fn ports(site: u8) -> String {
    format!(
        "[node]|name = 'pe{site}'|[dataplane]|cores = [0, 1]|[port.a]|interface = 'a'|[port.b]|interface = 'b'|\
         [port.c]|interface = 'c'|[port.core]|interface = 'core'|mac = '02:00:00:00:01:{site:02x}'|mtu = 1600|\
         addresses = ['192.0.2.{site}/24']|"
    )
}

/// The VPN `blue` on `circuits`, with the sites as its members. More keys may follow.
pub fn vpn(kind: &str, site: u8, circuits: &str, members: impl IntoIterator<Item = u8>) -> String {
    let members: String =
        members.into_iter().map(|it| format!("{{ aii = 'pe{it}', tunnel = 'pe{it}' }},")).collect();
    format!(
        "[vpn.blue]|kind = '{kind}'|agi = 'blue'|aii = 'pe{site}'|circuits = [{circuits}]|members = [{members}]|"
    )
}

/// From `mac(from)`, to `mac(to)` or for 0 to all.
pub fn frame(to: u8, from: u8, tags: &[Tag]) -> Vec<u8> {
    sized(to, from, tags, 50)
}

pub fn sized(to: u8, from: u8, tags: &[Tag], len: usize) -> Vec<u8> {
    let destination = if to == 0 { BROADCAST } else { mac(to) };
    Ethernet::new(destination, mac(from), ethertype::EXPERIMENTAL).tagged(tags).build(&frames::pattern(len))
}

impl Net {
    /// No time has passed yet.
    pub fn new(seed: u64, count: u8, services: impl Fn(u8) -> String) -> Net {
        let mut net = Net { sim: Sim::new(seed), count };
        let each = |line: fn(u8) -> String| (1..=count).map(line).collect::<String>();
        let ports = each(|site| format!("[port.p{site}]\ninterface = 'p{site}'\nmtu = 1600\n"));
        let circuits = each(|site| format!("'p{site}',"));
        net.sim.add(
            "switch",
            &format!("{ports}[vpn.core]\nkind = 'lan'\naii = 'core'\ncircuits = [{circuits}]"),
        );
        for site in 1..=count {
            net.sim.add(&format!("pe{site}"), &net.file(site, &services(site)));
            net.sim.link(&format!("pe{site}.core"), &format!("switch.p{site}"));
        }
        net
    }

    pub fn settled(count: u8, services: impl Fn(u8) -> String) -> Net {
        let mut net = Net::new(1, count, services);
        net.sim.run(2 * SECOND);
        net
    }

    /// Three sites, each with the circuits `a` and `b`.
    pub fn lan(keys: &str) -> Net {
        Net::settled(3, |site| vpn("lan", site, "'a', 'b'", 1..=3) + keys)
    }

    pub fn file(&self, site: u8, services: &str) -> String {
        let tunnel = |far| format!("[tunnel.pe{far}]|encap = 'l2tp-ip'|remote = '192.0.2.{far}'|");
        let tunnels: String = (1..=self.count).filter(|far| *far != site).map(tunnel).collect();
        (ports(site) + &tunnels + services).replace('|', "\n")
    }

    #[track_caller]
    pub fn reload(&mut self, site: u8, services: &str) -> node::Changes {
        let changes = self.sim.reload(&format!("pe{site}"), &self.file(site, services)).unwrap();
        self.sim.run(2 * SECOND);
        changes
    }

    pub fn rows(&self, site: u8, topic: &str) -> Vec<Value> {
        serde_json::from_value(self.sim.show(&format!("pe{site}"), topic)).unwrap()
    }

    pub fn blue(&self, site: u8) -> Value {
        self.sim.show(&format!("pe{site}"), "vpns blue")
    }

    /// Such as `"1@a 2@blue/pe2"`: the last byte of each address, and what it lies behind.
    pub fn macs(&self, site: u8) -> String {
        let entry = |row: &Value| {
            let last = u8::from_str_radix(&row["mac"].as_str().unwrap()[15..], 16).unwrap();
            format!("{last}@{}", row["circuit"].as_str().or(row["pseudowire"].as_str()).unwrap())
        };
        self.rows(site, "macs").iter().map(entry).collect::<Vec<_>>().join(" ")
    }

    /// Each frame that leaves by a circuit, with its port.
    pub fn carry(&mut self, port: &str, frame: &[u8]) -> Vec<(String, Vec<u8>)> {
        self.sim.inject(port, frame);
        self.sim.run(MOMENT);
        let ports = (1..=self.count).flat_map(|site| ["a", "b", "c"].map(|port| format!("pe{site}.{port}")));
        ports
            .flat_map(|port| self.sim.take(&port).into_iter().map(move |frame| (port.clone(), frame)))
            .collect()
    }

    /// The ports that the frame leaves by, unchanged.
    #[track_caller]
    pub fn reach(&mut self, port: &str, frame: &[u8]) -> String {
        let (ports, frames): (Vec<_>, Vec<_>) = self.carry(port, frame).into_iter().unzip();
        assert!(frames.iter().all(|copy| copy == frame), "{frames:02x?}");
        ports.join(" ")
    }
}
