//! Tables and queues at their limits: a clear refusal, and nothing else is harmed.

use std::net::{IpAddr, Ipv4Addr};

use ldp::codec::{Code, Fec, Kind, LspIdTlv, Message, OpaqueTlv, Params, Pdu, PwFec};
use ldp::*;

use crate::net::{Net, along, hop, id, ip};
use crate::scripted::{INIT, Scripted, codes, kinds, pdu};

/// From the range for benchmarks, since those for documentation are too small.
fn address(index: usize) -> IpAddr {
    Ipv4Addr::from_bits(0xc612_0000 + index as u32).into()
}

fn encoded(kind: Kind, message_id: usize, params: Params) -> Vec<u8> {
    Pdu::encode(id(1).into(), &Message { kind, id: message_id as u32 + 1, params })
}

/// It counts as 32 mappings.
fn heavy_mapping(index: usize) -> Vec<u8> {
    let opaque = vec![OpaqueTlv { kind: 0x0999, value: vec![0; 3950] }];
    let fec = vec![Fec::Prefix(address(index).into())];
    encoded(Kind::Mapping, index, Params { fec, label: Some(99), opaque, ..Params::default() })
}

fn lsp_request(message_id: usize, local: usize, action: u8) -> Vec<u8> {
    let lsp = Some(LspIdTlv { id: LspId { ingress: id(1), local: local as u16 }, action });
    encoded(Kind::Request, message_id, Params { fec: vec![Fec::CrLsp], lsp, ..Params::default() })
}

/// Feeds `limit` messages, and returns the answer to one more.
fn overfill(peer: &mut Scripted, limit: usize, message: impl Fn(usize) -> Vec<u8>) -> Vec<Message> {
    let answers = peer.feed(&(0..limit).map(&message).collect::<Vec<_>>().concat());
    assert!(answers.iter().all(|answer| answer.kind == Kind::Mapping));
    let answers = peer.feed(&message(limit));
    assert!(!peer.closed);
    answers
}

#[test]
fn the_configuration_is_refused_past_a_limit() {
    let Scripted { mut node, now, .. } = Scripted::up();
    let (ldp, te) = (&mut node.ldp, &mut node.te);
    let mut target = |index| ldp.set_target(now, te, address(index), Some(Target::default()));
    (0..limits::TARGETS).for_each(|index| target(index).unwrap());
    assert_eq!(target(limits::TARGETS).unwrap_err().to_string(), "LDP takes at most 4096 targeted peers");
    let errors = [
        ldp.set_pseudowire(now, te, 1, Some(PwConfig::new(ip(1), 1))),
        ldp.set_addresses(now, te, (0..=limits::ADDRESSES).map(address).collect()),
        ldp.set_lsp(now, te, 1, Some(LspConfig { path: vec![hop(1); limits::ROUTE_HOPS], ..along(&[1], 1) })),
    ];
    assert!(errors.iter().all(|error| matches!(error, Err(ConfigError::TooMany { .. }))), "{errors:?}");
    assert!(ldp.pseudowire(1).is_none() && ldp.lsp(1).is_none());
}

#[test]
fn strangers_neither_crowd_out_a_neighbour_nor_pile_up_bytes() {
    let mut peer = Scripted::new(Settings::new(id(0)));
    peer.hello();
    let mut accept = |remote| peer.node.ldp.accepted(peer.now, &mut peer.node.te, ip(0), remote);
    assert_eq!((0..100).filter_map(|index| accept(address(index))).count(), limits::STRANGERS);
    assert!(accept(ip(1)).is_some());

    let (mut early, init) = (Scripted::accepted(), pdu(0x0200, INIT));
    assert_eq!(early.feed(&init.repeat(limits::EARLY_BYTES / init.len())), []);
    assert_eq!((codes(&early.feed(&init)), early.closed), (vec![Code::NO_HELLO], true));
}

#[test]
fn a_peers_surplus_addresses_and_prefixes_are_not_kept() {
    let mut peer = Scripted::up();
    overfill(&mut peer, limits::ADDRESSES / 512, |list| {
        let addresses = Some((0..512).map(|index| address(512 * list + index)).collect());
        encoded(Kind::Address, list, Params { addresses, ..Params::default() })
    });
    assert_eq!(kinds(&overfill(&mut peer, limits::PREFIXES / 32, heavy_mapping)), [Kind::Release]);
    let counters = peer.node.ldp.counters();
    assert_eq!((counters["too_many_addresses"], counters["too_many_mappings"]), (512, 1));
}

#[test]
fn a_peers_surplus_pseudowire_is_released() {
    let answers = overfill(&mut Scripted::up(), limits::PSEUDOWIRES, |index| {
        let pw_id = Some(index as u32 + 1);
        let pw = PwFec { control_word: true, pw_type: 5, group: 0, pw_id, interface: Default::default() };
        encoded(
            Kind::Mapping,
            index,
            Params { fec: vec![Fec::Pseudowire(pw)], label: Some(99), ..Params::default() },
        )
    });
    assert_eq!(kinds(&answers), [Kind::Release]);
}

#[test]
fn labels_are_limited_for_each_lsp_and_each_peer() {
    let changes = |index| lsp_request(index, 1, LspIdTlv::MODIFY);
    let setups = |index| lsp_request(index, index, LspIdTlv::SETUP);
    for answers in [
        overfill(&mut Scripted::up(), limits::LABELS_PER_LSP, changes),
        overfill(&mut Scripted::up(), limits::CR_LABELS_PER_PEER, setups),
    ] {
        assert_eq!(codes(&answers), [Code::RESOURCE_UNAVAILABLE]);
    }
}

#[test]
fn an_lsp_carries_only_so_many_others() {
    let mut net = Net::new(&[[0, 1]], 0, |_| ());
    net.signal(0, along(&[1], 1));
    let carrier = ErHop { node: AbstractNode::Lsp(LspId { ingress: id(0), local: 0 }), loose: false };
    for rider in 1..=limits::RIDERS as u16 + 1 {
        net.set_lsp(0, rider, LspConfig { path: vec![carrier], splice: true, ..along(&[1], 0) });
    }
    let refusal = net.nodes[0].ldp.lsp(limits::RIDERS as u16 + 1).unwrap().last_refusal.unwrap();
    assert_eq!(refusal.reason, "LSP 192.0.2.1:0 already carries 1024 others");
    assert_eq!(net.nodes[0].tables.lsps.len(), 1 + limits::RIDERS);
}

#[test]
fn a_peer_that_does_not_read_loses_its_session() {
    let mut peer = Scripted::up();
    let route = Some(PrefixRoute::Via(Net::address(0, 1)));
    peer.with(|ldp, now, te| ldp.set_prefix(now, te, address(0).into(), route));
    peer.feed(&heavy_mapping(0));
    // Each prefix of a Withdraw is answered by a Release of its own.
    let fec = vec![Fec::Prefix("::/0".parse().unwrap()); 1000];
    let lsp = Some(LspIdTlv { id: LspId { ingress: id(1), local: 1 }, action: LspIdTlv::SETUP });
    let withdraw = encoded(Kind::Withdraw, 0, Params { fec, label: Some(99), lsp, ..Params::default() });
    peer.feed(&withdraw.repeat(limits::BACKLOG_BYTES / 36_000 + 1));
    assert!(peer.closed && peer.node.ldp.counters()["backlog_overflow"] == 1);
    assert!(peer.node.tables.labels.is_empty() && peer.node.te.labels_in_use() == 0);
}
