//! Why control messages were dropped.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// A bad header, no Message Type, or a request that cannot be answered.
    Malformed,
    /// Not version 3.
    BadVersion,
    /// A request that fits no configured peer.
    UnknownPeer,
    UnknownConnection,
    /// A connection's ID from another address or transport.
    WrongSource,
    /// A digest was required.
    NoDigest,
    BadDigest,
    /// Retransmitted or replayed. It is acknowledged again.
    Duplicate,
    OutOfWindow,
    /// It acknowledges what was never sent.
    BadAck,
    UnknownSession,
    /// An optional message of an unknown type.
    UnknownMessage,
    TooManyHalfOpen,
    /// The peer sends faster than it acknowledges.
    Backlog,
    /// The connection or the node is closing.
    Closing,
}

const NAMES: [(Dropped, &str); 15] = [
    (Dropped::Malformed, "malformed"),
    (Dropped::BadVersion, "bad_version"),
    (Dropped::UnknownPeer, "unknown_peer"),
    (Dropped::UnknownConnection, "unknown_connection"),
    (Dropped::WrongSource, "wrong_source"),
    (Dropped::NoDigest, "no_digest"),
    (Dropped::BadDigest, "bad_digest"),
    (Dropped::Duplicate, "duplicate"),
    (Dropped::OutOfWindow, "out_of_window"),
    (Dropped::BadAck, "bad_ack"),
    (Dropped::UnknownSession, "unknown_session"),
    (Dropped::UnknownMessage, "unknown_message"),
    (Dropped::TooManyHalfOpen, "too_many_half_open"),
    (Dropped::Backlog, "backlog"),
    (Dropped::Closing, "closing"),
];

/// A count for each kind of dropped message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; NAMES.len()]);

impl Drops {
    pub fn get(&self, kind: Dropped) -> u64 {
        self.0[kind as usize]
    }

    /// Every counter, by its snake_case name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().map(|&(kind, name)| (name, self.get(kind)))
    }

    pub(crate) fn count(&mut self, kind: Dropped) {
        self.0[kind as usize] += 1;
    }
}
