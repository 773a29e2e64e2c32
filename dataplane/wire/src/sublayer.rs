//! The word before a pseudowire's frame: L2TP's default sublayer (RFC 3931 section 4.6) or the MPLS
//! control word (RFC 4448 section 4.6), each with the fragment bits of RFC 4623.

pub const LEN: usize = 4;

const SEQUENCED: u32 = 0x4000_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    L2tp,
    ControlWord,
}

/// The B and E bits (RFC 4623 section 4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole = 0b00,
    First = 0b01,
    Last = 0b10,
    Middle = 0b11,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word {
    pub sequence: Option<u32>,
    pub part: Part,
    /// The length of a short fragment, which a link may have padded (RFC 4385 section 3).
    pub short_len: Option<usize>,
}

impl Format {
    /// While all of these bits are zero, a receiver that checks no order has nothing to read in the word.
    pub fn notable_bits(self) -> u32 {
        match self {
            Format::L2tp => 0x3000_0000,
            Format::ControlWord => 0xf0c0_0000,
        }
    }

    /// None if the packet is not a frame but a message of the associated channel (RFC 4385 section 5).
    #[inline]
    pub fn read(self, word: u32) -> Option<Word> {
        let (sequence, bits, len) = match self {
            Format::L2tp => ((word & SEQUENCED != 0).then_some(word & 0xff_ffff), word >> 28, 0),
            Format::ControlWord if word >> 28 != 0 => return None,
            Format::ControlWord => (Some(word & 0xffff).filter(|n| *n != 0), word >> 22, word >> 16 & 0x3f),
        };
        // Fragments are always numbered (RFC 4623 section 1). Without a number the bits are merely reserved.
        let part = match sequence.map(|_| bits & 3) {
            Some(0b01) => Part::First,
            Some(0b10) => Part::Last,
            Some(0b11) => Part::Middle,
            _ => Part::Whole,
        };
        let short_len = (len as usize).checked_sub(LEN).filter(|_| part != Part::Whole);
        Some(Word { sequence, part, short_len })
    }

    /// The word for a numbered payload of `len` bytes.
    #[inline]
    pub fn write(self, sequence: u32, part: Part, len: usize) -> u32 {
        match self {
            Format::L2tp => SEQUENCED | (part as u32) << 28 | sequence & 0xff_ffff,
            Format::ControlWord => {
                // RFC 4448 keeps the length field zero; only a fragment can be short enough to need it.
                let len = if part != Part::Whole && len + LEN < 64 { (len + LEN) as u32 } else { 0 };
                (part as u32) << 22 | len << 16 | sequence & 0xffff
            }
        }
    }
}
