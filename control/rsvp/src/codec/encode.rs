//! Values to bytes, with the objects in the order of RFC 3473 section 10.

use std::net::IpAddr;

use wire::checksum::Sum;

use super::intserv::{CONTROLLED_LOAD, GENERAL};
use super::reader::Put;
use super::{
    InterfaceId, Key, Kind, Label, LabelRequest, Message, REFRESH_REDUCTION_FLAG, Sender, Style, Subobject,
    VERSION, class,
};

struct Writer(Vec<u8>);

fn family(address: IpAddr) -> u8 {
    u8::from(address.is_ipv6())
}

impl Writer {
    fn object(&mut self, class: u8, c_type: u8, body: impl FnOnce(&mut Vec<u8>)) {
        let start = self.0.len();
        self.0.extend([0, 0, class, c_type]);
        body(&mut self.0);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        let len = (self.0.len() - start) as u16;
        wire::bytes::put16(&mut self.0, start, len);
    }

    fn words(&mut self, class: u8, c_type: u8, words: &[u32]) {
        self.object(class, c_type, |out| out.words(words));
    }

    fn word(&mut self, class: u8, word: Option<u32>) {
        if let Some(word) = word {
            self.words(class, 1, &[word]);
        }
    }

    fn address(&mut self, class: u8, address: Option<IpAddr>) {
        if let Some(address) = address {
            self.object(class, 1 + family(address), |out| out.address(address));
        }
    }

    /// The layout that RSVP_HOP and ERROR_SPEC share.
    fn with_interfaces(&mut self, class: u8, address: IpAddr, word: u32, interfaces: &[InterfaceId]) {
        self.object(class, family(address) + if interfaces.is_empty() { 1 } else { 3 }, |out| {
            out.address(address);
            out.words(&[word]);
            interfaces.iter().for_each(|interface| interface.write(out));
        });
    }

    fn sender(&mut self, class: u8, sender: Sender) {
        self.object(class, 7 + family(sender.address), |out| {
            out.address(sender.address);
            out.words(&[sender.lsp.into()]);
        });
    }

    fn label(&mut self, class: u8, label: Option<Label>) {
        if let Some(label) = label {
            self.words(class, label.c_type(), &[label.value]);
        }
    }

    fn route(&mut self, class: u8, route: Option<&[Subobject]>) {
        if let Some(route) = route {
            self.object(class, 1, |out| route.iter().for_each(|subobject| subobject.write(out)));
        }
    }

    fn opaque(&mut self, message: &Message, wanted: impl Fn(u8) -> bool) {
        for raw in message.opaque.iter().filter(|raw| wanted(raw.class)) {
            self.object(raw.class, raw.c_type, |out| out.extend(&raw.body));
        }
    }

    fn hop_by_hop(&mut self, message: &Message) {
        for ack in &message.acks {
            self.words(class::MESSAGE_ID_ACK, 1 + u8::from(ack.negative), &[ack.epoch, ack.number]);
        }
        if let Some(id) = message.id {
            self.words(class::MESSAGE_ID, 1, &[u32::from(id.ack_desired) << 24 | id.epoch, id.number]);
        }
        for summary in &message.summaries {
            self.words(class::MESSAGE_ID_LIST, 1, &[&[summary.epoch], &summary.numbers[..]].concat());
        }
        if let Some(hello) = message.hello {
            self.words(class::HELLO, 1 + u8::from(hello.ack), &[hello.source, hello.destination]);
        }
    }

    fn error(&mut self, message: &Message) {
        if let Some(error) = &message.error {
            let word = u32::from(error.flags) << 24 | u32::from(error.code.0) << 16 | u32::from(error.code.1);
            self.with_interfaces(class::ERROR_SPEC, error.node, word, &error.interfaces);
        }
    }

