//! The CR-LSPs that start here, and their IDs on the wire.

use std::collections::BTreeMap;
use std::time::Duration;

use config::Lsp;
use ldp::{LspConfig, LspInfo};
use tables::Full;

use super::log_refusal;
use crate::Node;
use crate::engineering::LspId;

#[derive(Default)]
pub(crate) struct Heads {
    lsps: BTreeMap<u16, LspId>,
    ids: BTreeMap<LspId, u16>,
    /// IDs are given out in turn, so that a new LSP is not taken for one whose Release is still on its way.
    last: u16,
}

impl Heads {
    pub fn lsp(&self, id: u16) -> Option<LspId> {
        self.lsps.get(&id).copied()
    }

    /// `given` holds the IDs that the file names.
    fn free_id(&mut self, given: &BTreeMap<u16, LspId>) -> Option<u16> {
        let mut ids = (1..=u16::MAX).map(|step| self.last.wrapping_add(step));
        self.last = ids.find(|id| *id != 0 && !self.lsps.contains_key(id) && !given.contains_key(id))?;
        Some(self.last)
    }
}

impl Node {
    pub(super) fn apply_cr_lsps(&mut self, now: Duration) -> Result<(), Full> {
        let wanted = self.engineering.lsps.by_id.iter().filter_map(|(lsp, it)| match &it.config {
            Lsp::CrLdp(config) => Some((*lsp, config.id)),
            Lsp::Rsvp(_) | Lsp::Return { .. } => None,
        });
        let wanted: BTreeMap<LspId, Option<u16>> = wanted.collect();
        let given: BTreeMap<u16, LspId> =
            wanted.iter().filter_map(|(lsp, id)| Some(((*id)?, *lsp))).collect();
        for (lsp, id) in self.ldp.heads.ids.clone() {
            if !wanted.get(&lsp).is_some_and(|new| new.map_or(!given.contains_key(&id), |new| new == id)) {
                log_refusal(self.with_ldp(now, |ldp, now, te| ldp.set_lsp(now, te, id, None)));
                self.ldp.heads.ids.remove(&lsp);
                self.ldp.heads.lsps.remove(&id);
            }
        }
        for (lsp, id) in wanted {
            let heads = &mut self.ldp.heads;
            if !heads.ids.contains_key(&lsp) {
                let id = id.or_else(|| heads.free_id(&given)).ok_or(Full { limit: u16::MAX.into() })?;
                heads.ids.insert(lsp, id);
                heads.lsps.insert(id, lsp);
                // It may have been another protocol's until now.
                self.set_lsp_ingress(lsp, None)?;
            }
            self.signal_cr_lsp(lsp, now);
        }
        Ok(())
    }

    /// Has the speaker follow the file, and automatic bandwidth.
    pub(crate) fn signal_cr_lsp(&mut self, lsp: LspId, now: Duration) {
        let Some((&id, lsp)) = self.ldp.heads.ids.get(&lsp).zip(self.engineering.lsps.by_id.get(&lsp)) else {
            return;
        };
        let Lsp::CrLdp(wanted) = &lsp.config else { return };
        let config = LspConfig { bandwidth: lsp.bandwidth(), ..wanted.config.clone() };
        log_refusal(self.with_ldp(now, |ldp, now, te| ldp.set_lsp(now, te, id, Some(config))));
    }

    pub(crate) fn cr_lsp(&self, lsp: LspId) -> Option<LspInfo> {
        self.ldp.speaker.lsp(*self.ldp.heads.ids.get(&lsp)?)
    }

    pub(super) fn cr_lsp_name(&self, id: u16) -> &str {
        let lsp = self.ldp.heads.lsp(id).and_then(|lsp| self.engineering.lsps.by_id.get(&lsp));
        lsp.map_or("that was removed", |lsp| &lsp.name)
    }

    /// Whether a CR-LSP of this name starts here.
    pub(crate) fn clear_cr_lsp(&mut self, name: &str, now: Duration) -> bool {
        let id =
            self.engineering.lsps.named(name).and_then(|lsp| self.ldp.heads.ids.get(&lsp.way.id)).copied();
        id.is_some_and(|id| self.with_ldp(now, |ldp, now, te| ldp.clear_lsp(now, te, id)))
    }
}
