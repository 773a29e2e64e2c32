//! `[dataplane]`

use std::sync::LazyLock;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use crate::error::Result;
use crate::field::Field;
use crate::limits;
use crate::model::{Dataplane, Idle, Spread};
use crate::section::{Schema, Section};
use crate::unique::Unique;

const DATAPLANE: Schema = Schema {
    title: "[dataplane]",
    keys: &["cores", "idle", "buffers", "eal", "watchdog", "spread", "offload"],
};
const DEFAULT_WATCHDOG: Duration = Duration::from_secs(5);

/// Asked once, at the first load: starting DPDK narrows the CPUs, and a reload must see the same default.
static LAST_CPU: LazyLock<usize> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::from_raw(0)).ok();
    allowed.and_then(|set| (0..CpuSet::count()).rfind(|&cpu| set.is_set(cpu) == Ok(true))).unwrap_or(0)
});

pub fn read(file: Section) -> Result<Dataplane> {
    let last_cpu = *LAST_CPU;
    let section = file.child("dataplane", &DATAPLANE)?;
    let eal = section.list("eal", limits::EAL_ARGUMENTS)?;
    Ok(Dataplane {
        cores: section.read("cores", cores)?.unwrap_or_else(|| vec![last_cpu]),
        idle: section.read("idle", Field::keyword)?.unwrap_or(Idle::Adaptive),
        buffers: section.read("buffers", |field| field.number(limits::BUFFERS))?,
        eal: eal.into_iter().map(|argument| argument.text().map(str::to_owned)).collect::<Result<_>>()?,
        watchdog: section.read("watchdog", watchdog)?.unwrap_or(Some(DEFAULT_WATCHDOG)),
        spread: section.read("spread", Field::keyword)?.unwrap_or(Spread::Auto),
        offload: section.read("offload", Field::boolean)?.unwrap_or(true),
    })
}

fn watchdog(field: Field) -> Result<Option<Duration>> {
    match (!field.is("off")).then(|| field.duration()).transpose()? {
        Some(limit) if limit < limits::LEAST_WATCHDOG => {
            Err(field.problem("`watchdog` is too short", "write at least \"500ms\", or \"off\""))
        }
        limit => Ok(limit),
    }
}

fn cores(field: Field) -> Result<Vec<usize>> {
    let items = field.list(limits::CORES)?;
    if items.is_empty() {
        return Err(field.problem("`cores` is empty", "list at least one CPU, or remove the key"));
    }
    let mut seen = Unique::default();
    let read = |item: Field| {
        let core = item.number(limits::CORE_ID)?;
        seen.claim(core, item.span, format_args!("core {core}"), "each worker needs a CPU of its own")?;
        Ok(core)
    };
    items.into_iter().map(read).collect()
}
