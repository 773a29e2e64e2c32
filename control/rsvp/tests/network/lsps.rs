//! LSPs between core nodes: RSVP-TE and GMPLS without the UNI.

use rsvp::codec::{Code, Kind};
use rsvp::{DropReason, Key, LspId, LspSpec, NullLabel, PathHop};
use te::{Affinity, LinkId, LinkKind};

use crate::sim::*;

#[test]
fn an_lsp_is_set_up_refreshed_and_torn_down_over_ipv4_and_ipv6() {
    for map in [|address| address, v6] {
        let mut net = Layout::with_addresses(map).link(1, |link| link.mtu = 1400).start();
        net.set(C1, LspSpec { to: map(id(C3)), police: true, ..spec(C3, 10 * M) });
        net.run(600.0);
        assert_eq!(net.path(C1), [C1, C2, C3]);
        assert_eq!((net.reserved(C1, 0), net.reserved(C2, 1), net.reserved(C2, 0)), (10 * M, 10 * M, 0));
        assert_eq!(net.info(C1).mtu, Some(1396));
        assert_eq!(net.info(C1).recorded_route, [addr(0, C2), addr(1, C3)].map(|hop| map(hop).to_string()));
        assert_eq!(net.nodes[C1].forwarding[&LSP].policer.unwrap().rate_bps, 10 * M);
        assert_eq!(net.sent(C1, C2, Kind::Path).len(), 1, "summaries do the refreshing");
        net.remove(C1);
        net.run(3.0);
        net.assert_clean();
    }
}

#[test]
fn plain_refreshes_are_jittered_and_state_times_out_without_them() {
    let mut net = Layout::new()
        .everywhere(|options| (options.refresh_reduction, options.hello) = (false, None))
        .start();
    net.set(C1, spec(C3, M));
    let mut counts = Vec::new();
    for _ in 0..40 {
        net.log.clear();
        net.run(45.0);
        counts.push(net.sent(C1, C2, Kind::Path).len());
    }
    assert!(
        counts.iter().all(|count| (1..=3).contains(count)) && counts.windows(3).any(|run| run[0] != run[2])
    );
    net.restart(C1);
    net.run(110.0);
    assert_eq!(net.reserved(C2, 1), M);
    net.run(52.0);
    net.assert_clean();
}

#[test]
fn strict_and_loose_hops_and_colours_steer_the_path() {
    let blue = Affinity { exclude_any: 1, ..Affinity::default() };
    for (path, affinity, expected) in [
        (
            vec![strict(addr(2, C4)), strict(id(C5)), strict(id(C3))],
            Affinity::default(),
            vec![C1, C4, C5, C3],
        ),
        (vec![loose(id(C4)), loose(id(C2))], Affinity::default(), vec![C1, C4, C5, C2, C3]),
        (vec![], blue, vec![C1, C2, C5, C3]),
    ] {
        let mut net = Layout::new().link(1, |link| link.colors = 1).start();
        net.set(C1, LspSpec { path, affinity, ..spec(C3, M) });
        assert_eq!(net.path(C1), expected);
    }
}

#[test]
fn a_bad_hop_is_reported_with_its_sender() {
    let mut net = Layout::new().start();
    net.set(C1, LspSpec { path: vec![strict(id(C2)), strict(id(C4))], ..spec(C4, M) });
    assert_eq!(net.info(C1).reason.unwrap(), "a strict hop is not adjacent (error 24/2 from 192.0.2.2)");
    net.set(C1, LspSpec { path: vec![strict(id(C2)), loose([203, 0, 113, 9].into())], ..spec(C3, M) });
    assert_eq!(net.error(C1), Some(Code::BAD_LOOSE_NODE));
}

#[test]
fn without_a_topology_the_path_follows_ip() {
    let mut net = Layout { topology: false, ..Layout::new() }.start();
    (net.nodes[C1].ip_route, net.nodes[C4].ip_route) = (Some(LinkId(2)), Some(LinkId(5)));
    net.set(C1, spec(C3, M));
    assert_eq!(net.path(C1), [C1, C4, C5, C3]);
}

