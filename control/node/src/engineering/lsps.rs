//! The LSPs that traffic can enter here. Each is a way, so that a new label or next hop is one swap.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tables::{Full, LspHead, Path, Policer, Way};
use te::{AutoBandwidthConfig, Ingress, LinkId, Space};

use super::resizing::Resizer;
use crate::Node;
use crate::events::Watched;
use crate::reload::renew;
use crate::routing::stack;
use crate::walk::Walk;

/// That of the LSP's way.
pub(crate) type LspId = u32;

pub(crate) struct Lsp {
    pub name: String,
    pub config: config::Lsp,
    pub far_router: IpAddr,
    pub way: Arc<Way>,
    /// How packets enter it, while they can.
    pub ingress: Option<Ingress>,
    policer: Option<Policer>,
    pub(super) resizer: Option<Resizer>,
}

impl Lsp {
    /// What to ask for: the file's, or what was measured.
    pub fn bandwidth(&self) -> u64 {
        self.resizer.as_ref().map_or(self.config.bandwidth(), |resizer| resizer.auto.bandwidth())
    }
}

#[derive(Default)]
pub(crate) struct Lsps {
    pub by_id: BTreeMap<LspId, Lsp>,
    ids: BTreeMap<String, LspId>,
    /// When automatic bandwidth next reads a counter.
    pub next_sample: Option<Duration>,
}

impl Lsps {
    pub fn resizers(&self) -> impl Iterator<Item = (&String, &AutoBandwidthConfig)> {
        self.by_id.values().filter_map(|lsp| Some((&lsp.name, &lsp.resizer.as_ref()?.config)))
    }

    pub fn in_order(&self) -> impl Iterator<Item = &Lsp> {
        self.ids.values().filter_map(|id| self.by_id.get(id))
    }

    pub fn named(&self, name: &str) -> Option<&Lsp> {
        self.by_id.get(self.ids.get(name)?)
    }
}

impl Node {
    /// Needs the links and the topology in place. Returns the LSPs that are no longer wanted, which keep working
    /// until they are retired.
    pub(crate) fn apply_lsps(&mut self, wanted: BTreeMap<String, config::Lsp>) -> Vec<Lsp> {
        let (lsps, te) = (&mut self.engineering.lsps, &self.engineering.te);
        let mut staying = Walk::new(&wanted);
        let unwanted: Vec<_> = lsps.ids.extract_if(.., |name, _| staying.seek(name).is_none()).collect();
        let unwanted = unwanted.iter().filter_map(|(_, id)| lsps.by_id.remove(id)).collect();
        let (mut routers, mut ids, mut added) = (BTreeMap::new(), Walk::new(&lsps.ids), Vec::new());
        for (name, config) in wanted {
            // An LSP to a link's address is answered by one from the router ID.
            let far_end = config.far_end();
            let router =
                routers.entry(far_end).or_insert_with(|| te.router_of(Space::PROVIDER, &far_end.into()));
            let far_router = router.unwrap_or(far_end);
            let lsp = match ids.seek(&name).and_then(|id| lsps.by_id.get_mut(id)) {
                Some(lsp) => {
                    renew(&mut lsp.config, config);
                    lsp.far_router = far_router;
                    lsp
                }
                None => {
                    let (way, (ingress, policer, resizer)) =
                        (self.writer.new_listed_way(), Default::default());
                    added.push((name.clone(), way.id));
                    lsps.by_id.entry(way.id).or_insert(Lsp {
                        name,
                        config,
                        far_router,
                        way,
                        ingress,
                        policer,
                        resizer,
                    })
                }
            };
            self.writer.set_far_ends(&lsp.way, [far_end.into(), far_router.into()]);
        }
        lsps.ids.extend(added);
        unwanted
    }

    pub(crate) fn retire_lsp(&mut self, lsp: Lsp) -> Result<(), Full> {
        self.events.removed(Watched::Lsp(lsp.way.id), &lsp.name);
        self.writer.set_path(&lsp.way, None)?;
        lsp.resizer.into_iter().for_each(|resizer| self.writer.free_meter(resizer.meter));
        Ok(())
    }

    /// Takes a protocol's word on how packets now enter an LSP.
    pub(crate) fn set_lsp_ingress(&mut self, id: LspId, ingress: Option<Ingress>) -> Result<(), Full> {
        let Some(mut lsp) = self.engineering.lsps.by_id.remove(&id) else { return Ok(()) };
        lsp.policer = self.policer(ingress.as_ref().and_then(|ingress| ingress.policer), lsp.policer);
        self.ldp.are_wires_stale |= lsp.ingress.is_some() != ingress.is_some();
        self.fallbacks.are_stale = true;
        if lsp.ingress.is_some() && ingress.is_none() {
            self.vpns.fallen_lsps.insert(id);
        }
        self.events.is_sweep_owed |= lsp.ingress.is_some() != ingress.is_some();
        lsp.ingress = ingress;
        let outcome = self.writer.set_path(&lsp.way, self.lsp_path(&lsp));
        // No protocol of this node reports on the way back along another's LSP.
        if matches!(lsp.config, config::Lsp::Return { .. }) {
            let fault = lsp.ingress.is_none().then(|| self.rsvp_fault(id, &lsp.config));
            self.events.update(Watched::Lsp(id), &lsp.name, fault, None);
        }
        self.engineering.lsps.by_id.insert(id, lsp);
        outcome
    }

    pub(super) fn refresh_lsps_on(&mut self, link: LinkId) -> Result<(), Full> {
        for lsp in self.engineering.lsps.by_id.values() {
            if lsp.ingress.as_ref().is_some_and(|ingress| ingress.next_hop.link == link) {
                self.writer.set_path(&lsp.way, self.lsp_path(lsp))?;
            }
        }
        Ok(())
    }

    fn lsp_path(&self, lsp: &Lsp) -> Option<Path> {
        let Ingress { next_hop, mtu, .. } = lsp.ingress.as_ref()?;
        let link = self.writer.path(&self.engineering.links.by_id.get(&next_hop.link)?.way)?;
        let offered = lsp.resizer.as_ref().map(|resizer| resizer.meter.counters());
        let head = LspHead {
            way: lsp.way.id,
            labels: stack(&next_hop.labels),
            policer: lsp.policer.clone(),
            offered,
            link,
        };
        Some(Path::of_lsp(head, u16::try_from(*mtu).unwrap_or(u16::MAX)))
    }

    /// Why what rides on this LSP is down, if it is.
    pub(crate) fn lsp_fault(&self, name: &str) -> Option<String> {
        let lsp = self.engineering.lsps.named(name)?;
        let fault = match &lsp.ingress {
            Some(ingress) => self.engineering.links.by_id.get(&ingress.next_hop.link)?.fault.clone()?,
            None => self.rsvp_fault(lsp.way.id, &lsp.config),
        };
        Some(format!("LSP {name} is down: {fault}"))
    }
}
