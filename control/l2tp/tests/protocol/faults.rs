//! Convergence over a bad network, and at scale.

use l2tp::*;
use rand::Rng;

use crate::net::*;
use crate::script::{Raw, Script, avp, call, ids, introduction, with};

fn variant(seed: u64) -> impl Fn(usize, &mut PeerConfig) {
    move |host, config| {
        config.passive = host == 1 && seed.is_multiple_of(3);
        config.transport = if seed % 4 < 2 { UDP } else { Transport::Ip };
        config.secrets = secrets(if seed % 10 < 2 { &["s"] } else { &[] });
        config.hide_avps = seed % 10 == 1;
        config.dialect = if seed.is_multiple_of(7) { Dialect::Cisco } else { Dialect::Auto };
    }
}

fn stormy(seed: u64) -> Net {
    let mut net = Net::pair(seed, 4, variant(seed));
    net.unruly = true;
    for _ in 0..8 {
        let (host, id, now) = (net.rng.random_range(0..2), net.rng.random_range(1..=4), net.now);
        let endpoint = &mut net.hosts[host].endpoint;
        net.loss = 0.3;
        match net.rng.random_range(0..7) {
            0 => net.loss = 1.0,
            1 => endpoint.clear_peer(PEER, now),
            2 => endpoint.clear_pseudowire(PseudowireId(id), now),
            3 => endpoint.set_circuit(PseudowireId(id), false, now),
            4 => endpoint.remove_pseudowire(PseudowireId(id), now),
            5 => endpoint.remove_peer(PEER, now),
            _ => net.crash(host),
        }
        let pause = [0, 1, 5, 20, 150][net.rng.random_range(0..5)];
        net.run(pause);
        net.configure(host, 4, variant(seed));
        net.hosts[host].endpoint.set_circuit(PseudowireId(id), true, net.now);
    }
    net
}

#[test]
fn both_ends_agree_after_any_storm() {
    for seed in 0..1000 {
        println!("seed {seed}");
        let mut net = stormy(seed);
        net.loss = 0.0;
        net.run(300);
        net.assert_agreed(4);
        for host in &mut net.hosts {
            assert_eq!(host.peer().half_open, 0);
            host.endpoint.remove_peer(PEER, host.now);
        }
        net.run(200);
        assert!(net.hosts.iter().all(|host| host.table.is_empty() && host.endpoint.deadline().is_none()));
    }
}

#[test]
fn sessions_come_up_while_the_loss_lasts() {
    for seed in 0..20 {
        let mut net = Net::pair(seed, 20, variant(seed));
        (net.loss, net.unruly) = (0.3, true);
        net.run(300);
        net.assert_agreed(20);
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(stormy(11).sent, stormy(11).sent);
    assert_ne!(stormy(11).sent, stormy(12).sent);
}

#[test]
fn sequence_numbers_wrap() {
    let mut net = Net::up(1000, |_, config| config.retries = 30);
    let before = net.tables();
    for round in 0..68 {
        net.loss = if round < 63 { 0.0 } else { 0.05 };
        (1..=1000)
            .for_each(|id| net.hosts[0].endpoint.set_circuit(PseudowireId(id), round % 2 == 1, net.now));
        net.run(200);
    }
    let sent = net.sent.iter().filter(|datagram| datagram.path.local == address(0));
    assert!(sent.filter(|datagram| Raw::parse(&datagram.payload).kind() == 16).count() > 68_000);
    assert_eq!(net.tables(), before);
}

#[test]
fn a_full_trunk_comes_up_and_reports_its_link_within_a_second() {
    let mut net = Net::up(4094, |_, _| {});
    (1..=4094).for_each(|id| net.hosts[0].endpoint.set_circuit(PseudowireId(id), false, net.now));
    net.run(1);
    assert!(net.hosts[1].table.values().all(|entry| entry.send.is_none()));
}

#[test]
fn waiting_calls_do_not_delay_a_cdn() {
    let (mut script, first) = Script::called();
    (2..5000).for_each(|id| script.host.set(id, port(id)));
    assert_eq!(script.collect().len(), 127);
    script.host.endpoint.remove_pseudowire(PseudowireId(1), script.host.now);
    let next = script.peek();
    assert_eq!((next[0].codes(), next[0].value(63)), ((14, 3, 0), first.value(63)));
}

#[test]
fn a_peer_that_never_acknowledges_cannot_grow_the_queue() {
    let mut script = Script::connected();
    (1..=5000).for_each(|session| script.post(10, call(session, 99)));
    assert_eq!(script.host.peer().connections[0].queued, 4096);
    assert!(script.host.dropped(Dropped::Backlog) > 0);
}

#[test]
fn mangled_messages_leave_the_endpoint_usable() {
    let mut rng = Net::new(0, 5).rng;
    for _ in 0..3000 {
        let mut script = Script::connected();
        let ours = script.bring_up(7, 1);
        let extras = [avp(36, [1]), avp(1, [0, 2, 0, 8]), avp(69, [0, 1]), avp(94, [5, 0])];
        let body = [introduction(), call(8, 1), ids(7, ours)][rng.random_range(0..3)].clone();
        let avps = [vec![avp(0, [0, rng.random_range(0..22)])], with(body, &extras)].concat();
        let (connection, ns) = if rng.random_bool(0.2) { (0, 0) } else { (script.connection, script.ns) };
        let mut bytes = Raw { connection, ns, nr: script.nr, avps }.bytes();
        for _ in 0..rng.random_range(0..4) {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = rng.random();
        }
        script.host.endpoint.receive(script.path, &bytes, script.host.now);
        script.peek();
        assert!(script.host.reason(1).bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        (script.connection, script.ns, script.nr) = (0, 0, 0);
        script.send(1, with(introduction(), &[avp(61, [9; 4])]));
        script.post(3, vec![]);
        script.peek();
        assert_eq!(script.host.peer().connections[0].remote_id, 0x0909_0909);
    }
}
