//! The INTEGRITY object, with HMAC-MD5 (RFC 2747).

use std::fmt;

use hmac::{Hmac, Mac};
use md5::Md5;

use super::reader::Reader;
use super::{HEADER_LEN, class};

const OBJECT_HEADER: [u8; 4] = [0, 36, class::INTEGRITY, 1];
const DIGEST: std::ops::Range<usize> = HEADER_LEN + 20..HEADER_LEN + 36;

/// Used in both directions. `Debug` hides the secret.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    /// The low 48 bits are the Key Identifier.
    pub id: u64,
    pub secret: Vec<u8>,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Key {
    /// The digest covers the message with its checksum and digest zeroed (section 4.1).
    fn mac(&self, message: &[u8]) -> Hmac<Md5> {
        let mac = Hmac::<Md5>::new_from_slice(&self.secret).expect("HMAC takes a key of any length");
        let parts = [&message[..2], &[0; 2], &message[4..DIGEST.start], &[0; 16], &message[DIGEST.end..]];
        parts.into_iter().fold(mac, Mac::chain_update)
    }

    /// The Handshake Flag stays clear: this node answers no challenge.
    pub(super) fn write_blank(&self, sequence: u64, out: &mut Vec<u8>) {
        out.extend(OBJECT_HEADER);
        out.extend([0, 0]);
        out.extend(&self.id.to_be_bytes()[2..]);
        out.extend(sequence.to_be_bytes());
        out.extend([0; 16]);
    }

    pub(super) fn sign(&self, message: &mut [u8]) {
        let digest = self.mac(message).finalize().into_bytes();
        message[DIGEST].copy_from_slice(&digest);
    }

    /// The sequence number, if the message is signed with this key.
    pub fn verify(&self, message: &[u8]) -> Option<u64> {
        let mut reader = Reader(message.get(HEADER_LEN..)?);
        let (header, id, sequence) = (reader.array()?, reader.array::<8>()?, reader.array()?);
        let digest = reader.take(DIGEST.len())?;
        let ours = header == OBJECT_HEADER && id[2..] == self.id.to_be_bytes()[2..];
        (ours && self.mac(message).verify_slice(digest).is_ok()).then_some(u64::from_be_bytes(sequence))
    }
}
