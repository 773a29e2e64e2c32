//! Each super-frame must cut into the frames that these builders make from scratch, with a checksum of their own.

use super::*;

const TAGGED: [u8; 16] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x81, 0, 0, 7];
const FLAGS_ACK: u8 = 0x10;

fn ones_sum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)));
    ((words.sum::<u64>() + 0xfffe) % 0xffff + 1) as u16
}

fn be(value: usize) -> [u8; 2] {
    (value as u16).to_be_bytes()
}

#[derive(Clone, Copy)]
struct Shape {
    v6: bool,
    transport: Transport,
    vxlan: bool,
}

/// A tagged frame around `body`, whose checksum at `field` is finished or left as Linux leaves it.
fn ip_frame(v6: bool, id: usize, protocol: u8, mut body: Vec<u8>, field: usize, finished: bool) -> Vec<u8> {
    let address = |host| match v6 {
        true => [&[0x20, 1, 0x0d, 0xb8][..], &[0; 11], &[host]].concat(),
        false => vec![192, 0, 2, host],
    };
    let addresses = [address(1), address(2)].concat();
    let pseudo = [&addresses[..], &[0, protocol], &be(body.len())].concat();
    let checksum = if finished { !ones_sum(&[&pseudo[..], &body].concat()) } else { ones_sum(&pseudo) };
    body[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
    if v6 {
        let options = [protocol, 0, 1, 4, 0, 0, 0, 0];
        let front = [0x86, 0xdd, 0x60, 0, 0, 0];
        return [&TAGGED[..], &front, &be(8 + body.len()), &[60, 64], &addresses, &options, &body].concat();
    }
    let mut header =
        [&[0x46, 0][..], &be(24 + body.len()), &be(id), &[0x40, 0, 64, protocol, 0, 0], &addresses, &[1; 4]]
            .concat();
    let checksum = !ones_sum(&header);
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    [&TAGGED[..], &[8, 0], &header, &body].concat()
}

fn udp(payload: &[u8]) -> Vec<u8> {
    [&[0x12, 0xb5, 0x12, 0xb5][..], &be(8 + payload.len()), &[0, 0], payload].concat()
}

fn build(shape: Shape, id: usize, sequence: u32, flags: u8, payload: &[u8], finished: bool) -> Vec<u8> {
    let frame = match shape.transport {
        Transport::Udp => ip_frame(shape.v6, id, 17, udp(payload), 6, finished),
        Transport::Tcp => {
            let rest = [0, 0, 0, 9, 0x60, flags, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1];
            ip_frame(
                shape.v6,
                id,
                6,
                [&[0, 1, 0, 2][..], &sequence.to_be_bytes(), &rest, payload].concat(),
                16,
                finished,
            )
        }
    };
    match shape.vxlan {
        true => {
            ip_frame(!shape.v6, id, 17, udp(&[&[8, 0, 0, 0, 0, 0, 1, 0][..], &frame].concat()), 6, finished)
        }
        false => frame,
    }
}

fn shapes() -> impl Iterator<Item = Shape> {
    (0..8).map(|bits| Shape {
        v6: bits & 1 != 0,
        transport: [Transport::Tcp, Transport::Udp][bits >> 2],
        vxlan: bits & 2 != 0,
    })
}

/// A super-frame of `payload`, and where its checksum starts.
fn super_frame(shape: Shape, payload: &[u8]) -> (Vec<u8>, PartialChecksum) {
    let frame = build(shape, 0xffff, u32::MAX - 5, FLAGS_ACK | TCP_CWR | TCP_FIN_PSH, payload, false);
    let (header_len, offset) = if shape.transport == Transport::Tcp { (24, 16) } else { (8, 6) };
    let start = frame.len() - payload.len() - header_len;
    (frame, PartialChecksum { start, offset })
}

fn cut(
    frame: &[u8],
    transport: Transport,
    size: usize,
    partial: Option<PartialChecksum>,
) -> Option<Vec<Vec<u8>>> {
    let whole = SuperFrame::parse(frame, Segmentation { transport, size }, partial)?;
    let segment = |index| <[&[u8]; 2]>::from(whole.segment(index, &mut [0; HEADERS_ROOM])).concat();
    Some((0..whole.segment_count()).map(segment).collect())
}

#[test]
fn segments_equal_frames_built_one_by_one() {
    let payload: Vec<u8> = (0..2500).map(|at| (at % 251) as u8).collect();
    for shape in shapes() {
        let expected = vec![
            build(shape, 0xffff, u32::MAX - 5, FLAGS_ACK | TCP_CWR, &payload[..1001], true),
            build(shape, 0, 995, FLAGS_ACK, &payload[1001..2002], true),
            build(shape, 1, 1996, FLAGS_ACK | TCP_FIN_PSH, &payload[2002..], true),
        ];
        let (frame, partial) = super_frame(shape, &payload);
        assert_eq!(cut(&frame, shape.transport, 1001, Some(partial)).unwrap(), expected);
        if !shape.vxlan {
            // As a NIC that merges segments delivers them.
            assert_eq!(cut(&frame, shape.transport, 1001, None).unwrap(), expected);
        }
    }
}

#[test]
fn damaged_super_frames_are_refused_or_keep_their_last_byte() {
    for shape in shapes() {
        let (frame, partial) = super_frame(shape, &[7; 100]);
        assert_eq!(cut(&frame, shape.transport, 0, Some(partial)), None);
        for len in 0..frame.len() - 100 {
            assert_eq!(cut(&frame[..len], shape.transport, 30, Some(partial)), None);
            for byte in [0, 0x2f, 0x4f, 0x60, 0xff] {
                let mut damaged = frame.clone();
                damaged[len] = byte;
                let segments = cut(&damaged, shape.transport, 30, Some(partial));
                assert!(segments.is_none_or(|segments| segments.concat().ends_with(&[7])));
            }
        }
    }
}
