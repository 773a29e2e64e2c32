//! Random changes and faults. The simulator checks after every call that no link is overbooked.

use rand::Rng;
use rsvp::codec::Message;
use rsvp::{LspId, LspSpec};

use crate::sim::*;

fn random_step(net: &mut Net, pairs: &[(usize, usize)]) {
    let (from, to) = pairs[net.rng.random_range(0..pairs.len())];
    let (link, node, priority) =
        (net.rng.random_range(0..ENDS.len()), net.rng.random_range(0..9), net.rng.random_range(0..8));
    let (bandwidth, lsp) = (net.rng.random_range(0..=100) * M, LspId(net.rng.random_range(1..3)));
    let (bidirectional, notify) = net.rng.random();
    match net.rng.random_range(0..12) {
        0 => net.change_link(link, |link| link.up = !link.up),
        1 => net.change_link(link, |link| link.bandwidth = bandwidth),
        2 => net.restart(node),
        3 => net.call(from, |rsvp, cx| rsvp.remove_lsp(cx, lsp)),
        4 => _ = net.call(node, |rsvp, cx| rsvp.clear(cx, "gold")),
        _ => net.set_as(
            from,
            lsp,
            LspSpec {
                setup_priority: priority,
                hold_priority: priority,
                bidirectional,
                notify,
                ..spec(to, bandwidth)
            },
        ),
    }
    let pause = net.rng.random_range(0.0..1.5_f64).powi(3);
    net.run(pause);
}

fn storm(seed: u64) {
    let (layout, pairs) = if seed.is_multiple_of(3) {
        (Layout::with_vpns(), [(E1, E3), (E2, E3), (E3, E1), (C4, C3)])
    } else {
        (Layout::new(), [(E1, E3), (E2, E4), (E3, E2), (C4, C3)])
    };
    let healthy = layout.clone();
    let mut net =
        layout.everywhere(|options| options.refresh_reduction = !seed.is_multiple_of(4)).start_with(seed);
    net.loss = 0.1;
    (0..25).for_each(|_| random_step(&mut net, &pairs));
    net.loss = 0.0;
    net.nodes[..E1].iter_mut().for_each(|node| node.te.set_topology(healthy.database()));
    for (link, wire) in healthy.wires.iter().enumerate() {
        net.change_link(link, |link| (link.up, link.bandwidth) = (wire.links[0].up, 100 * M));
    }
    for (from, _) in pairs {
        net.call(from, |rsvp, cx| (1..3).for_each(|lsp| rsvp.remove_lsp(cx, LspId(lsp))));
    }
    // Without Hellos to simulate, the wait for forgotten state to time out costs little.
    for (link, wire) in (0..).map(te::LinkId).zip(net.layout.wires.clone()) {
        for (node, options) in wire.nodes.into_iter().zip(wire.options.into_iter().flatten()) {
            net.call(node, |rsvp, cx| rsvp.set_link(cx, link, rsvp::LinkOptions { hello: None, ..options }));
        }
    }
    net.run(900.0);
    net.assert_clean();
    net.set(E1, both_ways(E3, 100 * M));
    assert_eq!((net.path(E1).last(), net.walk_back(E3).unwrap().last()), (Some(&E3), Some(&E1)));
}

/// `PWEDGE_STORMS=1000` runs more seeds, at about ten a second.
#[test]
fn storms_leave_nothing_behind() {
    let seeds = std::env::var("PWEDGE_STORMS").map_or(100, |count| count.parse().expect("a number of seeds"));
    for seed in 0..seeds {
        assert!(std::panic::catch_unwind(|| storm(seed)).is_ok(), "seed {seed}");
    }
}

#[test]
fn changes_under_loss_drop_no_packet() {
    for seed in 0..40 {
        let mut net = if seed % 2 == 0 { Layout::new() } else { Layout::with_vpns() }.start_with(seed);
        net.set(E1, both_ways(E3, M));
        (net.loss, net.watched) = (0.02, vec![(E1, E3)]);
        for step in 1..10 {
            net.set(E1, both_ways(E3, step * 10 * M));
            net.run(5.0);
        }
        assert_eq!(net.info(E1).bandwidth, 90 * M, "seed {seed}");
    }
}

#[test]
fn damaged_messages_cause_no_panic_and_what_decodes_survives_a_round_trip() {
    for layout in [Layout::new(), Layout::with_vpns(), Layout::with_addresses(v6)] {
        let mut net = crate::interop::busy_network(layout);
        let samples = std::mem::take(&mut net.log);
        for _ in 0..8000 {
            let sample = &samples[net.rng.random_range(0..samples.len())];
            let mut datagram = sample.datagram.clone();
            for _ in 0..net.rng.random_range(1..4) {
                let at = net.rng.random_range(0..datagram.bytes.len());
                datagram.bytes[at] = if net.rng.random() { net.rng.random() } else { datagram.bytes[at] ^ 1 };
            }
            datagram.bytes[2..4].fill(0);
            if let Some(message) =
                Message::decode(&datagram.bytes).ok().filter(|message| message.rejection.is_none())
            {
                let bytes = message.encode(None);
                assert_eq!(Message::decode(&bytes).unwrap().encode(None), bytes);
            }
            net.deliver(sample.to, &datagram);
            net.run(0.005);
        }
    }
}
