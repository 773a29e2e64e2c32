//! The three nodes' configurations: `pe1` - `p` - `pe2`. Every link, the core's too, passes through the driver.

use wire::Mac;

use crate::services::{self, Kind, Promise, SPARE_VLAN, Service};

pub const NODES: [&str; 3] = ["pe1", "p", "pe2"];
/// The node of each side.
pub const EDGES: [usize; 2] = [0, 2];
/// Each port's node and name. The first two are the customers', and each later pair is a link.
pub const PORTS: [(usize, &str); 6] = [(0, "cust"), (2, "cust"), (0, "l0"), (1, "l0"), (2, "l1"), (1, "l1")];
pub const CUSTOMER_MTU: u16 = 4000;
pub const CORE_MTU: u16 = 1600;

/// The name, the encapsulation, whether it is over IPv6, and further keys. A secret guards L2TP's messages, which
/// have no other checksum over IPv4.
const TUNNELS: [(&str, &str, bool, &str); 12] = [
    ("l2tp", "l2tp-ip", false, "secret = 'soak'"),
    ("restless", "l2tp-udp", false, "secret = 'soak'"),
    ("l2tp-udp6", "l2tp-udp", true, ""),
    ("gre", "mpls-gre", false, "gre = { key = 7 }"),
    ("gre6", "mpls-gre", true, "gre = { checksum = true, sequence = true }"),
    ("mpls-ip6", "mpls-ip", true, ""),
    ("mpls-udp", "mpls-udp", false, ""),
    ("cut4", "mpls-ip", false, "fragment = 'ip'"),
    ("cut6", "l2tp-ip", true, ""),
    ("pieces", "mpls-udp", true, "fragment = 'pseudowire'"),
    ("signed", "l2tp-udp", false, "local-port = 1702\nremote-port = 1702"),
    ("ciphered", "mpls-gre", false, "gre = { key = 8 }\nfragment = 'ip'"),
];
/// The tunnels under ESP, and whether each has a cipher.
const PROTECTED: [(&str, bool); 2] = [("signed", false), ("ciphered", true)];

pub fn mac(port: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, 1 + port as u8])
}

/// The routed customer of one side, and its gateway.
pub fn routed_addresses(side: usize) -> [String; 2] {
    [2, 1].map(|host| format!("203.0.113.{}", 128 * side + host))
}

/// Link L has the edge at host 1 and `p` at host 2.
fn link_addresses(link: usize, host: usize) -> [String; 2] {
    [format!("198.51.100.{}", 4 * link + host), format!("2001:db8:{link}::{host}")]
}

fn router_id(node: usize) -> String {
    format!("192.0.2.{}", node + 1)
}

/// What changes of a service.
#[derive(Clone, Copy)]
pub struct State {
    pub is_present: bool,
    /// Gives it a new name and new numbers.
    pub generation: u32,
    /// Of its LSPs.
    pub megabits: u32,
}

pub struct Network {
    pub services: Vec<(Service, State)>,
    /// Routes that `p` has besides the needed ones.
    pub spare_routes: std::ops::Range<u32>,
    /// Makes the names of the memif sockets this run's own.
    token: u64,
    cpus: Vec<usize>,
}

impl Network {
    pub fn new(token: u64, cpus: Vec<usize>) -> Network {
        let state = State { is_present: true, generation: 0, megabits: 10 };
        let services = services::all().into_iter().map(|service| (service, state)).collect();
        Network { services, spare_routes: 0..0, token, cpus }
    }

    /// Slots are short, so that the shared memory is all in use, and resident, early on.
    pub fn device(&self, port: usize, role: &str) -> String {
        let slot = if port < EDGES.len() { 4096 } else { 2048 };
        format!("net_memif{port},role={role},bsize={slot},socket=pwedge-soak-{:x}-{port}", self.token)
    }

    pub fn name(&self, index: usize) -> String {
        match self.services[index] {
            (service, state) if service.promise == Promise::Churned => {
                format!("slot{index}-{}", state.generation)
            }
            (service, _) => service.name.into(),
        }
    }

