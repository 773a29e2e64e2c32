//! Pseudowires that have a backup tunnel.
//!
//! An L2TP session lives and dies with its control connection, so a signalled pseudowire has one on each tunnel.
//! Both receive. The one that sends is the pseudowire's own, and the other is its spare.

use std::collections::BTreeSet;
use std::mem::swap;
use std::sync::Arc;
use std::time::Duration;

use l2tp::{PeerId, PseudowireConfig};
use tables::{Full, SequenceNumbers};

use super::{Pseudowire, PseudowireId, Terms};
use crate::Node;
use crate::backups::PairKey;
use crate::tunnels::Tunnel;

/// Added to a pseudowire's ID, it gives the number by which signalling knows its session on the backup.
const ON_BACKUP: PseudowireId = 1 << 31;

/// The pseudowire that a session is of.
pub(crate) fn owner(session: PseudowireId) -> PseudowireId {
    session & !ON_BACKUP
}

pub(super) struct Spare {
    pair: PairKey,
    session: PseudowireId,
    pub terms: Option<Terms>,
    numbers: Option<Arc<SequenceNumbers>>,
    pub is_remote_circuit_up: bool,
}

impl Pseudowire {
    /// Its numbers in signalling, that of the session which sends first.
    pub fn sessions(&self) -> impl Iterator<Item = PseudowireId> + use<> {
        [self.session].into_iter().chain(self.spare.as_ref().map(|spare| spare.session))
    }

    pub(super) fn terms_of(&self, session: PseudowireId) -> Option<&Terms> {
        if session == self.session { self.terms.as_ref() } else { self.spare.as_ref()?.terms.as_ref() }
    }

    fn swap_sessions(&mut self) {
        if let Some(spare) = &mut self.spare {
            swap(&mut self.session, &mut spare.session);
            swap(&mut self.terms, &mut spare.terms);
            swap(&mut self.numbers, &mut spare.numbers);
            swap(&mut self.is_remote_circuit_up, &mut spare.is_remote_circuit_up);
        }
    }
}

impl Node {
    /// The tunnel that a pseudowire sends on, or would.
    pub(crate) fn carrier_of(&self, pseudowire: &Pseudowire) -> Option<&Tunnel> {
        let pair = self.pair_key(&pseudowire.config).filter(|_| pseudowire.spare.is_none());
        let id = match pair.and_then(|key| Some((key, self.backups.pairs.get(&key)?))) {
            Some((key, pair)) => Some(key.tunnels[usize::from(pair.is_on_backup)]),
            None => pseudowire.terms.as_ref().map(|terms| terms.tunnel),
        };
        let tunnel = id.and_then(|id| self.tunnels.by_id.get(&id));
        tunnel.or_else(|| self.tunnels.named(pseudowire.config.transport.tunnel()?))
    }

    /// Why no tunnel can carry a pseudowire, if none can.
    pub(super) fn carrier_fault(&self, pseudowire: &Pseudowire) -> Option<String> {
        let fault = self.carrier_of(pseudowire)?.riders_fault()?;
        let Some(backup) = &pseudowire.config.backup else { return Some(fault) };
        let status = self.signalling.session_status(pseudowire.id | ON_BACKUP);
        let signalled = status.and_then(|it| Some(format!("on tunnel {}, {}", backup.tunnel, it.reason?)));
        let other = self.tunnels.fault_of(&backup.tunnel).or(signalled);
        Some(other.map_or(fault.clone(), |other| format!("{fault}; and {other}")))
    }

    /// Ends the session on the backup, unless it can carry on under `new`.
    pub(super) fn withdraw_spare(
        &mut self,
        id: PseudowireId,
        new: Option<&config::Pseudowire>,
        now: Duration,
    ) -> Result<(), Full> {
        let old = self.pseudowires.by_id.get(&id).and_then(|it| Some(it.spare.as_ref()?.pair.tunnels));
        if old.is_none() || old == new.and_then(|new| self.pair_key(new)).map(|key| key.tunnels) {
            return Ok(());
        }
        // Without terms it cannot be the one that sends.
        self.unsignal(id | ON_BACKUP, now)?;
        self.pseudowires.by_id.entry(id).and_modify(|pseudowire| pseudowire.spare = None);
        Ok(())
    }

