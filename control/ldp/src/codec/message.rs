//! Messages (RFC 5036 section 3.5).

use super::reader::{Reader, U_BIT, put_tlv};
use super::{Code, Params, Status};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u16)]
pub enum Kind {
    Notification = 0x0001,
    Hello = 0x0100,
    Initialization = 0x0200,
    KeepAlive = 0x0201,
    /// RFC 5561. Accepted, and ignored.
    Capability = 0x0202,
    Address = 0x0300,
    AddressWithdraw = 0x0301,
    Mapping = 0x0400,
    Request = 0x0401,
    Withdraw = 0x0402,
    Release = 0x0403,
    Abort = 0x0404,
}

impl Kind {
    fn from_wire(value: u16) -> Option<Self> {
        use Kind::*;
        let labels = [Mapping, Request, Withdraw, Release, Abort];
        let others = [Notification, Hello, Initialization, KeepAlive, Capability, Address, AddressWithdraw];
        labels.into_iter().chain(others).find(|&kind| kind as u16 == value)
    }

    fn has_mandatory(self, params: &Params) -> bool {
        let fec = !params.fec.is_empty();
        match self {
            Kind::Notification => params.status.is_some(),
            Kind::Hello => params.hello.is_some(),
            Kind::Initialization => params.session.is_some(),
            Kind::KeepAlive | Kind::Capability => true,
            Kind::Address => params.addresses.is_some(),
            // A MAC withdrawal (RFC 4762) names a FEC, and some peers then leave the address list out.
            Kind::AddressWithdraw => params.addresses.is_some() || fec,
            Kind::Mapping => fec && params.label.is_some(),
            Kind::Request | Kind::Withdraw | Kind::Release => fec,
            Kind::Abort => fec && params.request_id.is_some(),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub kind: Kind,
    pub id: u32,
    pub params: Params,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        put_tlv(&mut out, self.kind as u16, |out| {
            out.extend(self.id.to_be_bytes());
            self.params.encode(self.kind == Kind::Notification, out);
        });
        out
    }

    /// A status that refers to this message.
    pub fn status(&self, code: Code) -> Status {
        Status::about(code, self.kind as u16, self.id)
    }
}

/// The messages of a PDU. An unknown one with the U bit is passed over; an error is what to tell the peer.
#[derive(Debug, Clone)]
pub struct Messages<'a>(Reader<'a>);

impl<'a> Messages<'a> {
    pub(super) fn new(body: &'a [u8]) -> Self {
        Messages(Reader(body))
    }

    /// The U bit counts only once a session is up (RFC 5036 section 2.5.3).
    pub(crate) fn read(&mut self, heed_u_bit: bool) -> Option<Result<Message, Status>> {
        while !self.0.is_empty() {
            let framed = self.0.tlv().and_then(|(kind, mut body)| Some((kind, body.u32().ok()?, body)));
            let Some((wire_kind, id, body)) = framed else {
                self.0.rest();
                return Some(Err(Code::BAD_MESSAGE_LENGTH.into()));
            };
            let decoded = match Kind::from_wire(wire_kind & !U_BIT) {
                Some(kind) => decode(kind, id, body),
                None if heed_u_bit && wire_kind & U_BIT != 0 => continue,
                None => Err(Code::UNKNOWN_MESSAGE),
            };
            return Some(decoded.map_err(|code| Status::about(code, wire_kind & !U_BIT, id)));
        }
        None
    }
}

impl Iterator for Messages<'_> {
    type Item = Result<Message, Status>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read(true)
    }
}

fn decode(kind: Kind, id: u32, body: Reader) -> Result<Message, Code> {
    let params = Params::decode(body)?;
    if !kind.has_mandatory(&params) {
        return Err(Code::MISSING_PARAMETERS);
    }
    Ok(Message { kind, id, params })
}
