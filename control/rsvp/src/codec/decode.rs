//! Bytes to values. Objects may come in any order (RFC 3209 section 3); of a repeated one, the first counts.

use wire::checksum::Sum;

use super::intserv::CONTROLLED_LOAD;
use super::reader::Reader;
use super::{
    Ack, AdminStatus, Adspec, Attribute, Code, ErrorSpec, Flow, HEADER_LEN, Hello, Hop, InterfaceId, Kind,
    Label, LabelRequest, LabelSetPart, Message, MessageId, REFRESH_REDUCTION_FLAG, RawObject, Sender,
    Session, Style, Subobject, Summary, TokenBucket, VERSION, class,
};

const BUNDLE: u8 = 12;
const LOW_24_BITS: u32 = 0x00ff_ffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("a length does not match the bytes")]
    Length,
    #[error("unknown version {0}")]
    Version(u8),
    #[error("bad checksum")]
    Checksum,
    #[error("unknown message type {0}")]
    Kind(u8),
    #[error("malformed object of class {0}")]
    Object(u8),
    #[error("no object of class {0}")]
    Missing(u8),
}

fn check_header(bytes: &[u8]) -> Result<[u8; HEADER_LEN], DecodeError> {
    let header: [u8; HEADER_LEN] = *bytes.first_chunk().ok_or(DecodeError::Length)?;
    if header[0] >> 4 != VERSION {
        Err(DecodeError::Version(header[0] >> 4))
    } else if usize::from(u16::from_be_bytes([header[6], header[7]])) != bytes.len() {
        Err(DecodeError::Length)
    } else if header[2..4] != [0, 0] && !Sum::of(bytes).is_valid() {
        Err(DecodeError::Checksum)
    } else {
        Ok(header)
    }
}

/// The messages in a datagram: itself, or the parts of a Bundle (RFC 2961 section 3).
pub fn unbundle(bytes: &[u8]) -> Result<Vec<&[u8]>, DecodeError> {
    if bytes.get(1) != Some(&BUNDLE) {
        return Ok(vec![bytes]);
    }
    check_header(bytes)?;
    let parts = Reader(&bytes[HEADER_LEN..]).list(|rest| {
        let len = usize::from(wire::bytes::be16(rest.0, 6)?);
        rest.take(len).filter(|_| len >= HEADER_LEN)
    });
    parts.filter(|parts| !parts.is_empty()).ok_or(DecodeError::Length)
}

fn next_object<'a>(reader: &mut Reader<'a>) -> Option<(u8, u8, &'a [u8])> {
    let (len, [class, c_type]) = (usize::from(reader.u16()?), reader.array()?);
    Some((class, c_type, reader.take(len.checked_sub(4)?).filter(|_| len % 4 == 0)?))
}

fn first<T>(slot: &mut Option<T>, value: T) {
    slot.get_or_insert(value);
}

fn sender(body: &mut Reader, c_type: u8) -> Option<Sender> {
    Some(Sender { address: body.address(c_type == 8)?, lsp: body.u32()? as u16 })
}

fn label(body: &mut Reader, c_type: u8) -> Option<Label> {
    Some(Label { value: body.u32()?, generalized: c_type == 2 })
}

fn interfaces(body: &mut Reader, c_type: u8) -> Option<Vec<InterfaceId>> {
    if c_type > 2 { body.list(InterfaceId::read) } else { Some(Vec::new()) }
}

struct Decoder {
    message: Message,
    /// Applies to the filters that follow it.
    flowspec: Option<TokenBucket>,
}

