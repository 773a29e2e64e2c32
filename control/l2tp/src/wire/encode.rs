//! From a [`Message`] to AVPs, with the M bits that the RFCs recommend.

use super::avp::{self, Avp};
use super::{Kind, Message, ResultCode};

const MANDATORY: bool = true;
const OPTIONAL: bool = false;

struct Writer {
    kind: Kind,
    cisco: bool,
    body: Vec<u8>,
    /// Cisco's AVPs, which follow the IETF's.
    twins: Vec<u8>,
}

impl Writer {
    fn put(&mut self, attribute: u16, mandatory: bool, value: Option<impl AsRef<[u8]>>) {
        let Some(value) = value else { return };
        // Cisco marks as optional whatever L2TPv2 lacks, and the tie breaker.
        let relaxed = self.cisco && (attribute >= avp::ROUTER_ID || attribute == avp::TIE_BREAKER);
        Avp::ietf(attribute, mandatory && !relaxed, value.as_ref()).write(&mut self.body);
        let twin = avp::CISCO_TWINS.iter().find(|twin| self.cisco && twin.1 == attribute);
        if let Some(twin) = twin.filter(|_| (self.kind, attribute) != (Kind::Sccrq, avp::TIE_BREAKER)) {
            self.put_cisco(twin.0, mandatory, value.as_ref());
        }
    }

    /// Only a caller insists on its vendor AVPs.
    fn put_cisco(&mut self, attribute: u16, mandatory: bool, value: &[u8]) {
        let mandatory = mandatory && matches!(self.kind, Kind::Sccrq | Kind::Icrq | Kind::Iccn);
        Avp { vendor: avp::CISCO, ..Avp::ietf(attribute, mandatory, value) }.write(&mut self.twins);
    }
}

impl Message {
    /// The body, in the clear and without digests.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer { kind: self.kind, cisco: self.cisco, body: Vec::new(), twins: Vec::new() };
        let cisco_opening = self.cisco && matches!(self.kind, Kind::Sccrq | Kind::Sccrp);
        out.put(avp::MESSAGE_TYPE, MANDATORY, Some(self.kind.number().to_be_bytes()));
        out.put(avp::PROTOCOL_VERSION, MANDATORY, cisco_opening.then_some([1, 0]));
        out.put(avp::FRAMING_CAPABILITIES, MANDATORY, cisco_opening.then_some([0; 4]));
        out.put(avp::RESULT_CODE, MANDATORY, self.result.as_ref().map(ResultCode::encode));
        self.put_connection(&mut out);
        self.put_session(&mut out);
        out.put(avp::TIE_BREAKER, MANDATORY, self.tie_breaker.map(u64::to_be_bytes));
        if cisco_opening {
            out.put_cisco(avp::CISCO_DRAFT_VERSION, MANDATORY, &[0, 1]);
        }
        [out.body, out.twins].concat()
    }

    fn put_connection(&self, out: &mut Writer) {
        let types = |list: &Vec<u16>| list.iter().flat_map(|kind| kind.to_be_bytes()).collect::<Vec<_>>();
        out.put(avp::HOST_NAME, MANDATORY, self.host_name.as_ref());
        out.put(avp::ROUTER_ID, MANDATORY, self.router_id.map(u32::to_be_bytes));
        out.put(avp::ASSIGNED_CONNECTION, MANDATORY, self.assigned_connection.map(u32::to_be_bytes));
        out.put(avp::CAPABILITIES, MANDATORY, self.capabilities.as_ref().map(types));
        out.put(avp::WINDOW, MANDATORY, self.window.map(u16::to_be_bytes));
        out.put(avp::VENDOR_NAME, OPTIONAL, self.vendor_name.as_ref());
        out.put(avp::NONCE, MANDATORY, self.nonce.as_ref());
        out.put(avp::CHALLENGE, MANDATORY, self.challenge.as_ref());
        out.put(avp::RESPONSE, MANDATORY, self.response);
    }

    fn put_session(&self, out: &mut Writer) {
        out.put(avp::LOCAL_SESSION, MANDATORY, self.local_session.map(u32::to_be_bytes));
        out.put(avp::REMOTE_SESSION, MANDATORY, self.remote_session.map(u32::to_be_bytes));
        out.put(avp::SERIAL, OPTIONAL, self.serial.map(u32::to_be_bytes));
        out.put(avp::PSEUDOWIRE_TYPE, MANDATORY, self.pseudowire_type.map(u16::to_be_bytes));
        out.put(avp::REMOTE_END, MANDATORY, self.remote_end.as_ref());
        out.put(avp::CIRCUIT_STATUS, MANDATORY, self.circuit_status.map(u16::to_be_bytes));
        out.put(avp::COOKIE, MANDATORY, self.cookie.as_ref().map(|cookie| cookie.as_bytes()));
        out.put(avp::SUBLAYER, MANDATORY, self.sublayer.map(u16::to_be_bytes));
        out.put(avp::SEQUENCING, MANDATORY, self.sequencing.map(u16::to_be_bytes));
        out.put(avp::AGI, OPTIONAL, self.agi.as_ref());
        out.put(avp::LOCAL_END, OPTIONAL, self.local_end.as_ref());
        out.put(avp::MTU, OPTIONAL, self.mtu.map(u16::to_be_bytes));
        out.put(avp::MRU, OPTIONAL, self.mru.map(u16::to_be_bytes));
        out.put(avp::MRRU, OPTIONAL, self.mrru.map(u16::to_be_bytes));
    }
}

impl ResultCode {
    fn encode(&self) -> Vec<u8> {
        [&self.result.to_be_bytes(), &self.error.to_be_bytes(), self.text.as_bytes()].concat()
    }
}
