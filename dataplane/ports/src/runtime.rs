//! Starts DPDK for a set of ports, and opens them.

use std::collections::BTreeMap;
use std::sync::Arc;

use dpdk::{Eal, Pool};

use crate::devargs::{Devargs, Kind};
use crate::memory::{self, Budget, Demand};
use crate::{Error, MAX_MTU, OpenPort, Settings, Source, Spec, device, diagnose, kernel};

pub struct Opened {
    pub runtime: Runtime,
    /// In the order of the specs.
    pub ports: Vec<OpenPort>,
}

/// The buffer pools, one for each NUMA node that has a port or a worker.
pub struct Runtime {
    hugepages: bool,
    pools: BTreeMap<u32, Pool>,
}

impl Runtime {
    pub fn hugepages(&self) -> bool {
        self.hugepages
    }

    /// The pool nearest to a CPU.
    pub fn pool_for(&self, core: usize) -> Pool {
        self.pool_on(memory::node_of_cpu(core)).clone()
    }

    /// All pools' buffers: the total, and those in use.
    pub fn buffers(&self) -> (u64, u64) {
        let sum = |count: fn(&Pool) -> u32| self.pools.values().map(|pool| u64::from(count(pool))).sum();
        (sum(Pool::total), sum(Pool::in_use))
    }

    fn pool_on(&self, numa_node: u32) -> &Pool {
        self.pools.get(&numa_node).or(self.pools.values().next()).expect("a budget has at least one pool")
    }
}

/// A port that has passed the checks that need no DPDK.
struct Planned<'a> {
    spec: &'a Spec,
    backing: Backing,
    demand: Demand,
}

enum Backing {
    Device(Devargs),
    Kernel(Arc<kernel::Link>),
}

impl Planned<'_> {
    fn device(&self) -> Option<&Devargs> {
        match &self.backing {
            Backing::Device(device) => Some(device),
            Backing::Kernel(_) => None,
        }
    }
}

/// Opens every port, or none. A process can get as far as starting DPDK only once.
///
/// The calling thread is left on the CPUs that it was allowed, less the workers' if any others remain.
pub fn open(settings: &Settings, specs: &[Spec]) -> Result<Opened, Error> {
    refuse_shared_devices(specs)?;
    let plans = specs.iter().map(|spec| plan(spec, settings)).collect::<Result<Vec<_>, _>>()?;
    let budget = Budget::new(settings, &plans.iter().map(|plan| plan.demand).collect::<Vec<_>>())?;
    let devices: Vec<&Devargs> = plans.iter().filter_map(Planned::device).collect();
    let mut eal = start_eal(settings, &devices, budget.mebibytes())?;
    let runtime = make_pools(&eal, &budget)?;

    // A memif client needs its server, which may be another of these ports.
    let mut order: Vec<(usize, &Planned)> = plans.iter().enumerate().collect();
    order.sort_by_key(|(_, plan)| plan.device().is_some_and(Devargs::is_memif_client));
    let workers = settings.cores.len().max(1);
    let mut ports = BTreeMap::new();
    for (index, Planned { spec, backing, demand }) in order {
        let pool = runtime.pool_on(demand.numa_node);
        let port = match backing {
            Backing::Device(device) => device::open(&mut eal, spec, device, pool, workers)
                .map_err(|failure| diagnose::explain(device, runtime.hugepages, &failure)),
            Backing::Kernel(link) => kernel::open(spec, link, pool, workers),
        };
        ports.insert(index, port.map_err(|cause| spec.error(cause))?);
    }
    Ok(Opened { runtime, ports: ports.into_values().collect() })
}

fn plan<'a>(spec: &'a Spec, settings: &Settings) -> Result<Planned<'a>, Error> {
    if spec.mtu > MAX_MTU {
        return Err(spec.error(format!("the MTU may be at most {MAX_MTU}")));
    }
    let (demand, backing) = match &spec.source {
        Source::Device(text) => {
            let device = Devargs::parse(text);
            diagnose::check(&device).map_err(|cause| spec.error(cause))?;
            (Demand::of_device(&device, settings), Backing::Device(device))
        }
        Source::Interface(name) => {
            let link = kernel::Link::prepare(spec, name).map_err(|cause| spec.error(cause))?;
            (Demand::of_copying_port(settings), Backing::Kernel(link))
        }
    };
    Ok(Planned { spec, backing, demand })
}

