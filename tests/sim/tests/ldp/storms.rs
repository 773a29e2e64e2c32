//! Random changes, failures and preemptions among CR-LSPs and RSVP-TE LSPs on the same links.

use rand::prelude::*;

use crate::support::*;

const SEEDS: u64 = 1000;
const STEPS: usize = 12;
/// LSP N starts at node N % 2. The first two use CR-LDP.
const LSPS: usize = 4;

struct Storm {
    net: Net,
    random: StdRng,
    configs: [String; LSPS],
    /// The most that each LSP has asked for, on each link, since it was last known to be at rest.
    most: [[u64; 6]; LSPS],
}

impl Storm {
    fn set(&mut self, index: usize, wanted: Option<([usize; 4], u64, u8)>) {
        let (node, signalling) = (index % 2, if index < 2 { "cr-ldp" } else { "rsvp" });
        self.configs[index] = wanted.map_or(String::new(), |(path, megabits, priority)| {
            for link in &path[node..] {
                self.most[index][*link] = self.most[index][*link].max(megabits);
            }
            lsp(&format!("p{index}"), signalling, &path[node..], megabits, priority)
        });
        self.net.set(node, &(self.configs[node].clone() + &self.configs[node + 2]));
    }

    fn disturb(&mut self) {
        let random = &mut self.random;
        let (index, link, is_up) = (random.random_range(0..LSPS), random.random_range(0..6), random.random());
        let wanted =
            (*[UPPER, LOWER].choose(random).unwrap(), random.random_range(1..=70), random.random_range(0..8));
        match random.random_range(0..12) {
            0 => self.set(index, None),
            1 => self.net.sim.set_carrier(&self.net.port(link), is_up),
            2 => _ = self.net.clear(DIAMOND[link][0], "peers", &id(DIAMOND[link][1])),
            3 => _ = self.net.clear(index % 2, "lsps", &format!("p{index}")),
            4 => self.net.sim.run(100 * MS),
            _ => self.set(index, Some(wanted)),
        }
        for _ in 0..2 {
            self.net.sim.run(self.random.random_range(0..12) * MS);
            self.check_links();
        }
    }

    /// No link is overbooked, and none holds an LSP's old and new bandwidth side by side.
    fn check_links(&self) {
        for (link, booked) in self.net.booked().into_iter().enumerate() {
            let most: u64 = self.most.iter().map(|links| links[link]).sum();
            assert!(booked <= most.min(100), "link {link} books {booked}, of at most {most}");
        }
    }
}

fn storm(seed: u64) {
    let net = Net::new(seed, &DIAMOND, |_| String::new());
    let random = StdRng::seed_from_u64(seed);
    let mut storm = Storm { net, random, configs: Default::default(), most: Default::default() };
    (0..LSPS).for_each(|index| storm.set(index, Some((UPPER, 20, 4))));
    storm.net.sim.run(20 * MS);
    (0..STEPS).for_each(|_| storm.disturb());

    (0..6).for_each(|link| storm.net.sim.set_carrier(&storm.net.port(link), true));
    (0..LSPS).for_each(|index| storm.set(index, Some((UPPER, 5, 4))));
    let is_calm = (0..400).any(|_| {
        storm.net.sim.run(secs(1));
        storm.net.booked() == [10, 20, 20, 0, 0, 20]
    });
    assert!(is_calm, "the links book {:?}", storm.net.booked());

    (0..LSPS).for_each(|index| storm.set(index, None));
    let is_empty = (0..400).any(|_| {
        storm.net.sim.run(secs(1));
        (0..6).all(|node| storm.net.rows(node, "lsps").is_empty()) && storm.net.lsp_labels() == [0; 6]
    });
    assert!(is_empty, "LSPs are left, or labels: {:?}", storm.net.lsp_labels());
    assert_eq!(storm.net.booked(), [0; 6]);
}

#[test]
fn storms_never_book_twice_and_leave_nothing_behind() {
    for seed in 0..SEEDS {
        assert!(std::panic::catch_unwind(|| storm(seed)).is_ok(), "with seed {seed}");
    }
}
