//! Each key of the configuration has its effect on the wire.

use std::time::Duration;

use frames::be16;

use crate::support::*;

const PASSIVE: &str = "passive = true";

/// `pe1` calls with these keys, and `pe2` answers with the same.
fn first_sent(kind: u16, tunnel: &str, pseudowire: &str) -> Vec<u8> {
    let mut sim = port_pair([tunnel, &format!("{tunnel}|{PASSIVE}")], [pseudowire; 2]);
    let frame = sent(&mut sim, kind).remove(0).frame;
    assert_carries(&mut sim, 0);
    frame
}

#[test]
fn the_defaults() {
    let (request, call) = (first_sent(SCCRQ, "", ""), first_sent(ICRQ, "", ""));
    let value = |frame, attribute| avp(frame, attribute).map(|(_, value)| value);
    assert_eq!(value(&request, 7), Some(&b"pe1"[..]));
    assert_eq!(value(&request, 60), Some(&[192, 0, 2, 1][..]));
    assert_eq!([59, 73, 11].map(|attribute| value(&request, attribute)), [None; 3]);
    assert_eq!(value(&call, 66), Some(&[0, 0, 0, 42][..]));
    assert_eq!(value(&call, 68), Some(&[0, 5][..]));
    assert_eq!(value(&call, 91), Some(&1500u16.to_be_bytes()[..]));
    assert_eq!(value(&call, 65).map(<[u8]>::len), Some(8));
}

#[test]
fn each_option_is_in_its_avp() {
    let cases: [(_, _, _, _, &[u8]); 9] = [
        (SCCRQ, "window = 3", "", 10, &[0, 3]),
        (ICRQ, "", "id-format = 'two-octets'", 66, &[0, 42]),
        (ICRQ, "", "id-format = 'decimal'", 66, b"42"),
        (ICRQ, "", "mtu = 1024", 91, &[4, 0]),
        (ICRQ, "", "sublayer = true", 69, &[0, 1]),
        (ICRQ, "", "sequencing = true", 70, &[0, 2]),
        (ICRQ, "", "congestion.loss-percent = 5", 70, &[0, 2]),
        (ICRQ, "fragment = 'pseudowire'", "", 94, &1580u16.to_be_bytes()),
        (ICRQ, "fragment = 'pseudowire'", "", 95, &(wire::ethernet::MAX_FRAME as u16).to_be_bytes()),
    ];
    for (kind, tunnel, pseudowire, attribute, value) in cases {
        assert_eq!(
            avp(&first_sent(kind, tunnel, pseudowire), attribute).unwrap().1,
            value,
            "{tunnel}{pseudowire}"
        );
    }
}

#[test]
fn authentication() {
    let cases = [
        ("secret = 's'", "md5", Some(17)),
        ("secret = 's'|digest = 'sha1'", "sha1", Some(21)),
        ("always-digest = true", "integrity only", Some(17)),
        ("secret = 's'|challenge = true", "challenge", None),
    ];
    for (keys, method, digest_len) in cases {
        assert_eq!(avp(&first_sent(SCCRQ, keys, ""), 59).map(|(_, value)| value.len()), digest_len, "{keys}");
        assert_eq!(port_pair([keys; 2], [""; 2]).show("pe1", "peers t")["authentication"], method);
    }
    for (keys, hidden_bit) in [("secret = 's'", 0), ("secret = 's'|hide-avps = true", 0x4000)] {
        assert_eq!(avp(&first_sent(ICRQ, keys, ""), 65).unwrap().0 & 0x4000, hidden_bit);
    }
}

#[test]
fn names_are_sent_as_text_or_bytes() {
    let named = |names| PORT.replace("id = 42", &format!("agi = 'blue'|{names}"));
    let far = format!("{PASSIVE}|{}", named("local-aii = '0x00ff'|remote-aii = '0x61'"));
    let mut sim = pair([&named("local-aii = 'a'|remote-aii = '0x00ff'"), &far]);
    let call = sent(&mut sim, ICRQ).remove(0).frame;
    assert_eq!(
        [89, 90, 66].map(|attribute| avp(&call, attribute).unwrap().1),
        [&b"blue"[..], b"a", &[0, 255]]
    );
    assert_carries(&mut sim, 0);
}

