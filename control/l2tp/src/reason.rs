//! Why a peer or pseudowire is down: as a sentence for the operator, and as codes for the peer.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use crate::MAX_SESSIONS;
use crate::config::PseudowireConfig;
use crate::identity::Identity;
use crate::output::CircuitStatus;
use crate::wire::ResultCode;

/// A CDN has no field for the value that was refused, so ours give it in the Error Message.
const MTU_IS: &str = "interface MTU is ";
const TYPE_IS: &str = "pseudowire type is ";
pub(crate) const CDN_TIE_LOST: u16 = 13;

/// Displays as one sentence, safe to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    NoRoute,
    NoPseudowires,
    AwaitingConnection,
    Connecting,
    NoAnswer {
        retries: u8,
    },
    /// The peer lost a tie, and still did not answer.
    OnlyCalls,
    /// The peer acknowledged a request, but never answered it.
    Stalled,
    NoDigest,
    BadDigest,
    ChallengeInsteadOfDigest,
    ChallengeWithoutSecret,
    NoResponse,
    BadResponse,
    /// The expected name, and the peer's.
    WrongHostName(Arc<(String, String)>),
    WrongRouterId {
        expected: u32,
        peer: u32,
    },
    TooManyConnections,
    /// The peer's StopCCN.
    Stopped {
        result: u16,
        error: u16,
        text: Option<Arc<str>>,
    },
    Replaced,
    /// One end restarted, and knows nothing of the other's connection.
    Forgotten,
    Tie,
    ShuttingDown,
    Cleared,
    Reconfigured,
    Removed,
    UnknownAvp {
        vendor: u16,
        attribute: u16,
    },
    MalformedAvp {
        vendor: u16,
        attribute: u16,
    },
    MissingAvp(u16),
    UnknownMessage(u16),
    UnexpectedMessage(u16),

    AwaitingCall,
    Calling,
    TypeNotOffered(u16),
    TypeMismatch {
        here: u16,
        peer: u16,
    },
    MtuMismatch {
        here: u16,
        peer: u16,
    },
    UnsupportedSublayer(u16),
    SequencingWithoutSublayer,
    NoSuchForwarder,
    NotAllowed,
    UnknownAtPeer(Identity),
    NotAllowedAtPeer(Identity),
    OutgoingCall,
    TooManySessions,
    InvalidSession,
    /// The peer's CDN.
    Disconnected {
        result: u16,
        error: u16,
        text: Option<Arc<str>>,
    },
    SessionIdTaken(u32),
    CircuitDown,
    RemoteCircuit(CircuitStatus),
    Congested {
        loss_percent: u8,
        threshold: u8,
        hold_seconds: u32,
    },
    CookieIgnored {
        length: u8,
    },
}

fn shared(text: &str) -> Option<Arc<str>> {
    (!text.is_empty()).then(|| text.into())
}

impl Reason {
    pub(crate) fn from_stop(code: &ResultCode) -> Self {
        Self::Stopped { result: code.result, error: code.error, text: shared(&code.text) }
    }

    pub(crate) fn from_cdn(code: &ResultCode, config: &PseudowireConfig) -> Self {
        let value = |prefix| code.text.strip_prefix(prefix).and_then(|digits: &str| digits.parse().ok());
        let explained = match code.result {
            14 => value(TYPE_IS).map(|peer| Self::TypeMismatch { here: config.kind as u16, peer }),
            23 => config.mtu.zip(value(MTU_IS)).map(|(here, peer)| Self::MtuMismatch { here, peer }),
            24 => Some(Self::UnknownAtPeer(config.identity.clone())),
            25 => Some(Self::NotAllowedAtPeer(config.identity.clone())),
            _ => None,
        };
        explained.unwrap_or_else(|| Self::Disconnected {
            result: code.result,
            error: code.error,
            text: shared(&code.text),
        })
    }

    /// Whether it points at a setting that differs between the ends.
    pub(crate) fn is_refusal(&self) -> bool {
        use Reason::*;
        matches!(
            self,
            OnlyCalls
                | NoDigest
                | BadDigest
                | ChallengeInsteadOfDigest
                | WrongHostName(_)
                | WrongRouterId { .. }
        )
    }

