//! `mss-clamp`.

use frames::*;

use crate::support::*;

fn segment(tags: &[Tag], v6: bool, pppoe: bool, flags: u8, options: &[u8]) -> Vec<u8> {
    let ip = Ip { protocol: protocol::TCP, ..outbound(v6) };
    let packet = ip.build(&tcp(&ip, flags, options));
    // RFC 2516 section 4, and PPP's protocol number.
    let session = [0x11, 0, 0, 1, 0, packet.len() as u8 + 2, 0, if v6 { 0x57 } else { 0x21 }];
    match pppoe {
        true => customer(tags, 0x8864, &[&session[..], &packet].concat()),
        false => customer(tags, ip.ethertype(), &packet),
    }
}

#[test]
fn a_syn_is_clamped_both_ways_wherever_its_option_lies() {
    let leads: [&[u8]; 4] = [&[], &[1], &[3, 3, 7], &[4, 2, 1, 1, 1, 1]];
    for (edge, vlans) in Edge::all().flat_map(|edge| [(edge.clone(), &[][..]), (edge, &[100, 7])]) {
        let edge = Edge { vlans, pseudowire: "mss-clamp = true", ..edge };
        let mut sim = edge.start();
        for (v6, pppoe, flags) in
            [(false, false, SYN), (true, false, SYN | ACK), (false, true, SYN), (true, true, SYN)]
        {
            let fits = (edge.fit() - segment(&edge.tags(), v6, pppoe, flags, &[]).len()) as u16;
            for (lead, offered) in leads.into_iter().zip([1460, 65535, fits + 1, 9000]) {
                let [frame, clamped] = [offered, fits]
                    .map(|mss| segment(&edge.tags(), v6, pppoe, flags, &[lead, &mss_option(mss)].concat()));
                assert_eq!(into_core(&mut sim, "cust", &frame), [edge.packet(NEAR, &clamped)]);
                assert_eq!(through(&mut sim, "core", &edge.packet(FAR, &frame), "cust"), [clamped]);
            }
        }
    }
}

#[test]
fn stripped_tags_take_no_room() {
    let edge =
        Edge { vlans: &[100], pseudowire: "mss-clamp = true\ntags = 'strip'", ..Edge::new(L2tpIp, false) };
    let (mut sim, tags) = (edge.start(), edge.tags());
    let syn = |tags: &[Tag], mss| segment(tags, false, false, SYN, &mss_option(mss));
    assert_eq!(into_core(&mut sim, "cust", &syn(&tags, 1460)), [edge.packet(NEAR, &syn(&[], 1422))]);
    assert_eq!(through(&mut sim, "core", &edge.packet(FAR, &syn(&[], 1460)), "cust"), [syn(&tags, 1422)]);
}

#[test]
fn nothing_else_is_touched() {
    let (on, big) = ("mss-clamp = true", mss_option(1460));
    let cases = [
        ("", SYN, big.clone()),
        (on, ACK, big.clone()),
        (on, SYN, mss_option(536)),
        (on, SYN, [&[0][..], &big].concat()),
        (on, SYN, [&[8, 0][..], &big].concat()),
        (on, SYN, [&[30, 6][..], &big].concat()),
    ];
    for (pseudowire, flags, options) in cases {
        let (edge, frame) =
            (Edge { pseudowire, ..Edge::new(L2tpIp, false) }, segment(&[], false, false, flags, &options));
        assert_eq!(into_core(&mut edge.start(), "cust", &frame), [edge.packet(NEAR, &frame)]);
    }
}
