//! Control connections: delivery, restarts, NAT and peers that share an address.

use l2tp::*;

use crate::net::*;
use crate::script::*;

#[test]
fn a_request_is_byte_exact() {
    let request = Script::new(peer(0, 1)).peek().remove(0);
    let expected = [
        avp(0, [0, 1]),
        avp(7, "pe0"),
        avp(60, [192, 0, 2, 1]),
        avp(61, &request.value(61)[..4]),
        avp(62, [0, 5, 0, 4]),
        avp(10, [0, 64]),
        Avp { flags: 0, ..avp(8, "pwedge") },
        avp(5, &request.value(5)[..8]),
    ];
    assert_eq!((request.connection, request.ns, request.nr, &request.avps[..]), (0, 0, 0, &expected[..]));
}

#[test]
fn retransmission_backs_off_and_gives_up() {
    let mut script = Script::new(PeerConfig { retries: 5, ..peer(0, 1) });
    let mut times = Vec::new();
    while !script.peek().is_empty() {
        times.push(script.host.now.as_secs());
        script.next_timer();
    }
    assert_eq!((times, script.host.now), (vec![0, 1, 3, 7, 15, 23], seconds(31)));
    assert_eq!(script.host.reason(1), "the peer did not answer after 5 retransmissions");
    script.next_timer();
    assert_eq!(script.peek()[0].kind(), 1);
}

#[test]
fn the_window_opens_slowly_to_the_peers_size_and_shuts_on_loss() {
    let mut script = Script::new(peer(0, 1));
    (2..99).for_each(|id| script.host.set(id, port(id)));
    script.collect();
    script.post(2, with(introduction(), &[avp(10, [0, 10])]));
    let mut bursts = vec![script.peek().len()];
    for _ in 0..5 {
        script.nr += *bursts.last().unwrap() as u16;
        script.inject(vec![]);
        bursts.push(script.peek().len());
    }
    script.next_timer();
    bursts.push(script.peek().len());
    assert_eq!(bursts, [1, 2, 4, 8, 10, 10, 1]);
}

#[test]
fn strays_are_counted_and_change_nothing() {
    let mut script = Script::connected();
    script.bring_up(7, 1);
    let (path, stranger) = (script.path, Path { remote: address(5), ..script.path });
    let stop =
        Raw { connection: script.connection, ns: script.ns, nr: script.nr, avps: vec![avp(0, [0, 4])] };
    let request = Raw { connection: 0, ns: 0, nr: 0, avps: with(vec![avp(0, [0, 1])], &introduction()) };
    for (path, message, kind, answers) in [
        (stranger, request, Dropped::UnknownPeer, 0),
        (stranger, stop.clone(), Dropped::WrongSource, 0),
        (path, Raw { connection: 5, ..stop.clone() }, Dropped::UnknownConnection, 0),
        (path, Raw { nr: 99, ..stop.clone() }, Dropped::BadAck, 0),
        (path, Raw { ns: 1, ..stop.clone() }, Dropped::Duplicate, 1),
        (path, Raw { ns: 999, ..stop.clone() }, Dropped::OutOfWindow, 1),
        (path, Raw { avps: vec![avp(7, "x")], ..stop.clone() }, Dropped::Malformed, 0),
        (path, Raw { avps: vec![Avp { flags: 0, ..avp(0, [0, 99]) }], ..stop }, Dropped::UnknownMessage, 1),
    ] {
        script.host.endpoint.receive(path, &message.bytes(), script.host.now);
        assert_eq!((script.host.dropped(kind), script.peek().len()), (1, answers), "{kind:?}");
        assert_eq!(script.host.reason(1), "up");
    }
    assert!(script.host.endpoint.drops().iter().any(|counter| counter == ("wrong_source", 1)));
}

#[test]
fn a_stop_is_acknowledged_again_and_its_text_made_safe() {
    let mut script = Script::connected();
    for _ in 0..2 {
        script.inject(vec![avp(0, [0, 4]), avp(1, b"\0\x06\0\0bye\x1b[2J")]);
        assert_eq!(script.peek()[0].nr, 3);
        script.host.now += seconds(30);
        script.host.endpoint.on_timer(script.host.now);
    }
    assert_eq!(
        script.host.reason(1),
        "the peer closed the connection: shutting down (result 6, \"bye?[2J\")"
    );
}

#[test]
fn a_caller_can_stop_before_it_knows_our_id() {
    let mut script = Script::passive();
    script.post(1, introduction());
    script.peek();
    script.post(4, vec![avp(1, [0, 1]), avp(61, REMOTE_CONNECTION.to_be_bytes())]);
    assert_eq!(script.peek()[0].nr, 2);
    assert!(script.host.reason(1).contains("cleared on request"));
}

