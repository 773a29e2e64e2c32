//! Two nodes, `pe1` and `pe2`, joined by their `core` ports and the tunnel `t`.

use std::time::Duration;

use frames::{Ethernet, Tag, be16, ethertype, mac};
use serde_json::Value;
use sim::{Seen, Sim};

pub const NODES: [&str; 2] = ["pe1", "pe2"];
/// Where L2TP starts, over IPv4 without UDP.
pub const L2TP_AT: usize = 34;
pub const SCCRQ: u16 = 1;
pub const SCCRP: u16 = 2;
pub const HELLO: u16 = 6;
pub const ICRQ: u16 = 10;
/// The pseudowire `a`, on the whole of the `cust` port.
pub const PORT: &str = "[pseudowire.a]|circuit = 'cust'|tunnel = 't'|id = 42";

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// `rest` starts inside the tunnel, which is L2TP over IP to the other side unless it says otherwise. `|` ends a line.
pub fn file(side: u8, rest: &str) -> String {
    let tunnel = rest.split('[').next().unwrap();
    let default = |key: &str, value: &str| {
        if tunnel.contains(&format!("{key} =")) { String::new() } else { format!("{key} = '{value}'") }
    };
    let (encap, remote) = (default("encap", "l2tp-ip"), default("remote", &format!("192.0.2.{}", 3 - side)));
    format!(
        "[node]|name = 'pe{side}'|[dataplane]|cores = [0, 1]|[port.cust]|interface = 'cust'|\
         [port.core]|interface = 'core'|mtu = 1600|addresses = ['192.0.2.{side}/24', '2001:db8::{side}/64']|\
         [tunnel.t]|{encap}|{remote}|{rest}"
    )
    .replace('|', "\n")
}

/// The pseudowire `vN`, with id N, on VLAN N.
pub fn vlan(number: u16) -> String {
    format!("[pseudowire.v{number}]|circuit = 'cust.{number}'|tunnel = 't'|id = {number}|")
}

/// No time has passed yet.
pub fn linked(seed: u64, rests: [&str; 2]) -> Sim {
    let mut sim = Sim::new(seed);
    (1..).zip(NODES).zip(rests).for_each(|((side, node), rest)| sim.add(node, &file(side, rest)));
    sim.link("pe1.core", "pe2.core");
    sim
}

/// A second has passed, and the link is tapped.
pub fn pair(rests: [&str; 2]) -> Sim {
    let mut sim = linked(1, rests);
    sim.tap("pe1.core");
    sim.run(seconds(1));
    sim
}

/// Each end has [`PORT`], with more keys for its tunnel and for its pseudowire.
pub fn port_pair(tunnel: [&str; 2], pseudowire: [&str; 2]) -> Sim {
    let rests = [0, 1].map(|side| format!("{}|{PORT}|{}", tunnel[side], pseudowire[side]));
    pair([&rests[0], &rests[1]])
}

#[track_caller]
pub fn reload(sim: &mut Sim, side: u8, rest: &str) -> node::Changes {
    let changes = sim.reload(NODES[usize::from(side) - 1], &file(side, rest)).unwrap();
    sim.run(seconds(1));
    changes
}

#[track_caller]
pub fn clear(sim: &mut Sim, node: &str, what: &str, name: &str) {
    sim.control(node, |node, now| node.clear(what, Some(name), now)).unwrap();
    sim.run(seconds(1));
}

pub fn rows(sim: &Sim, node: &str, topic: &str) -> Vec<Value> {
    serde_json::from_value(sim.show(node, topic)).unwrap()
}

pub fn reason(sim: &Sim, node: &str, what: &str) -> String {
    sim.show(node, what)["reason"].as_str().unwrap_or("up").into()
}

/// On a VLAN, or untagged for 0, with `len` bytes after the header.
pub fn frame(vlan: u16, len: usize) -> Vec<u8> {
    let tags = if vlan == 0 { vec![] } else { vec![Tag::customer(vlan)] };
    Ethernet::new(mac(0xb), mac(0xa), ethertype::EXPERIMENTAL).tagged(&tags).build(&frames::pattern(len))
}

pub fn crosses(sim: &mut Sim, from: &str, to: &str, frame: &[u8]) -> bool {
    sim.inject(&format!("{from}.cust"), frame);
    sim.run(Duration::from_millis(10));
    sim.take(&format!("{to}.cust")) == [frame]
}

#[track_caller]
pub fn assert_carries(sim: &mut Sim, vlan: u16) {
    for (from, to) in [("pe1", "pe2"), ("pe2", "pe1")] {
        assert!(
            crosses(sim, from, to, &frame(vlan, 1500)),
            "{}: {}",
            sim.take_drops(to),
            sim.show(from, "pseudowires")
        );
    }
}

/// The type of a control message over IPv4 without UDP.
pub fn message_type(frame: &[u8]) -> Option<u16> {
    let is_control =
        be16(frame, 12) == ethertype::IPV4 && frame[23] == 115 && frame[L2TP_AT..][..4] == [0; 4];
    avp_at(is_control.then_some(frame)?, 0).map(|at| be16(frame, at + 6))
}

/// Where such a message has an AVP of the IETF's (RFC 3931 section 5.1).
pub fn avp_at(frame: &[u8], attribute: u16) -> Option<usize> {
    let end = L2TP_AT + 4 + usize::from(be16(frame, L2TP_AT + 6));
    let next = |at: &usize| (*at < end).then(|| at + usize::from(be16(frame, *at) & 0x3ff));
    std::iter::successors(Some(L2TP_AT + 16), next)
        .take_while(|at| *at < end)
        .find(|at| (be16(frame, at + 2), be16(frame, at + 4)) == (0, attribute))
}

/// The first two bytes of an AVP, and its value.
pub fn avp(frame: &[u8], attribute: u16) -> Option<(u16, &[u8])> {
    let at = avp_at(frame, attribute)?;
    Some((be16(frame, at), &frame[at + 6..at + usize::from(be16(frame, at) & 0x3ff)]))
}

/// `pe1`'s messages of one type since the last call.
pub fn sent(sim: &mut Sim, kind: u16) -> Vec<Seen> {
    let is_wanted = |seen: &Seen| seen.sender == "pe1" && message_type(&seen.frame) == Some(kind);
    sim.tap("pe1.core").into_iter().filter(is_wanted).collect()
}
