//! TTL, DSCP and ECN.

use frames::*;

use crate::support::*;

#[test]
fn a_fixed_ttl_and_dscp_go_in_the_outer_header() {
    for edge in Edge::all() {
        let (edge, frame) = (Edge { tunnel: "ttl = 9\ndscp = 46", ..edge }, opaque(&[], 60));
        let expected =
            edge.under(NEAR, &Ip { ttl: 9, tos: 46 << 2, ..edge.ip(NEAR) }, &edge.shim(NEAR, [0; 4], &frame));
        assert_eq!(into_core(&mut edge.start(), "cust", &frame), [expected]);
    }
}

#[test]
fn a_copied_ttl_goes_out_and_comes_back_but_never_raised() {
    let labelled = |value, ttl| mpls(&[Label::new(value, ttl)], &pattern(64));
    for edge in Edge::mpls() {
        let edge = Edge { tunnel: "ttl = 'copy'", rest: INTO_TUNNEL, ..edge };
        let (mut sim, mut fixed) = (edge.start(), Edge { tunnel: "", ..edge.clone() }.start());
        let sent = into_core(&mut sim, "lan", &from_lan(&[Label::new(100, 9)], &pattern(64)));
        assert_eq!(sent, [edge.under(NEAR, &with_ttl(&edge.ip(NEAR), 8), &labelled(200, 8))]);
        for (outer, left) in [(5, 4), (200, 8)] {
            let arriving = edge.under(FAR, &with_ttl(&edge.ip(FAR), outer), &labelled(101, 9));
            assert_eq!(only(through(&mut sim, "core", &arriving, "lan"))[14..], labelled(300, left));
            assert_eq!(only(through(&mut fixed, "core", &arriving, "lan"))[14..], labelled(300, 8));
        }
    }
}

#[test]
fn expiry_is_answered_with_the_label_stack() {
    let mut sim = Edge { rest: INTO_TUNNEL, ..Edge::new(MplsGre, false) }.start();
    for (v6, kind, length) in [(false, 11, 32 << 16), (true, 3, 16 << 24)] {
        let (packet, expiring) = (sized(&outbound(v6), 60), sized(&with_ttl(&outbound(v6), 1), 60));
        let (_, icmp, quoted) = icmp_in(&only(through(&mut sim, "lan", &from_lan(&[], &expiring), "lan")));
        assert_eq!((icmp, quoted), (Icmp { kind, code: 0, rest: 0 }, expiring));
        for stack in
            [&[Label::new(100, 1), Label::new(77, 9)][..], &[Label::new(102, 1)], &[Label::new(100, 0)]]
        {
            let (_, icmp, body) = icmp_in(&only(through(&mut sim, "lan", &from_lan(stack, &packet), "lan")));
            assert_eq!(icmp, Icmp { kind, code: 0, rest: length });
            // RFC 4884 sections 4 and 7, and RFC 4950 section 3.
            let (quoted, extension) = body.split_at(128);
            assert_eq!(quoted, [&packet[..], &[0; 68]].concat());
            assert_eq!((be16(extension, 0), checksum(extension)), (0x2000, 0));
            assert_eq!(
                extension[4..],
                [&[0, 4 + 4 * stack.len() as u8, 1, 1][..], &mpls(stack, &[])].concat()
            );
        }
        assert_eq!((sim.take_drops("a"), sim.take("a.core").len()), ("ttl_expired=4".into(), 0));
    }
    assert_dropped(&mut sim, "lan", &from_lan(&[Label::new(100, 1)], &pattern(64)), "ttl_expired");
}

/// RFC 3032 section 2.3.2.
#[test]
fn an_error_for_a_source_without_a_route_goes_on_along_the_path() {
    let mut sim = Edge { rest: INTO_TUNNEL, ..Edge::new(MplsGre, true) }.start();
    let ip = Ip::new("2001:db8:e::5", "2001:db8:e::6", protocol::UDP);
    let sent = only(through(&mut sim, "lan", &from_lan(&[Label::new(101, 1)], &sized(&ip, 60)), "lan"));
    let (stack, error) = Label::read_stack(&sent[14..]);
    let (header, icmp, _) = icmp_in(&to_lan(&[], error));
    assert_eq!((stack[0].value, header.destination, icmp.kind), (300, ip.source, 3));
}

#[test]
fn dscp_is_copied_from_the_vlan_priority_through_the_map() {
    let mapped = "dscp = 'copy'\ndscp-map = [0, 1, 2, 3, 4, 46, 6, 7]";
    for (edge, tunnel, dscp) in
        Edge::all().flat_map(|edge| [(edge.clone(), "dscp = 'copy'", 40), (edge, mapped, 46)])
    {
        let edge = Edge { tunnel, vlans: &[100], pseudowire: "tags = 'strip'", ..edge };
        let mut shim = edge.shim(NEAR, [0; 4], &opaque(&[], 60));
        if !edge.is_l2tp() {
            shim = mpls(&[Label { value: 1002, class: 5, ttl: 255 }], &shim[4..]);
        }
        let sent = into_core(&mut edge.start(), "cust", &opaque(&[Tag::customer(100).with_priority(5)], 64));
        assert_eq!(sent, [edge.under(NEAR, &Ip { tos: dscp << 2, ..edge.ip(NEAR) }, &shim)]);
    }
}

#[test]
fn dscp_follows_the_traffic_class_and_back_by_option() {
    let tunnel = "dscp = 'copy'\ndscp-to-class = true\ndscp-map = [0, 8, 16, 24, 32, 40, 10, 56]";
    let label = |value, class, ttl| [Label { value, class, ttl }];
    for edge in Edge::mpls() {
        let edge = Edge { tunnel, rest: INTO_TUNNEL, vlans: &[100], ..edge };
        let (mut sim, payload) = (edge.start(), pattern(64));
        let marked = |from, dscp: u8, payload: &[u8]| {
            edge.under(from, &Ip { tos: dscp << 2, ..edge.ip(from) }, payload)
        };
        let sent = into_core(&mut sim, "lan", &from_lan(&label(100, 6, 9), &payload));
        assert_eq!(sent, [marked(NEAR, 10, &mpls(&label(200, 6, 8), &payload))]);
        for (dscp, class) in [(10, 6), (26, 3)] {
            let sent =
                through(&mut sim, "core", &marked(FAR, dscp, &mpls(&label(101, 1, 9), &payload)), "lan");
            assert_eq!(sent, [to_lan(&label(300, class, 8), &payload)]);
            let frame = |priority| opaque(&[Tag::customer(100).with_priority(priority)], 64);
            let sent =
                through(&mut sim, "core", &marked(FAR, dscp, &edge.shim(FAR, [0; 4], &frame(1))), "cust");
            assert_eq!(sent, [frame(class)]);
        }
    }
}

#[test]
fn congestion_marks_are_counted_on_whole_packets_and_on_any_fragment() {
    for edge in Edge::all() {
        let (mut sim, shim) = (edge.start(), edge.shim(FAR, [0; 4], &opaque(&[], 100)));
        let marked = |tos| Ip { tos, dont_fragment: false, ..edge.ip(FAR) };
        (0..4).for_each(|ecn| sim.inject("a.core", &edge.under(FAR, &marked(ecn), &shim)));
        for (index, ecn) in [(0, 2), (1, 3)] {
            sim.inject(
                "a.core",
                &on_core(FAR, &marked(ecn).fragments(&edge.carrier(&marked(0), &shim), 80)[index]),
            );
        }
        assert_eq!(sim.take("a.cust").len(), 5);
        assert_eq!(sim.show("a", "tunnels t")["congestion_marks"], 2);
    }
}
