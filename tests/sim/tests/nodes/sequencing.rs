//! Sequence numbers in the L2TP sublayer, the control word and GRE.

use frames::*;
use sim::Sim;

use crate::support::*;

/// One of the three places for a number.
struct Numbering {
    edge: Edge,
    first: u32,
    last: u32,
}

fn numberings() -> [Numbering; 3] {
    let tunnel = "sequence-reset = 3";
    let sequenced =
        |encap| Edge { tunnel, word: true, pseudowire: "sequencing = true", ..Edge::new(encap, false) };
    let gre = Gre { sequence: Some(0), key: Some(7), checksum: true, ..Gre::MPLS };
    [
        Numbering { edge: sequenced(L2tpUdp), first: 0, last: 0xff_ffff },
        Numbering { edge: sequenced(MplsIp), first: 1, last: 0xffff },
        Numbering { edge: Edge { tunnel, gre, ..Edge::new(MplsGre, false) }, first: 0, last: u32::MAX },
    ]
}

impl Numbering {
    fn packet(&self, from: u8, number: Option<u32>) -> Vec<u8> {
        let (edge, frame) = (&self.edge, opaque(&[], 60));
        match edge.encap {
            MplsGre => {
                Edge { gre: Gre { sequence: number, ..edge.gre }, ..edge.clone() }.packet(from, &frame)
            }
            MplsIp => edge.worded(from, control_word(Piece::Whole, 0, number.unwrap_or(0) as u16), &frame),
            _ => edge.worded(from, sublayer(Piece::Whole, number), &frame),
        }
    }

    /// Those of the numbers that get through.
    fn accepted(&self, sim: &mut Sim, numbers: &[u32]) -> Vec<u32> {
        let passes =
            |number: &u32| !through(sim, "core", &self.packet(FAR, Some(*number)), "cust").is_empty();
        numbers.iter().copied().filter(passes).collect()
    }
}

#[test]
fn packets_from_any_worker_are_numbered_in_order() {
    for numbering in numberings() {
        let mut sim = numbering.edge.start();
        for number in (numbering.first..).take(20) {
            assert_eq!(into_core(&mut sim, "cust", &opaque(&[], 60)), [numbering.packet(NEAR, Some(number))]);
        }
    }
}

#[test]
fn late_and_repeated_packets_are_dropped_and_gaps_are_loss_across_the_wrap() {
    for numbering in numberings() {
        let (mut sim, Numbering { first, last, .. }) = (numbering.edge.start(), &numbering);
        let arriving = [last - 4, last - 2, last - 3, last - 2, *last, *first, first + 3, last - 1];
        assert_eq!(numbering.accepted(&mut sim, &arriving), [last - 4, last - 2, *last, *first, first + 3]);
        assert_eq!(through(&mut sim, "core", &numbering.packet(FAR, None), "cust").len(), 1, "not numbered");
        let shown =
            sim.show("a", if numbering.edge.encap == MplsGre { "tunnels t" } else { "pseudowires p" });
        assert_eq!([&shown["lost"], &shown["out_of_order"]], [4, 3]);
        assert_eq!(sim.take_drops("a"), "out_of_order=3");
    }
}

/// RFC 3931 section 4.6, RFC 4385 section 4.2 and RFC 2890 section 2.2.
#[test]
fn half_of_the_number_space_is_ahead() {
    for numbering in numberings() {
        let farthest = 10 + numbering.last / 2 + 1;
        assert_eq!(
            numbering.accepted(&mut numbering.edge.start(), &[10, farthest + 1, farthest]),
            [10, farthest]
        );
    }
}

#[test]
fn a_peer_that_restarts_is_followed() {
    for numbering in numberings() {
        let mut sim = numbering.edge.pair(1);
        let mut carried = |restarted: Option<&str>| {
            restarted.into_iter().for_each(|node| sim.restart(node));
            (0..20).for_each(|_| sim.inject("a.cust", &opaque(&[], 60)));
            sim.run(SECOND);
            sim.take("b.cust").len()
        };
        assert_eq!([None, Some("a"), Some("b")].map(&mut carried), [20, 18, 20]);
    }
}

#[test]
fn without_sequencing_numbers_are_not_checked() {
    for Numbering { edge, first, last } in numberings().into_iter().take(2) {
        let numbering = Numbering { edge: Edge { pseudowire: "", ..edge }, first, last };
        assert_eq!(numbering.accepted(&mut numbering.edge.start(), &[5, 5, 1]), [5, 5, 1]);
    }
}