#[test]
fn a_vlan_is_type_4_unless_its_tags_are_stripped() {
    for (keys, kind) in [("", 4), ("tags = 'strip'", 5)] {
        let mut sim = pair([&(vlan(7) + keys), &format!("{PASSIVE}|{}{keys}", vlan(7))]);
        assert_eq!(avp(&sent(&mut sim, ICRQ)[0].frame, 68).unwrap().1, [0, kind]);
        assert_carries(&mut sim, 7);
    }
}

#[test]
fn each_direction_has_the_form_that_its_receiver_asked_for() {
    for (keys, added) in [("cookie = 0", 0), ("cookie = 4", 4), ("cookie = 4|sequencing = true", 8)] {
        let mut sim = port_pair([""; 2], ["", keys]);
        sim.tap("pe1.core");
        assert_carries(&mut sim, 0);
        let lengths: Vec<_> =
            sim.tap("pe1.core").iter().map(|seen| seen.frame.len() - L2TP_AT - 4 - 1514).collect();
        assert_eq!(lengths, [added, 8], "{keys}");
    }
}

#[test]
fn dialects() {
    for (caller, answerer, spoken) in
        [("auto", "auto", "ietf"), ("cisco", "auto", "cisco"), ("ietf", "cisco", "ietf")]
    {
        let mut sim = port_pair(
            [&format!("dialect = '{caller}'"), &format!("dialect = '{answerer}'|{PASSIVE}")],
            [""; 2],
        );
        assert_eq!(sim.show("pe2", "peers t")["dialect"], spoken);
        assert_carries(&mut sim, 0);
    }
}

#[test]
fn timers() {
    let mut sim = port_pair(["hello = '5s'|retransmit = '100ms'|retries = 3", ""], [""; 2]);
    sim.run(seconds(50));
    assert!((8..=13).contains(&sent(&mut sim, HELLO).len()));
    sim.partition("pe1.core", true);
    assert!(
        sim.run_until(seconds(8), |sim| reason(sim, "pe1", "tunnels t").contains("after 3 retransmissions"))
    );
    let times: Vec<_> = sent(&mut sim, HELLO).iter().map(|seen| seen.at).collect();
    let gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(gaps, [100, 200, 400].map(Duration::from_millis));
    assert_eq!(sim.show("pe1", "tables")["sessions"], 0);
}

#[test]
fn only_a_tunnel_with_signalled_pseudowires_signals() {
    let fixed =
        "[pseudowire.s]|circuit = 'cust.9'|tunnel = 't'|static = { local-session = 9, remote-session = 9 }|";
    let mut sim = pair([fixed, &format!("{fixed}{}", vlan(1))]);
    sim.run(seconds(100));
    assert_carries(&mut sim, 9);
    assert!(
        sim.tap("pe1.core").iter().all(|seen| seen.sender == "pe2" || message_type(&seen.frame).is_none())
    );
    assert!(rows(&sim, "pe1", "peers").is_empty());
    assert_eq!(reason(&sim, "pe2", "pseudowires s"), "up");
    assert_ne!(reason(&sim, "pe2", "tunnels t"), "up");

    reload(&mut sim, 1, &format!("{fixed}{}", vlan(1)));
    [1, 9].into_iter().for_each(|number| assert_carries(&mut sim, number));
}

#[test]
fn fragments_keep_to_the_peers_mru() {
    let rest = format!("fragment = 'pseudowire'|{PORT}");
    let mut sim = pair([&rest; 2]);
    let session = sim.show("pe1", "pseudowires a")["local_session"].clone();
    sim.reload("pe2", &file(2, &rest).replace("mtu = 1600", "mtu = 1300")).unwrap();
    sim.run(seconds(1));
    sim.tap("pe1.core");
    assert!(crosses(&mut sim, "pe1", "pe2", &frame(0, 1500)));
    let lengths: Vec<_> = sim.tap("pe1.core").iter().map(|seen| be16(&seen.frame, 16)).collect();
    assert!(lengths.len() == 2 && lengths.iter().all(|length| *length <= 1300), "{lengths:?}");
    let row = sim.show("pe1", "pseudowires a");
    assert!(
        row["remote_mru"] == 1280 && row["max_frame"] == 1264 && row["local_session"] == session,
        "{row}"
    );
}

#[test]
fn no_fragments_go_to_a_peer_that_offered_no_reassembly() {
    let mut sim = port_pair(["fragment = 'pseudowire'|mtu = 1000", ""], ["", "sequencing = true"]);
    sim.take_drops("pe1");
    assert!(!crosses(&mut sim, "pe1", "pe2", &frame(0, 1500)));
    assert_eq!(sim.take_drops("pe1"), "too_big=1");
}
