//! What a request or mapping gathers on its way: hop count, path vector (RFC 5036 section 2.8) and opaque TLVs.

use std::net::Ipv4Addr;

use crate::Settings;
use crate::codec::{OpaqueTlv, Params};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Trail {
    hop_count: Option<u8>,
    path_vector: Vec<Ipv4Addr>,
    opaque: Vec<OpaqueTlv>,
}

impl Trail {
    pub fn of(params: &Params) -> Self {
        Trail {
            hop_count: params.hop_count,
            path_vector: params.path_vector.clone(),
            opaque: params.opaque.clone(),
        }
    }

    /// Where a message starts: the egress of a mapping, or the ingress of a request.
    pub fn start(settings: &Settings) -> Self {
        Trail { hop_count: settings.loop_detection.map(|_| 1), ..Trail::default() }
    }

    /// As `start`, for a CR-LSP's request: those never merge, so they carry a path vector.
    pub fn start_unmerged(settings: &Settings) -> Self {
        Trail { path_vector: Trail::default().extended(settings).path_vector, ..Trail::start(settings) }
    }

    pub fn has_looped(&self, settings: &Settings) -> bool {
        let limit = settings.loop_detection.unwrap_or(u8::MAX);
        self.hop_count.is_some_and(|count| count > limit || count == u8::MAX)
            || self.path_vector.len() >= limit.into()
            || self.path_vector.contains(&settings.lsr_id)
    }

    /// What this node passes on. An unknown hop count, 0, stays unknown.
    pub fn extended(&self, settings: &Settings) -> Self {
        let detects = settings.loop_detection.is_some();
        let mut next = self.clone();
        next.hop_count = match self.hop_count {
            Some(count @ 1..) => Some(count.saturating_add(1)),
            unknown => unknown.or(detects.then_some(0)),
        };
        if detects || !self.path_vector.is_empty() {
            next.path_vector.push(settings.lsr_id);
        }
        next
    }

    /// Parameters that hold just this.
    pub fn params(&self) -> Params {
        let Trail { hop_count, path_vector, opaque } = self.clone();
        Params { hop_count, path_vector, opaque, ..Params::default() }
    }

    /// Roughly the bytes of heap that this takes.
    pub fn size(&self) -> usize {
        self.path_vector.len() * 4 + self.opaque.iter().map(|tlv| tlv.value.len() + 32).sum::<usize>()
    }
}