#[test]
fn a_version_2_request_over_udp_gets_a_version_3_reply() {
    let mut script = Script::new(PeerConfig { passive: true, transport: UDP, ..peer(0, 1) });
    let avps = with(vec![avp(0, [0, 1]), avp(9, [0, 1])], &introduction());
    let mut bytes = Raw { connection: 0, ns: 0, nr: 0, avps }.bytes().split_off(4);
    bytes[1] = 2;
    let path = Path { ports: Some(Ports { local: 1701, remote: 9 }), ..script.path };
    script.host.endpoint.receive(path, &bytes, script.host.now);
    let reply = script.host.drain().remove(0);
    assert_eq!((reply.path, reply.payload[1], Raw::parse(&reply.payload).kind()), (path, 3, 2));
}

#[test]
fn the_lower_tie_breaker_keeps_its_connection() {
    for (theirs, sent, reply) in [(Some([0; 8]), 1, 2), (Some([0xff; 8]), 2, 4), (None, 2, 4)] {
        let mut script = Script::new(peer(0, 1));
        script.peek();
        script.post(1, with(introduction(), theirs.map(|value| avp(5, value)).as_slice()));
        let messages = script.peek();
        assert_eq!(messages.len(), sent);
        assert!(
            messages.iter().any(|message| (message.connection, message.kind()) == (REMOTE_CONNECTION, reply))
        );
    }
}

#[test]
fn a_peer_that_only_calls_is_explained() {
    let mut script = Script::new(peer(0, 1));
    script.post(1, with(introduction(), &[avp(5, [0xff; 8])]));
    while script.host.now < seconds(200) {
        script.peek();
        script.next_timer();
    }
    assert_eq!(script.host.status(1).reason, Some(Reason::OnlyCalls));
}

#[test]
fn half_open_connections_are_capped_and_spare_the_live_one() {
    let mut script = Script::connected();
    script.bring_up(7, 1);
    (script.connection, script.ns, script.nr) = (0, 0, 0);
    for id in 1..=100u32 {
        script.host.now = seconds(if id < 100 { 0 } else { 3 });
        script.inject(with(vec![avp(0, [0, 1])], &with(introduction(), &[avp(61, id.to_be_bytes())])));
    }
    assert!(script.peek().iter().any(|reply| reply.connection == 100));
    assert_eq!((script.host.peer().half_open, script.host.dropped(Dropped::TooManyHalfOpen)), (8, 91));
    assert_eq!(script.host.reason(1), "up");
}

#[test]
fn a_restarted_peer_is_back_within_a_second() {
    let mut net = Net::up(3, |_, config| config.secrets = secrets(&["s"]));
    net.crash(1);
    net.configure(1, 3, |_, config| config.secrets = secrets(&["s"]));
    net.run(1);
    net.assert_agreed(3);
}

#[test]
fn a_restarted_peer_hears_nothing_of_its_old_connection() {
    for id in [REMOTE_CONNECTION, 99] {
        let mut script = Script::connected();
        script.bring_up(7, 1);
        (script.connection, script.ns, script.nr) = (0, 0, 0);
        script.ask(1, with(introduction(), &[avp(61, id.to_be_bytes())]));
        assert!(script.send(3, vec![]).is_empty());
        script.bring_up(7, 1);
    }
}

#[test]
fn hellos_find_a_dead_peer() {
    let mut net = Net::up(1, |_, config| (config.hello, config.retries) = (seconds(5), 2));
    net.run(60);
    net.assert_agreed(1);
    net.loss = 1.0;
    net.run(12);
    assert_eq!(net.hosts[0].reason(1), "the peer did not answer after 2 retransmissions");
    assert!(net.hosts[0].table.is_empty());
}

#[test]
fn shutdown_waits_for_the_acknowledgement() {
    let mut net = Net::up(2, |_, _| {});
    net.loss = 1.0;
    net.hosts[0].endpoint.shutdown(net.now);
    net.run(2);
    assert!(!net.hosts[0].endpoint.is_shut_down());
    net.loss = 0.0;
    net.run(9);
    assert!(net.hosts[0].endpoint.is_shut_down());
    assert_eq!(net.hosts[1].reason(1), "the peer closed the connection: shutting down (result 6)");
    assert!(net.hosts.iter().all(|host| host.table.is_empty()));
}

