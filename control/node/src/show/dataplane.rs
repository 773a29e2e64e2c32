//! Workers, drops and buffers.

use api::Report;
use forward::{Description, DropReason};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::Filter;
use crate::{Error, Node};

#[derive(Serialize)]
struct WorkerRow {
    core: usize,
    /// Received from ports.
    packets: u64,
    /// Of the time-stamp counter, in the polls that found packets, drivers included.
    cycles_per_packet: u64,
    busy_cycles: u64,
    sent: u64,
    punted: u64,
    injected: u64,
    created: u64,
    merged: u64,
    handed_over: u64,
    queues: Vec<String>,
}

impl Node {
    pub(super) fn show_workers(&self, filter: Filter) -> Result<Report, Error> {
        let row = |(worker, totals): (&Description, [u64; 8])| {
            let [packets, sent, busy_cycles, punted, injected, created, merged, handed_over] = totals;
            let queue = |(port, number): &(u8, usize)| {
                format!("{}/{number}", self.ports.devices[usize::from(*port)].name)
            };
            WorkerRow {
                core: worker.core,
                packets,
                cycles_per_packet: busy_cycles.checked_div(packets).unwrap_or_default(),
                busy_cycles,
                sent,
                punted,
                injected,
                created,
                merged,
                handed_over,
                queues: worker.queues.iter().map(queue).collect(),
            }
        };
        filter.report(
            self.workers
                .iter()
                .zip(self.totals().workers)
                .filter(|(worker, _)| filter.admits(&worker.core))
                .map(row),
        )
    }

    pub(super) fn show_drops(&self, filter: Filter) -> Result<Report, Error> {
        let counts = DropReason::ALL
            .iter()
            .zip(self.totals().drops)
            .filter(|(reason, _)| filter.admits(&reason.name()));
        let counts: Map<String, Value> =
            counts.map(|(reason, [count])| (reason.name().into(), count.into())).collect();
        match filter.name {
            Some(name) if counts.is_empty() => Err(filter.topic.missing(name)),
            _ => Ok(Report::new(counts)),
        }
    }

    pub(super) fn show_buffers(&self) -> Report {
        let (total, in_use) = self.hardware.buffers();
        Report::new(json!({ "total": total, "in_use": in_use, "hugepages": self.hardware.has_hugepages() }))
    }
}