    fn session(&mut self, message: &Message) {
        if let Some(session) = message.session {
            self.object(class::SESSION, 7 + family(session.to), |out| {
                out.address(session.to);
                out.words(&[session.tunnel.into()]);
                out.address(session.extended);
            });
        }
        self.opaque(message, |class| class == class::SESSION);
        if let Some(hop) = &message.hop {
            self.with_interfaces(class::HOP, hop.address, hop.handle, &hop.interfaces);
        }
        self.word(class::TIME_VALUES, message.refresh_ms);
        if message.kind != Kind::Notify {
            self.error(message);
        }
        self.request(message);
        self.address(class::RESV_CONFIRM, message.confirm);
        self.address(class::NOTIFY_REQUEST, message.notify);
        self.word(class::ADMIN_STATUS, message.admin.map(|admin| admin.0));
        if let Some((router, interface)) = message.tunnel_interface {
            self.words(class::TUNNEL_INTERFACE_ID, 1, &[router, interface]);
        }
        self.opaque(message, |class| !matches!(class, class::SESSION | class::SENDER_TEMPLATE));
        self.flows(message);
        self.sender_descriptor(message);
    }

    fn request(&mut self, message: &Message) {
        self.route(class::EXPLICIT_ROUTE, message.explicit_route.as_deref());
        match message.label_request {
            Some(LabelRequest::Plain { payload }) => self.words(class::LABEL_REQUEST, 1, &[payload.into()]),
            Some(LabelRequest::Generalized { encoding, switching, payload }) => {
                let [high, low] = payload.to_be_bytes();
                self.object(class::LABEL_REQUEST, 4, |out| out.extend([encoding, switching, high, low]));
            }
            None => {}
        }
        self.word(class::PROTECTION, message.protection);
        for part in &message.label_set {
            self.object(class::LABEL_SET, 1, |out| part.write(out));
        }
        if let Some(attribute) = &message.attribute {
            let c_type = if attribute.affinity.is_some() { 1 } else { 7 };
            self.object(class::SESSION_ATTRIBUTE, c_type, |out| attribute.write(out));
        }
    }

    fn flows(&mut self, message: &Message) {
        self.word(class::STYLE, message.style.map(|style| style.0));
        let mut last = None;
        for flow in &message.flows {
            let repeated = message.style == Some(Style::SHARED_EXPLICIT) && flow.flowspec == last;
            if let Some(flowspec) = flow.flowspec.filter(|_| !repeated) {
                self.object(class::FLOWSPEC, 2, |out| flowspec.write(CONTROLLED_LOAD, out));
            }
            last = flow.flowspec;
            self.sender(class::FILTER_SPEC, flow.sender);
            self.label(class::LABEL, flow.label);
            self.route(class::RECORD_ROUTE, flow.record_route.as_deref());
        }
    }

    fn sender_descriptor(&mut self, message: &Message) {
        if let Some(sender) = message.sender {
            self.sender(class::SENDER_TEMPLATE, sender);
        }
        self.opaque(message, |class| class == class::SENDER_TEMPLATE);
        if let Some(tspec) = message.tspec {
            self.object(class::SENDER_TSPEC, 2, |out| tspec.write(GENERAL, out));
        }
        if let Some(adspec) = &message.adspec {
            self.object(class::ADSPEC, 2, |out| adspec.write(out));
        }
        self.route(class::RECORD_ROUTE, message.record_route.as_deref());
        self.label(class::SUGGESTED_LABEL, message.suggested_label);
        self.label(class::UPSTREAM_LABEL, message.upstream_label);
    }
}

impl Message {
    /// With a key and a sequence number, the message is signed. It must fit in 65,535 bytes.
    pub fn encode(&self, signature: Option<(&Key, u64)>) -> Vec<u8> {
        let flags = if self.refresh_reduction { REFRESH_REDUCTION_FLAG } else { 0 };
        let mut writer = Writer(Vec::with_capacity(256));
        writer.0.extend([VERSION << 4 | flags, self.kind as u8, 0, 0, self.send_ttl, 0, 0, 0]);
        if let Some((key, sequence)) = signature {
            key.write_blank(sequence, &mut writer.0);
        }
        writer.hop_by_hop(self);
        if self.kind == Kind::Notify {
            writer.error(self);
        }
        writer.session(self);
        self.more_sessions.iter().for_each(|more| writer.session(more));
        let mut bytes = writer.0;
        let len = bytes.len() as u16;
        wire::bytes::put16(&mut bytes, 6, len);
        if let Some((key, _)) = signature {
            key.sign(&mut bytes);
        }
        // As in UDP, zero would mean that there is no checksum.
        let checksum = Sum::of(&bytes).finish_udp();
        wire::bytes::put16(&mut bytes, 2, checksum);
        bytes
    }
}
