//! Pseudowires: from what each end expects to the two entries that carry it out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use config::{Binding, Cookie, Fragment, Tags};
use tables::{
    CircuitKey, Decap, DecapExtras, Encap, EncapExtras, Fit, Full, Ingress, Label, Meter, Prefix,
    SequenceNumbers, Sequencing, pseudowire_counter,
};
use wire::ethernet::MAX_FRAME;
use wire::mpls::Entry;
use wire::rewrite::Shim;
use wire::sublayer::{self, Format};

use crate::Node;
use crate::tunnels::{Tunnel, TunnelId};

/// What the packets of one direction look like.
#[derive(Clone, PartialEq)]
pub(crate) struct Direction {
    /// The session ID or label.
    pub id: u32,
    pub cookie: Cookie,
    /// The sublayer or control word.
    pub has_word: bool,
    pub is_sequenced: bool,
}

/// What a pseudowire has in the tables, whether the configuration or a peer decided it.
#[derive(Clone, PartialEq)]
pub(crate) struct Terms {
    pub tunnel: TunnelId,
    pub format: Format,
    pub receive: Direction,
    /// Absent while nothing may be sent.
    pub send: Option<Direction>,
    /// The longest frame that the far end takes in one packet.
    pub max_frame: u16,
    /// The longest that it puts together from RFC 4623's fragments; 0 if it cannot.
    pub max_reassembled: u16,
}

pub(crate) struct Pseudowire {
    pub config: config::Pseudowire,
    pub meter: Meter<{ pseudowire_counter::COUNT }>,
    pub terms: Option<Terms>,
    /// Made when first needed.
    pub numbers: Option<Arc<SequenceNumbers>>,
    circuit: CircuitKey,
}

#[derive(Default)]
pub(crate) struct Pseudowires {
    pub by_name: BTreeMap<String, Pseudowire>,
    /// The session IDs that go out on each tunnel, by which its packets are known in an ICMP report.
    sent_ids: BTreeSet<(TunnelId, u32)>,
}

impl Pseudowires {
    pub fn sends(&self, tunnel: TunnelId, id: u32) -> bool {
        self.sent_ids.contains(&(tunnel, id))
    }
}

impl Terms {
    pub fn shim(&self) -> Option<Shim> {
        let send = self.send.as_ref()?;
        let first = match self.format {
            Format::L2tp => send.id,
            Format::ControlWord => Entry::new(send.id, 0, true, u8::MAX).0,
        };
        let word: &[u8] = if send.has_word { &[0; sublayer::LEN] } else { &[] };
        Shim::new(&[&first.to_be_bytes(), &send.cookie.0[..], word].concat())
    }

    fn sent_id(&self) -> Option<(TunnelId, u32)> {
        self.send.as_ref().map(|send| (self.tunnel, send.id))
    }

    /// Whether the receiving entry has the same place in the tables.
    fn arrives_as(&self, other: &Terms) -> bool {
        (self.format, self.receive.id) == (other.format, other.receive.id)
    }
}

impl Pseudowire {
    fn sequencing(&mut self, tunnel: &Tunnel, workers: usize) -> Sequencing {
        let owner = (self.meter.counters().id() as usize / pseudowire_counter::COUNT % workers) as u8;
        Sequencing {
            owner,
            reset_after: tunnel.config.sequence_reset,
            numbers: self.numbers.get_or_insert_default().clone(),
        }
    }

    fn encap(&mut self, terms: &Terms, tunnel: &Tunnel, workers: usize) -> Option<Encap> {
        let (send, shim) = (terms.send.as_ref()?, terms.shim()?);
        let may_split = tunnel.config.fragment == Fragment::Pseudowire && send.is_sequenced;
        let extras = EncapExtras {
            sequence: send.is_sequenced.then(|| self.sequencing(tunnel, workers)),
            mss_clamp: self.config.mss_clamp,
            max_split_frame: if may_split { terms.max_reassembled } else { 0 },
        };
        let cap = tunnel.config.mtu.filter(|_| terms.format == Format::L2tp);
        Some(Encap {
            way: tunnel.way.clone(),
            shim,
            counters: self.meter.counters(),
            max_frame: terms.max_frame.min(cap.unwrap_or(u16::MAX)),
            max_outer_frame: terms.max_frame,
            format: terms.format,
            strip_tags: if self.config.tags == Tags::Strip {
                self.config.circuit.vlans.len() as u8
            } else {
                0
            },
            silent: self.config.silent,
            extras: (extras != EncapExtras::default()).then(|| Box::new(extras)),
        })
    }
}

impl Node {
    fn static_terms(&self, config: &config::Pseudowire) -> Option<Terms> {
        let direction = |id: &u32, cookie: &Cookie| Direction {
            id: *id,
            cookie: cookie.clone(),
            has_word: config.sublayer || config.control_word,
            is_sequenced: config.sequencing,
        };
        let none = Cookie::default();
        let (format, receive, send) = match &config.binding {
            Binding::Sessions { local, remote, local_cookie, remote_cookie } => {
                (Format::L2tp, direction(local, local_cookie), direction(remote, remote_cookie))
            }
            Binding::Labels { local, remote } => {
                (Format::ControlWord, direction(local, &none), direction(remote, &none))
            }
        };
        let (tunnel, most) = (self.tunnels.named(&config.tunnel)?.way.id, MAX_FRAME as u16);
        Some(Terms { tunnel, format, receive, send: Some(send), max_frame: most, max_reassembled: most })
    }

