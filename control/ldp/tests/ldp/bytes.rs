//! The codec against bytes built from the RFCs' figures, and against seeded damage.

use ldp::codec::*;
use rand::prelude::*;

use crate::net::{id, ip, messages};
use crate::scripted::{INIT, Scripted, hex, pdu};

fn prefix(text: &str) -> Fec {
    Fec::Prefix(text.parse().unwrap())
}

fn basic_figures() -> Vec<(Kind, &'static str, Params)> {
    let none = Params::default;
    let hello = HelloParams { hold_time: 45, targeted: true, request_targeted: true, gtsm: false };
    let session = SessionParams {
        version: 1,
        keepalive: 30,
        on_demand: true,
        loop_detection: true,
        path_vector_limit: 9,
        max_pdu_length: 4096,
        receiver: id(0).into(),
    };
    let interface = InterfaceParams { mtu: Some(1500), requested_vlan: None, fragmentation: true };
    let pw = PwFec { control_word: true, pw_type: 5, group: 7, pw_id: Some(42), interface };
    let bare = vec![Fec::Pseudowire(PwFec { interface: InterfaceParams::default(), ..pw })];
    vec![
        (
            Kind::Hello,
            "0400 0004 002d c000  0401 0004 c0000202  0402 0004 00000003",
            Params { hello: Some(hello), transport: Some(ip(1)), sequence: Some(3), ..none() },
        ),
        (
            Kind::Initialization,
            "0500 000e 0001 001e c0 09 1000 c0000201 0000",
            Params { session: Some(session), ..none() },
        ),
        (Kind::KeepAlive, "", none()),
        (
            Kind::Address,
            "0101 000a 0001 c0000202 c0000203",
            Params { addresses: Some(vec![ip(1), ip(2)]), ..none() },
        ),
        (
            Kind::Mapping,
            "0100 0014 02 0001 19 cb007180 02 0002 20 20010db8 02 0001 00  0200 0004 000fffff  0103 0001 02  0104 0004 c0000203",
            Params {
                fec: ["203.0.113.128/25", "2001:db8::/32", "0.0.0.0/0"].map(prefix).into(),
                label: Some(0xfffff),
                hop_count: Some(2),
                path_vector: vec![id(2)],
                ..none()
            },
        ),
        (
            Kind::Withdraw,
            "0100 0001 01  0200 0004 00000011",
            Params { fec: vec![Fec::Wildcard], label: Some(17), ..none() },
        ),
        (
            Kind::Mapping,
            "0100 0014 80 8005 0c 00000007 0000002a 0104 05dc 0904 0000  0200 0004 00000010  896a 0004 00000000",
            Params { fec: vec![Fec::Pseudowire(pw)], label: Some(16), pw_status: Some(0), ..none() },
        ),
        (
            Kind::Notification,
            "0300 000a 00000028 00000000 0000  896a 0004 00000006  0100 000c 80 8005 04 00000007 0000002a",
            Params { status: Some(Code::PW_STATUS.into()), pw_status: Some(6), fec: bare.clone(), ..none() },
        ),
        (
            Kind::Withdraw,
            "0100 000c 80 8005 04 00000007 0000002a  0200 0004 00000010  8300 000a 00000025 00000000 0000",
            Params { fec: bare, label: Some(16), status: Some(Code::WRONG_C_BIT.into()), ..none() },
        ),
    ]
}

fn figures() -> Vec<(Kind, &'static str, Params)> {
    let none = Params::default;
    let lsp = LspId { ingress: id(1), local: 0x0102 };
    let modify = Some(LspIdTlv { id: lsp, action: LspIdTlv::MODIFY });
    let route = vec![
        ErHop { node: AbstractNode::Prefix(ip(0).into()), loose: false },
        ErHop { node: AbstractNode::Prefix("2001:db8::/64".parse().unwrap()), loose: true },
        ErHop { node: AbstractNode::AutonomousSystem(64496), loose: true },
        ErHop { node: AbstractNode::Lsp(lsp), loose: false },
    ];
    let traffic = Traffic {
        negotiable: Negotiable(0x24),
        frequency: 1,
        weight: 9,
        peak_rate: f32::INFINITY,
        peak_burst: 2.0,
        committed_rate: 1.0,
        committed_burst: 0.5,
        excess_burst: 0.0,
    };
    let request = "0100 0001 04  0821 0008 0001 0102 c0000202
        0800 0038  0801 0008 00000020 c0000201  0802 0014 80000040 20010db8 00000000 00000000 00000000
                   0803 0004 8000 fbf0  0804 0008 0000 0102 c0000202
        0810 0018 24 01 00 09 7f800000 40000000 3f800000 3f000000 00000000
        0823 0004 80000000  0822 0004 00000005  0820 0004 03 02 0000";
    let mut all = basic_figures();
    all.extend([
        (
            Kind::Request,
            request,
            Params {
                fec: vec![Fec::CrLsp],
                lsp: modify,
                route,
                traffic: Some(traffic),
                pinned: Some(true),
                resource_class: Some(5),
                preemption: Some(Preemption { setup: 3, hold: 2 }),
                ..none()
            },
        ),
        (
            Kind::Abort,
            "0100 0001 04  0600 0004 00000009",
            Params { fec: vec![Fec::CrLsp], request_id: Some(9), ..none() },
        ),
        (
            Kind::Notification,
            "4300 000a 44000005 00000009 0401  0821 0008 0001 0102 c0000202",
            Params {
                status: Some(Status::about(Code::RESOURCE_UNAVAILABLE, 0x0401, 9)),
                lsp: modify,
                ..none()
            },
        ),
    ]);
    all
}