#[test]
fn a_loop_is_found_by_the_recorded_route() {
    let mut net = Layout::new().start();
    net.set(C1, LspSpec { path: [C2, C3, C5, C2].map(|node| strict(id(node))).to_vec(), ..spec(C4, M) });
    assert_eq!(net.error(C1), Some(Code::ROUTING_LOOP));
}

#[test]
fn null_labels() {
    for (policy, label) in [(NullLabel::Implicit, 3), (NullLabel::Explicit, 0)] {
        let mut net = Layout::new().everywhere(|options| options.null_label = policy).start();
        net.set(C1, spec(C3, M));
        assert_eq!(
            (net.path(C1), net.info(C2).out_label, net.nodes[C3].labels.len()),
            (vec![C1, C2, C3], Some(label), 0)
        );
    }
}

#[test]
fn changes_lose_no_packet_and_book_nothing_twice() {
    let mut net = Layout::new().start();
    net.set(C1, both_ways(C3, 70 * M));
    net.watched.push((C1, C3));
    let on_its_way = net.nodes[C1].forwarding[&LSP].next_hop.clone();
    net.set(C1, both_ways(C3, 90 * M));
    assert_eq!(net.follow(C1, &on_its_way), Some(vec![C1, C2, C3]));
    assert_eq!((net.path(C1), net.reserved(C2, 1), net.reserved(C2, 0)), (vec![C1, C2, C3], 90 * M, 90 * M));
    assert!(net.sent(C2, C1, Kind::Resv).iter().any(|resv| resv.flows.len() == 2));
    net.set(C1, LspSpec { path: vec![loose(id(C5))], hold_priority: 1, ..both_ways(C3, 20 * M) });
    net.run(3.0);
    assert_eq!(net.follow(C1, &on_its_way), None);
    assert_eq!((net.path(C1), net.reserved(C2, 1)), (vec![C1, C2, C5, C3], 0));
    assert_eq!(net.nodes[C1].te.usage(LinkId(0)).booked[1], 20 * M);
}

#[test]
fn a_failed_change_leaves_the_old_lsp_and_is_retried() {
    let mut net = Layout::new().start();
    let via_c2 =
        |bandwidth| LspSpec { path: vec![strict(id(C2)), strict(id(C3))], ..both_ways(C3, bandwidth) };
    net.set(C2, LspSpec { name: "other".into(), ..spec(C3, 50 * M) });
    net.set(C1, via_c2(40 * M));
    net.watched.push((C1, C3));
    net.set(C1, LspSpec { hold_priority: 0, ..via_c2(60 * M) });
    let info = net.info(C1);
    assert_eq!(
        (info.reason, info.changing, info.bandwidth, net.error(C1)),
        (None, true, 40 * M, Some(Code::NO_BANDWIDTH))
    );
    assert_eq!(net.nodes[C1].te.usage(LinkId(0)).booked, [0, 0, 0, 0, 40 * M, 0, 0, 0]);
    net.run(120.0);
    assert!((6..16).contains(&net.sent(C2, C1, Kind::PathErr).len()), "it backs off");
    net.remove(C2);
    net.run(31.0);
    assert_eq!((net.info(C1).bandwidth, net.info(C1).changing), (60 * M, false));
}

#[test]
fn a_preempted_lsp_goes_another_way() {
    let mut net = Layout::new().start();
    net.set(C1, spec(C3, 60 * M));
    net.set(C2, LspSpec { setup_priority: 3, hold_priority: 3, ..spec(C3, 60 * M) });
    net.run(1.0);
    assert_eq!(
        (net.path(C2), net.path(C1), net.error(C1)),
        (vec![C2, C3], vec![C1, C2, C5, C3], Some(Code::PREEMPTED))
    );
    assert_eq!(net.last_error(C2, C3, Kind::ResvErr).code, Code::PREEMPTED);
}

