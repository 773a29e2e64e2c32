//! What sessions negotiate, and what keeps or ends them.

use l2tp::*;

use crate::net::*;
use crate::script::*;

const ONE: PseudowireId = PseudowireId(1);

#[test]
fn each_direction_gets_what_its_receiver_asked_for() {
    let mut net = Net::pair(1, 1, |_, _| {});
    net.hosts[0].set(1, PseudowireConfig { cookie: CookieLength::Four, sequencing: true, ..port(1) });
    net.hosts[1].set(1, PseudowireConfig { cookie: CookieLength::None, mtu: None, ..port(1) });
    net.run(1);
    net.assert_agreed(1);
    let sent = [0, 1].map(|host| net.hosts[host].table[&1].send.unwrap());
    assert_eq!(
        sent.map(|s| (s.cookie.as_bytes().len(), s.sublayer, s.sequencing)),
        [(0, false, false), (4, true, true)]
    );
}

#[test]
fn reassembly_is_offered_and_resized_in_place() {
    let sized =
        |mrru| move |_, config: &mut PeerConfig| config.reassembly = Some(Reassembly { mru: 1480, mrru });
    let mut net = Net::up(1, sized(9000));
    let before = net.hosts[0].table[&1].send.unwrap();
    assert_eq!((before.mru, before.mrru, before.sequencing), (Some(1480), Some(9000), true));
    net.configure(1, 1, sized(2000));
    net.run(1);
    assert_eq!(net.hosts[0].table[&1].send, Some(SendSide { mrru: Some(2000), ..before }));
    net.configure(1, 1, |_, _| {});
    net.run(2);
    assert_eq!([0, 1].map(|host| net.hosts[host].table[&1].send.unwrap().mrru), [None, None]);
}

#[test]
fn every_spelling_is_sent_by_option_and_always_accepted() {
    let spelt = |id, spelling| PseudowireConfig { identity: Identity::Number { id, spelling }, ..port(0) };
    for (spelling, bytes) in [
        (Spelling::FourOctets, &b"\0\0\x04\xd2"[..]),
        (Spelling::TwoOctets, b"\x04\xd2"),
        (Spelling::Decimal, b"1234"),
    ] {
        let (mut script, _) = Script::called();
        script.host.set(2, spelt(1234, spelling));
        assert_eq!(script.collect()[0].value(66), bytes);
        let mut script = Script::connected();
        script.host.set(2, port(1234));
        assert_eq!(script.ask(10, with(call(7, 0), &[avp(66, bytes)])).kind(), 11);
    }
    let mut script = Script::connected();
    script.host.set(2, port(12));
    script.host.set(3, spelt(0x3132, Spelling::TwoOctets));
    script.ask(10, with(call(7, 0), &[avp(66, "12")]));
    assert_eq!(script.host.table.keys().collect::<Vec<_>>(), [&3]);
}

#[test]
fn absent_names_take_their_defaults() {
    let mut script = Script::connected();
    script.host.set(2, PseudowireConfig { identity: Identity::named(b"", b"\xff", b"\xff"), ..port(0) });
    assert_eq!(script.ask(10, with(call(7, 0), &[avp(66, [0xff]), avp(89, [])])).kind(), 11);
}

#[test]
fn a_mesh_has_one_session_for_each_pair() {
    let mut net = Net::new(5, 1);
    let pairs = || (0..5).flat_map(|a| (0..5).map(move |b| (a, b))).filter(|(a, b)| a != b);
    let id = |a: usize, b: usize| (1 << a) | (1 << b);
    for (a, b) in pairs() {
        let identity = Identity::named(b"blue", &[a as u8], &[b as u8]);
        net.hosts[a].endpoint.set_peer(PeerId(b as u32), peer(a, b), net.now).unwrap();
        net.hosts[a].set(id(a, b), PseudowireConfig { peer: PeerId(b as u32), identity, ..port(0) });
    }
    net.run(1);
    pairs().for_each(|(a, b)| net.assert_joined(a, b, id(a, b)));
    assert!(net.hosts.iter().all(|host| host.table.len() == 4 && host.dropped(Dropped::UnknownSession) == 0));
}

#[test]
fn both_winner_and_loser_of_a_tie_send_cdn_13() {
    let (mut script, request) = Script::called();
    let [lost, reply] = script.send(10, with(call(7, 1), &[avp(5, [0; 8])])).try_into().unwrap();
    assert_eq!((lost.codes(), lost.value(63), number(lost.value(64))), ((14, 13, 0), request.value(63), 0));
    script.send(12, ids(7, number(reply.value(63))));
    assert_eq!(script.host.reason(1), "up");

    for theirs in [&[avp(5, [0xff; 8])][..], &[]] {
        let (mut script, request) = Script::called();
        let won = script.ask(10, with(call(7, 1), theirs));
        assert_eq!((won.codes(), number(won.value(64))), ((14, 13, 0), 7));
        assert_eq!(script.ask(11, ids(8, number(request.value(63)))).kind(), 12);
    }

    let (mut script, request) = Script::called();
    assert_eq!(script.send(10, with(call(7, 1), &[avp(5, request.value(5))])).len(), 2);
    script.next_timer();
    assert_ne!(script.collect()[0].value(5), request.value(5));
}