fn stream() -> Vec<Vec<u8>> {
    figures().into_iter().map(|(kind, tlvs, _)| pdu(kind as u16, tlvs)).collect()
}

#[test]
fn the_figures_encode_and_decode_exactly() {
    assert_eq!(pdu(0x0201, ""), hex("0001 000e c0000202 0000 0201 0004 00000077"));
    for (kind, tlvs, params) in figures() {
        let (bytes, message) = (pdu(kind as u16, tlvs), Message { kind, id: 0x77, params });
        assert_eq!(Pdu::encode(id(1).into(), &message), bytes, "{kind:?}");
        assert_eq!(messages(&bytes), [(id(1).into(), message)]);
    }
}

fn damaged(rng: &mut StdRng, originals: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = originals.choose(rng).unwrap().clone();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(10..bytes.len());
        bytes[at] = [rng.random(), rng.random_range(0..6), bytes[at] ^ 0x80][rng.random_range(0..3)];
    }
    bytes
}

#[test]
fn whatever_decodes_survives_a_round_trip() {
    let (mut rng, originals, mut decoded) = (StdRng::seed_from_u64(1), stream(), 0);
    for _ in 0..50_000 {
        let bytes = damaged(&mut rng, &originals);
        let (pdu, _) = Pdu::split(&bytes, MAX_PDU_LENGTH).unwrap().unwrap();
        for message in pdu.messages().flatten() {
            // Compared as text, since a rate may be NaN.
            let again = messages(&Pdu::encode(pdu.sender, &message));
            assert_eq!(format!("{:?}", again[0].1), format!("{message:?}"));
            decoded += 1;
        }
    }
    assert!(decoded > 5000);
}

#[test]
fn damaged_input_neither_panics_nor_leaks() {
    let (mut rng, originals) = (StdRng::seed_from_u64(2), stream());
    for _ in 0..3000 {
        let mut peer = Scripted::up();
        peer.with(|ldp, now, te| ldp.set_pseudowire(now, te, 1, Some(ldp::PwConfig::new(ip(1), 42))));
        for _ in 0..20 {
            let intact = originals.choose(&mut rng).unwrap().clone();
            peer.feed(&if rng.random() { damaged(&mut rng, &originals) } else { intact });
        }
        peer.with(ldp::Ldp::shutdown);
        assert_eq!(
            (peer.node.te.labels_in_use(), peer.node.tables.labels.len(), peer.node.tables.send.len()),
            (0, 0, 0)
        );
    }
}

#[test]
fn any_split_of_the_stream_gives_the_same_answers() {
    let bytes = [pdu(0x0200, INIT), pdu(0x0201, ""), stream().concat()].concat();
    let answers = |next_size: &mut dyn FnMut() -> usize| {
        let (mut peer, mut rest, mut answers) = (Scripted::accepted(), &bytes[..], Vec::new());
        peer.hello();
        while let Some(piece) =
            rest.split_off(..next_size().min(rest.len())).filter(|piece| !piece.is_empty())
        {
            answers.extend(peer.feed(piece));
        }
        (answers, peer.node.ldp.peer(id(1).into()))
    };
    let (whole, mut rng) = (answers(&mut || usize::MAX), StdRng::seed_from_u64(3));
    assert!(whole.0.len() >= 4);
    for largest in 1..200 {
        assert_eq!(answers(&mut || rng.random_range(1..=largest)), whole);
    }
}