#[test]
fn only_a_change_that_matters_restarts_a_connection() {
    let mut net = Net::up(2, |_, _| {});
    let before = net.tables();
    net.configure(0, 2, |_, config| (config.hello, config.window, config.local) = (seconds(2), 4, None));
    net.hosts[0].endpoint.set_node(Node { host_name: "new\n".into(), router_id: 9 }, net.now);
    net.run(10);
    assert_eq!(net.tables(), before);
    net.hosts[0].endpoint.clear_peer(PEER, net.now);
    net.hosts[0].drain();
    assert_eq!(net.hosts[0].reason(1), "there is no route to the peer");
    net.configure(0, 2, |_, _| {});
    net.run(3);
    net.assert_agreed(2);
    assert_eq!(net.hosts[1].peer().connections[0].remote.host_name, "new?");
}

/// Host 0 is passive, and hosts 1 and 2 call it from behind one NAT, each for the pseudowire of its number.
fn behind_nat(secret: [&str; 2], hub: impl Fn(u32, &mut PeerConfig) -> PeerId) -> Net {
    let mut net = Net::new(3, 1);
    for id in 1..=2u32 {
        let (host, secrets) = (id as usize, secrets(&[secret[id as usize - 1]]));
        net.nat.insert(host, (address(9), 4000 + id as u16));
        net.hosts[host].set_peer(PeerConfig { transport: UDP, secrets: secrets.clone(), ..peer(host, 0) });
        net.hosts[host].set(id, port(id));
        let mut config = PeerConfig { transport: UDP, passive: true, secrets, ..peer(0, 9) };
        let peer = hub(id, &mut config);
        net.hosts[0].endpoint.set_peer(peer, config, net.now).unwrap();
        net.hosts[0].set(id, PseudowireConfig { peer, ..port(id) });
    }
    net.run(1);
    (1..=2).for_each(|id| net.assert_joined(0, id, id as u32));
    net
}

#[test]
fn peers_behind_one_address_are_told_apart() {
    let distinctions: [fn(u32, &mut PeerConfig); 3] = [
        |id, config| config.expect_host_name = Some(format!("pe{id}")),
        |id, config| config.expect_router_id = Some(0xc000_0201 + id),
        |id, config| config.transport = Transport::Udp { local_port: 1701, remote_port: 4000 + id as u16 },
    ];
    // The numbers run backwards, so that taking peers in order would fail.
    behind_nat(["one", "two"], |id, _| PeerId(9 - id));
    for distinguish in distinctions {
        behind_nat(["s", "s"], |id, config| {
            distinguish(id, config);
            PeerId(9 - id)
        });
    }
}

#[test]
fn an_open_peer_serves_many_and_follows_their_nat() {
    let mut net = behind_nat(["s", "s"], |_, config| {
        config.remote = Remote::Any;
        PEER
    });
    assert_eq!(net.hosts[0].peer().connections.len(), 2);
    let before = net.hosts[0].table.clone();

    net.nat.insert(1, (address(8), 5000));
    net.hosts[2].set(1, port(1));
    net.run(200);
    let moved =
        Path { local: address(0), remote: address(8), ports: Some(Ports { local: 1701, remote: 5000 }) };
    assert_eq!(net.hosts[0].table[&1], Entry { path: moved, ..before[&1] });
    assert_eq!(net.hosts[0].table[&2], before[&2]);
    assert_eq!(net.hosts[2].reason(1), "the peer does not allow id 1 from this node (result 25)");

    net.crash(1);
    net.nat.insert(1, (address(7), 6000));
    net.hosts[1].set_peer(PeerConfig { transport: UDP, secrets: secrets(&["s"]), ..peer(1, 0) });
    net.hosts[1].set(1, port(1));
    net.run(1);
    net.assert_joined(0, 1, 1);
}

#[test]
fn bad_settings_are_refused() {
    let mut host = Script::passive().host;
    let open = PeerConfig { remote: Remote::Any, ..peer(0, 1) };
    for config in [
        PeerConfig { passive: true, ..open.clone() },
        PeerConfig { secrets: secrets(&["s"]), ..open },
        PeerConfig { window: 0, ..peer(0, 1) },
        PeerConfig { hello: seconds(0), ..peer(0, 1) },
        PeerConfig { challenge: true, ..peer(0, 1) },
    ] {
        assert!(matches!(host.endpoint.set_peer(PEER, config, host.now), Err(ConfigError::Invalid(_))));
    }
    let mut set = |config| host.endpoint.set_pseudowire(PseudowireId(2), config, seconds(0)).unwrap_err();
    assert_eq!(set(port(1)), ConfigError::DuplicateIdentity(PseudowireId(1)));
    assert_eq!(set(PseudowireConfig { peer: PeerId(5), ..port(2) }), ConfigError::UnknownPeer);
    let long = Identity::named(b"", &[1; 256], b"b");
    assert!(matches!(set(PseudowireConfig { identity: long, ..port(2) }), ConfigError::Invalid(_)));
}
