//! The three steps of a lookup as hints to the cache, for a worker that knows its next packets.
#![allow(unsafe_code)]

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

use crate::rcu::{Pin, Slot};
use crate::view::VLANS;
use crate::{Ingress, Label, MAX_PORTS, View};

#[derive(Clone, Copy)]
pub enum Lookup {
    Session(u32),
    Label(u32),
    Vlan(u32),
    QinQ(u32),
}

#[inline(always)]
pub(crate) fn prefetch<T>(at: *const T) {
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(at.cast()) }
}

/// An entry may straddle two cache lines.
#[inline(always)]
fn prefetch_content<T>(slot: &Slot<T>, pin: Pin) {
    if let Some(entry) = slot.get(pin).map(std::ptr::from_ref) {
        prefetch(entry);
        prefetch(entry.wrapping_byte_add(size_of::<T>() - 1));
    }
}

/// The slots are of four types, so this cannot be a function.
macro_rules! with_slot {
    ($view:expr, $lookup:expr, $slot:ident => $action:expr) => {{
        let tables = $view.tables;
        match $lookup {
            Lookup::Session(id) => {
                let $slot = tables.sessions.home_slot(&id);
                $action
            }
            Lookup::QinQ(key) => {
                let $slot = tables.qinq.home_slot(&key);
                $action
            }
            Lookup::Label(label) => {
                let $slot = &tables.labels[label as usize % wire::mpls::LABELS];
                $action
            }
            Lookup::Vlan(index) => {
                let $slot = &tables.vlans[index as usize % (MAX_PORTS * VLANS)];
                $action
            }
        }
    }};
}

impl View<'_> {
    #[inline(always)]
    pub fn prefetch_slot(self, lookup: Lookup) {
        with_slot!(self, lookup, slot => prefetch(slot));
    }

    #[inline(always)]
    pub fn prefetch_entry(self, lookup: Lookup) {
        with_slot!(self, lookup, slot => prefetch_content(slot, self.pin));
    }

    #[inline(always)]
    pub fn prefetch_counters(self, lookup: Lookup) {
        let of_ingress = |ingress: &Ingress| match ingress {
            Ingress::Pseudowire(encap) => Some(encap.counters),
            _ => None,
        };
        let counters = match lookup {
            Lookup::Session(id) => self.session(id).map(|decap| decap.counters),
            Lookup::Label(label) => self.label(label).map(Label::counters),
            Lookup::QinQ(key) => {
                self.tables.qinq.get(&key, self.pin).and_then(|qinq| of_ingress(&qinq.ingress))
            }
            Lookup::Vlan(index) => {
                self.tables.vlans.get(index as usize).and_then(|slot| of_ingress(slot.get(self.pin)?))
            }
        };
        if let Some(counters) = counters {
            prefetch(self.bank.counter(counters, 0));
            prefetch(self.bank.counter(counters, 3));
        }
    }
}
