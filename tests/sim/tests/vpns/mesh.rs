//! The signalling of a mesh (RFC 4667 section 5).

use std::collections::BTreeSet;

use serde_json::Value;
use sim::{Faults, Sim};

use crate::support::*;

/// Each pseudowire that is up, as its two session IDs in order.
fn sessions(net: &Net, site: u8) -> Vec<[u64; 2]> {
    let ends = |row: &Value| {
        let mut ends = ["local_session", "remote_session"].map(|end| row[end].as_u64().unwrap());
        ends.sort();
        ends
    };
    net.rows(site, "pseudowires").iter().filter(|row| row["state"] == "up").map(ends).collect()
}

#[test]
fn twenty_nodes_on_lossy_links_end_with_190_pseudowires() {
    for seed in 0..12 {
        let mut net = Net::new(seed, 20, |site| vpn("lan", site, "'a'", 1..=20));
        let set_faults =
            |sim: &mut Sim, faults| (1..=20).for_each(|it| sim.set_faults(&format!("pe{it}.core"), faults));
        set_faults(
            &mut net.sim,
            Faults { loss: 0.1, duplication: 0.05, reordering: 0.1, ..Faults::default() },
        );
        let is_whole = (0..60).any(|_| {
            net.sim.run(10 * SECOND);
            (1..=20).all(|site| net.blue(site)["members_up"] == 19)
        });
        assert!(is_whole, "seed {seed}");
        set_faults(&mut net.sim, Faults::default());
        net.sim.run(30 * SECOND);

        let ends: Vec<_> = (1..=20).flat_map(|site| sessions(&net, site)).collect();
        assert_eq!((ends.len(), ends.iter().collect::<BTreeSet<_>>().len()), (380, 190), "seed {seed}");
        for site in 1..=20 {
            assert_eq!(net.sim.show(&format!("pe{site}"), "tables")["sessions"], 19, "seed {seed}");
            assert_eq!(net.rows(site, "peers").iter().filter(|peer| peer["state"] == "up").count(), 19);
            let others: Vec<_> = (1..=20).filter(|it| *it != site).map(|it| format!("pe{it}.a")).collect();
            assert_eq!(
                net.reach(&format!("pe{site}.a"), &frame(0, site, &[])),
                others.join(" "),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn members_join_and_leave_without_disturbing_the_others() {
    let lan = |site, last| vpn("lan", site, "'a'", 1..=last);
    let mut net = Net::settled(4, |site| if site < 4 { lan(site, 3) } else { String::new() });
    (1..=3).for_each(|site| drop(net.reach(&format!("pe{site}.a"), &frame(0, site, &[]))));
    let before = sessions(&net, 1);

    for site in [4, 1, 2, 3] {
        net.reload(site, &lan(site, 4));
    }
    assert_eq!(net.reach("pe4.a", &frame(0, 4, &[])), "pe1.a pe2.a pe3.a");
    assert_eq!(net.macs(1), "1@a 2@blue/pe2 3@blue/pe3 4@blue/pe4");
    assert_eq!(sessions(&net, 1)[..2], before);

    let changes = net.reload(1, &vpn("lan", 1, "'a'", [4, 3]));
    assert_eq!((changes["pseudowires"].removed, changes["pseudowires"].changed), (1, 0));
    assert_eq!(net.macs(1), "1@a 3@blue/pe3 4@blue/pe4");
    assert_eq!(net.macs(2), "2@a 3@blue/pe3 4@blue/pe4");
    assert_eq!(sessions(&net, 1)[0], before[1]);
    assert_eq!(net.reach("pe1.a", &frame(0, 1, &[])), "pe3.a pe4.a");
    assert!(net.reload(1, &vpn("lan", 1, "'a'", [4, 3])).is_empty());

    net.reload(1, "");
    assert_eq!(net.reach("pe1.a", &frame(0, 1, &[])), "");
    let tables = net.sim.show("pe1", "tables");
    assert!(tables["sessions"] == 0 && tables["lans"] == 0, "{tables}");
}

/// The sites that have sent this result over `pe1`'s link since it was last tapped.
fn senders_of(net: &mut Net, result: u8) -> BTreeSet<u8> {
    // The Message Type AVP of a CDN; and the Result Code AVP, after its flags and length (RFC 3931 section 5.4).
    let (cdn, code) = ([0x80, 8, 0, 0, 0, 0, 0, 14], [0, 0, 0, 1, 0, result]);
    let has = |frame: &[u8], avp: &[u8]| frame.windows(avp.len()).any(|bytes| bytes == avp);
    let seen = net.sim.tap("pe1.core").into_iter();
    // An IPv4 source ends at byte 29.
    seen.filter(|seen| has(&seen.frame, &cdn) && has(&seen.frame, &code)).map(|seen| seen.frame[29]).collect()
}

#[test]
fn each_refusal_has_its_result_code() {
    let listed = vpn("lan", 2, "'a'", [1]);
    for (far, result, words) in [
        (listed.clone() + "mtu = 1400", 23, "MTU"),
        (listed.replace("agi = 'blue'", "agi = 'red'"), 24, "24"),
        (listed.replace("aii = 'pe2'", "aii = 'other'"), 24, "24"),
        (vpn("lan", 2, "'a'", [3]), 25, "25"),
        (vpn("lan", 2, "'a'", []), 25, "25"),
        (vpn("pools", 2, "", [1]), 25, "25"),
        (listed.replace("tunnel = 'pe1'", "tunnel = 'pe3'"), 25, "25"),
    ] {
        let services = [vpn("lan", 1, "'a'", [2]), far.clone(), String::new()];
        let mut net = Net::new(1, 3, |site| services[usize::from(site) - 1].clone());
        net.sim.tap("pe1.core");
        net.sim.run(30 * SECOND);
        assert!(senders_of(&mut net, result).contains(&2), "{far}");
        let reason = net.blue(1)["reason"].take();
        assert!(reason.as_str().unwrap().contains(words), "{far}: {reason}");
    }
}

#[test]
fn a_forwarder_is_known_for_as_long_as_the_file_has_it() {
    let (near, far) = (vpn("lan", 1, "'a'", [2]), vpn("lan", 2, "'a'", []));
    let mut net = Net::new(1, 2, |site| if site == 1 { near.clone() } else { far.clone() });
    let other = vpn("lan", 2, "'b'", []).replace("blue", "red");
    let renamed = far.replace("vpn.blue", "vpn.azure");
    for (file, result) in [(far.clone() + "|" + &other, 25), (other, 24), (far.clone(), 25), (renamed, 25)] {
        net.reload(2, &file);
        net.sim.tap("pe1.core");
        net.sim.run(600 * SECOND);
        assert!(senders_of(&mut net, result).contains(&2), "{file}");
    }
}

#[test]
fn ties_leave_one_pseudowire_and_both_ends_report_the_lost_call() {
    for seed in 0..20 {
        // With the control connection up already, both ends call at the same moment.
        let red = |site| vpn("lan", site, "'b'", 1..=2).replace("blue", "red");
        let mut net = Net::new(seed, 2, red);
        net.sim.run(2 * SECOND);
        net.sim.tap("pe1.core");
        for site in [1, 2] {
            net.sim
                .reload(&format!("pe{site}"), &net.file(site, &(red(site) + &vpn("lan", site, "'a'", 1..=2))))
                .unwrap();
        }
        net.sim.run(MOMENT * 10);
        assert_eq!(senders_of(&mut net, 13).len(), 2, "seed {seed}");
        assert_eq!((sessions(&net, 1).len(), sessions(&net, 1)), (2, sessions(&net, 2)));
    }
}

#[test]
fn names_may_be_any_bytes_and_the_group_may_be_the_default() {
    let names = |site| {
        vpn("lan", site, "'a'", 1..=2).replace("agi = 'blue'", "").replace("aii = 'pe", "aii = '0x00ff0")
    };
    let mut net = Net::settled(2, names);
    assert_eq!(net.reach("pe1.a", &frame(0, 1, &[])), "pe2.a");
    assert_eq!(net.macs(2), "1@blue/0x00ff01");
}

#[test]
fn another_node_may_have_the_same_aii() {
    let lan = |site| {
        vpn("lan", site, "'a'", [3 - site])
            .replace("aii = 'pe1'", "aii = 'same'")
            .replace("aii = 'pe2'", "aii = 'same'")
    };
    let mut net = Net::settled(2, lan);
    assert_eq!(net.reach("pe1.a", &frame(0, 1, &[])), "pe2.a");
    assert_eq!(net.macs(2), "1@blue/same");
}
