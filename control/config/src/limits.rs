//! The most that one configuration may hold.

use std::ops::RangeInclusive;
use std::time::Duration;

pub const FILE_BYTES: usize = 256 << 20;
pub const NAME_BYTES: usize = 64;
pub const CORES: usize = 64;
/// Ports that are a device or an interface.
pub const DEVICES: usize = 64;
pub const BOND_MEMBERS: usize = 8;
/// Routed VLANs included.
pub const PORTS: usize = 4096;
pub const PORT_ADDRESSES: usize = 64;
/// Ports with a Linux twin.
pub const TWINS: usize = 256;
pub const NEIGHBORS: usize = 16_384;
pub const ROUTES: usize = 100_000;
pub const LABELS: usize = 1_000_000;
pub const TUNNELS: usize = 16_384;
/// VPNs' members included.
pub const PSEUDOWIRES: usize = 131_072;
pub const CROSS_CONNECTS: usize = 65_536;
/// Of pseudowires, cross-connects and VPNs together.
pub const QINQ_CIRCUITS: usize = 131_072;
pub const VPNS: usize = 4096;
/// A LAN's circuits and members together; a pool's circuits, and its members.
pub const VPN_MEMBERS: usize = 1023;
/// The sum of all LANs' `mac-limit`.
pub const ALL_MACS: usize = 1 << 28;
pub const LINKS: usize = 1024;
/// Links in one bundle.
pub const BUNDLE: usize = 64;
pub const TOPOLOGY_LINKS: usize = 16_384;
pub const ALLOWED_EDGES: usize = 1024;
/// INTEGRITY keys of one link.
pub const KEYS: usize = 16;
/// In bit/s.
pub const BANDWIDTH: u64 = 100_000_000_000_000;
/// Labels that one entry pushes.
pub const LABEL_STACK: usize = 8;
pub const EAL_ARGUMENTS: usize = 256;
pub const SECRET_BYTES: usize = 1024;
/// An AGI, an AII or a peer's host name.
pub const SIGNALLED_NAME_BYTES: usize = 255;

/// What a Linux CPU set of the usual size can name.
pub const CORE_ID: RangeInclusive<usize> = 0..=1023;
pub const BUFFERS: RangeInclusive<u32> = 63..=16_777_215;
pub const DURATION: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
pub const LEAST_WATCHDOG: Duration = Duration::from_millis(500);
pub const MAC_LIMIT: RangeInclusive<u32> = 1..=1 << 22;
pub const FLOOD_RATE: RangeInclusive<u32> = 1..=1_000_000_000;
pub const LEAST_AGEING: Duration = Duration::from_secs(1);
pub const WINDOW: RangeInclusive<u16> = 1..=1024;
pub const METRIC: RangeInclusive<u32> = 1..=16_777_215;
/// Higher ones name LSPs that are used as links.
pub const INTERFACE_ID: RangeInclusive<u32> = 1..=0x7fff_ffff;
pub const LSPS_OF_NEIGHBOR: RangeInclusive<usize> = 1..=1_000_000;
pub const VLAN: RangeInclusive<u16> = 1..=4094;
/// Lower values are reserved (RFC 3032 section 2.1).
pub const LABEL: RangeInclusive<u32> = 16..=1_048_575;
pub const MTU: RangeInclusive<u16> = 68..=9216;
pub const IPV6_MIN_MTU: u16 = 1280;
/// Leaves room for the Ethernet header, tags and labels around the largest port MTU.
pub const TUNNEL_MTU: RangeInclusive<u16> = 68..=9300;