    pub fn config(&self, node: usize) -> String {
        // The last node has two workers where it can, so that packets are handed over.
        let first = self.cpus.len().saturating_sub(2);
        let cores = [&self.cpus[self.cpus.len() - 1..], &self.cpus[first..=first], &self.cpus[first..]][node];
        let mut out = format!(
            "[node]\nname = '{}'\nrouter-id = '{}'\n[dataplane]\ncores = {cores:?}\neal = ['--no-huge']\n",
            NODES[node],
            router_id(node)
        );
        out.extend(
            (EDGES.len()..PORTS.len()).filter(|port| PORTS[*port].0 == node).map(|port| self.core_port(port)),
        );
        // Some damage passes TCP's checksum, and a bad PDU must end the session (RFC 5036 section 3.5.1.2).
        let signed =
            |other| format!("[[ldp.neighbor]]\naddress = '{}'\npassword = 'soak'\n", router_id(other));
        out.extend((0..NODES.len()).filter(|other| *other != node).map(signed));
        match EDGES.iter().position(|edge| *edge == node) {
            Some(side) => out + &self.edge(side),
            None => out + &self.transit(),
        }
    }

    /// Neighbours are static, as nothing protects ARP from damage.
    fn core_port(&self, port: usize) -> String {
        let (link, host, far) = (port / 2 - 1, 1 + port % 2, port ^ 1);
        let ([v4, v6], neighbors) = (link_addresses(link, host), link_addresses(link, 3 - host));
        let mut out = format!(
            "[port.l{link}]\ndevice = '{}'\nmac = '{}'\nmtu = {CORE_MTU}\naddresses = ['{v4}/30', '{v6}/64']\n\
             [link.l{link}]\nport = 'l{link}'\nneighbor = '{}'\nneighbor-id = '{}'\nprotocols = ['rsvp', 'ldp']\n\
             refresh = '5s'\n",
            self.device(port, "client"),
            mac(port),
            neighbors[0],
            router_id(PORTS[far].0)
        );
        out.extend(
            neighbors.map(|address| format!("[[neighbor]]\naddress = '{address}'\nmac = '{}'\n", mac(far))),
        );
        out
    }

    fn transit(&self) -> String {
        let towards = |side: usize| {
            let [via, _] = link_addresses(side, 1);
            route(&format!("{}/32", router_id(EDGES[side])), &via)
                + &route(&format!("203.0.113.{}/25", 128 * side), &via)
        };
        let spare = |number: u32| {
            route(
                &format!("2001:db8:f:{:x}:{:x}::/80", number >> 16, number & 0xffff),
                &link_addresses(0, 1)[1],
            )
        };
        (0..2).map(towards).chain(self.spare_routes.clone().map(spare)).collect()
    }

    fn edge(&self, side: usize) -> String {
        let ([via4, via6], far) = (link_addresses(side, 2), 1 - side);
        let (own_id, far_id) = (router_id(EDGES[side]), router_id(EDGES[far]));
        let mut out = format!(
            "[port.cust]\ndevice = '{}'\nmac = '{}'\nmtu = {CUSTOMER_MTU}\n",
            self.device(side, "client"),
            mac(side)
        );
        out.extend(
            [format!("{far_id}/32"), format!("203.0.113.{}/25", 128 * far)].map(|to| route(&to, &via4)),
        );
        out += &route(&format!("2001:db8:{far}::/64"), &via6);
        for (name, encap, is_v6, keys) in TUNNELS {
            let [local, remote] = match is_v6 {
                true => [side, far].map(|link| link_addresses(link, 1)[1].clone()),
                false => [own_id.clone(), far_id.clone()],
            };
            out += &format!(
                "[tunnel.{name}]\nencap = '{encap}'\nlocal = '{local}'\nremote = '{remote}'\n{keys}\n"
            );
        }
        out.extend(PROTECTED.map(|(tunnel, has_cipher)| esp(tunnel, has_cipher, side)));
        let present = (0..self.services.len()).filter(|index| self.services[*index].1.is_present);
        out.extend(present.map(|index| self.service(index, side)));
        out
    }

