//! What keeps an LSP alive, or finds it another way, when no message says what went wrong.

use std::time::Duration;

use rsvp::LinkOptions;
use rsvp::codec::{Code, Kind, Message, TokenBucket};
use te::LinkId;

use crate::sim::*;

#[test]
fn the_refresh_period_grows_by_30_percent_a_refresh_and_shrinks_at_once() {
    for refresh_reduction in [false, true] {
        let every = |seconds| LinkOptions {
            refresh: Duration::from_secs(seconds),
            refresh_reduction,
            ..Default::default()
        };
        let mut net = Layout::new().option(0, |options| *options = every(10)).start();
        net.set(C1, spec(C2, M));
        net.call(C1, |rsvp, cx| rsvp.set_link(cx, LinkId(0), every(30)));
        net.run(200.0);
        net.call(C1, |rsvp, cx| rsvp.set_link(cx, LinkId(0), every(5)));
        let mut periods: Vec<_> =
            net.sent(C1, C2, Kind::Path).iter().filter_map(|path| path.refresh_ms).collect();
        periods.dedup();
        assert_eq!(periods, [10_000, 13_000, 16_900, 21_970, 28_561, 30_000, 5000]);
    }
}

#[test]
fn a_sender_that_keeps_asking_for_too_much_keeps_what_it_has() {
    let mut net = Layout::new().everywhere(|options| options.hello = None).start();
    net.set(C1, spec(C3, M));
    let greedy = Message { tspec: Some(TokenBucket::new(200 * M, 1500)), ..net.last(C1, C2, Kind::Path) };
    net.lose = |from, _| from == C1;
    net.restart(C1);
    for _ in 0..10 {
        net.inject(0, C2, &greedy);
        net.run(30.0);
    }
    let error = net.last_error(C2, C1, Kind::PathErr);
    assert_eq!((error.code, error.state_removed(), net.reserved(C2, 1)), (Code(1, 2), false, M));
}

#[test]
fn a_node_that_was_never_heard_is_routed_around() {
    for (from, to) in [(C1, C3), (C4, C2), (E1, E3)] {
        for seed in 0..5 {
            let layout = Layout::new().everywhere(|options| options.hello = None);
            let mut net = layout.link(3, |link| link.metric = 5).start_with(seed);
            net.lose = if from == C4 { |from, _| from == C1 } else { |from, _| from == C2 };
            net.set(from, spec(to, M));
            assert_eq!(net.walk(from, LSP), None);
            net.run(300.0);
            assert_eq!(net.path(from).last(), Some(&to), "seed {seed}");
        }
    }
}
