use std::net::{IpAddr, Ipv6Addr};

use host::{Host, Interface, NeighborState, Output, Refusal};
use wire::Mac;

use crate::support::*;

fn asking(to: Mac) -> Output {
    frame(to, 0x0806, &arp(1, OWN_MAC, OWN4, PEER4))
}

fn with_known_next_hop() -> Host {
    let mut host = node();
    want(&mut host, PEER4);
    host.receive_arp(0, &arp(2, PEER_MAC, PEER4, OWN4), T0).unwrap();
    assert_eq!(drain(&mut host), [asking(Mac::BROADCAST), event(PEER4, Some(PEER_MAC))]);
    host
}

fn station(number: u32) -> IpAddr {
    Ipv6Addr::from_bits(0x2001_0db8 << 96 | 1 << 32 | u128::from(number)).into()
}

#[test]
fn a_silent_next_hop_is_sought_for_ever() {
    let mut host = node();
    want(&mut host, PEER4);
    drain(&mut host);
    assert_eq!(
        run_until(&mut host, secs(11)),
        [1, 2, 3, 5, 8, 11].map(|at| (secs(at), asking(Mac::BROADCAST)))
    );
    assert_eq!(run_until(&mut host, secs(3011)).len(), 1000);
    assert_eq!(host.neighbors()[0].state, NeighborState::Incomplete);
    host.set_wanted([].into(), secs(3011));
    assert_eq!((host.deadline(), host.neighbors()), (None, vec![]));
}

#[test]
fn a_next_hop_is_lost_after_three_probes_and_sought_again() {
    let mut host = with_known_next_hop();
    let first = host.deadline().unwrap();
    assert!((secs(27)..=secs(33)).contains(&first));
    assert_eq!(
        run_until(&mut host, first + secs(2)),
        [0, 1, 2].map(|at| (first + secs(at), asking(PEER_MAC)))
    );
    assert_eq!(host.neighbor(0, addr(PEER4)), Some(PEER_MAC));
    host.on_timer(first + secs(3));
    assert_eq!(drain(&mut host), [event(PEER4, None), asking(Mac::BROADCAST)]);
}

#[test]
fn a_neighbor_stays_while_it_answers_and_then_ages_out() {
    let mut host = with_known_next_hop();
    host.set_wanted([].into(), T0);
    for _ in 0..100 {
        let now = host.deadline().unwrap();
        host.on_timer(now);
        host.receive_arp(0, &arp(2, PEER_MAC, PEER4, OWN4), now).unwrap();
        assert_eq!(drain(&mut host), [asking(PEER_MAC)]);
    }
    assert_eq!(run_until(&mut host, secs(9999)).pop().unwrap().1, event(PEER4, None));
    assert_eq!((host.deadline(), host.neighbors()), (None, vec![]));
}

#[test]
fn link_changes_and_clearing_restart_the_search() {
    let mut host = with_known_next_hop();
    host.set_interface(0, Some(Interface { up: false, ..dual_stack() }), T0);
    assert_eq!((drain(&mut host), host.deadline()), (vec![event(PEER4, None)], None));
    host.set_interface(0, Some(dual_stack()), secs(9));
    assert_eq!(drain(&mut host).pop(), Some(asking(Mac::BROADCAST)));

    let mut host = with_known_next_hop();
    host.clear_neighbors(T0);
    assert_eq!(drain(&mut host), [event(PEER4, None), asking(Mac::BROADCAST)]);

    let mut host = with_known_next_hop();
    host.set_interface(0, None, T0);
    assert_eq!((drain(&mut host), host.neighbors()), (vec![event(PEER4, None)], vec![]));
}

