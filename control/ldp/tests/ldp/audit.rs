//! Holds every link's bookings against what the ingress has asked for.

use ldp::codec::Kind;
use ldp::{LabelSetInfo, LspId};
use te::LinkId;

use crate::net::{Net, hop, id};

struct Watched {
    ingress: usize,
    id: LspId,
    /// The larger of the old and the new bandwidth. A version counts until its Release or Abort has arrived.
    ceiling: u64,
}

/// For LSPs with strict paths that use each link from its first node to its second.
pub struct Audit {
    seed: u64,
    lsps: Vec<Watched>,
    messages_seen: usize,
    settled: bool,
}

impl Audit {
    pub fn new(seed: u64, lsps: impl Iterator<Item = (usize, u16)>) -> Self {
        let watch =
            |(ingress, local)| Watched { ingress, id: LspId { ingress: id(ingress), local }, ceiling: 0 };
        Audit { seed, lsps: lsps.map(watch).collect(), messages_seen: 0, settled: true }
    }

    /// After a call to `node`.
    pub fn check(&mut self, net: &Net, node: usize) {
        self.note_requests(net);
        for (link, _) in net.links.iter().enumerate().filter(|(_, ends)| ends[0] == node) {
            for lsp in &self.lsps {
                assert!(
                    lsp.booked(net, link) <= lsp.ceiling,
                    "seed {}: {} on link {link}",
                    self.seed,
                    lsp.id
                );
            }
        }
        if !self.settled && net.is_quiet() {
            self.settled = true;
            self.lsps.iter_mut().for_each(|lsp| lsp.settle(net, self.seed));
        }
    }

    fn note_requests(&mut self, net: &Net) {
        for (from, _, message) in &net.sent[self.messages_seen..] {
            self.settled = false;
            let named = message.params.lsp.filter(|_| message.kind == Kind::Request).map(|tlv| tlv.id);
            if let Some(lsp) = self.lsps.iter_mut().find(|lsp| (lsp.ingress, Some(lsp.id)) == (*from, named))
            {
                lsp.ceiling = lsp.ceiling.max(8 * message.params.traffic.unwrap().committed_rate as u64);
            }
        }
        self.messages_seen = net.sent.len();
    }
}

impl Watched {
    fn booked(&self, net: &Net, link: usize) -> u64 {
        net.nodes[net.links[link][0]].te.booked_by(LinkId(link as u32), self.id.owner())
    }

    /// With nothing in flight, each link books exactly the larger of the ingress's versions that cross it.
    fn settle(&mut self, net: &Net, seed: u64) {
        let info = net.nodes[self.ingress].ldp.lsp(self.id.local);
        let versions: Vec<_> =
            info.into_iter().flat_map(|info| [info.current, info.change, info.releasing]).flatten().collect();
        self.ceiling = versions.iter().map(|version| version.bandwidth).max().unwrap_or(0);
        for (link, &[from, to]) in net.links.iter().enumerate() {
            let crosses = |version: &&LabelSetInfo| {
                (from == self.ingress || version.route.contains(&hop(from)))
                    && version.route.contains(&hop(to))
            };
            let due = versions.iter().filter(crosses).map(|version| version.bandwidth).max().unwrap_or(0);
            assert_eq!(self.booked(net, link), due, "seed {seed}: {} on link {link}", self.id);
        }
    }
}
