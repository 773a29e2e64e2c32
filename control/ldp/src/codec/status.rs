//! Status codes (RFC 5036 section 3.9, RFC 3212 section 5.3, RFC 8077 section 8.2) and the Status TLV.

use std::fmt;

use super::reader::{Reader, flag};

const FATAL: u32 = 1 << 31;
const FORWARD: u32 = 1 << 30;

/// The 30 bits of status data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(pub u32);

macro_rules! codes {
    ($($constant:ident = $value:literal, $name:literal;)*) => {
        impl Code {
            $(pub const $constant: Code = Code($value);)*

            fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some($name),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    BAD_LDP_ID = 0x01, "Bad LDP Identifier";
    BAD_VERSION = 0x02, "Bad Protocol Version";
    BAD_PDU_LENGTH = 0x03, "Bad PDU Length";
    UNKNOWN_MESSAGE = 0x04, "Unknown Message Type";
    BAD_MESSAGE_LENGTH = 0x05, "Bad Message Length";
    UNKNOWN_TLV = 0x06, "Unknown TLV";
    BAD_TLV_LENGTH = 0x07, "Bad TLV Length";
    MALFORMED_TLV = 0x08, "Malformed TLV Value";
    HOLD_EXPIRED = 0x09, "Hold Timer Expired";
    SHUTDOWN = 0x0a, "Shutdown";
    LOOP_DETECTED = 0x0b, "Loop Detected";
    UNKNOWN_FEC = 0x0c, "Unknown FEC";
    NO_ROUTE = 0x0d, "No Route";
    NO_LABEL_RESOURCES = 0x0e, "No Label Resources";
    LABEL_RESOURCES_AVAILABLE = 0x0f, "Label Resources Available";
    NO_HELLO = 0x10, "Session Rejected/No Hello";
    BAD_ADVERTISEMENT_MODE = 0x11, "Session Rejected/Parameters Advertisement Mode";
    BAD_MAX_PDU_LENGTH = 0x12, "Session Rejected/Parameters Max PDU Length";
    BAD_LABEL_RANGE = 0x13, "Session Rejected/Parameters Label Range";
    KEEPALIVE_EXPIRED = 0x14, "KeepAlive Timer Expired";
    REQUEST_ABORTED = 0x15, "Label Request Aborted";
    MISSING_PARAMETERS = 0x16, "Missing Message Parameters";
    UNSUPPORTED_FAMILY = 0x17, "Unsupported Address Family";
    BAD_KEEPALIVE_TIME = 0x18, "Session Rejected/Bad KeepAlive Time";
    INTERNAL_ERROR = 0x19, "Internal Error";
    ILLEGAL_C_BIT = 0x24, "Illegal C-Bit";
    WRONG_C_BIT = 0x25, "Wrong C-Bit";
    PW_STATUS = 0x28, "PW Status";
    MISCONFIGURATION = 0x2a, "Generic Misconfiguration Error";
    WITHDRAW_METHOD_UNSUPPORTED = 0x2b, "Label Withdraw PW Status Method Not Supported";
    END_OF_LIB = 0x2f, "End-of-LIB";
    BAD_EXPLICIT_ROUTE = 0x0400_0001, "Bad Explicit Routing TLV Error";
    BAD_STRICT_NODE = 0x0400_0002, "Bad Strict Node Error";
    BAD_LOOSE_NODE = 0x0400_0003, "Bad Loose Node Error";
    BAD_INITIAL_HOP = 0x0400_0004, "Bad Initial ER-Hop Error";
    RESOURCE_UNAVAILABLE = 0x0400_0005, "Resource Unavailable";
    TRAFFIC_UNAVAILABLE = 0x0400_0006, "Traffic Parameters Unavailable";
    PREEMPTED = 0x0400_0007, "LSP Preempted";
    MODIFY_UNSUPPORTED = 0x0400_0008, "Modify Request Not Supported";
}

impl Code {
    /// The E bit that the code requires.
    pub fn is_fatal(self) -> bool {
        matches!(self.0, 0x01..=0x03 | 0x05 | 0x07..=0x0a | 0x10..=0x14 | 0x18 | 0x19)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "\"{name}\""),
            None => write!(f, "status {:#010x}", self.0),
        }
    }
}

/// The Status TLV (RFC 5036 section 3.4.6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status {
    pub code: Code,
    pub fatal: bool,
    pub forward: bool,
    /// The peer's message that this is about, or 0.
    pub message_id: u32,
    pub message_type: u16,
}

impl From<Code> for Status {
    fn from(code: Code) -> Self {
        // RFC 3212 section 3.4: all of CR-LDP's codes have the F bit.
        let forward = code.0 >> 8 == 0x04_0000;
        Status { code, fatal: code.is_fatal(), forward, message_id: 0, message_type: 0 }
    }
}

impl Status {
    pub fn about(code: Code, message_type: u16, message_id: u32) -> Self {
        Status { message_id, message_type, ..code.into() }
    }

    pub(super) fn decode(value: &mut Reader) -> Result<Self, Code> {
        let word = value.u32()?;
        Ok(Status {
            code: Code(word & !(FATAL | FORWARD)),
            fatal: word & FATAL != 0,
            forward: word & FORWARD != 0,
            message_id: value.u32()?,
            message_type: value.u16()?,
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend((self.code.0 | flag(self.fatal, FATAL) | flag(self.forward, FORWARD)).to_be_bytes());
        out.extend(self.message_id.to_be_bytes());
        out.extend(self.message_type.to_be_bytes());
    }
}
