//! Why a packet was not taken, sent or answered.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Refusal {
    /// Shorter than its headers say.
    Truncated,
    /// A field has a value that its protocol forbids.
    Malformed,
    BadChecksum,
    /// The source cannot be a single host.
    BadSource,
    /// The destination cannot be sent to, or not from this source.
    BadDestination,
    NotForUs,
    /// A fragment that was not reassembled, or a report that quotes a later one.
    Fragment,
    /// Neighbour discovery that fails RFC 4861 section 7.1, or did not come straight from a link.
    BadDiscovery,
    /// Another station claims one of the node's addresses.
    AddressConflict,
    /// A kind of ICMP message that the node has no use for.
    IcmpIgnored,
    UnboundPort,
    UnboundProtocol,
    /// The interface is unknown or down.
    NoInterface,
    /// The node has no address of this family to speak from.
    NoAddress,
    NeighborTableFull,
    NeighborQueueFull,
    /// More than an IP packet can hold.
    TooLong,
    /// The offender is one that no ICMP error may answer.
    IcmpForbidden,
    IcmpRateLimited,
    /// A TCP MD5 signature is missing, wrong, or not expected.
    BadSignature,
    /// A TCP segment that must come from a neighbour has passed a router.
    BadTtl,
    TooManyConnections,
}

impl Refusal {
    pub fn name(self) -> &'static str {
        match self {
            Refusal::Truncated => "truncated",
            Refusal::Malformed => "malformed",
            Refusal::BadChecksum => "bad_checksum",
            Refusal::BadSource => "bad_source",
            Refusal::BadDestination => "bad_destination",
            Refusal::NotForUs => "not_for_us",
            Refusal::Fragment => "fragment",
            Refusal::BadDiscovery => "bad_discovery",
            Refusal::AddressConflict => "address_conflict",
            Refusal::IcmpIgnored => "icmp_ignored",
            Refusal::UnboundPort => "unbound_port",
            Refusal::UnboundProtocol => "unbound_protocol",
            Refusal::NoInterface => "no_interface",
            Refusal::NoAddress => "no_address",
            Refusal::NeighborTableFull => "neighbor_table_full",
            Refusal::NeighborQueueFull => "neighbor_queue_full",
            Refusal::TooLong => "too_long",
            Refusal::IcmpForbidden => "icmp_forbidden",
            Refusal::IcmpRateLimited => "icmp_rate_limited",
            Refusal::BadSignature => "tcp_bad_signature",
            Refusal::BadTtl => "tcp_bad_ttl",
            Refusal::TooManyConnections => "tcp_too_many_connections",
        }
    }
}
