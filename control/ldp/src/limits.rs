//! The size of every table and queue.

/// Configured and answered targets together. With the links, this bounds the peers.
pub const TARGETS: usize = 4096;
/// The node's own addresses, and those kept of each peer.
pub const ADDRESSES: usize = 16_384;
/// Accepted connections from addresses that no Hello has named yet.
pub const STRANGERS: usize = 64;
/// Bytes kept of a connection that waits for its peer's first Hello.
pub const EARLY_BYTES: usize = 16 << 10;
/// Bytes queued for one peer. A peer that leaves more unread loses its session.
pub const BACKLOG_BYTES: usize = 32 << 20;
/// The node's own prefixes, and the mappings kept of each peer. A long path vector counts as several.
pub const PREFIXES: usize = 1 << 19;
/// The node's own pseudowires, and the pseudowire mappings kept of each peer.
pub const PSEUDOWIRES: usize = 1 << 17;
/// CR-LSP labels that one peer may have asked for.
pub const CR_LABELS_PER_PEER: usize = 1 << 15;
/// Sets of labels under one LSPID: the old, the new, and those whose Release is still on its way.
pub const LABELS_PER_LSP: usize = 8;
/// Hops of an explicit route.
pub const ROUTE_HOPS: usize = 64;
/// CR-LSPs stacked in, or spliced to, one other.
pub const RIDERS: usize = 1024;