impl Decoder {
    fn object(&mut self, class: u8, c_type: u8, body: &mut Reader) -> Option<()> {
        let message = &mut self.message;
        match (class, c_type) {
            (class::NULL | class::INTEGRITY | class::SCOPE, _) => _ = body.rest(),
            (class::MESSAGE_ID, 1) => {
                let (word, number) = (body.u32()?, body.u32()?);
                let id = MessageId { ack_desired: word >> 24 & 1 == 1, epoch: word & LOW_24_BITS, number };
                first(&mut message.id, id);
            }
            (class::MESSAGE_ID_ACK, 1 | 2) => {
                message.acks.push(Ack {
                    negative: c_type == 2,
                    epoch: body.u32()? & LOW_24_BITS,
                    number: body.u32()?,
                });
            }
            (class::MESSAGE_ID_LIST, 1) => {
                message
                    .summaries
                    .push(Summary { epoch: body.u32()? & LOW_24_BITS, numbers: body.list(Reader::u32)? });
            }
            (class::HELLO, 1 | 2) => {
                first(
                    &mut message.hello,
                    Hello { ack: c_type == 2, source: body.u32()?, destination: body.u32()? },
                );
            }
            (class::ERROR_SPEC, 1..=4) => {
                let (node, [flags, code], value) =
                    (body.address(c_type & 1 == 0)?, body.array()?, body.u16()?);
                let interfaces = interfaces(body, c_type)?;
                first(&mut message.error, ErrorSpec { node, flags, code: Code(code, value), interfaces });
            }
            (class::SESSION, 7 | 8) if message.kind == Kind::Notify && message.session.is_some() => {
                let mut more = Message::new(Kind::Notify);
                more.session_object(class, c_type, body)?;
                message.more_sessions.push(more);
            }
            (class::FLOWSPEC, 2) => {
                let body = body.rest();
                self.flowspec = TokenBucket::read(&mut Reader(body));
                if message.kind == Kind::Resv && body.get(4).is_some_and(|&it| it != CONTROLLED_LOAD) {
                    first(&mut message.rejection, Code::UNSUPPORTED_SERVICE);
                } else if message.kind == Kind::Resv && self.flowspec.is_none() {
                    first(&mut message.rejection, Code::BAD_FLOWSPEC);
                }
            }
            (class::FILTER_SPEC, 7 | 8) => {
                let flow = Flow {
                    flowspec: self.flowspec,
                    sender: sender(body, c_type)?,
                    label: None,
                    record_route: None,
                };
                message.last_session().flows.push(flow);
            }
            _ => message.last_session().session_object(class, c_type, body)?,
        }
        body.is_empty().then_some(())
    }
}