#[test]
fn cuts_silence_and_restarts_are_routed_around() {
    let mut net = Layout::new().start();
    net.set(C1, spec(C3, M));
    net.change_link(1, |link| link.up = false);
    net.run(1.0);
    assert_eq!(net.path(C1), [C1, C2, C5, C3]);
    net.restart(C5);
    net.run(2.0);
    assert_eq!(net.path(C1).last(), Some(&C3));
    net.lose = |from, _| from == C2;
    net.run(13.0);
    assert_eq!(net.path(C1), [C1, C4, C5, C3]);
    assert!(net.nodes[C1].rsvp.neighbor(LinkId(0)).unwrap().silent);
}

#[test]
fn a_lost_path_is_sent_again_and_a_nack_restores_lost_state() {
    let mut net = Layout::new().start();
    net.lose = |from, message| from == C2 && message.kind == Kind::Path;
    net.set(C1, spec(C3, M));
    net.lose = |_, message| message.kind == Kind::Hello;
    net.run(0.5);
    assert_eq!(net.path(C1), [C1, C2, C3]);
    for node in [C1, C2, C3] {
        let options = rsvp::LinkOptions { hello: None, ..Default::default() };
        net.call(node, |rsvp, cx| (0..2).for_each(|link| rsvp.set_link(cx, LinkId(link), options.clone())));
    }
    net.restart(C2);
    net.run(46.0);
    assert!(net.sent(C2, C1, Kind::Ack).iter().any(|ack| ack.acks[0].negative));
    assert_eq!((net.path(C1), net.error(C1)), (vec![C1, C2, C3], None));
}

#[test]
fn integrity_keeps_out_wrong_keys_and_replays_but_not_a_restarted_node() {
    let key = |secret: &str| Some(Key { id: 7, secret: secret.into() });
    let mut net = Layout::new()
        .everywhere(|options| options.key = key("right"))
        .option(2, |options| options.key = key("wrong"))
        .start();
    net.set(C1, spec(C3, M));
    assert!(net.drops(C4, DropReason::Unauthenticated) > 0);
    let path = net.log.iter().find(|sent| sent.message.kind == Kind::Path).unwrap().datagram.clone();
    net.deliver(C2, &path);
    net.inject(0, C2, &net.last(C1, C2, Kind::Path));
    assert_eq!((net.drops(C2, DropReason::Replayed), net.drops(C2, DropReason::Unauthenticated)), (1, 1));
    net.restart(C2);
    net.run(60.0);
    assert_eq!(net.path(C1).last(), Some(&C3));
}

#[test]
fn unnumbered_links_and_bundles() {
    let mut layout = Layout::new();
    for (end, (near, far)) in [(C1, C2), (C2, C1)].into_iter().enumerate() {
        let kind = LinkKind::Unnumbered { local_id: near as u32 + 40, remote_id: far as u32 + 40 };
        layout.wires[0].links[end] = te::Link { kind, ..te::Link::new(id(near), id(far), id(far), 200 * M) };
    }
    for component in [11, 12] {
        layout.wires.push(Wire { options: [None, None], ..layout.wires[1].clone() });
        layout = layout.link(component as usize, |link| {
            link.kind = LinkKind::Unnumbered { local_id: component, remote_id: component }
        });
    }
    let mut net = layout.link(1, |link| link.kind = LinkKind::Bundle(vec![LinkId(11), LinkId(12)])).start();
    net.set(C1, both_ways(C3, 60 * M));
    net.set_as(C1, LspId(2), spec(C3, 70 * M));
    net.set(C1, both_ways(C3, 80 * M));
    assert_eq!(
        [(C2, 11), (C3, 11), (C2, 12), (C2, 1)].map(|(node, link)| net.reserved(node, link) / M),
        [80, 80, 70, 150]
    );
    assert_eq!(
        (net.info(C1).recorded_route[0].as_str(), net.walk_back(C3)),
        ("192.0.2.2%41", Some(vec![C3, C2, C1]))
    );
    net.change_link(12, |link| link.up = false);
    net.run(2.0);
    assert_eq!((net.path(C1), net.walk(C1, LspId(2))), (vec![C1, C2, C3], Some(vec![C1, C2, C5, C3])));
}

