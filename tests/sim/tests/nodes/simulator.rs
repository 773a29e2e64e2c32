//! The simulator's own promises.

use std::time::Duration;

use frames::*;
use sim::{Faults, Sim};

use crate::support::*;

/// Sends 1000 numbered frames, a millisecond apart, and returns the numbers that arrive.
fn arrivals(sim: &mut Sim) -> Vec<u16> {
    for number in 0..1000u16 {
        sim.inject("a.cust", &customer(&[], ethertype::EXPERIMENTAL, &number.to_be_bytes()));
        sim.run(SECOND / 1000);
    }
    sim.run(SECOND);
    sim.take("b.cust").iter().map(|frame| be16(frame, 14)).collect()
}

fn arrivals_under(faults: Faults, seed: u64) -> Vec<u16> {
    let mut sim = Edge::new(L2tpIp, false).pair(seed);
    sim.set_faults("a.core", faults);
    arrivals(&mut sim)
}

#[test]
fn each_fault_does_what_it_says() {
    let sound = Faults::default();
    assert_eq!(arrivals_under(sound, 1), (0..1000).collect::<Vec<_>>());
    assert!((650..750).contains(&arrivals_under(Faults { loss: 0.3, ..sound }, 1).len()));
    assert!((1250..1350).contains(&arrivals_under(Faults { duplication: 0.3, ..sound }, 1).len()));
    let reordered = arrivals_under(Faults { reordering: 0.3, ..sound }, 1);
    assert!(reordered.len() == 1000 && !reordered.is_sorted());
    let parted = arrivals_under(Faults { partitions: Some((SECOND / 10, SECOND / 10)), ..sound }, 1);
    assert!((3..20).contains(&parted.windows(2).filter(|pair| pair[1] > pair[0] + 10).count()));
}

#[test]
fn a_run_replays_from_its_seed() {
    let faults = Faults { loss: 0.3, duplication: 0.1, reordering: 0.1, ..Faults::default() };
    let [one, again, other] = [1, 1, 2].map(|seed| arrivals_under(faults, seed));
    assert!(one == again && one != other);
}

#[test]
fn a_link_delays_is_tapped_filtered_and_partitioned() {
    let (edge, frame) = (Edge::new(MplsGre, false), opaque(&[], 60));
    let mut sim = edge.pair(1);
    sim.run(10 * SECOND);
    sim.set_faults("b.core", Faults { delay: Duration::from_millis(40), ..Faults::default() });
    sim.tap("a.core");
    let sent_at = sim.now();
    sim.inject("a.cust", &frame);
    assert!(sim.run_until(SECOND, |sim| sim.show("b", "pseudowires p")["decap_packets"] == 1));
    assert_eq!((sim.now() - sent_at, sim.take("b.cust").len()), (Duration::from_millis(40), 1));
    assert_eq!(
        sim.tap("a.core"),
        [sim::Seen { at: sent_at, sender: "a".into(), frame: edge.packet(NEAR, &frame) }]
    );

    sim.filter("a.core", |seen| seen.frame.last().is_some_and(|last| last % 2 == 0));
    assert_eq!(arrivals(&mut sim), (0..1000).step_by(2).collect::<Vec<_>>());
    sim.partition("a.core", true);
    assert!(arrivals(&mut sim).is_empty());
}

#[test]
fn twenty_nodes_switch_a_label_along_a_chain() {
    let mut sim = Sim::new(1);
    for hop in 0..20 {
        let (west, east, next) = (4 * hop + 2, 4 * hop + 5, 4 * hop + 6);
        let toml = format!(
            "port.west = {{ interface = 'w', mac = '02:00:00:00:00:03', mpls = true, addresses = ['192.0.2.{west}/30'] }}
            port.east = {{ interface = 'e', addresses = ['192.0.2.{east}/30'] }}
            label = [{{ in = {}, out = [{}], via = '192.0.2.{next}' }}]",
            100 + hop,
            101 + hop,
        );
        sim.add(&format!("n{hop}"), &toml);
        if hop > 0 {
            sim.link(&format!("n{}.east", hop - 1), &format!("n{hop}.west"));
        }
    }
    sim.run(3600 * SECOND);
    sim.tap("n19.west");
    sim.inject("n0.west", &from_lan(&[Label::new(100, 64)], &pattern(64)));
    sim.run(SECOND);
    let labelled = mpls(&[Label::new(119, 45)], &pattern(64));
    assert!(sim.tap("n19.west").iter().any(|seen| seen.frame[14..] == labelled));
}