#[test]
fn circuit_status_is_taken_from_every_message_that_has_it() {
    let mut script = Script::connected();
    let reply = script.ask(10, call(7, 1));
    let ours = number(reply.value(63));
    assert_eq!(reply.value(71), [0, 3]);
    script.send(16, with(ids(7, 0), &[avp(71, [0, 0])]));
    script.send(12, ids(7, ours));
    assert_eq!(script.host.reason(1), "the peer's circuit is down");
    for (bits, reason) in
        [(0x8003u16, "up"), (0x41, "(standby)"), (0x0c, "(circuit receive fault, circuit transmit fault)")]
    {
        script.send(16, with(ids(7, ours), &[avp(71, bits.to_be_bytes())]));
        assert!(script.host.reason(1).ends_with(reason));
        assert_eq!(script.host.table[&1].send.is_some(), reason == "up");
    }
    let ours = number(script.send(10, call(8, 1))[1].value(63));
    script.send(12, with(ids(8, ours), &[avp(71, [0, 0]), avp(69, [0, 1])]));
    let session = script.host.status(1).session.unwrap();
    assert!(session.send.unwrap().sublayer && !session.remote_circuit.unwrap().is_up());
}

#[test]
fn our_circuit_status_goes_in_the_iccn_and_then_in_slis() {
    let (mut script, request) = Script::called();
    script.host.endpoint.set_circuit(ONE, false, script.host.now);
    assert!(script.collect().is_empty());
    assert_eq!(script.ask(11, ids(8, number(request.value(63)))).value(71), [0, 0]);
    assert_eq!(script.host.reason(1), "the circuit is down here");
    [true, false, true].into_iter().for_each(|up| script.host.endpoint.set_circuit(ONE, up, script.host.now));
    let [report] = script.collect().try_into().unwrap();
    assert_eq!((report.kind(), report.value(71)), (16, &[0, 1][..]));
}

#[test]
fn a_cdn_is_matched_on_our_session_id() {
    let mut script = Script::connected();
    script.host.set(2, port(2));
    let (ours, _) = (script.bring_up(7, 1), script.bring_up(8, 2));
    script.send(14, with(ids(8, ours), &[avp(1, [0, 3])]));
    assert_eq!(script.host.reason(1), "the peer ended the session: administrative reasons (result 3)");
    assert_eq!(script.host.reason(2), "up");
}

#[test]
fn a_session_is_installed_before_it_is_announced() {
    let mut script = Script::connected();
    script.post(10, call(7, 1));
    assert!(matches!(script.host.endpoint.poll_output(), Some(Output::Event(Event::Install { .. }))));
    assert!(matches!(script.host.endpoint.poll_output(), Some(Output::Datagram(_))));
}

#[test]
fn changes_touch_only_their_own_sessions() {
    let mut net = Net::up(5, |_, _| {});
    let (before, sent) = (net.hosts[0].table.clone(), net.sent.len());
    net.configure(0, 5, |_, _| {});
    let respelt = Identity::Number { id: 1, spelling: Spelling::Decimal };
    net.hosts[0].set(1, PseudowireConfig { identity: respelt, ..port(1) });
    net.run(1);
    assert_eq!(net.sent.len(), sent);

    net.hosts[0].set(2, PseudowireConfig { sublayer: true, ..port(2) });
    net.hosts[0].endpoint.set_static_session(before[&3].receive.session, true, net.now);
    net.hosts[0].endpoint.clear_pseudowire(PseudowireId(4), net.now);
    net.run(1);
    net.assert_agreed(5);
    let kept: Vec<_> = (1..=5).filter(|id| net.hosts[0].table[id] == before[id]).collect();
    assert_eq!(kept, [1, 5]);
}

#[test]
fn a_static_session_id_is_never_allocated() {
    let first = Script::connected().bring_up(7, 1);
    let mut script = Script::connected();
    script.host.endpoint.set_static_session(first, true, script.host.now);
    assert_ne!(script.bring_up(7, 1), first);
}

#[test]
fn sustained_loss_halts_a_pseudowire_for_longer_each_time() {
    let mut net = Net::up(1, |_, _| {});
    let policy = CongestionPolicy {
        loss_percent: 10,
        sustain: seconds(2),
        hold_down: seconds(20),
        max_hold_down: seconds(50),
    };
    net.hosts[0].set(1, PseudowireConfig { congestion: Some(policy), ..port(1) });
    let report = |net: &mut Net, losses: &[u64]| {
        for &lost in losses {
            net.hosts[0].endpoint.report_data(
                ONE,
                DataReport { received: 100 - lost, lost, bad_cookie: 0 },
                net.now,
            );
            net.run(1);
        }
    };
    report(&mut net, &[50, 50, 10, 50, 50, 0]);
    for hold in [20, 40, 50] {
        net.assert_agreed(1);
        report(&mut net, &[25; 3]);
        net.run(hold - 2);
        assert_eq!(
            net.hosts[0].reason(1),
            format!("halted for {hold} s after 25% loss, where the limit is 10%")
        );
        assert!(net.hosts[1].reason(1).contains("congestion") && net.hosts[1].table.is_empty());
        net.run(2);
    }
    report(&mut net, &[25; 3]);
    net.hosts[0].endpoint.clear_pseudowire(ONE, net.now);
    net.run(1);
    net.assert_agreed(1);
    assert_eq!(net.hosts[0].status(1).history.len(), 4);
}

#[test]
fn data_without_our_cookie_is_explained() {
    let host = &mut Net::up(1, |_, _| {}).hosts[0];
    host.endpoint.report_data(ONE, DataReport { bad_cookie: 3, ..DataReport::default() }, host.now);
    assert_eq!(host.status(1).reason, Some(Reason::CookieIgnored { length: 8 }));
    host.endpoint.report_data(ONE, DataReport { received: 1, lost: 0, bad_cookie: 3 }, host.now);
    assert_eq!(host.reason(1), "up");
}