#[test]
fn an_egress_sends_on_where_the_route_says() {
    let mut net = Layout::new().start();
    let path = vec![loose(id(C3)), strict(addr(9, C3)), PathHop::Label(500), PathHop::UpstreamLabel(600)];
    net.set(C1, LspSpec { path, ..both_ways(C3, M) });
    let out = |labels| te::NextHop { link: LinkId(9), labels };
    assert_eq!(
        net.nodes[C3].labels[&net.info(C3).in_label.unwrap()].action,
        te::LabelAction::Forward(out(vec![500]))
    );
    assert_eq!(net.follow(E3, &out(vec![600])), Some(vec![E3, C3, C2, C1]));
}

#[test]
fn a_label_that_the_configuration_takes_is_replaced_in_place() {
    let mut net = Layout::new().start();
    net.set(C1, spec(C3, M));
    let label = net.info(C2).in_label.unwrap();
    net.nodes[C2].te.reserve_label(label);
    net.nodes[C2].labels.remove(&label);
    net.run(3.0);
    assert_eq!((net.path(C1), net.error(C1)), (vec![C1, C2, C3], None));
}

#[test]
fn repeating_a_setter_sends_nothing_and_shutdown_tells_both_sides() {
    let mut net = Layout::new().everywhere(|options| options.confirm = true).start();
    net.set(C1, spec(C3, M));
    assert!(net.info(C3).confirmed);
    net.log.clear();
    net.set(C1, spec(C3, M));
    net.call(C2, |rsvp, cx| rsvp.set_link(cx, LinkId(0), rsvp::LinkOptions::default()));
    assert!(net.log.is_empty());
    net.call(C2, |rsvp, cx| rsvp.shutdown(cx));
    net.remove(C1);
    net.run(3.0);
    assert!(net.last_error(C2, C1, Kind::PathErr).state_removed());
    net.assert_clean();
}

#[test]
fn ten_thousand_lsps_cross_one_node() {
    let mut net = Layout::new().start();
    (0..10_000).for_each(|lsp| net.set_as(C1, LspId(lsp), spec(C3, 1000)));
    net.run(2.0);
    assert_eq!(net.nodes[C2].labels.len(), 10_000);
    net.log.clear();
    net.run(170.0);
    assert!((0..10_000).all(|lsp| net.walk(C1, LspId(lsp)).is_some()));
    assert!(
        net.log.iter().all(|sent| matches!(sent.message.kind, Kind::Srefresh | Kind::Ack))
            && net.log.len() < 10_000
    );
}

#[test]
fn a_label_names_its_lsp_and_the_end_that_sends_on_it() {
    let mut net = Layout::new().start();
    net.set(C1, both_ways(C3, M));
    let (forward, back) = (net.info(C2).in_label.unwrap(), net.info(C2).return_in_label.unwrap());
    let sources = |net: &Net| [forward, back].map(|label| net.nodes[C2].rsvp.label_source(label));
    assert_eq!(sources(&net), [C1, C3].map(|end| Some(("gold".into(), id(end)))));
    net.remove(C1);
    net.run(1.0);
    assert_eq!(sources(&net), [None, None]);
}

#[test]
fn a_bidirectional_lsp_suggests_its_upstream_label_and_takes_another_too() {
    let mut net = Layout::new().start();
    net.set(C1, both_ways(C3, M));
    assert_eq!(net.info(C1).out_label, net.info(C1).return_in_label);
    net.lose = |from, message| from == C1 && message.kind == Kind::Path;
    net.set(C1, both_ways(C3, 2 * M));
    net.inject(0, C2, &rsvp::codec::Message { suggested_label: None, ..net.last(C1, C2, Kind::Path) });
    assert_ne!(net.info(C1).out_label, net.info(C1).return_in_label);
    assert_eq!((net.path(C1), net.info(C1).bandwidth), (vec![C1, C2, C3], 2 * M));
}
