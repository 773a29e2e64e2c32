//! Damaged packets among random changes of configuration, from a fixed seed.

use std::collections::BTreeMap;
use std::time::Duration;

use host::{ErrorSource, Host, Interface, Output, Problem};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::errors::LINK;
use crate::support::*;

fn damage(random: &mut StdRng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.random_range(0..3) {
        let at = random.random_range(0..bytes.len());
        bytes[at] = if random.random() {
            random.random()
        } else {
            *[0, 1, 43, 44, 58, 60, 255].choose(random).unwrap()
        };
    }
    if random.random_ratio(1, 4) {
        bytes.truncate(random.random_range(0..bytes.len()));
    }
    bytes
}

/// Half are damaged before their checksum is made, so that they get past it.
fn packet(random: &mut StdRng) -> Vec<u8> {
    let v4 = udp(OWN4, FAR4, 9, b"data");
    let v6 = with_extension(&udp(OWN6, FAR6, 9, b"data"), 44, "00 0000 00000001");
    let packet = match random.random_range(0..7) {
        0 => icmp(PEER4, OWN4, "0304 0000 0007 0000", &damage(random, &v4)),
        1 => icmp(PEER6, OWN6, "0200 0000 0000 0500", &damage(random, &v6)),
        2 => icmp(
            PEER6,
            OWN6,
            "8700 0000 0000 0000",
            &damage(random, &[octets(OWN6), hex("0101 020000000002")].concat()),
        ),
        3 => icmp(
            PEER6,
            OWN6,
            "8800 0000 6000 0000",
            &damage(random, &[octets(PEER6), hex("0201 020000000003")].concat()),
        ),
        4 => icmp("fe80::2", "ff02::1", "8000 0000 0000 0000", b"data"),
        5 => udp(PEER4, OWN4, 9, b"data"),
        _ => with_extension(&udp(PEER6, OWN6, 9, b"data"), 60, "00 0104 00000000"),
    };
    if random.random() { damage(random, &packet) } else { packet }
}

fn step(host: &mut Host, random: &mut StdRng, now: Duration) {
    let peer = addr([PEER4, PEER6, "fe80::2", FAR4].choose(random).unwrap());
    let packet = packet(random);
    match random.random_range(0..60) {
        0 => {
            let links = [
                dual_stack(),
                dual_stack(),
                link(&["192.0.2.1/31"]),
                Interface { up: false, ..dual_stack() },
            ];
            host.set_interface(0, links.choose(random).filter(|_| random.random_ratio(7, 8)).cloned(), now);
        }
        1 => host.set_wanted([(0, peer)].into(), now),
        2 => host.set_static_neighbors(vec![(random.random_range(0..2), peer, OTHER_MAC)]),
        3 => host.clear_neighbors(now),
        4..10 => _ = host.resolve(0, peer, packet, now),
        10..20 => {
            let message = arp(random.random_range(1..=2), PEER_MAC, PEER4, OWN4);
            _ = host.receive_arp(0, &damage(random, &message), now);
        }
        20..30 => {
            let from = if random.random() { LINK } else { ErrorSource::Destination };
            let labels = vec![1; random.random_range(0..1300)];
            if let Ok(error) = host.icmp_error(Problem::TimeExceeded, &packet, &labels, from, now) {
                assert!(error.len() <= if error[0] >> 4 == 4 { 576 } else { 1280 });
            }
        }
        30..35 => _ = host.receive_ip(None, None, &packet, now),
        _ => _ = host.receive_ip(Some(0), random.random::<bool>().then_some(PEER_MAC), &packet, now),
    }
}

fn run(seed: u64) -> Vec<Output> {
    let (mut host, mut random) = (node(), StdRng::seed_from_u64(seed));
    let (mut log, mut mirror) = (Vec::new(), BTreeMap::new());
    for tick in 0..20_000 {
        let now = Duration::from_millis(200) * tick;
        step(&mut host, &mut random, now);
        host.on_timer(now);
        assert!(host.deadline().is_none_or(|due| due > now));
        for output in drain(&mut host) {
            if let Output::Neighbor { address, mac, .. } = output {
                let old = match mac {
                    Some(mac) => mirror.insert(address, mac),
                    None => mirror.remove(&address),
                };
                assert_ne!(old, mac, "an event that changes nothing, at tick {tick}");
            }
            log.push(output);
        }
        let known =
            host.neighbors().into_iter().filter_map(|neighbor| Some((neighbor.address, neighbor.mac?)));
        assert_eq!(mirror, known.collect(), "at tick {tick}");
    }
    log
}

#[test]
fn nothing_panics_events_mirror_the_table_and_a_seed_replays() {
    let log = run(1);
    assert!(log.len() > 2000);
    assert!(log == run(1));
    assert!(log != run(2));
}
