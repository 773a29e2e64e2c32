//! Loss, cuts, restarts and changes, by seed.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use sim::{Faults, Sim};

use crate::support::*;
use crate::uni::two_vpns;

/// Unless `PWEDGE_STORMS` asks for another number.
const SEEDS: u64 = 200;
/// A bidirectional LSP is refused its second direction after the first has been booked.
const HALF_BOOKED: u64 = 531;

fn assert_no_link_is_overbooked(sim: &Sim, seed: u64) {
    for link in NODES.iter().flat_map(|node| rows(sim, node, "links")) {
        assert!(link["reserved_bps"].as_u64().unwrap() <= 100 * M, "seed {seed}: {link}");
    }
}

/// The strongest LSP always fits, and the others compete for the rest.
fn random_plan(has_vpns: bool, random: &mut StdRng) -> Plan {
    let gold = format!("setup-priority = 0|bandwidth = '{}M'", random.random_range(1..=45));
    let mut plan = if has_vpns { two_vpns(&gold) } else { Plan::connected(&gold) };
    for (from, to) in [("c1", "c3"), ("c4", "c2"), ("c5", "c1")] {
        let (rate, priority) = (random.random_range(20..=90), random.random_range(1..=7));
        let keys = format!(
            "bandwidth = '{rate}M'|setup-priority = {priority}|bidirectional = {}",
            random.random::<bool>()
        );
        plan = plan.with(from, &format!("[lsp.rival]|to = '{}'|{keys}", id(to)));
    }
    plan
}

fn run(seed: u64) {
    let (mut random, has_vpns) = (StdRng::seed_from_u64(seed), seed % 4 == 3);
    let links: Vec<String> = (0..ENDS.len()).filter(|link| !has_vpns || *link != 8).map(port).collect();
    let mut sim = random_plan(has_vpns, &mut random).linked(seed);
    let faults = Faults { loss: 0.1, duplication: 0.05, reordering: 0.1, ..Faults::default() };
    links.iter().for_each(|link| sim.set_faults(link, faults));
    for _ in 0..8 {
        let (link, node) = (links.choose(&mut random).unwrap(), NODES.choose(&mut random).unwrap());
        match random.random_range(0..5) {
            0 => sim.set_carrier(link, false),
            1 => sim.partition(link, true),
            2 => sim.restart(node),
            _ => drop(
                random_plan(has_vpns, &mut random)
                    .reload(&mut sim, ["e1", "c1", "c4"].choose(&mut random).unwrap()),
            ),
        }
        for millis in [5, 50, random.random_range(100..6000)] {
            sim.run(Duration::from_millis(millis));
            assert_no_link_is_overbooked(&sim, seed);
        }
    }
    for link in &links {
        sim.set_faults(link, Faults::default());
        sim.set_carrier(link, true);
        sim.partition(link, false);
    }
    let is_working = (0..30).any(|_| {
        sim.run(seconds(10));
        crosses(&mut sim, "e1", "e3", &frame(0, 50)) && crosses(&mut sim, "e3", "e1", &frame(0, 50))
    });
    assert!(is_working, "seed {seed}: {}", gold(&sim, "e1"));
    assert!(sim.take("e2.cust").is_empty() && sim.take("e4.cust").is_empty(), "seed {seed}");
    assert_no_link_is_overbooked(&sim, seed);

    let mut empty = Plan::default();
    empty.has_vpns = has_vpns;
    NODES.iter().for_each(|node| drop(empty.reload(&mut sim, node)));
    // State whose teardown was lost lasts as long as its lifetime (RFC 2205 section 3.7).
    for _ in 0..80 {
        sim.run(seconds(5));
        if NODES
            .iter()
            .all(|node| rows(&sim, node, "lsps").is_empty() && rows(&sim, node, "labels").is_empty())
        {
            break;
        }
    }
    assert_nothing_is_left(&sim);
}

#[test]
fn an_lsp_that_is_refused_one_direction_keeps_neither() {
    run(HALF_BOOKED);
}

#[test]
fn no_link_is_overbooked_traffic_returns_and_nothing_is_left() {
    let seeds = std::env::var("PWEDGE_STORMS").map_or(SEEDS, |count| count.parse().unwrap());
    std::thread::scope(|scope| {
        for half in 0..2 {
            let check = |seed| assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed}");
            scope.spawn(move || (half..seeds).step_by(2).for_each(check));
        }
    });
}