impl Message {
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let [flags, kind, _, _, send_ttl, ..] = check_header(bytes)?;
        let kind = Kind::ALL.into_iter().find(|known| *known as u8 == kind).ok_or(DecodeError::Kind(kind))?;
        let message =
            Self { refresh_reduction: flags & REFRESH_REDUCTION_FLAG != 0, send_ttl, ..Self::new(kind) };
        let mut decoder = Decoder { message, flowspec: None };
        let mut objects = Reader(&bytes[HEADER_LEN..]);
        while !objects.is_empty() {
            let (class, c_type, body) = next_object(&mut objects).ok_or(DecodeError::Length)?;
            decoder.object(class, c_type, &mut Reader(body)).ok_or(DecodeError::Object(class))?;
        }
        let message = decoder.message;
        // A message that is to be rejected needs only a session for the answer to name.
        let has_session =
            message.session.is_some() || message.opaque.iter().any(|raw| raw.class == class::SESSION);
        match message.missing() {
            Some(class) if message.rejection.is_none() || !has_session => Err(DecodeError::Missing(class)),
            _ => Ok(message),
        }
    }

    fn last_session(&mut self) -> &mut Self {
        match self.more_sessions.len() {
            0 => self,
            count => &mut self.more_sessions[count - 1],
        }
    }

    fn session_object(&mut self, class: u8, c_type: u8, body: &mut Reader) -> Option<()> {
        match (class, c_type) {
            (class::SESSION, 7 | 8) => {
                let (to, tunnel) = (body.address(c_type == 8)?, body.u32()? as u16);
                let extended = body.address(c_type == 8 && body.0.len() != 4)?;
                first(&mut self.session, Session { to, tunnel, extended });
            }
            (class::HOP, 1..=4) => {
                let (address, handle) = (body.address(c_type & 1 == 0)?, body.u32()?);
                first(&mut self.hop, Hop { address, handle, interfaces: interfaces(body, c_type)? });
            }
            (class::TIME_VALUES, 1) => first(&mut self.refresh_ms, body.u32().filter(|&ms| ms > 0)?),
            (class::STYLE, 1) => first(&mut self.style, Style(body.u32()? & LOW_24_BITS)),
            (class::SENDER_TEMPLATE, 7 | 8) => first(&mut self.sender, sender(body, c_type)?),
            (class::SENDER_TSPEC, 2) => match TokenBucket::read(&mut Reader(body.rest())) {
                Some(tspec) => first(&mut self.tspec, tspec),
                None if self.kind == Kind::Path => first(&mut self.rejection, Code::BAD_TSPEC),
                None => {}
            },
            (class::ADSPEC, 2) => first(&mut self.adspec, Adspec::read(body)?),
            (class::RESV_CONFIRM, 1 | 2) => first(&mut self.confirm, body.address(c_type == 2)?),
            (class::EXPLICIT_ROUTE, 1) => {
                match Reader(body.rest()).list(|rest| Subobject::read(rest, true)) {
                    Some(route) => first(&mut self.explicit_route, route),
                    None => first(&mut self.rejection, Code::BAD_EXPLICIT_ROUTE),
                }
            }
            (class::RECORD_ROUTE, 1) => {
                // RFC 3209 section 4.4.1 forbids an empty one, but freeRtr's ingress starts it so.
                let route = body.list(|rest| Subobject::read(rest, false))?;
                if route.is_empty() && self.kind != Kind::Path {
                    return None;
                }
                first(
                    self.flows.last_mut().map_or(&mut self.record_route, |flow| &mut flow.record_route),
                    route,
                );
            }
            (class::SESSION_ATTRIBUTE, 1 | 7) => {
                first(&mut self.attribute, Attribute::read(body, c_type == 1)?)
            }
            (class::PROTECTION, 1) => first(&mut self.protection, body.u32()?),
            (class::NOTIFY_REQUEST, 1 | 2) => first(&mut self.notify, body.address(c_type == 2)?),
            (class::ADMIN_STATUS, 1) => first(&mut self.admin, AdminStatus(body.u32()?)),
            (class::TUNNEL_INTERFACE_ID, 1) => first(&mut self.tunnel_interface, (body.u32()?, body.u32()?)),
            _ => self.label_object(class, c_type, body)?,
        }
        Some(())
    }

    fn label_object(&mut self, class: u8, c_type: u8, body: &mut Reader) -> Option<()> {
        match (class, c_type) {
            (class::LABEL_REQUEST, 1) => {
                first(&mut self.label_request, LabelRequest::Plain { payload: body.u32()? as u16 })
            }
            (class::LABEL_REQUEST, 4) => {
                let ([encoding, switching], payload) = (body.array()?, body.u16()?);
                first(&mut self.label_request, LabelRequest::Generalized { encoding, switching, payload });
            }
            // RFC 3473 section 2.3.1: a second label makes the message malformed.
            (class::LABEL, 1 | 2) => {
                self.flows.last_mut().filter(|flow| flow.label.is_none())?.label = Some(label(body, c_type)?);
            }
            (class::UPSTREAM_LABEL, 1 | 2) if body.0.len() == 4 => {
                first(&mut self.upstream_label, label(body, c_type)?)
            }
            (class::UPSTREAM_LABEL, 1 | 2) => {
                body.rest();
                first(&mut self.rejection, Code::UNACCEPTABLE_LABEL);
            }
            // Any other suggested label is ignored by its class bits, as RFC 3473 section 2.5 wants.
            (class::SUGGESTED_LABEL, 1 | 2) if body.0.len() == 4 => {
                first(&mut self.suggested_label, label(body, c_type)?)
            }
            (class::LABEL_SET, 1) => match LabelSetPart::read(&mut Reader(body.rest())) {
                Some(part) => self.label_set.push(part),
                None => first(&mut self.rejection, Code::LABEL_SET),
            },
            _ => self.unknown_object(class, c_type, body.rest()),
        }
        Some(())
    }

    /// RFC 2205 section 3.10.
    fn unknown_object(&mut self, class: u8, c_type: u8, body: &[u8]) {
        match class {
            0x80..=0xbf => return,
            class::POLICY_DATA | 0xc0.. => {}
            class::SESSION
            | class::HOP..=class::LABEL
            | class::LABEL_REQUEST..=class::MESSAGE_ID_LIST
            | class::UPSTREAM_LABEL..=class::PROTECTION => {
                first(&mut self.rejection, Code::unknown_c_type(class, c_type))
            }
            _ => first(&mut self.rejection, Code::unknown_class(class, c_type)),
        }
        self.opaque.push(RawObject { class, c_type, body: body.to_vec() });
    }

    /// The class of an object that this kind of message must have, and lacks.
    fn missing(&self) -> Option<u8> {
        let session = (class::SESSION, self.session.is_some());
        let hop = (class::HOP, self.hop.is_some());
        let time = (class::TIME_VALUES, self.refresh_ms.is_some());
        let error = (class::ERROR_SPEC, self.error.is_some());
        let style = (class::STYLE, self.style.is_some());
        let sender = (class::SENDER_TEMPLATE, self.sender.is_some());
        let tspec = (class::SENDER_TSPEC, self.tspec.is_some());
        let request = (class::LABEL_REQUEST, self.label_request.is_some());
        let flowspecs = (class::FLOWSPEC, self.flows.iter().all(|flow| flow.flowspec.is_some()));
        let required: &[_] = match self.kind {
            Kind::Path => &[session, hop, time, sender, tspec, request],
            Kind::Resv => &[session, hop, time, style, flowspecs],
            Kind::PathErr | Kind::Notify => &[session, error],
            Kind::ResvErr => &[session, hop, error, style],
            Kind::PathTear => &[session, hop],
            Kind::ResvTear => &[session, hop, style],
            Kind::ResvConf => &[session, error, style, (class::RESV_CONFIRM, self.confirm.is_some())],
            Kind::Ack => &[(class::MESSAGE_ID_ACK, !self.acks.is_empty())],
            Kind::Srefresh => &[(class::MESSAGE_ID_LIST, !self.summaries.is_empty())],
            Kind::Hello => &[(class::HELLO, self.hello.is_some())],
        };
        required.iter().find(|(_, present)| !present).map(|(class, _)| *class)
    }
}
