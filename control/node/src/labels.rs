//! The label entries of the configuration.

use std::collections::BTreeMap;

use tables::{Full, Guard, Label, Meter, label_counter};

use crate::Node;
use crate::reload::renew;
use crate::routing::stack;
use crate::walk::Walk;

pub(crate) struct StaticLabel {
    pub config: config::Label,
    pub meter: Meter<{ label_counter::COUNT }>,
}

pub(crate) type Labels = BTreeMap<u32, StaticLabel>;

impl Node {
    /// Here and below, `wanted` is in the order of the incoming labels.
    pub(crate) fn withdraw_labels(&mut self, wanted: &[config::Label]) {
        let mut wanted = Walk::new(wanted.iter().map(|label| (label.incoming, ())));
        for (label, gone) in self.labels.extract_if(.., |label, _| wanted.seek(label).is_none()) {
            self.writer.set_label(label, None);
            self.writer.free_meter(gone.meter);
        }
    }

    pub(crate) fn apply_labels(&mut self, wanted: Vec<config::Label>) -> Result<(), Full> {
        let (mut labels, mut added) = (std::mem::take(&mut self.labels), Vec::new());
        let mut present = Walk::new(&mut labels);
        for config in wanted {
            match present.seek(&config.incoming) {
                Some(label) => {
                    renew(&mut label.config, config);
                    self.install_static_label(label);
                }
                None => added.push(config),
            }
        }
        self.labels = labels;
        for config in added {
            let label = StaticLabel { config, meter: self.writer.new_meter()? };
            self.install_static_label(&label);
            self.labels.insert(label.config.incoming, label);
        }
        Ok(())
    }

    fn install_static_label(&mut self, StaticLabel { config, meter }: &StaticLabel) {
        let way = config.next.as_ref().map(|next| self.way_of(&self.exit_of(next)));
        let (out, counters) = (stack(&config.out), meter.counters());
        let entry = way.map_or(Label::Pop { counters }, |way| Label::Switch { way, out, counters });
        let only = |name| Guard::TopOf(self.tunnels.named(name).iter().map(|it| it.way.id).collect());
        self.writer.set_label(config.incoming, Some(entry.guarded(config.from.as_deref().map(only))));
    }
}