fn refuse_shared_devices(specs: &[Spec]) -> Result<(), Error> {
    let mut owners = BTreeMap::new();
    for spec in specs {
        let name = match &spec.source {
            Source::Device(text) => format!("device {:?}", Devargs::parse(text).name),
            Source::Interface(name) => format!("interface {name:?}"),
        };
        if let Some(owner) = owners.insert(name.clone(), &spec.name) {
            return Err(spec.error(format!("port {owner} already uses {name}")));
        }
    }
    Ok(())
}

fn start_eal(settings: &Settings, devices: &[&Devargs], mebibytes: u64) -> Result<Eal, Error> {
    let mut arguments = memory_arguments(&settings.eal, mebibytes)?;
    if devices.iter().any(|device| device.shares_memory()) {
        arguments.push("--single-file-segments".into());
    }
    let nics: Vec<_> = devices.iter().filter(|device| device.kind == Kind::Pci).collect();
    arguments.extend(nics.iter().map(|nic| format!("--allow={nic}")));
    // A bond's members are allowed by hand.
    if nics.is_empty() && !has_option(&settings.eal, &["-a", "--allow"]) {
        arguments.push("--no-pci".into());
    }
    arguments.extend(settings.eal.iter().cloned());

    let allowed = dpdk::allowed_cpus();
    let spare: Vec<usize> = allowed.iter().copied().filter(|cpu| !settings.cores.contains(cpu)).collect();
    tracing::debug!("EAL arguments: {arguments:?}");
    Eal::start(if spare.is_empty() { &allowed } else { &spare }, &arguments).map_err(|error| {
        let hint =
            if settings.eal.is_empty() { String::new() } else { format!("; check eal = {:?}", settings.eal) };
        Error::Runtime(format!("{error}{hint}"))
    })
}

fn has_option(arguments: &[String], options: &[&str]) -> bool {
    arguments.iter().any(|argument| options.iter().any(|option| argument.starts_with(option)))
}

/// Chooses between hugepages and plain memory, unless the operator's own arguments do.
fn memory_arguments(own: &[String], needed: u64) -> Result<Vec<String>, Error> {
    if has_option(own, &["--huge-dir", "--huge-unlink", "--legacy-mem"]) {
        return Ok(vec!["--no-shconf".into()]);
    }
    let free = memory::free_hugepage_mebibytes();
    if has_option(own, &["--no-huge"]) {
        tracing::info!("using plain memory, not hugepages, as the EAL arguments ask");
    } else if free >= needed || has_option(own, &["--socket-mem", "--in-memory"]) {
        return Ok(vec!["--in-memory".into()]);
    } else {
        tracing::info!(
            "using plain memory, which is slower: {needed} MiB of hugepages are needed and {free} are free"
        );
    }
    if let Some(available) = memory::available_mebibytes().filter(|&available| available < needed) {
        return Err(Error::Runtime(format!(
            "the buffers need {needed} MiB of memory, and {available} are available"
        )));
    }
    Ok(["--no-huge", "--no-shconf", "--iova-mode=va", "-m", &needed.to_string()].map(String::from).into())
}

fn make_pools(eal: &Eal, budget: &Budget) -> Result<Runtime, Error> {
    let hugepages = eal.hugepages();
    let hint =
        if hugepages { "; if other programs hold the hugepages, set eal = [\"--no-huge\"]" } else { "" };
    let pools =
        budget.pools.iter().map(|(&node, &size)| match Pool::new(eal, size, budget.cache(size), node) {
            Ok(pool) => Ok((node, pool)),
            Err(error) => Err(Error::Runtime(format!("{size} buffers: {error}{hint}"))),
        });
    Ok(Runtime { hugepages, pools: pools.collect::<Result<_, _>>()? })
}
