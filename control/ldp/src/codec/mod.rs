//! The wire format of LDP (RFC 5036 section 3), with the TLVs of CR-LDP (RFC 3212) and pseudowires (RFC 8077).
//!
//! Decoding never panics. Each error is the status code that the peer is to be told.

mod constraint;
mod fec;
mod message;
mod params;
mod pdu;
mod reader;
mod status;

pub use constraint::{AbstractNode, ErHop, LspId, LspIdTlv, Negotiable, Preemption, Traffic};
pub use fec::{Fec, InterfaceParams, PwFec};
pub use message::{Kind, Message, Messages};
pub use params::{HelloParams, OpaqueTlv, Params, SessionParams};
pub use pdu::{LdpId, MAX_PDU_LENGTH, Pdu};
pub(crate) use pdu::{PDU_HEADER, VERSION, append_to_pdu, start_pdu};
pub use status::{Code, Status};
