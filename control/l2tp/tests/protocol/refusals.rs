//! The codes with which calls and connections are refused.

use l2tp::*;

use crate::net::*;
use crate::script::*;

#[test]
fn a_bad_call_gets_its_code_and_ends_nothing_else() {
    let mut script = Script::connected();
    script.bring_up(7, 1);
    script.host.endpoint.set_peer(PeerId(2), PeerConfig { passive: true, ..peer(0, 2) }, seconds(0)).unwrap();
    for (id, peer, member) in [(2, PEER, b"b"), (3, PeerId(2), b"c")] {
        script
            .host
            .set(id, PseudowireConfig { peer, identity: Identity::named(b"g", b"a", member), ..port(0) });
    }
    let named = |agi: &str, target: &str, source: &str| vec![avp(89, agi), avp(66, target), avp(90, source)];
    for (changes, result, error) in [
        (vec![avp(68, [0, 4])], 14, 0),
        (vec![avp(68, [0, 12]), avp(66, "x")], 14, 0),
        (vec![avp(70, [0, 2])], 15, 0),
        (vec![avp(69, [0, 3])], 5, 0),
        (vec![avp(91, [5, 0])], 23, 0),
        (vec![avp(66, [0, 0, 0, 9])], 24, 0),
        (named("g", "z", "b"), 24, 0),
        (named("", "a", "b"), 24, 0),
        (named("g", "a", "stranger"), 25, 0),
        (named("g", "a", "c"), 25, 0),
        (vec![avp(999, [])], 2, 8),
        (vec![avp(65, [1, 2, 3])], 2, 3),
        (vec![avp(66, [])], 2, 3),
    ] {
        let reply = script.ask(10, with(call(8, 1), &changes));
        assert_eq!((reply.codes(), number(reply.value(64))), ((14, result, error), 8), "{changes:?}");
        assert_ne!(number(reply.value(63)), 0);
    }
    assert_eq!(script.ask(7, call(8, 1)).codes(), (14, 5, 0));
    assert_eq!(script.ask(11, ids(8, 12345)).codes(), (14, 2, 5));
    assert_eq!(script.host.table[&1].send.unwrap().session, 7);
    assert_eq!(script.ask(10, with(call(8, 1), &named("g", "a", "b"))).kind(), 11);
}

#[test]
fn a_bad_reply_is_refused_by_the_peers_session_id() {
    for (change, result, error) in [(avp(91, [5, 0]), 23, 0), (avp(70, [0, 1]), 15, 0), (avp(999, []), 2, 8)]
    {
        let (mut script, request) = Script::called();
        let reply = script.ask(11, with(ids(8, number(request.value(63))), &[change]));
        assert_eq!((reply.codes(), number(reply.value(64))), ((14, result, error), 8));
        assert!(script.host.table.is_empty());
    }
}

#[test]
fn an_unknown_mandatory_avp_ends_only_its_session() {
    let mut script = Script::connected();
    script.host.set(2, port(2));
    let (ours, _) = (script.bring_up(7, 1), script.bring_up(8, 2));
    assert!(script.send(15, with(ids(7, ours), &[avp(34, [0; 18])])).is_empty());
    assert_eq!(script.ask(16, with(ids(7, ours), &[avp(999, [])])).codes(), (14, 2, 8));
    assert_eq!(script.host.table.keys().collect::<Vec<_>>(), [&2]);
}

#[test]
fn a_bad_connection_message_gets_its_stop_code() {
    assert_eq!(Script::connected().ask(6, vec![avp(999, [])]).codes(), (4, 2, 8));
    assert_eq!(Script::connected().ask(99, vec![]).codes(), (4, 2, 3));
    assert_eq!(Script::connected().ask(3, vec![]).codes(), (4, 7, 0));
    assert_eq!(Script::passive().ask(1, with(introduction(), &[avp(7, [])])).codes(), (4, 2, 3));
    assert_eq!(Script::passive().ask(1, with(introduction(), &[avp(11, [1])])).codes(), (4, 4, 0));

    let mut script = Script::new(PeerConfig { expect_host_name: Some("near".into()), ..peer(0, 1) });
    script.collect();
    assert_eq!(script.ask(2, introduction()).codes(), (4, 4, 0));
    assert_eq!(script.host.reason(1), "host name \"near\" expected, \"far\" at the peer");
}

#[test]
fn a_call_that_is_never_answered_times_out() {
    let (mut script, _) = Script::called();
    script.next_timer();
    assert_eq!(script.collect()[0].kind(), 6);
    script.next_timer();
    assert_eq!((script.collect()[0].codes(), script.host.now), ((14, 16, 0), seconds(60)));
}

#[test]
fn a_type_that_the_peer_lacks_is_not_asked_for() {
    let (mut script, _) = Script::called();
    script.host.set(2, PseudowireConfig { kind: PseudowireType::Vlan, ..port(2) });
    assert!(script.collect().is_empty());
    assert_eq!(script.host.reason(2), "type 4 (VLAN) here, which the peer does not offer");
}

#[test]
fn both_ends_name_both_values() {
    for passive in [false, true] {
        let mut net = Net::pair(1, 2, |host, config| config.passive = passive && host == 1);
        net.hosts[1].set(1, PseudowireConfig { mtu: Some(1400), ..port(1) });
        net.hosts[1].set(2, PseudowireConfig { kind: PseudowireType::Vlan, ..port(2) });
        net.hosts[0].set(3, port(3));
        net.run(300);
        assert_eq!(net.hosts[0].reason(1), "MTU 1500 here, 1400 at the peer");
        assert_eq!(net.hosts[1].reason(1), "MTU 1400 here, 1500 at the peer");
        assert_eq!(net.hosts[0].reason(2), "type 5 (port) here, 4 (VLAN) at the peer");
        assert_eq!(net.hosts[0].reason(3), "the peer has no pseudowire for id 3 (result 24)");
        assert_eq!(net.hosts[0].status(1).history.len(), 1);
        net.configure(1, 3, |_, config| config.passive = passive);
        net.run(31);
        net.assert_agreed(3);
    }
}

#[test]
fn past_the_limit_of_sessions_a_call_is_neither_made_nor_taken_until_there_is_room() {
    let (most, mut net) = (MAX_SESSIONS as u32, Net::new(3, 1));
    let wide = |_: usize, config: &mut PeerConfig| config.window = 1024;
    (0..2).for_each(|host| net.configure(host, most, wide));
    net.run(20);
    assert_eq!(net.hosts[0].table.len(), MAX_SESSIONS);

    let (third, extra) = (PeerId(2), most + 1);
    let (now, full) = (net.now, "this node is at its limit of 131072 signalled sessions");
    net.hosts[0].endpoint.set_peer(third, peer(0, 2), now).unwrap();
    net.hosts[0].set(extra, PseudowireConfig { peer: third, ..port(extra) });
    net.hosts[2].set_peer(peer(2, 0));
    net.hosts[2].set(extra, port(extra));
    net.run(20);
    assert_eq!((net.hosts[0].reason(extra), net.hosts[0].table.len()), (full.into(), MAX_SESSIONS));
    let refused = "the peer ended the session: unavailable for now (result 4, \"too many sessions\")";
    assert_eq!(net.hosts[2].reason(extra), refused);

    net.hosts[0].endpoint.remove_pseudowire(PseudowireId(1), net.now);
    net.run(120);
    net.assert_joined(0, 2, extra);
}
