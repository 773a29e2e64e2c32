//! Coloured pools.

use frames::Tag;
use serde_json::Value;

use crate::support::*;

/// Such as `"pe2=a/number pe3=b/pin"`.
fn bindings(net: &Net, site: u8) -> String {
    let entry = |member: &Value| {
        let [aii, circuit, by] =
            ["aii", "circuit", "bound_by"].map(|key| member[key].as_str().unwrap_or("-"));
        format!("{aii}={circuit}/{by}")
    };
    net.blue(site)["members"].as_array().unwrap().iter().map(entry).collect::<Vec<_>>().join(" ")
}

fn reaches(net: &mut Net, site: u8) -> [String; 3] {
    ["a", "b", "c"].map(|port| net.reach(&format!("pe{site}.{port}"), &frame(0, 1, &[])))
}

#[test]
fn numbered_pools_keep_their_circuits_through_changes_and_restarts() {
    let pool = |site, members: &[u8]| vpn("pools", site, "'a', 'b', 'c'", members.iter().copied());
    let mut net = Net::settled(4, |site| pool(site, &[4, 3, 2, 1]));
    assert_eq!(reaches(&mut net, 1), ["pe2.a", "pe3.a", "pe4.a"]);
    assert_eq!(reaches(&mut net, 3), ["pe1.b", "pe2.b", "pe4.c"]);

    let session = |net: &Net| net.sim.show("pe1", "pseudowires blue/pe4")["local_session"].take();
    let before = session(&net);
    net.reload(1, &pool(1, &[3, 4]));
    assert_eq!(session(&net), before);
    net.sim.restart("pe1");
    net.sim.run(30 * SECOND);
    assert_eq!(bindings(&net, 1), "pe3=b/number pe4=c/number");
    assert_eq!(reaches(&mut net, 1), ["", "pe3.a", "pe4.a"]);
    assert_eq!(net.sim.take_drops("pe1"), "circuit_down=1");
}

#[test]
fn other_names_are_bound_in_order_and_a_reload_moves_only_what_is_pinned() {
    let pool = |members: &[(&str, &str)]| {
        let member = |(aii, keys): &(&str, &str)| format!("{{ aii = '{aii}', tunnel = 'pe2' {keys} }},");
        vpn("pools", 1, "'a', 'b', 'c'", []).replace("members = []", "")
            + &format!("members = [{}]", members.iter().map(member).collect::<String>())
    };
    let mut net =
        Net::settled(2, |site| if site == 1 { pool(&[("x", ""), ("y", ""), ("z", "")]) } else { "".into() });
    assert_eq!(bindings(&net, 1), "x=a/order y=b/order z=c/order");
    net.reload(1, &pool(&[("y", ""), ("z", "")]));
    assert_eq!(bindings(&net, 1), "y=b/habit z=c/habit");
    net.reload(1, &pool(&[("w", ""), ("y", ", circuit = 'b'"), ("z", ""), ("extra", "")]));
    assert_eq!(bindings(&net, 1), "w=a/order y=b/pin z=c/order extra=-/-");
    assert!(net.blue(1)["members"][3]["reason"].as_str().unwrap().contains("exhausted"));
    assert_eq!(net.rows(1, "pseudowires").len(), 3);
}

#[test]
fn two_pools_of_one_node_are_cross_connected_and_share_one_control_connection() {
    let services = |site| match site {
        1 => {
            let second = vpn("pools", 3, "'b.1', 'b.2'", [2]).replace("vpn.blue", "vpn.second");
            vpn("pools", 1, "'a.2', 'a.3'", [2])
                + &second
                + "[vpn.red]|kind = 'pools'|aii = 'pe2'|circuits = ['c']"
        }
        _ => vpn("pools", 2, "'a', 'b'", [1, 3]).replace("tunnel = 'pe3'", "tunnel = 'pe1'"),
    };
    let mut net = Net::settled(2, services);
    let on = |port: &str, vlan| (port.to_string(), frame(2, 1, &[Tag::customer(vlan)][..vlan.min(1).into()]));
    for [one, other] in
        [[on("pe1.a", 2), on("pe2.a", 0)], [on("pe1.a", 3), on("pe1.b", 1)], [on("pe1.b", 2), on("pe2.b", 0)]]
    {
        assert_eq!(net.carry(&one.0, &one.1), std::slice::from_ref(&other));
        assert_eq!(net.carry(&other.0, &other.1), [one]);
    }
    assert_eq!(net.blue(1)["members"][1]["cross_connect"], "blue+second");
    assert_eq!(["peers", "pseudowires", "cross-connects"].map(|topic| net.rows(1, topic).len()), [1, 2, 1]);
}

#[test]
fn pools_without_a_colour_are_joined_only_if_they_list_each_other() {
    let pool = |name, members| {
        format!("[vpn.{name}]|kind = 'pools'|aii = '{name}'|circuits = ['{name}']|{members}|")
    };
    let mut net = Net::settled(1, |_| pool("a", "") + &pool("b", ""));
    assert_eq!(reaches(&mut net, 1), ["", "", ""]);
    net.reload(1, &(pool("a", "members = [{ aii = 'b' }]") + &pool("b", "members = [{ aii = 'a' }]")));
    assert_eq!(reaches(&mut net, 1), ["pe1.b", "pe1.a", ""]);
}

#[test]
fn a_routed_vlan_that_becomes_a_spare_circuit_is_routed_no_more() {
    let mut net = Net::settled(1, |_| "[port.v]|parent = 'a'|vlan = 5|addresses = ['203.0.113.1/24']".into());
    net.reload(1, &vpn("pools", 1, "'a.5'", []));
    net.sim.take_drops("pe1");
    net.sim.inject("pe1.a", &frame(0, 1, &[Tag::customer(5)]));
    assert_eq!(net.sim.take_drops("pe1"), "circuit_down=1");
}