#[test]
fn static_neighbors_outrank_the_wire() {
    let mut host = with_known_next_hop();
    let statics = vec![(0, addr(PEER4), OTHER_MAC)];
    host.set_static_neighbors(statics.clone());
    host.set_static_neighbors(statics);
    host.receive_arp(0, &arp(2, PEER_MAC, PEER4, OWN4), T0).unwrap();
    host.clear_neighbors(T0);
    assert_eq!((drain(&mut host), host.deadline()), (vec![event(PEER4, Some(OTHER_MAC))], None));
    assert_eq!(host.neighbors()[0].state, NeighborState::Static);
    host.set_static_neighbors(vec![]);
    host.on_timer(secs(7));
    assert_eq!(drain(&mut host), [event(PEER4, None), asking(Mac::BROADCAST)]);
}

#[test]
fn a_static_neighbor_is_in_force_while_its_interface_exists() {
    let mut host = Host::new(1);
    host.set_static_neighbors(vec![(0, addr(PEER4), PEER_MAC)]);
    assert_eq!(drain(&mut host), []);
    host.set_interface(0, Some(link(&[])), T0);
    host.set_interface(0, None, T0);
    assert_eq!(drain(&mut host), [event(PEER4, Some(PEER_MAC)), event(PEER4, None)]);
}

#[test]
fn the_newest_waiting_packets_follow_the_neighbor_event() {
    let mut host = node();
    let packet = |number| udp(FAR4, PEER4, number, b"");
    for number in 0..40 {
        let expected = if number < 32 { Ok(()) } else { Err(Refusal::NeighborQueueFull) };
        assert_eq!(host.resolve(0, addr(PEER4), packet(number), T0), expected);
    }
    assert_eq!(drain(&mut host), [asking(Mac::BROADCAST)]);
    host.receive_arp(0, &arp(2, PEER_MAC, PEER4, OWN4), T0).unwrap();
    let outputs = drain(&mut host);
    assert_eq!(outputs[0], event(PEER4, Some(PEER_MAC)));
    assert_eq!(outputs[1..], (8..40).map(packet).map(Output::Packet).collect::<Vec<_>>());
}

#[test]
fn the_source_hears_of_a_host_that_never_answers() {
    for (far, own, peer, head) in
        [(FAR4, OWN4, PEER4, "0301 0000 0000 0000"), (FAR6, OWN6, PEER6, "0103 0000 0000 0000")]
    {
        for is_wanted in [false, true] {
            let mut host = node();
            if is_wanted {
                want(&mut host, peer);
                run_until(&mut host, secs(60));
            }
            let packet = udp(far, peer, 9, b"lost");
            host.resolve(0, addr(peer), packet.clone(), secs(60)).unwrap();
            let errors: Vec<_> = run_until(&mut host, secs(99))
                .into_iter()
                .filter_map(|(at, output)| match output {
                    Output::Packet(error) => Some((at, without_id(error))),
                    _ => None,
                })
                .collect();
            assert_eq!(errors, [(secs(63 + u64::from(is_wanted)), icmp(own, far, head, &packet))]);
            assert_eq!(host.neighbors().len(), usize::from(is_wanted));
        }
    }
}

#[test]
fn a_sweep_of_a_subnet_is_bounded_and_leaves_nothing() {
    let mut host = node();
    for start in [0, 10] {
        let held = (0..3000).filter(|number| host.resolve(0, station(*number), vec![], secs(start)).is_ok());
        assert_eq!(held.count(), 2048);
        run_until(&mut host, secs(start + 3));
        assert_eq!(host.neighbors(), []);
    }
}

#[test]
fn strangers_cannot_fill_the_table_and_give_way_to_next_hops() {
    let mut host = node();
    for number in 20_000..22_000 {
        receive(&mut host, &solicitation(&station(number).to_string(), OWN6, OWN6, "0101 020000000002"))
            .unwrap();
    }
    assert_eq!(host.neighbors().len(), 1024);
    host.set_wanted((0..16_384).map(|number| (0, station(number))).collect(), T0);
    receive(&mut host, &solicitation(PEER6, OWN6, OWN6, "0101 020000000002")).unwrap();
    assert!(host.neighbors().iter().map(|neighbor| neighbor.address).eq((0..16_384).map(station)));
    assert_eq!(host.resolve(0, addr(PEER4), vec![], T0), Err(Refusal::NeighborTableFull));
}