    /// What a StopCCN says (RFC 3931 section 5.4.2).
    pub(crate) fn stop_code(&self) -> ResultCode {
        use Reason::*;
        self.code(match self {
            Tie => 3,
            ChallengeWithoutSecret | NoResponse | BadResponse | WrongHostName(_) | WrongRouterId { .. } => 4,
            ShuttingDown => 6,
            Stalled | UnexpectedMessage(_) => 7,
            _ => 1,
        })
    }

    /// What a CDN says (RFC 3931 section 5.4.2, RFC 4667 section 6).
    pub(crate) fn cdn_code(&self) -> ResultCode {
        use Reason::*;
        self.code(match self {
            Congested { .. } | TooManySessions => 4,
            OutgoingCall | UnsupportedSublayer(_) => 5,
            Tie => CDN_TIE_LOST,
            TypeMismatch { .. } | TypeNotOffered(_) => 14,
            SequencingWithoutSublayer => 15,
            Stalled | UnexpectedMessage(_) | Replaced => 16,
            MtuMismatch { .. } => 23,
            NoSuchForwarder => 24,
            NotAllowed => 25,
            _ => 3,
        })
    }

    /// `result`, unless the reason has a general error code, which goes with result 2.
    fn code(&self, result: u16) -> ResultCode {
        use Reason::*;
        let (error, text) = match self {
            UnknownAvp { vendor, attribute } => (8, format!("vendor {vendor} AVP {attribute}")),
            MalformedAvp { vendor, attribute } => (3, format!("malformed vendor {vendor} AVP {attribute}")),
            MissingAvp(attribute) => (3, format!("missing AVP {attribute}")),
            UnknownMessage(number) => (3, format!("unknown message type {number}")),
            Forgotten => (1, String::new()),
            TooManyConnections => (4, String::new()),
            InvalidSession => (5, String::new()),
            MtuMismatch { here, .. } => (0, format!("{MTU_IS}{here}")),
            TypeMismatch { here, .. } => (0, format!("{TYPE_IS}{here}")),
            UnsupportedSublayer(kind) => (0, format!("sublayer type {kind} is not supported")),
            OutgoingCall => (0, "outgoing calls are not supported".into()),
            TooManySessions => (0, "too many sessions".into()),
            Congested { .. } => (0, "halted for congestion".into()),
            _ => (0, String::new()),
        };
        ResultCode { result: if error == 0 { result } else { 2 }, error, text }
    }
}

fn stop_meaning(result: u16) -> &'static str {
    match result {
        1 => "cleared on request",
        3 => "a connection already exists",
        4 => "not authorized",
        5 => "unsupported protocol version",
        6 => "shutting down",
        7 => "state error or timeout",
        _ => "an error",
    }
}

fn cdn_meaning(result: u16) -> &'static str {
    match result {
        1 => "its circuit is disconnected",
        3 => "administrative reasons",
        4 => "unavailable for now",
        5 => "not supported",
        CDN_TIE_LOST => "a tie was lost",
        14 => "unsupported pseudowire type",
        15 => "sequencing without a sublayer",
        16 => "state error or timeout",
        23 => "its MTU differs",
        _ => "an error",
    }
}

fn write_codes(f: &mut fmt::Formatter<'_>, result: u16, error: u16, text: Option<&str>) -> fmt::Result {
    write!(f, " (result {result}")?;
    match error {
        0 => {}
        8 => f.write_str(", error 8: unknown mandatory AVP")?,
        _ => write!(f, ", error {error}")?,
    }
    text.map_or(Ok(()), |text| write!(f, ", \"{text}\""))?;
    f.write_str(")")
}

