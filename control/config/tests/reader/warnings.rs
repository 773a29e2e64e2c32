//! Valid files that will disappoint.

use crate::{L2TP, MPLS, accept};

#[track_caller]
fn warns(case: &str, expected: &[&str]) {
    let warnings = accept(case).warnings;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(expected.iter().all(|part| warnings[0].contains(part)), "{warnings:?}");
}

#[test]
fn the_exact_fit_is_quiet_and_one_byte_more_is_not() {
    for fits in [
        format!("{L2TP}|mtu = 1558"),
        format!("{L2TP}|mtu = 1562|tags = 'strip'"),
        format!("{MPLS}|mtu = 1550"),
        format!("mtu = 1526|{MPLS}"),
    ] {
        assert_eq!(accept(&fits).warnings, [""; 0]);
    }
    warns(
        &format!("{L2TP}|mtu = 1559"),
        &["1559 MTU + 14 Ethernet + 4 tags + 24 tunnel = 1601", "port core", "fragmented"],
    );
    warns(&format!("{MPLS}|mtu = 1551"), &["8 pseudowire + 24 tunnel = 1601", "refused"]);
    warns(&format!("mtu = 1525|fragment = 'ip'|{MPLS}"), &["= 1526 bytes", "mtu of 1525", "fragmented"]);
    warns(&format!("mtu = 1525|fragment = 'pseudowire'|{MPLS}"), &["fragmented"]);
}

#[test]
fn an_l2tp_tunnel_caps_the_frame_alone() {
    let case = |cap| {
        format!(
            "[tunnel.t]|encap = 'l2tp-ip'|remote = '198.51.100.3'|mtu = {cap}|{}|sublayer = true",
            L2TP.replace("'l'", "'t'")
        )
    };
    assert_eq!(accept(&case(1518)).warnings, [""; 0]);
    warns(&case(1517), &["4 tags = 1518 bytes"]);
}

#[test]
fn a_tunnel_gets_one_warning_with_its_worst_case() {
    let second =
        "[pseudowire.c]|circuit = 'cust.3'|tunnel = 'l'|static = { local-session = 3, remote-session = 4 }";
    warns(&format!("{L2TP}|mtu = 2000|{second}|mtu = 3000"), &["tunnel l", "pseudowire c (and 1 more)"]);
}

#[test]
fn missing_routes_are_pointed_out() {
    let far = "[tunnel.t]|encap = 'mpls-ip'|remote = '192.0.2.9'";
    warns(far, &["tunnel t", "no route to 192.0.2.9"]);
    warns(&format!("{far}|[[route]]|prefix = '0.0.0.0/0'|tunnel = 't'"), &["there is no route to"]);
    warns(
        "[[route]]|prefix = '0.0.0.0/0'|via = '192.0.2.9'|[[label]]|in = 16|via = '192.0.2.9'",
        &["next hop 192.0.2.9"],
    );
    let routed = format!("{far}|[[route]]|prefix = '192.0.2.0/24'|via = '198.51.100.2'");
    warns(&format!("{routed}|{}|mtu = 9000", MPLS.replace("'m'", "'t'")), &["1600 on port core"]);
}

#[test]
fn sessions_on_backups_count_towards_the_limit() {
    let tunnel = |n| format!("[tunnel.t{n}]|encap = 'l2tp-ip'|remote = '198.51.100.{n}'|");
    let pseudowire = |n: u32| {
        let circuit = format!("circuit = 'cust.{}.{}'", 1 + n / 4000, 1 + n % 4000);
        format!("[pseudowire.p{n}]|{circuit}|tunnel = 't8'|backup-tunnel = 't9'|id = {n}|mtu = 1400|")
    };
    let case = |count| String::from_iter([8, 9].map(tunnel).into_iter().chain((1..=count).map(pseudowire)));
    assert_eq!(accept(&case(65_536)).warnings, [""; 0]);
    warns(&case(65_537), &["need 131074 signalled L2TP sessions", "limit is 131072"]);
}
