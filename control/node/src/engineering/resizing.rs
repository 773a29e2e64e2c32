//! Automatic bandwidth (RFC 3214 section 4), under either protocol.

use std::collections::BTreeMap;
use std::time::Duration;

use tables::{Full, Meter, label_counter};
use te::{AutoBandwidth, AutoBandwidthConfig};

use super::LspId;
use crate::Node;

pub(crate) struct Resizer {
    pub config: AutoBandwidthConfig,
    pub auto: AutoBandwidth,
    /// What is offered to the LSP, before its policer.
    pub meter: Meter<{ label_counter::COUNT }>,
    /// The file's `bandwidth`. A new one starts it afresh.
    start: u64,
}

impl Node {
    /// Needs the LSPs in place. What has been measured outlasts a reload that leaves it alone.
    pub(crate) fn apply_resizers(
        &mut self,
        wanted: &BTreeMap<String, AutoBandwidthConfig>,
        now: Duration,
    ) -> Result<(), Full> {
        let changed = self.engineering.lsps.by_id.iter().filter_map(|(id, lsp)| {
            let wanted = wanted.get(&lsp.name).map(|config| (*config, lsp.config.bandwidth()));
            (lsp.resizer.as_ref().map(|it| (it.config, it.start)) != wanted).then_some((*id, wanted))
        });
        for (id, wanted) in changed.collect::<Vec<_>>() {
            let Some(lsp) = self.engineering.lsps.by_id.get_mut(&id) else { continue };
            let old = lsp.resizer.take();
            if let Some((config, start)) = wanted {
                let (auto, meter) = (AutoBandwidth::new(config, start, now, 0), self.writer.new_meter()?);
                lsp.resizer = Some(Resizer { config, auto, meter, start });
            }
            let ingress = lsp.ingress.clone();
            self.set_lsp_ingress(id, ingress)?;
            old.into_iter().for_each(|old| self.writer.free_meter(old.meter));
        }
        self.schedule_resizers();
        Ok(())
    }

    fn schedule_resizers(&mut self) {
        let resizers = self.engineering.lsps.by_id.values().filter_map(|lsp| lsp.resizer.as_ref());
        self.engineering.lsps.next_sample = resizers.map(|resizer| resizer.auto.deadline()).min();
    }

    pub(crate) fn resize_lsps(&mut self, now: Duration) {
        if self.engineering.lsps.next_sample.is_none_or(|due| due > now) {
            return;
        }
        let resized = self.engineering.lsps.by_id.iter_mut().filter_map(|(id, lsp)| {
            let Resizer { auto, meter, .. } = lsp.resizer.as_mut()?;
            auto.sample(now, self.writer.read(meter)[label_counter::BYTES]).map(|_| *id)
        });
        for id in resized.collect::<Vec<LspId>>() {
            self.signal_cr_lsp(id, now);
            self.signal_rsvp_lsp(id, now);
        }
        self.schedule_resizers();
    }
}