fn type_name(kind: u16) -> String {
    match kind {
        4 => "4 (VLAN)".into(),
        5 => "5 (port)".into(),
        _ => kind.to_string(),
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Reason::*;
        match self {
            NoRoute => write!(f, "there is no route to the peer"),
            NoPseudowires => write!(f, "no signalled pseudowire uses this tunnel"),
            AwaitingConnection => write!(f, "the tunnel is passive, and the peer has not connected"),
            Connecting => write!(f, "the peer has not yet answered the request to connect"),
            NoAnswer { retries } => write!(f, "the peer did not answer after {retries} retransmissions"),
            OnlyCalls => write!(f, "the peer calls but does not answer: set passive = true if it only calls"),
            Stalled => write!(f, "the peer left the handshake unfinished"),
            NoDigest => write!(f, "a secret is set here, but the peer does not authenticate"),
            BadDigest => write!(f, "the peer's digest does not verify: the secrets differ"),
            ChallengeInsteadOfDigest => {
                write!(f, "digests are required here, but the peer uses L2TPv2's challenge")
            }
            ChallengeWithoutSecret => write!(f, "the peer sends a challenge, but no secret is set here"),
            NoResponse => write!(f, "a secret is set here, but the peer does not answer the challenge"),
            BadResponse => write!(f, "the peer's answer to the challenge is wrong: the secrets differ"),
            WrongHostName(names) => {
                write!(f, "host name \"{}\" expected, \"{}\" at the peer", names.0, names.1)
            }
            WrongRouterId { expected, peer } => {
                write!(
                    f,
                    "router ID {} expected, {} at the peer",
                    Ipv4Addr::from(*expected),
                    Ipv4Addr::from(*peer)
                )
            }
            TooManyConnections => write!(f, "the tunnel has reached its limit of connections"),
            Stopped { result, error, text } => {
                write!(f, "the peer closed the connection: {}", stop_meaning(*result))?;
                write_codes(f, *result, *error, text.as_deref())
            }
            Replaced => write!(f, "the peer started afresh"),
            Forgotten => write!(f, "the peer no longer knows the connection"),
            Tie => write!(f, "both ends called at once"),
            ShuttingDown => write!(f, "this node is shutting down"),
            Cleared => write!(f, "cleared by the operator"),
            Reconfigured => write!(f, "the configuration changed"),
            Removed => write!(f, "removed from the configuration"),
            UnknownAvp { vendor, attribute } => {
                write!(f, "the peer sent mandatory AVP {attribute} of vendor {vendor}, which is unknown here")
            }
            MalformedAvp { vendor, attribute } => {
                write!(f, "the peer sent mandatory AVP {attribute} of vendor {vendor}, which cannot be read")
            }
            MissingAvp(attribute) => write!(f, "the peer left out the required AVP {attribute}"),
            UnknownMessage(number) => write!(f, "the peer sent a mandatory message of unknown type {number}"),
            UnexpectedMessage(number) => write!(f, "the peer sent a message of type {number} out of turn"),
            AwaitingCall => {
                write!(f, "the tunnel is passive, and the peer has not called for this pseudowire")
            }
            Calling => write!(f, "the session is being signalled"),
            TypeNotOffered(kind) => {
                write!(f, "type {} here, which the peer does not offer", type_name(*kind))
            }
            TypeMismatch { here, peer } => {
                write!(f, "type {} here, {} at the peer", type_name(*here), type_name(*peer))
            }
            MtuMismatch { here, peer } => write!(f, "MTU {here} here, {peer} at the peer"),
            UnsupportedSublayer(kind) => write!(f, "sublayer types 0 and 1 here, {kind} at the peer"),
            SequencingWithoutSublayer => write!(f, "the peer asks for sequencing without a sublayer"),
            NoSuchForwarder => write!(f, "the peer called for a pseudowire that is not configured here"),
            NotAllowed => write!(f, "the peer called for a pseudowire that is not its own"),
            UnknownAtPeer(identity) => write!(f, "the peer has no pseudowire for {identity} (result 24)"),
            NotAllowedAtPeer(identity) => {
                write!(f, "the peer does not allow {identity} from this node (result 25)")
            }
            OutgoingCall => write!(f, "the peer asked for an outgoing call"),
            TooManySessions => write!(f, "this node is at its limit of {MAX_SESSIONS} signalled sessions"),
            InvalidSession => write!(f, "the peer gave a session ID that is unknown or already in use"),
            Disconnected { result, error, text } => {
                write!(f, "the peer ended the session: {}", cdn_meaning(*result))?;
                write_codes(f, *result, *error, text.as_deref())
            }
            SessionIdTaken(id) => write!(f, "a static pseudowire took session ID {id}"),
            CircuitDown => write!(f, "the circuit is down here"),
            RemoteCircuit(status) => write!(f, "the peer's circuit is {status}"),
            Congested { loss_percent, threshold, hold_seconds } => {
                write!(
                    f,
                    "halted for {hold_seconds} s after {loss_percent}% loss, where the limit is {threshold}%"
                )
            }
            CookieIgnored { length } => write!(
                f,
                "the peer's data comes without our {length}-byte cookie: set cookie = 0 if it cannot send one"
            ),
        }
    }
}
