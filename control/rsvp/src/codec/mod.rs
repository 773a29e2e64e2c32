//! RSVP messages as bytes and as values. The speaker needs none of this from its caller; tests and tools do.

mod decode;
mod encode;
mod error_spec;
mod integrity;
mod intserv;
mod objects;
mod reader;
mod subobject;

use std::net::IpAddr;

pub use decode::{DecodeError, unbundle};
pub use error_spec::{Code, ErrorSpec};
pub use integrity::Key;
pub use intserv::{Adspec, TokenBucket};
pub use objects::{
    Ack, AdminStatus, Attribute, Flow, Hello, Hop, InterfaceId, Label, LabelRequest, LabelSetPart, MessageId,
    RawObject, Sender, Session, Style, Summary,
};
pub(crate) use objects::{class, id32};
pub use subobject::Subobject;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 8;
const REFRESH_REDUCTION_FLAG: u8 = 0x01;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    #[default]
    Path = 1,
    Resv = 2,
    PathErr = 3,
    ResvErr = 4,
    PathTear = 5,
    ResvTear = 6,
    ResvConf = 7,
    Ack = 13,
    Srefresh = 15,
    Hello = 20,
    Notify = 21,
}

impl Kind {
    pub const ALL: [Self; 11] = [
        Self::Path,
        Self::Resv,
        Self::PathErr,
        Self::ResvErr,
        Self::PathTear,
        Self::ResvTear,
        Self::ResvConf,
        Self::Ack,
        Self::Srefresh,
        Self::Hello,
        Self::Notify,
    ];

    /// Whether it travels towards the ingress.
    pub(crate) fn goes_upstream(self) -> bool {
        matches!(self, Self::Resv | Self::PathErr | Self::ResvTear)
    }
}

/// Any message but a Bundle. Each kind uses some of the objects.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// The sender takes the extensions of RFC 2961.
    pub refresh_reduction: bool,
    pub send_ttl: u8,
    pub acks: Vec<Ack>,
    pub id: Option<MessageId>,
    pub session: Option<Session>,
    pub hop: Option<Hop>,
    pub refresh_ms: Option<u32>,
    pub error: Option<ErrorSpec>,
    pub explicit_route: Option<Vec<Subobject>>,
    pub label_request: Option<LabelRequest>,
    pub protection: Option<u32>,
    pub label_set: Vec<LabelSetPart>,
    pub attribute: Option<Attribute>,
    pub confirm: Option<IpAddr>,
    pub notify: Option<IpAddr>,
    pub admin: Option<AdminStatus>,
    /// LSP_TUNNEL_INTERFACE_ID: a router ID and an interface ID (RFC 3477 section 3.1).
    pub tunnel_interface: Option<(u32, u32)>,
    /// Objects to pass on unread (RFC 2205 section 3.10), and the ones behind `rejection`.
    pub opaque: Vec<RawObject>,
    pub style: Option<Style>,
    pub flows: Vec<Flow>,
    pub sender: Option<Sender>,
    pub tspec: Option<TokenBucket>,
    pub adspec: Option<Adspec>,
    pub record_route: Option<Vec<Subobject>>,
    pub suggested_label: Option<Label>,
    pub upstream_label: Option<Label>,
    pub hello: Option<Hello>,
    pub summaries: Vec<Summary>,
    /// The sessions of a Notify after its first.
    pub more_sessions: Vec<Message>,
    /// The error that a well-formed message must be answered with, for an object that it holds.
    pub rejection: Option<Code>,
}

impl Message {
    pub fn new(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub(crate) fn is_generalized(&self) -> bool {
        matches!(self.label_request, Some(LabelRequest::Generalized { .. }))
    }

    /// A Path's bandwidth in bit/s; `None` if its TSPEC makes no sense.
    pub(crate) fn bandwidth(&self) -> Option<u64> {
        self.tspec?.bandwidth(self.is_generalized())
    }

    pub(crate) fn admin_has(&self, bits: u32) -> bool {
        self.admin.is_some_and(|admin| admin.0 & bits == bits)
    }
}
