//! Configurations and frames that several topics share.
//!
//! Side N of a core link has the MAC address `mac(N)`, and the addresses `address(_, N)`.

use frames::{Ethernet, Ip, Tag, ethertype, mac};
use kit::{Node, Outcome};

pub fn address(ipv6: bool, side: u8) -> String {
    if ipv6 { format!("2001:db8::{side}") } else { format!("192.0.2.{side}") }
}

/// `attachment` is the port's `device` or `interface` line.
pub fn core_port(side: u8, attachment: &str, mtu: u16) -> String {
    format!(
        "[port.core]\n{attachment}\nmac = '02:00:00:00:00:0{side}'\nmtu = {mtu}\n\
         addresses = ['192.0.2.{side}/24', '2001:db8::{side}/64']\n"
    )
}

/// A core port on a DPDK device, whose far end need not answer ARP.
pub fn core_device(side: u8, device: &str, mtu: u16) -> String {
    let far = 3 - side;
    let neighbor =
        |ipv6| format!("[[neighbor]]\naddress = '{}'\nmac = '02:00:00:00:00:0{far}'\n", address(ipv6, far));
    core_port(side, &format!("device = '{device}'"), mtu) + &neighbor(false) + &neighbor(true)
}

pub fn tunnel(name: &str, encap: &str, remote: &str) -> String {
    format!("[tunnel.{name}]\nencap = '{encap}'\nremote = '{remote}'\n")
}

/// `ends` are its local and remote `kind`, which is "session" or "label".
pub fn pseudowire(name: &str, circuit: &str, tunnel: &str, kind: &str, ends: [u32; 2]) -> String {
    let [local, remote] = ends;
    format!(
        "[pseudowire.{name}]\ncircuit = '{circuit}'\ntunnel = '{tunnel}'\n\
         static.local-{kind} = {local}\nstatic.remote-{kind} = {remote}\n"
    )
}

/// A node with one of everything, whose ports are silent.
pub fn idle_config() -> String {
    [
        "[node]\nname = 'pe1'\n[port.cust]\ndevice = 'net_null0,no-rx=1'\n",
        &core_device(1, "net_null1,no-rx=1", 1600),
        &tunnel("l2tp", "l2tp-ip", "192.0.2.2"),
        &tunnel("gre", "mpls-gre", "192.0.2.2"),
        "[[route]]\nprefix = '203.0.113.0/24'\nvia = '192.0.2.2'\n",
        "[[label]]\nin = 100\nout = [200]\ntunnel = 'gre'\n",
        &pseudowire("blue", "cust.200", "gre", "label", [1001, 1002]),
        &pseudowire("acme", "cust.100", "l2tp", "session", [1, 2]),
        "static.local-cookie = '5f1c9a0e77d2b364'\n",
    ]
    .concat()
}

/// A customer's frame with `len` bytes after its header, which start with `number`.
pub fn numbered(tags: &[Tag], number: u32, len: usize) -> Vec<u8> {
    let payload = [&number.to_be_bytes()[..], &frames::pattern(len - 4)].concat();
    Ethernet::new(mac(0xb), mac(0xa), ethertype::EXPERIMENTAL).tagged(tags).build(&payload)
}

/// A frame from side 2 to side 1.
pub fn from_far_side(ip: &Ip, payload: &[u8]) -> Vec<u8> {
    Ethernet::new(mac(1), mac(2), ip.ethertype()).build(&ip.build(payload))
}

/// Waits until the node has written `count` frames to a file, apart from its own announcements.
#[track_caller]
pub fn written(node: &Node, file: &str, count: usize) -> Vec<Vec<u8>> {
    let is_announcement =
        |frame: &Vec<u8>| frame[0] & 1 == 1 && frame[6..11] == mac(0)[..5] && frame[11] < 0xa;
    let read = || kit::pcap::read(&node.path(file)).into_iter().filter(|frame| !is_announcement(frame));
    kit::wait_for(&format!("the frames of {file}"), count, || read().count());
    read().collect()
}

#[track_caller]
pub fn assert_every_packet_is_accounted_for(node: &Node) {
    kit::wait_for("packets in less packets out", 0, || {
        let sum = |fields: [&str; 3]| fields.iter().map(|field| node.total("workers", field)).sum::<u64>();
        let dropped: u64 =
            node.drops().as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum();
        sum(["packets", "injected", "created"]) as i64 - (sum(["sent", "punted", "merged"]) + dropped) as i64
    });
}

/// The command must have printed no result, and each of `words` in its error.
#[track_caller]
pub fn assert_fails(outcome: Outcome, code: i32, words: &[&str]) {
    let says_all = words.iter().all(|word| outcome.stderr.contains(word));
    assert!(
        outcome.code == Some(code) && outcome.stdout.is_empty() && says_all,
        "no {words:?} in {outcome:#?}"
    );
}
