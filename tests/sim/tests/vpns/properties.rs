//! Seeded traffic through changing LANs.

use std::collections::BTreeMap;

use frames::{Ethernet, Tag};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::*;

/// Wide circuits enclose narrow ones, so that a customer's own tags could name another's.
const CIRCUITS: [&str; 8] = ["a", "a.1", "a.1.2", "a.2", "b.1", "b.2.1", "b.2.2", "c"];

/// The LAN of each site's each circuit.
type Owners = BTreeMap<(u8, &'static str), u8>;

fn deal(site: u8, owners: &mut Owners, random: &mut StdRng) {
    owners.extend(CIRCUITS.map(|circuit| ((site, circuit), random.random_range(0..3))));
}

fn lans(site: u8, owners: &Owners) -> String {
    let lan = |number| {
        let own = CIRCUITS.iter().filter(|circuit| owners[&(site, **circuit)] == number);
        let circuits: String = own.map(|circuit| format!("'{circuit}',")).collect();
        vpn("lan", site, &circuits, 1..=3).replace("blue", &format!("lan{number}"))
    };
    (0..3).map(lan).collect()
}

/// The most specific one, if any.
fn circuit_of(port: &str, frame: &[u8]) -> Option<(u8, &'static str)> {
    let (vlans, site) = (Ethernet::read(frame).0.tags, port[2..3].parse().unwrap());
    let name = |depth| {
        vlans.iter().take(depth).fold(port[4..].to_string(), |name, tag| format!("{name}.{}", tag.vlan))
    };
    (0..=2).rev().find_map(|depth| Some((site, *CIRCUITS.iter().find(|circuit| **circuit == name(depth))?)))
}

/// Every LAN has the same few addresses.
fn random_frame(random: &mut StdRng) -> Vec<u8> {
    let tags: Vec<Tag> = (0..random.random_range(0..4))
        .map(|_| Tag::customer(random.random_range(1..=3)).with_priority(random.random_range(0..8)))
        .collect();
    let len = *[0, 6, 50, 50, 50, 700, 1492, 1496, 1500, 1501].choose(random).unwrap();
    sized(random.random_range(0..6), random.random_range(1..6), &tags, len)
}

#[test]
fn no_frame_crosses_between_vpns_while_circuits_change_hands() {
    let mut delivered = 0;
    for seed in 0..8 {
        let (mut random, mut owners) = (StdRng::seed_from_u64(seed), Owners::new());
        (1..=3).for_each(|site| deal(site, &mut owners, &mut random));
        let mut net = Net::settled(3, |site| lans(site, &owners));
        for step in 1..1500 {
            let site = random.random_range(1..=3);
            if step % 200 == 0 {
                deal(site, &mut owners, &mut random);
                net.reload(site, &lans(site, &owners));
            }
            let port = format!("pe{site}.{}", ["a", "b", "c"].choose(&mut random).unwrap());
            let frame = random_frame(&mut random);
            let mut seen = vec![circuit_of(&port, &frame)];
            for (port, copy) in net.carry(&port, &frame) {
                let outlet = circuit_of(&port, &copy);
                assert_eq!(owners[&outlet.unwrap()], owners[&seen[0].unwrap()], "seed {seed}, step {step}");
                assert!(!seen.contains(&outlet), "seed {seed}, step {step}: twice at {outlet:?}");
                seen.push(outlet);
                delivered += 1;
            }
        }
    }
    assert!(delivered > 10_000, "only {delivered} frames got through");
}

/// A clamp that finds no SYN changes nothing but the way that a pseudowire's frames take, and a circuit inside
/// another does the same for the outer one's.
#[test]
fn the_short_and_the_general_way_agree() {
    let services = |site, is_general| {
        let lan =
            vpn("lan", site, "'a.1', 'a.2.1', 'c'", 1..=2) + "[cross-connect.x]|circuits = ['b.1', 'b.2']|";
        let inner = "[vpn.inner]|kind = 'pools'|aii = 'x'|circuits = ['a.1.99', 'b.1.99', 'b.2.99', 'c.99']";
        if is_general { lan.replace(" },", ", mss-clamp = true },") + inner } else { lan }
    };
    let mut nets = [false, true].map(|is_general| Net::settled(2, |site| services(site, is_general)));
    let (mut random, mut delivered) = (StdRng::seed_from_u64(1), 0);
    let (mut port, mut frame) = ("", Vec::new());
    for step in 0..12_000 {
        // A frame that comes again finds its sender known.
        if step % 2 == 0 {
            port = ["pe1.a", "pe1.b", "pe1.c", "pe2.a", "pe2.c"].choose(&mut random).unwrap();
            frame = random_frame(&mut random);
            frame.truncate(if random.random_ratio(1, 10) { random.random_range(0..30) } else { usize::MAX });
        }
        let [short, general] = nets.each_mut().map(|net| net.carry(port, &frame));
        assert_eq!(short, general, "{port} {frame:02x?}");
        delivered += short.len();
    }
    for site in [1, 2] {
        let [short, general] = nets.each_mut().map(|net| {
            let counts = ["encap_packets", "encap_bytes", "decap_packets", "decap_bytes"]
                .map(|key| net.rows(site, "pseudowires")[0][key].take());
            (
                net.sim.take_drops(&format!("pe{site}")),
                net.macs(site),
                net.rows(site, "cross-connects"),
                counts,
            )
        });
        assert_eq!(short, general);
    }
    assert!(delivered > 5000, "only {delivered} frames got through");
}
