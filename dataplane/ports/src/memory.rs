//! How many buffers the ports need, on which NUMA node, and whether hugepages can hold them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use dpdk::{BURST, Pool};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::PcapNgReader;

use crate::devargs::{Devargs, Kind};
use crate::device::RING_SIZE;
use crate::diagnose::pci_folder;
use crate::{Error, Settings};

const MIB: u64 = 1 << 20;
const CACHE: u32 = 256;
/// A burst of the longest frames, each in five buffers.
const JUMBO_BURST: u32 = 5 * BURST as u32;
const SMALLEST_DEFAULT: u32 = 8191;
const MOST_BUFFERS: u32 = 1 << 24;
/// For DPDK's own tables, and for each port's descriptor rings.
const BASE_MIB: u64 = 12;
const PORT_MIB: u64 = 2;

/// What one port takes from the pool of its NUMA node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    pub numa_node: u32,
    /// Held from the start: the port cannot open with fewer.
    filled: u32,
    /// Held while sending.
    in_flight: u32,
}

impl Demand {
    /// For a port that copies every frame, and belongs to no NUMA node but its workers'.
    pub fn of_copying_port(settings: &Settings) -> Demand {
        Demand { numa_node: first_worker_node(settings), filled: 0, in_flight: JUMBO_BURST }
    }

    pub fn of_device(device: &Devargs, settings: &Settings) -> Demand {
        let copying = Demand::of_copying_port(settings);
        let named_queues = ["queues", "qpairs", "queue_count"].iter().find_map(|key| device.number(key));
        let queues =
            if device.sets_queues() { named_queues.unwrap_or(1) } else { settings.cores.len().max(1) as u32 };
        let rings = queues.min(u16::MAX.into()) * u32::from(RING_SIZE);
        match device.kind {
            Kind::Pcap => Demand {
                filled: device.looped_files().map(count_frames).fold(0, u32::saturating_add),
                ..copying
            },
            Kind::Memif if device.is_zero_copy_memif() => {
                let ring = 1 << device.number("rsize").unwrap_or(10).min(14);
                Demand { filled: ring, in_flight: ring, ..copying }
            }
            Kind::Memif | Kind::Null | Kind::Vhost => copying,
            Kind::Ring => Demand { in_flight: rings, ..copying },
            Kind::Pci => {
                let numa_node =
                    read_number(pci_folder(&device.name).join("numa_node")).map(|node| node as u32);
                Demand { numa_node: numa_node.unwrap_or(copying.numa_node), filled: rings, in_flight: rings }
            }
            // net_af_xdp keeps two rings' worth with the kernel in each direction.
            Kind::Socket => Demand { in_flight: 4 * rings, ..copying },
            Kind::VirtioUser | Kind::Other => Demand { filled: rings, in_flight: rings, ..copying },
        }
    }
}

/// At least the number of frames in a capture; 0 if it is unreadable, which the driver then reports.
fn count_frames(path: &str) -> u32 {
    let mut count = 0u32;
    if let Some(mut reader) = File::open(path).ok().and_then(|file| PcapReader::new(file).ok()) {
        while let Some(Ok(_)) = reader.next_raw_packet() {
            count = count.saturating_add(1);
        }
    } else if let Some(mut reader) = File::open(path).ok().and_then(|file| PcapNgReader::new(file).ok()) {
        while let Some(Ok(_)) = reader.next_raw_block() {
            count = count.saturating_add(1);
        }
    }
    count
}

/// The size of each NUMA node's pool.
pub(crate) struct Budget {
    pub pools: BTreeMap<u32, u32>,
    threads: u32,
    ports: u64,
}

impl Budget {
    pub fn new(settings: &Settings, demands: &[Demand]) -> Result<Budget, Error> {
        let threads = settings.cores.len() as u32 + 1;
        // Buffers of any pool can wait in any port's transmit ring, and in any thread's cache.
        let in_flight: u64 = demands.iter().map(|demand| u64::from(demand.in_flight)).sum();
        let moving =
            in_flight + u64::from(threads * (2 * CACHE + 2 * JUMBO_BURST)) + u64::from(settings.reserve);
        let worker_nodes = settings.cores.iter().map(|&core| node_of_cpu(core));
        let nodes = worker_nodes
            .chain(demands.iter().map(|demand| demand.numa_node))
            .chain([first_worker_node(settings)]);
        let mut pools = BTreeMap::new();
        for node in nodes {
            let here = demands.iter().filter(|demand| demand.numa_node == node);
            let filled: u64 = here.map(|demand| u64::from(demand.filled)).sum();
            let size = settings.buffers.map_or((filled + moving).max(SMALLEST_DEFAULT.into()), u64::from);
            let least = filled + 2 * BURST as u64;
            if size < least {
                let cause = format!(
                    "buffers = {size} is too few: the ports' rings and looped files need at least {least}"
                );
                return Err(Error::Runtime(cause));
            }
            if size > MOST_BUFFERS.into() {
                return Err(Error::Runtime(format!(
                    "{size} buffers are too many: a pool holds at most {MOST_BUFFERS}"
                )));
            }
            pools.insert(node, size as u32);
        }
        Ok(Budget { pools, threads, ports: demands.len() as u64 })
    }

    /// The cache of each thread, small enough that together they never drain a pool of `size`.
    pub fn cache(&self, size: u32) -> u32 {
        CACHE.min(size / (4 * self.threads))
    }

    pub fn mebibytes(&self) -> u64 {
        let buffers: u64 = self.pools.values().map(|&size| u64::from(size)).sum();
        (buffers * Pool::BYTES_PER_BUFFER).div_ceil(MIB)
            + BASE_MIB
            + self.ports * PORT_MIB * u64::from(self.threads)
    }
}

fn read_number(path: PathBuf) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The entries of a folder whose names hold a number between `prefix` and `suffix`.
fn numbered_entries(folder: &Path, prefix: &str, suffix: &str) -> impl Iterator<Item = (u64, PathBuf)> {
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(move |entry| {
        let number = entry.file_name().to_str()?.strip_prefix(prefix)?.strip_suffix(suffix)?.parse().ok()?;
        Some((number, entry.path()))
    })
}

pub(crate) fn node_of_cpu(cpu: usize) -> u32 {
    let folder = PathBuf::from(format!("/sys/devices/system/cpu/cpu{cpu}"));
    numbered_entries(&folder, "node", "").next().map_or(0, |(node, _)| node as u32)
}

fn first_worker_node(settings: &Settings) -> u32 {
    settings.cores.first().map_or(0, |&core| node_of_cpu(core))
}

pub(crate) fn free_hugepage_mebibytes() -> u64 {
    let sizes = numbered_entries(Path::new("/sys/kernel/mm/hugepages"), "hugepages-", "kB");
    let free = sizes.map(|(kibibytes, folder)| {
        let count = |file| read_number(folder.join(file)).unwrap_or(0);
        count("free_hugepages").saturating_sub(count("resv_hugepages")) * kibibytes / 1024
    });
    free.sum()
}

/// Memory that the kernel could give without swapping, if it says.
pub(crate) fn available_mebibytes() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
}
