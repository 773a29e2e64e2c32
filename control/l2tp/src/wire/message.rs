//! A control message as values.

use super::avp::{self, Avps};
use crate::output::Cookie;
use crate::reason::Reason;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Sccrq,
    Sccrp,
    Scccn,
    StopCcn,
    Hello,
    Ocrq,
    Ocrp,
    Occn,
    Icrq,
    Icrp,
    Iccn,
    Cdn,
    Wen,
    Sli,
    #[default]
    Ack,
    Unknown {
        number: u16,
        mandatory: bool,
    },
}

/// RFC 3931 section 3.1.
pub(super) const KINDS: [(Kind, u16); 15] = [
    (Kind::Sccrq, 1),
    (Kind::Sccrp, 2),
    (Kind::Scccn, 3),
    (Kind::StopCcn, 4),
    (Kind::Hello, 6),
    (Kind::Ocrq, 7),
    (Kind::Ocrp, 8),
    (Kind::Occn, 9),
    (Kind::Icrq, 10),
    (Kind::Icrp, 11),
    (Kind::Iccn, 12),
    (Kind::Cdn, 14),
    (Kind::Wen, 15),
    (Kind::Sli, 16),
    (Kind::Ack, 20),
];

impl Kind {
    /// `None` unless the body is empty or starts with a Message Type (section 5.4.1).
    pub fn of(body: &[u8]) -> Option<Self> {
        let Some(first) = Avps::new(body).next() else { return Some(Self::Ack) };
        let first = first.ok().filter(|avp| avp.attribute == avp::MESSAGE_TYPE && !avp.hidden)?;
        let number = u16::from_be_bytes(first.value.try_into().ok()?);
        let known = KINDS.iter().find(|entry| entry.1 == number && first.vendor == 0);
        Some(known.map_or(Self::Unknown { number, mandatory: first.mandatory }, |entry| entry.0))
    }

    pub fn number(self) -> u16 {
        match self {
            Self::Unknown { number, .. } => number,
            known => KINDS.iter().find(|entry| entry.0 == known).map_or(0, |entry| entry.1),
        }
    }

    pub fn is_for_session(self) -> bool {
        use Kind::*;
        matches!(self, Ocrq | Ocrp | Occn | Icrq | Icrp | Iccn | Cdn | Wen | Sli)
    }
}

/// Why a connection or session ends (section 5.4.2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ResultCode {
    pub result: u16,
    pub error: u16,
    /// Printable ASCII.
    pub text: String,
}

/// Every AVP that has an effect here. Digests and hiding belong to [`crate::auth`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// It has Cisco's pre-standard AVPs.
    pub cisco: bool,
    /// The first mandatory AVP that was unknown or malformed.
    pub fault: Option<Reason>,
    pub result: Option<ResultCode>,
    pub tie_breaker: Option<u64>,

    pub host_name: Option<Vec<u8>>,
    pub vendor_name: Option<Vec<u8>>,
    pub router_id: Option<u32>,
    pub assigned_connection: Option<u32>,
    pub window: Option<u16>,
    pub capabilities: Option<Vec<u16>>,
    pub nonce: Option<Vec<u8>>,
    pub challenge: Option<Vec<u8>>,
    pub response: Option<[u8; 16]>,

    pub local_session: Option<u32>,
    pub remote_session: Option<u32>,
    pub serial: Option<u32>,
    pub pseudowire_type: Option<u16>,
    pub remote_end: Option<Vec<u8>>,
    pub circuit_status: Option<u16>,
    pub cookie: Option<Cookie>,
    pub sublayer: Option<u16>,
    pub sequencing: Option<u16>,
    pub agi: Option<Vec<u8>>,
    pub local_end: Option<Vec<u8>>,
    pub mtu: Option<u16>,
    pub mru: Option<u16>,
    pub mrru: Option<u16>,
}

impl Message {
    pub fn new(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn for_session(kind: Kind, local: u32, remote: u32) -> Self {
        Self { local_session: Some(local), remote_session: Some(remote), ..Self::new(kind) }
    }

    /// The sender's Session ID, unless it is absent or zero.
    pub fn sender_session(&self) -> Option<u32> {
        self.local_session.filter(|&id| id != 0)
    }

    /// Fails on a bad mandatory AVP, or without one that the message cannot be used without (section 6).
    pub fn check(&self) -> Result<(), Reason> {
        let session = (avp::LOCAL_SESSION, self.sender_session().is_some());
        let required: &[(u16, bool)] = match self.kind {
            Kind::Sccrq | Kind::Sccrp => &[
                (avp::HOST_NAME, self.host_name.is_some()),
                (avp::ROUTER_ID, self.router_id.is_some()),
                (avp::ASSIGNED_CONNECTION, self.assigned_connection.is_some()),
                (avp::CAPABILITIES, self.capabilities.is_some()),
            ],
            Kind::Icrq => &[
                session,
                (avp::PSEUDOWIRE_TYPE, self.pseudowire_type.is_some()),
                (avp::REMOTE_END, self.remote_end.is_some()),
            ],
            Kind::Icrp => &[session],
            _ => &[],
        };
        let missing = required.iter().find(|(_, present)| !present).map(|avp| Reason::MissingAvp(avp.0));
        self.fault.clone().or(missing).map_or(Ok(()), Err)
    }
}
