//! From AVPs to a [`Message`] (RFC 3931 sections 5.2 and 7.1).

use super::avp::{self, Avp, Veil};
use super::{Message, Packet, ResultCode};
use crate::output::Cookie;
use crate::reason::Reason;
use crate::text;

const MAX_ERROR_TEXT: usize = 96;

enum Flaw {
    Unknown,
    Malformed,
}

impl Message {
    /// Reads hidden AVPs with `key`, and Cisco's only if `allow_cisco`. Of repeated AVPs the first counts,
    /// and an IETF one before Cisco's twin.
    pub fn decode(packet: &Packet, allow_cisco: bool, key: Option<&[u8; 16]>) -> Self {
        let mut message = Self::new(packet.kind);
        message.take_all(packet, key, |avp| !(allow_cisco && avp.vendor == avp::CISCO), Self::take_ietf);
        if allow_cisco {
            message.take_all(packet, key, |avp| avp.vendor == avp::CISCO, Self::take_cisco);
        }
        message
    }

    fn take_all(
        &mut self,
        packet: &Packet,
        key: Option<&[u8; 16]>,
        wanted: impl Fn(&Avp) -> bool,
        take: fn(&mut Self, Avp) -> Result<(), Flaw>,
    ) {
        let mut veil = None;
        for item in packet.avps().skip(1) {
            let (Ok(avp) | Err(avp)) = item;
            let Avp { vendor, attribute, .. } = avp;
            if (vendor, attribute) == (0, avp::RANDOM_VECTOR) {
                veil = key.map(|key| Veil { key, vector: avp.value });
            }
            let outcome = match item {
                _ if !wanted(&avp) => Ok(()),
                Err(_) => Err(Flaw::Malformed),
                Ok(_) if !avp.hidden => take(self, avp),
                Ok(_) => match veil.and_then(|veil| veil.reveal(attribute, avp.value)) {
                    Some(value) => take(self, Avp { value: &value, ..avp }),
                    None => Err(Flaw::Malformed),
                },
            };
            if let (Err(flaw), true) = (outcome, avp.mandatory) {
                self.fault.get_or_insert(match flaw {
                    Flaw::Unknown => Reason::UnknownAvp { vendor, attribute },
                    Flaw::Malformed => Reason::MalformedAvp { vendor, attribute },
                });
            }
        }
    }

    fn take_cisco(&mut self, avp: Avp) -> Result<(), Flaw> {
        if avp.attribute == avp::CISCO_DRAFT_VERSION || avp::CISCO_AUTHENTICATION.contains(&avp.attribute) {
            return Ok(());
        }
        let twin = avp::CISCO_TWINS.iter().find(|twin| twin.0 == avp.attribute).ok_or(Flaw::Unknown)?;
        self.cisco = true;
        self.take_ietf(Avp { vendor: 0, attribute: twin.1, ..avp })
    }

    fn take_ietf(&mut self, Avp { vendor, attribute, value, .. }: Avp) -> Result<(), Flaw> {
        if vendor != 0 {
            return Err(Flaw::Unknown);
        }
        match attribute {
            avp::RESULT_CODE => fill(&mut self.result, value, result_code),
            avp::TIE_BREAKER => fill(&mut self.tie_breaker, value, |v| array(v).map(u64::from_be_bytes)),
            avp::HOST_NAME => fill(&mut self.host_name, value, bytes),
            avp::VENDOR_NAME => fill(&mut self.vendor_name, value, bytes),
            avp::WINDOW => fill(&mut self.window, value, |v| short(v).filter(|&size| size != 0)),
            avp::CHALLENGE => fill(&mut self.challenge, value, bytes),
            avp::RESPONSE => fill(&mut self.response, value, array),
            avp::SERIAL => fill(&mut self.serial, value, long),
            avp::ROUTER_ID => fill(&mut self.router_id, value, long),
            avp::ASSIGNED_CONNECTION => {
                fill(&mut self.assigned_connection, value, |v| long(v).filter(|&id| id != 0))
            }
            avp::CAPABILITIES => fill(&mut self.capabilities, value, |v| v.chunks(2).map(short).collect()),
            avp::LOCAL_SESSION => fill(&mut self.local_session, value, long),
            avp::REMOTE_SESSION => fill(&mut self.remote_session, value, long),
            avp::COOKIE => fill(&mut self.cookie, value, Cookie::new),
            avp::REMOTE_END => fill(&mut self.remote_end, value, bytes),
            avp::PSEUDOWIRE_TYPE => fill(&mut self.pseudowire_type, value, short),
            avp::SUBLAYER => fill(&mut self.sublayer, value, short),
            avp::SEQUENCING => fill(&mut self.sequencing, value, |v| short(v).filter(|&level| level <= 2)),
            avp::CIRCUIT_STATUS => fill(&mut self.circuit_status, value, short),
            avp::NONCE => fill(&mut self.nonce, value, bytes),
            avp::AGI => fill(&mut self.agi, value, bytes),
            avp::LOCAL_END => fill(&mut self.local_end, value, bytes),
            avp::MTU => fill(&mut self.mtu, value, short),
            avp::MRU => fill(&mut self.mru, value, short),
            avp::MRRU => fill(&mut self.mrru, value, short),
            // The rest of RFC 3931's, and L2TPv2's, which real peers mark mandatory.
            0..=19 | 21..=39 | avp::DIGEST | 72 | 74 | 75 => Ok(()),
            _ => Err(Flaw::Unknown),
        }
    }
}

/// An empty value counts as absent.
fn fill<T>(field: &mut Option<T>, value: &[u8], parse: impl Fn(&[u8]) -> Option<T>) -> Result<(), Flaw> {
    if field.is_none() && !value.is_empty() {
        *field = Some(parse(value).ok_or(Flaw::Malformed)?);
    }
    Ok(())
}

fn array<const N: usize>(value: &[u8]) -> Option<[u8; N]> {
    value.try_into().ok()
}

fn short(value: &[u8]) -> Option<u16> {
    array(value).map(u16::from_be_bytes)
}

fn long(value: &[u8]) -> Option<u32> {
    array(value).map(u32::from_be_bytes)
}

fn bytes(value: &[u8]) -> Option<Vec<u8>> {
    Some(value.into())
}

fn result_code(value: &[u8]) -> Option<ResultCode> {
    Some(ResultCode {
        result: short(value.get(..2)?)?,
        error: value.get(2..4).and_then(short).unwrap_or(0),
        text: text::printable(value.get(4..).unwrap_or_default(), MAX_ERROR_TEXT),
    })
}