    fn service(&self, index: usize, side: usize) -> String {
        let ((Service { kind, vlan, .. }, state), name) = (self.services[index], self.name(index));
        let id = 1000 + 64 * state.generation + index as u32;
        // Static labels stay few, as one would displace a signalled label that happened to be the same.
        let [local, remote] = [side, 1 - side].map(|side| 16 + 2 * (id % 256) + side as u32);
        let wire = format!("[pseudowire.{name}]\ncircuit = 'cust.{vlan}'\nmtu = {CUSTOMER_MTU}\n");
        let labels = format!("static = {{ local-label = {local}, remote-label = {remote} }}\n");
        match kind {
            Kind::Signalled(tunnel) => {
                format!("{wire}tunnel = '{tunnel}'\nid = {id}\nsequencing = {}\n", tunnel == "restless")
            }
            Kind::Session(tunnel) => format!(
                "{wire}tunnel = '{tunnel}'\nstatic = {{ local-session = {id}, remote-session = {id}, \
                 local-cookie = '{id:016x}', remote-cookie = '{id:016x}' }}\n"
            ),
            Kind::Label(tunnel) => format!("{wire}tunnel = '{tunnel}'\n{labels}"),
            Kind::Lsp(protocol) => {
                format!("{wire}lsp = '{name}'\n{labels}[lsp.{name}]\n{}", lsp(protocol, side, state))
            }
            Kind::Lan => format!(
                "[vpn.lan]\nkind = 'lan'\nagi = 'lan'\naii = '{}'\ncircuits = ['cust.{vlan}', 'cust.{SPARE_VLAN}']\n\
                 ageing = '5s'\nmembers = [{{ aii = '{}', tunnel = 'l2tp' }}]\n",
                NODES[EDGES[side]],
                NODES[EDGES[1 - side]]
            ),
            Kind::Flood => String::new(),
            Kind::Routed => {
                let [host, gateway] = routed_addresses(side);
                format!(
                    "[port.routed]\nparent = 'cust'\nvlan = {vlan}\naddresses = ['{gateway}/25']\n\
                     [[neighbor]]\naddress = '{host}'\nmac = '{}'\n",
                    mac(PORTS.len() + side)
                )
            }
        }
    }
}

fn route(prefix: &str, via: &str) -> String {
    format!("[[route]]\nprefix = '{prefix}'\nvia = '{via}'\n")
}

fn esp(tunnel: &str, has_cipher: bool, side: usize) -> String {
    let algorithm = if has_cipher { "aes-cbc-sha256" } else { "null-sha256" };
    let mut out = format!("[tunnel.{tunnel}.esp]\nalgorithm = '{algorithm}'\n");
    for (end, receiver) in [("local", side), ("remote", 1 - side)] {
        let spi = 4096 + 2 * usize::from(has_cipher) + receiver;
        out += &format!("{end}-spi = {spi}\n{end}-auth-key = '{spi:a>64x}'\n");
        out.extend(has_cipher.then(|| format!("{end}-cipher-key = '{spi:c>32x}'\n")));
    }
    out
}

/// RSVP sets up both directions from the first side; CR-LDP has an LSP each way.
fn lsp(protocol: &str, side: usize, state: State) -> String {
    let (far_id, is_rsvp) = (router_id(EDGES[1 - side]), protocol == "rsvp");
    if is_rsvp && side == 1 {
        return format!("ingress = '{far_id}'\n");
    }
    let path = [link_addresses(side, 2), link_addresses(1 - side, 1)].map(|[v4, _]| v4);
    format!(
        "to = '{far_id}'\nsignalling = '{protocol}'\npath = {path:?}\nbandwidth = '{}M'\n{}",
        state.megabits,
        if is_rsvp { "bidirectional = true\n" } else { "" }
    )
}
