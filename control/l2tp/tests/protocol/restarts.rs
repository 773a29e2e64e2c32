//! A passive peer that crashes, and so cannot call to say that it is back.

use l2tp::*;

use crate::net::*;
use crate::script::*;

const ONE: PseudowireId = PseudowireId(1);

fn data_stops(host: &mut Host) {
    for received in [10, 0] {
        host.endpoint.report_data(ONE, DataReport { received, ..DataReport::default() }, host.now);
    }
}

#[test]
fn a_crashed_passive_peer_is_back_in_seconds() {
    for (texts, challenge) in [(&[][..], false), (&["s"], false), (&["s"], true)] {
        let adjust = |host, config: &mut PeerConfig| {
            (config.passive, config.secrets, config.challenge) = (host == 1, secrets(texts), challenge);
        };
        let mut net = Net::up(2, adjust);
        net.run(10);
        net.crash(1);
        net.configure(1, 2, adjust);
        data_stops(&mut net.hosts[0]);
        net.run(5);
        net.assert_agreed(2);
        let history = net.hosts[0].peer().history;
        assert!(history.iter().any(|change| change.reason == Some(Reason::Forgotten)), "{history:?}");
    }
}

#[test]
fn bursts_of_data_cost_a_hello_in_five_seconds_at_most() {
    let mut net = Net::up(1, |_, _| {});
    for _ in 0..21 {
        data_stops(&mut net.hosts[0]);
        net.run(1);
    }
    assert_eq!(net.sent.iter().filter(|datagram| Raw::parse(&datagram.payload).kind() == 6).count(), 4);
}

#[test]
fn a_lost_connection_is_named_to_its_configured_peer_only() {
    let mut script = Script::passive();
    (script.connection, script.ns, script.nr) = (77, 5, 9);
    script.inject(vec![]);
    script.inject(vec![avp(0, [0, 4])]);
    script.path.remote = address(5);
    script.inject(vec![avp(0, [0, 6])]);
    assert!(script.peek().is_empty());

    script.path.remote = address(1);
    (0..100).for_each(|_| script.inject(vec![avp(0, [0, 6])]));
    let [stop] = script.peek().try_into().unwrap();
    assert_eq!((stop.codes(), number(stop.value(61))), ((4, 2, 1), 77));
    assert_eq!((stop.connection, stop.ns, stop.nr), (0, 9, 6));
    assert_eq!(script.host.dropped(Dropped::UnknownConnection), 103);

    script.host.now += seconds(1);
    script.host.set_peer(PeerConfig {
        remote: Remote::Any,
        passive: true,
        secrets: secrets(&["s"]),
        ..peer(0, 1)
    });
    script.inject(vec![avp(0, [0, 6])]);
    assert!(script.peek().is_empty());
}

#[test]
fn a_false_report_of_a_lost_connection_costs_only_a_hello() {
    for (secret, hellos) in [("s", 1), ("other", 0)] {
        let mut net = Net::up(1, |_, config| config.secrets = secrets(&["s"]));
        let (before, sent) = (net.tables(), net.sent.len());
        // A third node that shares the secret signs the report for anyone.
        let mut signer = Script::new(PeerConfig { passive: true, secrets: secrets(&[secret]), ..peer(0, 1) });
        signer.connection = net.hosts[0].peer().connections[0].local_id.0;
        signer.inject(vec![avp(0, [0, 6])]);
        let report = signer.host.drain().remove(0);
        (0..9).for_each(|_| net.deliver(report.path, &report.payload));
        net.run(30);
        assert_eq!(net.tables(), before);
        let kinds = net.sent[sent..].iter().map(|datagram| Raw::parse(&datagram.payload).kind());
        assert_eq!(kinds.filter(|&kind| kind == 6).count(), hellos);
    }
}
