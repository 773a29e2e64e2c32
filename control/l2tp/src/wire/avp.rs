//! Attribute-value pairs (RFC 3931 section 5.1), and their hiding (section 5.3).

use md5::{Digest, Md5};

pub const MESSAGE_TYPE: u16 = 0;
pub const RESULT_CODE: u16 = 1;
pub const PROTOCOL_VERSION: u16 = 2;
pub const FRAMING_CAPABILITIES: u16 = 3;
pub const TIE_BREAKER: u16 = 5;
pub const HOST_NAME: u16 = 7;
pub const VENDOR_NAME: u16 = 8;
pub const WINDOW: u16 = 10;
pub const CHALLENGE: u16 = 11;
pub const RESPONSE: u16 = 13;
pub const SERIAL: u16 = 15;
pub const RANDOM_VECTOR: u16 = 36;
pub const DIGEST: u16 = 59;
pub const ROUTER_ID: u16 = 60;
pub const ASSIGNED_CONNECTION: u16 = 61;
pub const CAPABILITIES: u16 = 62;
pub const LOCAL_SESSION: u16 = 63;
pub const REMOTE_SESSION: u16 = 64;
pub const COOKIE: u16 = 65;
pub const REMOTE_END: u16 = 66;
pub const PSEUDOWIRE_TYPE: u16 = 68;
pub const SUBLAYER: u16 = 69;
pub const SEQUENCING: u16 = 70;
pub const CIRCUIT_STATUS: u16 = 71;
pub const NONCE: u16 = 73;
pub const AGI: u16 = 89;
pub const LOCAL_END: u16 = 90;
pub const MTU: u16 = 91;
pub const MRU: u16 = 94;
pub const MRRU: u16 = 95;

pub const CISCO: u16 = 9;
pub const CISCO_DRAFT_VERSION: u16 = 10;
/// Cisco's own digest and nonce, whose calculation is not published.
pub const CISCO_AUTHENTICATION: [u16; 2] = [12, 13];
/// Cisco's pre-standard types, each with the IETF type of equal value.
pub const CISCO_TWINS: [(u16, u16); 10] = [
    (1, ASSIGNED_CONNECTION),
    (2, CAPABILITIES),
    (3, LOCAL_SESSION),
    (4, REMOTE_SESSION),
    (5, COOKIE),
    (6, REMOTE_END),
    (7, PSEUDOWIRE_TYPE),
    (8, CIRCUIT_STATUS),
    (9, TIE_BREAKER),
    (14, MTU),
];

pub const HEADER_LEN: usize = 6;
const MANDATORY: u16 = 0x8000;
const HIDDEN: u16 = 0x4000;
const LENGTH: u16 = 0x03ff;

#[derive(Clone, Copy)]
pub struct Avp<'a> {
    pub mandatory: bool,
    pub hidden: bool,
    pub vendor: u16,
    pub attribute: u16,
    pub value: &'a [u8],
}

impl<'a> Avp<'a> {
    pub fn ietf(attribute: u16, mandatory: bool, value: &'a [u8]) -> Self {
        Self { mandatory, hidden: false, vendor: 0, attribute, value }
    }

    /// Validation of the configuration keeps every value under the 1,017 bytes that fit.
    pub fn write(self, out: &mut Vec<u8>) {
        let flags = (u16::from(self.mandatory) * MANDATORY) | (u16::from(self.hidden) * HIDDEN);
        let words = [flags | (HEADER_LEN + self.value.len()) as u16, self.vendor, self.attribute];
        out.extend(words.into_iter().flat_map(u16::to_be_bytes));
        out.extend_from_slice(self.value);
    }
}

/// The AVPs of a body. One whose length is impossible comes as an `Err` with no value, and is the last.
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    pub fn new(body: &'a [u8]) -> Self {
        Self(body)
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Result<Avp<'a>, Avp<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let rest = std::mem::take(&mut self.0);
        rest.first()?;
        let byte = |at: usize| rest.get(at).copied().unwrap_or(0);
        let [flags, vendor, attribute] = [0, 2, 4].map(|at| u16::from_be_bytes([byte(at), byte(at + 1)]));
        let avp = Avp {
            mandatory: flags & MANDATORY != 0,
            hidden: flags & HIDDEN != 0,
            vendor,
            attribute,
            value: &[],
        };
        let length = usize::from(flags & LENGTH);
        let Some(value) = rest.get(HEADER_LEN..length) else { return Some(Err(avp)) };
        self.0 = &rest[length..];
        Some(Ok(Avp { value, ..avp }))
    }
}

/// The key and Random Vector under which AVPs are hidden.
#[derive(Clone, Copy)]
pub struct Veil<'a> {
    pub key: &'a [u8; 16],
    pub vector: &'a [u8],
}

impl Veil<'_> {
    /// Fills the last block from `padding`.
    pub fn hide(self, attribute: u16, value: &[u8], padding: [u8; 16]) -> Vec<u8> {
        let mut bytes = [&(value.len() as u16).to_be_bytes(), value].concat();
        bytes.extend_from_slice(&padding[..bytes.len().next_multiple_of(16) - bytes.len()]);
        for start in (0..bytes.len()).step_by(16) {
            let mask = self.mask(attribute, &bytes[..start]);
            bytes[start..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        }
        bytes
    }

    pub fn reveal(self, attribute: u16, hidden: &[u8]) -> Option<Vec<u8>> {
        let masks = (0..hidden.len()).step_by(16).flat_map(|start| self.mask(attribute, &hidden[..start]));
        let bytes: Vec<u8> = hidden.iter().zip(masks).map(|(byte, mask)| byte ^ mask).collect();
        let (length, rest) = bytes.split_first_chunk()?;
        rest.get(..usize::from(u16::from_be_bytes(*length))).map(Vec::from)
    }

    /// The mask of the block that follows the ciphertext `before`.
    fn mask(self, attribute: u16, before: &[u8]) -> [u8; 16] {
        let hash = match before.last_chunk::<16>() {
            None => {
                Md5::new_with_prefix(attribute.to_be_bytes()).chain_update(self.key).chain_update(self.vector)
            }
            Some(block) => Md5::new_with_prefix(self.key).chain_update(block),
        };
        hash.finalize().into()
    }
}
