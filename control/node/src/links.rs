//! Links as the peers hear of them, and links that follow a peer's circuit (RFC 4719 section 2.3.2).

use std::time::Duration;

use tables::PortId;

use crate::ports::Physical;
use crate::{Hardware, Node};

/// Enough for copper to negotiate.
const RECOVERY: Duration = Duration::from_secs(10);

/// A link that this node has dropped is not reported as down, nor is it while it comes back: the peer would
/// drop its own in turn, and the two would hold each other down.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hold {
    Free,
    Held,
    Recovering { until: Duration },
}

impl Physical {
    fn next_hold(&mut self, id: PortId, hardware: &dyn Hardware, now: Duration) -> Hold {
        match (self.hold, self.should_drop_link) {
            (Hold::Held, true) => Hold::Held,
            (Hold::Held, false) => {
                if !hardware.set_link(id, true) {
                    tracing::warn!("port {}: the device cannot restore its link", self.name);
                }
                Hold::Recovering { until: now + RECOVERY }
            }
            // A link that is down by itself is left so, and stays reported.
            (Hold::Free, true) if !self.is_up => Hold::Free,
            (_, true) if hardware.set_link(id, false) => Hold::Held,
            (_, true) => {
                tracing::warn!("port {}: the device cannot drop its link for propagate-link", self.name);
                self.should_drop_link = false;
                Hold::Free
            }
            (Hold::Recovering { until }, false) if now < until && !(self.is_up && hardware.link_up(id)) => {
                self.hold
            }
            (_, false) => Hold::Free,
        }
    }
}

impl Node {
    /// Drops and restores links, and has the peers told of each circuit that has changed.
    pub(crate) fn follow_links(&mut self, now: Duration) {
        let mut has_hold_changed = false;
        for (device, id) in self.ports.devices.iter_mut().zip(0..) {
            let hold = device.next_hold(id, self.hardware.as_ref(), now);
            has_hold_changed |= std::mem::replace(&mut device.hold, hold) != hold;
            let is_up = device.is_up || device.hold != Hold::Free;
            if std::mem::replace(&mut device.is_reported_up, is_up) != is_up {
                self.ldp.are_wires_stale = true;
                self.pseudowires.on_port(id).for_each(|it| self.signalling.set_circuit(it, is_up, now));
            }
        }
        if has_hold_changed {
            self.touch_ports();
            self.follow_lan_circuits();
        }
    }

    pub(crate) fn links_deadline(&self) -> Option<Duration> {
        let until = |device: &Physical| match device.hold {
            Hold::Recovering { until } => Some(until),
            Hold::Free | Hold::Held => None,
        };
        self.ports.devices.iter().filter_map(until).min()
    }
}
