//! What `show` says of a pseudowire that is down.

use sim::Sim;

use crate::support::*;

/// Now or in its history.
#[track_caller]
fn assert_has_said(sim: &Sim, node: &str, wanted: &str) {
    let said =
        format!("{} {}", sim.show(node, "pseudowires a"), sim.show(node, "peers t")).replace("\\\"", "'");
    assert!(said.contains(wanted), "no {wanted:?} in {said}");
}

#[test]
fn tunnels_that_do_not_fit() {
    let cases = [
        ("remote = '203.0.113.9'", "", "there is no route to 203.0.113.9"),
        ("remote = '192.0.2.9'", "", "192.0.2.9 on port core has not answered ARP"),
        ("passive = true", "passive = true", "the tunnel is passive, and the peer has not connected"),
        ("", "encap = 'l2tp-udp'", "has not yet answered the request to connect"),
        ("secret = 'a'", "", "a secret is set here, but the peer does not authenticate"),
        ("secret = 'a'", "secret = 'b'", "digest does not verify: the secrets differ"),
        ("secret = 'a'|passive = true", "secret = 'a'|challenge = true", "the peer uses L2TPv2's challenge"),
        ("passive = true", "secret = 'a'|challenge = true", "sends a challenge, but no secret is set here"),
        (
            "secret = 'a'|challenge = true",
            "secret = 'b'|challenge = true|passive = true",
            "the challenge is wrong",
        ),
        ("peer-name = 'pe3'", "", "host name \"pe3\" expected, \"pe2\" at the peer"),
        ("peer-router-id = '192.0.2.3'", "", "router ID 192.0.2.3 expected, 192.0.2.2 at the peer"),
        ("", "peer-name = 'pe3'|passive = true", "has not yet answered"),
    ];
    for (near, far, wanted) in cases {
        let mut sim = port_pair([near, far], [""; 2]);
        sim.run(seconds(3));
        for what in ["pseudowires a", "tunnels t", "peers t"] {
            let found = reason(&sim, "pe1", what);
            assert!(found.contains(wanted), "{near} against {far}: {what}: {found}");
        }
        assert!(!crosses(&mut sim, "pe1", "pe2", &frame(0, 46)));
    }
    assert_carries(&mut port_pair(["peer-name = 'pe2'|peer-router-id = '192.0.2.2'", ""], [""; 2]), 0);
}

#[test]
fn pseudowires_that_do_not_fit() {
    let named =
        |local, remote| PORT.replace("id = 42", &format!("local-aii = '{local}'|remote-aii = '{remote}'"));
    let cases = [
        (PORT.into(), format!("{PORT}|mtu = 1400"), "MTU 1500 here, 1400 at the peer"),
        (PORT.into(), PORT.replace("'cust'", "'cust.1'"), "type 5 (port) here, 4 (VLAN) at the peer"),
        (PORT.into(), PORT.replace("42", "43"), "the peer has no pseudowire for id 42 (result 24)"),
        (PORT.into(), String::new(), "the peer has no pseudowire for id 42 (result 24)"),
        (
            named("a", "b"),
            named("b", "c"),
            "the peer does not allow \"a\" to \"b\" from this node (result 25)",
        ),
        (
            format!("passive = true|{PORT}"),
            vlan(1),
            "the tunnel is passive, and the peer has not called for this pseudowire",
        ),
    ];
    for (near, far, wanted) in cases {
        let sim = pair([&near, &far]);
        assert_eq!([reason(&sim, "pe1", "pseudowires a"), reason(&sim, "pe1", "tunnels t")], [wanted, "up"]);
    }
}

