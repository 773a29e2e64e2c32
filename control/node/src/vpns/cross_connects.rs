//! Two circuits of this node, joined.

use std::collections::BTreeMap;

use config::Tags;
use tables::{Full, Ingress, Meter, label_counter};

use crate::Node;
use crate::reload::renew;
use crate::walk::Walk;

pub(crate) struct CrossConnect {
    pub config: config::CrossConnect,
    /// Of the frames that come in by each end.
    pub meters: [Meter<{ label_counter::COUNT }>; 2],
}

impl Node {
    pub(super) fn withdraw_cross_connects(
        &mut self,
        wanted: &BTreeMap<String, config::CrossConnect>,
    ) -> Result<(), Full> {
        let mut wanted = Walk::new(wanted);
        let is_gone = |name: &String, old: &mut CrossConnect| {
            wanted.seek(name).is_none_or(|new| new.ends != old.config.ends)
        };
        for (_, gone) in self.vpns.cross_connects.extract_if(.., is_gone).collect::<Vec<_>>() {
            for ((circuit, _), meter) in gone.config.ends.iter().zip(gone.meters) {
                self.set_circuit(circuit, Ingress::Down)?;
                self.writer.free_meter(meter);
            }
        }
        Ok(())
    }

    pub(super) fn apply_cross_connects(
        &mut self,
        wanted: BTreeMap<String, config::CrossConnect>,
    ) -> Result<(), Full> {
        let (mut links, mut added) = (std::mem::take(&mut self.vpns.cross_connects), Vec::new());
        let mut present = Walk::new(&mut links);
        let outcome = wanted.into_iter().try_for_each(|(name, config)| {
            let link = match present.seek(&name) {
                Some(link) => {
                    renew(&mut link.config, config);
                    &*link
                }
                None => {
                    let meters = [self.writer.new_meter()?, self.writer.new_meter()?];
                    added.push((name, CrossConnect { config, meters }));
                    &added[added.len() - 1].1
                }
            };
            [0, 1].into_iter().try_for_each(|from| self.join(link, from))
        });
        links.extend(added);
        self.vpns.cross_connects = links;
        outcome
    }

    fn join(&mut self, link: &CrossConnect, from: usize) -> Result<(), Full> {
        let ((inlet, _), (outlet, tpid)) = (&link.config.ends[from], &link.config.ends[1 - from]);
        let strips = link.config.tags == Tags::Strip;
        let Some(egress) = self.egress(outlet, *tpid, strips) else { return Ok(()) };
        let (strip_tags, counters) =
            (if strips { inlet.vlans.len() as u8 } else { 0 }, link.meters[from].counters());
        self.set_circuit(inlet, Ingress::CrossConnect(tables::CrossConnect { egress, strip_tags, counters }))
    }
}