    /// Asks for the session on the backup, if the pseudowire has one. `request` is that for its own tunnel.
    pub(super) fn apply_spare(
        &mut self,
        id: PseudowireId,
        request: &PseudowireConfig,
        now: Duration,
    ) -> Result<(), Full> {
        let pair = self.pseudowires.by_id.get(&id).and_then(|it| self.pair_key(&it.config));
        let Some((pair, pseudowire)) = pair.zip(self.pseudowires.by_id.get_mut(&id)) else { return Ok(()) };
        let (session, is_remote_circuit_up) = (id | ON_BACKUP, true);
        let fresh = Spare { pair, session, terms: None, numbers: None, is_remote_circuit_up };
        let spare = pseudowire.spare.get_or_insert_with(|| Box::new(fresh));
        spare.pair = pair;
        let (resting, terms) = (spare.session, spare.terms.clone());
        self.set_terms(resting, terms)?;
        self.signal(session, PseudowireConfig { peer: PeerId(pair.tunnels[1]), ..request.clone() }, now);
        Ok(())
    }

    pub(super) fn install_session(
        &mut self,
        pseudowire: &mut Pseudowire,
        session: PseudowireId,
        terms: Option<Terms>,
    ) -> Result<(), Full> {
        if session == pseudowire.session {
            self.install(pseudowire, terms, true)?;
        } else if pseudowire.spare.is_some() {
            pseudowire.swap_sessions();
            let outcome = self.install(pseudowire, terms, false);
            pseudowire.swap_sessions();
            outcome?;
        }
        self.choose_session(pseudowire)
    }

    /// For when these pairs' tunnels have failed or come back.
    pub(crate) fn choose_sessions(&mut self, pairs: &BTreeSet<PairKey>) -> Result<(), Full> {
        if pairs.is_empty() {
            return Ok(());
        }
        let is_affected =
            |it: &Pseudowire| it.spare.as_ref().is_some_and(|spare| pairs.contains(&spare.pair));
        let mut all = std::mem::take(&mut self.pseudowires.by_id);
        let outcome =
            all.values_mut().filter(|it| is_affected(it)).try_for_each(|it| self.choose_session(it));
        self.pseudowires.by_id = all;
        outcome
    }

    /// The session that is further along sends, and of two that are alike, that on the pair's present tunnel.
    fn choose_session(&mut self, pseudowire: &mut Pseudowire) -> Result<(), Full> {
        let Some(spare) = &pseudowire.spare else { return Ok(()) };
        let progress = |session| {
            let has_way =
                |it: &&Terms| self.tunnels.by_id.get(&it.tunnel).is_some_and(|it| it.fault.is_none());
            pseudowire.terms_of(session).filter(has_way).map(|terms| terms.send.is_some())
        };
        let (own, backup) = (progress(pseudowire.id), progress(pseudowire.id | ON_BACKUP));
        let has_moved = self.backups.pairs.get(&spare.pair).is_some_and(|pair| pair.is_on_backup);
        let wants_backup = backup > own || backup == own && backup.is_some() && has_moved;
        if wants_backup == (pseudowire.session != pseudowire.id) {
            return Ok(());
        }
        pseudowire.swap_sessions();
        pseudowire.propagate_link(&mut self.ports);
        // Both sessions receive already, and thousands may have to move at once.
        let encap = pseudowire.terms.clone().and_then(|terms| {
            let tunnel = self.tunnels.by_id.get(&terms.tunnel)?;
            pseudowire.encap(&terms, &tunnel.way, Some(self.tunnels.settings(tunnel)), self.writer.workers())
        });
        self.set_encap(&pseudowire.end, encap)
    }
}
