//! A reload passes by what is unchanged, and yet leaves the node as a restart would.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use sim::Sim;

use crate::support::frame;

/// `@` is this side's number, and `%` the other's.
const GROUND: &str = "
node.router-id = '192.0.2.@'
port.cust.interface = 'cust'
port.core = { interface = 'core', mtu = 1600, addresses = ['192.0.2.@/24'] }
tunnel.l2tp = { encap = 'l2tp-ip', remote = '192.0.2.%' }
tunnel.gre = { encap = 'mpls-gre', remote = '192.0.2.%' }
";

/// A file has one line of each row. Many take VLANs from inside another's circuit.
const CHOICES: [&[&str]; 11] = [
    &["", "port.cust.mtu = 1000"],
    &["", "pseudowire.a = { circuit = 'cust.1', tunnel = 'l2tp', id = 1 }"],
    &["", "pseudowire.b = { circuit = 'cust.2', tunnel = 'gre', id = 2, tags = 'strip' }"],
    &["", "pseudowire.c = { circuit = 'cust.1-6', tunnel = 'l2tp', id = 3 }"],
    &[
        "pseudowire.d = { circuit = 'cust.1.7', tunnel = 'l2tp', id = 4 }",
        "pseudowire.d = { circuit = 'cust.2.7', tunnel = 'l2tp', id = 4 }",
        "pseudowire.d = { circuit = 'cust.3.7', tunnel = 'l2tp', id = 4 }",
        "pseudowire.d = { circuit = 'cust.4.7', tunnel = 'gre', id = 4 }",
    ],
    &[
        "",
        "vpn.a = { kind = 'lan', agi = 'a', aii = '@', circuits = ['cust.3'], members = [{ aii = '%', tunnel = 'l2tp' }] }",
        "vpn.a = { kind = 'lan', agi = 'a', aii = '@', circuits = ['cust.3', 'cust.5'], members = [{ aii = '%', tunnel = 'l2tp' }] }",
        "vpn.a = { kind = 'pools', agi = 'a', aii = '@', circuits = ['cust.3'], members = [{ aii = '%', tunnel = 'l2tp' }] }",
    ],
    &[
        "",
        "vpn.b = { kind = 'lan', agi = 'b', aii = '@', circuits = ['cust.4'], members = [{ tunnel = 'gre', id = 5 }] }",
    ],
    &[
        "",
        "vpn.c = { kind = 'lan', agi = 'c', aii = '@', circuits = ['cust.8-9'], members = [{ aii = '%', tunnel = 'l2tp' }] }",
    ],
    &[
        "",
        "cross-connect.a.circuits = ['cust.9', 'cust.10']",
        "cross-connect.a.circuits = ['cust.9', 'cust.11']",
    ],
    &["", "cross-connect.b.circuits = ['cust.5.7', 'cust.12']"],
    &[
        "",
        "pseudowire.e = { circuit = 'cust.6', tunnel = 'l2tp', static = { local-session = @, remote-session = % } }",
    ],
];

const SETTLING: Duration = Duration::from_secs(30);

fn file(side: u8, picks: &[usize]) -> String {
    let lines = CHOICES.iter().zip(picks).map(|(row, pick)| format!("{}\n", row[*pick]));
    let text = GROUND.to_owned() + &lines.collect::<String>();
    text.replace('@', &side.to_string()).replace('%', &(3 - side).to_string())
}

fn started(files: [String; 2]) -> Sim {
    let mut sim = Sim::new(1);
    ["pe1", "pe2"].iter().zip(files).for_each(|(node, file)| sim.add(node, &file));
    sim.link("pe1.core", "pe2.core");
    sim.run(SETTLING);
    sim
}

/// Each of a set of frames from `pe2`, with what comes out at each node.
fn fates(sim: &mut Sim) -> Vec<(String, [Vec<Vec<u8>>; 2])> {
    let tags = (1..=12).flat_map(|outer| [vec![outer], vec![outer, 7]]);
    let probes = tags.flat_map(|tags| [0, 1200].map(|padding| (tags.clone(), padding)));
    let fate = |(tags, padding): (Vec<u16>, usize)| {
        sim.inject("pe2.cust", &[frame(&tags), vec![0; padding]].concat());
        sim.run(Duration::from_millis(10));
        (format!("{tags:?} + {padding}"), ["pe1.cust", "pe2.cust"].map(|port| sim.take(port)))
    };
    probes.map(fate).collect()
}

#[test]
fn frames_fare_after_any_series_of_changes_as_after_a_restart() {
    let (mut random, mut picks, mut delivered) = (StdRng::seed_from_u64(1), [1; CHOICES.len()], 0);
    // The far end lacks the circuits inside others, so that it sends frames which this end must keep out of them.
    let files = |picks: &[usize]| {
        let far = file(2, picks).lines().filter(|line| !line.contains(".7'")).collect::<Vec<_>>().join("\n");
        [file(1, picks), far]
    };
    let mut sim = started(files(&picks));
    for step in 0..150 {
        let row = random.random_range(0..CHOICES.len());
        picks[row] = (picks[row] + random.random_range(1..CHOICES[row].len())) % CHOICES[row].len();
        for (node, file) in ["pe1", "pe2"].iter().zip(files(&picks)) {
            sim.reload(node, &file).unwrap();
        }
        sim.run(SETTLING);
        for (reloaded, restarted) in fates(&mut sim).into_iter().zip(fates(&mut started(files(&picks)))) {
            assert_eq!(reloaded, restarted, "step {step}, which changed row {row} of {picks:?}");
            delivered += reloaded.1[0].len();
        }
    }
    assert!(delivered > 1000, "only {delivered} frames got through");
}

#[test]
fn lists_in_any_order_read_alike() {
    let mut random = StdRng::seed_from_u64(1);
    let mut file = |numbers: &[u8], via: u8| {
        let mut numbers = numbers.to_vec();
        numbers.shuffle(&mut random);
        let entries = |n: &u8| {
            let via = if *n == 20 { via } else { 2 };
            format!(
                "[[label]]\nin = {n}\nout = [16]\nvia = '192.0.2.{via}'\n\
                 [[route]]\nprefix = '198.51.100.{n}/32'\nvia = '192.0.2.{via}'\n\
                 [[neighbor]]\naddress = '192.0.2.{n}'\nmac = '02:00:00:00:00:0{via}'\n"
            )
        };
        GROUND.replace('@', "1").replace('%', "2") + &numbers.iter().map(entries).collect::<String>()
    };
    let (before, after) = (Vec::from_iter(16..40), Vec::from_iter((17..45).filter(|n| n % 9 != 0)));
    let [mut sim, mut restarted] = [Sim::new(1), Sim::new(1)];
    sim.add("pe1", &file(&before, 2));
    assert!(sim.reload("pe1", &file(&before, 2)).unwrap().is_empty());
    let changes = sim.reload("pe1", &file(&after, 3)).unwrap();
    restarted.add("pe1", &file(&after, 3));
    for (kind, name) in
        [("labels", "20"), ("routes", "198.51.100.20/32"), ("neighbors", "192.0.2.20 on core")]
    {
        let found = &changes[kind];
        assert_eq!((found.added, found.changed, found.removed, found.names[name]), (5, 1, 4, "changed"));
        assert_eq!(sim.show("pe1", kind), restarted.show("pe1", kind));
    }
}
