//! GRE, MPLS, the pseudowire control word and L2TPv3 data headers.

use crate::{be16, be32, checksum, ethertype, put16};

pub const L2TP_PORT: u16 = 1701;
pub const MPLS_PORT: u16 = 6635;

/// RFC 2784 section 2.1, with the fields of RFC 2890 section 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gre {
    pub protocol: u16,
    pub checksum: bool,
    pub key: Option<u32>,
    pub sequence: Option<u32>,
}

impl Gre {
    pub const MPLS: Self = Self { protocol: ethertype::MPLS, checksum: false, key: None, sequence: None };

    pub fn build(&self, payload: &[u8]) -> Vec<u8> {
        let flags = u8::from(self.checksum) << 7
            | u8::from(self.key.is_some()) << 5
            | u8::from(self.sequence.is_some()) << 4;
        let mut packet = [[flags, 0], self.protocol.to_be_bytes()].concat();
        let words = [self.checksum.then_some(0), self.key, self.sequence];
        packet.extend(words.into_iter().flatten().flat_map(u32::to_be_bytes));
        packet.extend(payload);
        if self.checksum {
            let sum = checksum(&packet);
            put16(&mut packet, 4, sum);
        }
        packet
    }

    pub fn read(packet: &[u8]) -> (Self, &[u8]) {
        assert_eq!(be16(packet, 0) & 0x4fff, 0, "GRE's reserved bits and version");
        let mut at = 4;
        let [sum, key, sequence] = [0x80, 0x20, 0x10].map(|flag| {
            (packet[0] & flag != 0).then(|| {
                at += 4;
                be32(packet, at - 4)
            })
        });
        assert!(sum.is_none() || checksum(packet) == 0, "GRE checksum");
        (Self { protocol: be16(packet, 2), checksum: sum.is_some(), key, sequence }, &packet[at..])
    }
}

/// A label stack entry (RFC 3032 section 2.1). Its place in the stack sets the S bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub value: u32,
    pub class: u8,
    pub ttl: u8,
}

impl Label {
    pub const fn new(value: u32, ttl: u8) -> Self {
        Self { value, class: 0, ttl }
    }

    pub fn read_stack(mut packet: &[u8]) -> (Vec<Self>, &[u8]) {
        let mut stack = Vec::new();
        loop {
            let word = be32(packet, 0);
            stack.push(Self { value: word >> 12, class: (word >> 9 & 7) as u8, ttl: word as u8 });
            packet = &packet[4..];
            if word & 0x100 != 0 {
                return (stack, packet);
            }
        }
    }
}

/// `payload` beneath `stack`, whose first label is the outermost.
pub fn mpls(stack: &[Label], payload: &[u8]) -> Vec<u8> {
    let word = |(index, label): (usize, &Label)| {
        let bottom = u32::from(index + 1 == stack.len());
        (label.value << 12 | u32::from(label.class) << 9 | bottom << 8 | u32::from(label.ttl)).to_be_bytes()
    };
    stack.iter().enumerate().flat_map(word).chain(payload.iter().copied()).collect()
}

/// The B and E bits (RFC 4623 sections 4.1 and 5.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    Whole = 0b00,
    First = 0b01,
    Last = 0b10,
    Middle = 0b11,
}

/// The preferred control word (RFC 4385 section 3).
pub fn control_word(piece: Piece, length: u8, sequence: u16) -> [u8; 4] {
    let [high, low] = sequence.to_be_bytes();
    [0, (piece as u8) << 6 | length, high, low]
}

/// The default L2-specific sublayer (RFC 3931 section 4.6).
pub fn sublayer(piece: Piece, sequence: Option<u32>) -> [u8; 4] {
    let [_, high, middle, low] = sequence.unwrap_or(0).to_be_bytes();
    [u8::from(sequence.is_some()) << 6 | (piece as u8) << 4, high, middle, low]
}

/// A data message over IP (RFC 3931 section 4.1.1.1). Any sublayer is the start of `payload`.
pub fn l2tp_over_ip(session: u32, cookie: &[u8], payload: &[u8]) -> Vec<u8> {
    [&session.to_be_bytes()[..], cookie, payload].concat()
}

/// A data message after its UDP header (RFC 3931 section 4.1.2.1).
pub fn l2tp_over_udp(session: u32, cookie: &[u8], payload: &[u8]) -> Vec<u8> {
    [vec![0, 3, 0, 0], l2tp_over_ip(session, cookie, payload)].concat()
}