    /// Frees every circuit, session ID and label that changes hands, before any is given out again.
    pub(crate) fn withdraw_pseudowires(
        &mut self,
        wanted: &BTreeMap<String, config::Pseudowire>,
    ) -> Result<(), Full> {
        let mut present = std::mem::take(&mut self.pseudowires.by_name);
        for (name, pseudowire) in &mut present {
            let new = wanted.get(name).filter(|new| new.circuit == pseudowire.config.circuit);
            let new_terms = new.and_then(|new| self.static_terms(new));
            if !pseudowire
                .terms
                .as_ref()
                .zip(new_terms.as_ref())
                .is_some_and(|(old, new)| old.arrives_as(new))
            {
                self.install(pseudowire, None)?;
            } else if let Some(sent) = pseudowire.terms.as_ref().and_then(Terms::sent_id) {
                self.pseudowires.sent_ids.remove(&sent);
            }
        }
        for (_, gone) in present.extract_if(.., |name, _| !wanted.contains_key(name)) {
            self.writer.free_meter(gone.meter);
        }
        self.pseudowires.by_name = present;
        Ok(())
    }

    pub(crate) fn apply_pseudowires(
        &mut self,
        wanted: BTreeMap<String, config::Pseudowire>,
    ) -> Result<(), Full> {
        for (name, config) in wanted {
            let Some(circuit) = self.circuit_key(&config.circuit) else { continue };
            let terms = self.static_terms(&config);
            let mut pseudowire = match self.pseudowires.by_name.remove(&name) {
                Some(present) => Pseudowire { config, circuit, ..present },
                None => Pseudowire {
                    config,
                    circuit,
                    meter: self.writer.new_meter()?,
                    terms: None,
                    numbers: None,
                },
            };
            if let Some(old) = &mut pseudowire.terms {
                // Its old session ID is off the list already, and may be another pseudowire's by now.
                old.send = None;
            }
            let outcome = self.install(&mut pseudowire, terms);
            self.pseudowires.by_name.insert(name, pseudowire);
            outcome?;
        }
        Ok(())
    }

    /// Makes the tables follow `terms`, receiving before sending and ceasing to send before ceasing to receive.
    pub(crate) fn install(&mut self, pseudowire: &mut Pseudowire, terms: Option<Terms>) -> Result<(), Full> {
        let old = pseudowire.terms.take();
        if let Some(sent) = old.as_ref().and_then(Terms::sent_id) {
            self.pseudowires.sent_ids.remove(&sent);
        }
        let displaced = old.filter(|old| !terms.as_ref().is_some_and(|new| old.arrives_as(new)));
        if displaced.is_some() {
            // A new session starts its numbering afresh (RFC 3931 appendix C).
            pseudowire.numbers = None;
        }
        let (encap, decap) = terms.as_ref().and_then(|terms| self.entries(pseudowire, terms)).unzip();
        match decap {
            Some(decap) if decap.prefix.format == Format::L2tp => self.writer.set_session(decap)?,
            Some(decap) => self.writer.set_label(decap.id, Some(Label::Pseudowire(decap))),
            None => {}
        }
        self.writer.set_ingress(
            pseudowire.circuit,
            Some(encap.flatten().map_or(Ingress::Down, Ingress::Pseudowire)),
        )?;
        match displaced {
            Some(old) if old.format == Format::L2tp => self.writer.remove_session(old.receive.id),
            Some(old) => self.writer.set_label(old.receive.id, None),
            None => {}
        }
        self.pseudowires.sent_ids.extend(terms.as_ref().and_then(Terms::sent_id));
        pseudowire.terms = terms;
        Ok(())
    }

    fn entries(&self, pseudowire: &mut Pseudowire, terms: &Terms) -> Option<(Option<Encap>, Decap)> {
        let (tunnel, workers) = (self.tunnels.by_id.get(&terms.tunnel)?, self.writer.workers());
        let encap = pseudowire.encap(terms, tunnel, workers);
        let fit = encap
            .as_ref()
            .map(|encap| Fit { shim_len: encap.shim.byte_len() as u8, max_frame: encap.max_frame });
        let extras = DecapExtras {
            sequence: terms.receive.is_sequenced.then(|| pseudowire.sequencing(tunnel, workers)),
            mss_clamp: fit.filter(|_| pseudowire.config.mss_clamp),
        };
        let config = &pseudowire.config;
        let decap = Decap {
            way: tunnel.way.clone(),
            prefix: Prefix::new(terms.format, &terms.receive.cookie.0, terms.receive.has_word),
            counters: pseudowire.meter.counters(),
            id: terms.receive.id,
            egress: self.egress(&config.circuit, config.outer_tpid, config.tags == Tags::Strip)?,
            extras: (extras != DecapExtras::default()).then(|| Box::new(extras)),
        };
        Some((encap, decap))
    }

    /// Why the pseudowire is down, if it is.
    pub(crate) fn pseudowire_fault(&self, pseudowire: &Pseudowire) -> Option<String> {
        let config = &pseudowire.config;
        let circuit = self.ports.named(&config.circuit.port).and_then(|port| self.ports.fault(port));
        self.tunnels.fault_of(&config.tunnel).or(circuit)
    }
}
