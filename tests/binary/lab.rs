//! Two Linux hosts, with two nodes' namespaces between them: `eth0` - `cust`, `core` - `core`, `cust` - `eth0`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use kit::{Namespace, Node, skip, succeed};

use crate::support::{address, core_port, pseudowire, tunnel};

pub struct Lab {
    pub hosts: [Namespace; 2],
    pub edges: [Namespace; 2],
    mtu: u16,
    core_mtu: u16,
}

impl Lab {
    /// None if the test must be skipped. Host N has 203.0.113.N and 2001:db8:c::N.
    pub fn bridged(mtu: u16, core_mtu: u16) -> Option<Lab> {
        let lab = Lab::new(mtu, core_mtu)?;
        for (host, side) in lab.hosts.iter().zip(1..) {
            host.ip(&format!("address add 203.0.113.{side}/24 dev eth0"));
            host.ip(&format!("address add 2001:db8:c::{side}/64 dev eth0"));
        }
        Some(lab)
    }

    pub fn new(mtu: u16, core_mtu: u16) -> Option<Lab> {
        if skip::without_root() || skip::without_tools(&["ping", "tcpdump", "tshark"]) {
            return None;
        }
        let (hosts, edges) = (["a", "b"].map(Namespace::new), ["pe1", "pe2"].map(Namespace::quiet));
        hosts.iter().zip(&edges).for_each(|(host, edge)| host.veth("eth0", edge, "cust", mtu));
        edges[0].veth("core", &edges[1], "core", core_mtu);
        Some(Lab { hosts, edges, mtu, core_mtu })
    }

    /// A side's two ports. The `cust` table comes last, for more keys to follow.
    pub fn ports(&self, side: u8) -> String {
        core_port(side, "interface = 'core'", self.core_mtu)
            + &format!("[port.cust]\ninterface = 'cust'\nmtu = {}\n", self.mtu)
    }

    /// The ports, the tunnel `far`, and the pseudowire `acme` for the whole port, whose table comes last.
    pub fn port_pseudowire(&self, side: u8, encap: &str, ipv6: bool) -> String {
        let kind = if encap.starts_with("l2tp") { "session" } else { "label" };
        let ends = [side, 3 - side].map(|side| 100 + u32::from(side));
        self.ports(side)
            + &tunnel("far", encap, &address(ipv6, 3 - side))
            + &pseudowire("acme", "cust", "far", kind, ends)
    }

    /// Returns once the tunnels and pseudowires are up.
    pub fn start(&self, config: impl Fn(u8) -> String) -> [Node; 2] {
        let nodes = [1, 2].map(|side| Node::start_in(&self.edges[usize::from(side) - 1], &config(side)));
        for node in &nodes {
            node.wait_up("tunnels");
            node.wait_up("pseudowires");
        }
        nodes
    }

    /// From the first host. `size` is that of the whole IP packet, which the host may not fragment.
    #[track_caller]
    pub fn ping(&self, target: &str, size: u16) {
        let data = size - if target.contains(':') { 48 } else { 28 };
        let said = succeed(
            &mut self.hosts[0].command(&format!("ping -n -c 3 -i 0.02 -w 15 -M do -s {data} {target}")),
        );
        assert!(!said.contains("DUP") && !said.contains("wrong") && !said.contains("BAD"), "{said}");
    }

    #[track_caller]
    pub fn echo_by_tcp(&self, target: &str) {
        echo_by_tcp(self.hosts.each_ref(), target);
    }
}

/// The first host sends enough for the kernel to use its offloads, and the second sends it back.
#[track_caller]
pub fn echo_by_tcp(hosts: [&Namespace; 2], target: &str) {
    const ECHO: u16 = 7;
    let data = frames::pattern(300_000);
    let listener = hosts[1].enter(|| TcpListener::bind((target, ECHO)).unwrap());
    let connect = || TcpStream::connect_timeout(&listener.local_addr().unwrap(), kit::PATIENCE).unwrap();
    let (client, (server, _)) = (hosts[0].enter(connect), listener.accept().unwrap());
    for (mut from, mut to) in [(&client, &server), (&server, &client)] {
        let mut arrived = vec![0; data.len()];
        from.set_write_timeout(Some(kit::PATIENCE)).unwrap();
        to.set_read_timeout(Some(kit::PATIENCE)).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut arrived).unwrap();
        });
        assert!(arrived == data, "TCP to {target} changed the data");
    }
}