/// No node of ours sends these, so the link changes one AVP of each of `pe2`'s messages of a type.
#[test]
fn peers_of_another_make() {
    type Change = fn(&mut [u8]);
    let cases: [(u16, u16, Change, &str); 8] = [
        (ICRQ, 69, |avp| avp[7] = 2, "sublayer types 0 and 1 here, 2 at the peer"),
        (ICRQ, 69, |avp| avp[7] = 0, "asks for sequencing without a sublayer"),
        (ICRQ, 91, |avp| (avp[0], avp[5]) = (0x80, 200), "mandatory AVP 200 of vendor 0, which is unknown"),
        (ICRQ, 0, |avp| avp[7] = 99, "a mandatory message of unknown type 99"),
        (ICRQ, 0, |avp| avp[7] = 3, "a message of type 3 out of turn"),
        (
            SCCRP,
            62,
            |avp| avp[6..10].copy_from_slice(&[0, 4, 0, 4]),
            "type 5 (port) here, which the peer does not offer",
        ),
        (SCCRP, 7, |avp| (avp[0], avp[5]) = (0, 200), "left out the required AVP 7"),
        (SCCRP, 60, |avp| avp[5] = 10, "mandatory AVP 10 of vendor 0, which cannot be read"),
    ];
    for (kind, attribute, change, wanted) in cases {
        let rest = |is_passive: bool| format!("passive = {is_passive}|{PORT}|sequencing = true");
        let mut sim = linked(1, [&rest(kind == ICRQ), &rest(kind != ICRQ)]);
        sim.filter("pe1.core", move |seen| {
            if seen.sender == "pe2" && message_type(&seen.frame) == Some(kind) {
                let at = avp_at(&seen.frame, attribute).unwrap();
                change(&mut seen.frame[at..]);
            }
            true
        });
        sim.run(seconds(1));
        assert_has_said(&sim, "pe1", wanted);
        assert_ne!(reason(&sim, "pe1", "pseudowires a"), "up");
    }
}

#[test]
fn clearing_restarts_the_session_or_the_connection() {
    for (what, name, keeps_connection) in
        [("pseudowires", "a", true), ("tunnels", "t", false), ("peers", "t", false)]
    {
        let mut sim = port_pair([""; 2], [""; 2]);
        let ids = |sim: &Sim| {
            ["connection", "local_session"].map(|id| sim.show("pe1", "pseudowires a")[id].clone())
        };
        let before = ids(&sim);
        clear(&mut sim, "pe1", what, name);
        assert_eq!([0, 1].map(|at| ids(&sim)[at] == before[at]), [keeps_connection, false], "{what}");
        assert_has_said(&sim, "pe1", "cleared by the operator");
        assert_has_said(
            &sim,
            "pe2",
            if keeps_connection { "administrative reasons" } else { "cleared on request" },
        );
        assert_carries(&mut sim, 0);
    }
}

#[test]
fn a_goodbye_and_a_restart() {
    let mut sim = port_pair([""; 2], [""; 2]);
    sim.restart("pe2");
    sim.run(seconds(3));
    assert_has_said(&sim, "pe1", "the peer started afresh");
    assert_carries(&mut sim, 0);

    sim.control("pe2", |node, now| node.shut_down(now));
    assert!(!sim.control("pe2", |node, _| node.is_shut_down()));
    sim.run(seconds(1) / 100);
    assert!(sim.control("pe2", |node, _| node.is_shut_down()));
    assert_eq!(
        reason(&sim, "pe1", "pseudowires a"),
        "the peer closed the connection: shutting down (result 6)"
    );
}

#[test]
fn a_crashed_passive_peer_is_missed_when_its_data_stops() {
    let mut sim = port_pair(["secret = 's'", "secret = 's'|passive = true"], [""; 2]);
    sim.run(seconds(5));
    assert_carries(&mut sim, 0);
    sim.restart("pe2");
    sim.run(seconds(8));
    assert_has_said(&sim, "pe1", "the peer no longer knows the connection");
    assert_carries(&mut sim, 0);
}

#[test]
fn dropped_messages_are_counted() {
    let mut sim = port_pair(["secret = 'a'|passive = true", "secret = 'b'"], [""; 2]);
    assert!(sim.show("pe1", "control")["l2tp_bad_digest"].as_u64() > Some(0));
    sim.control("pe1", |node, now| node.clear("control", None, now)).unwrap();
    assert_eq!(sim.show("pe1", "control"), serde_json::json!({}));
}
