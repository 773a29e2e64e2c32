//! The usual reasons why a device does not open, in words that say what to do.

use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use dpdk::DATA_ROOM;

use crate::devargs::{Devargs, Kind};

/// Drivers under which DPDK can use a NIC. Mellanox and Azure NICs share theirs with the kernel.
const USABLE_DRIVERS: [&str; 6] =
    ["vfio-pci", "igb_uio", "uio_pci_generic", "mlx5_core", "mlx4_core", "mana"];
const MEMIF_DEFAULT_SOCKET: &str = "/run/memif.sock";

pub(crate) fn pci_folder(address: &str) -> PathBuf {
    Path::new("/sys/bus/pci/devices").join(address)
}

/// Finds what is sure to fail, before DPDK starts or any file is overwritten.
pub(crate) fn check(device: &Devargs) -> Result<(), String> {
    match device.kind {
        Kind::Pci => check_pci(&device.name, &pci_folder(&device.name)),
        Kind::Pcap => check_pcap(device),
        // The driver would claim more bytes than the buffer has.
        Kind::Null if device.number("size").is_some_and(|size| size as usize > DATA_ROOM) => {
            Err(format!("size may be at most {DATA_ROOM}"))
        }
        _ => Ok(()),
    }
}

fn link_name(link: PathBuf) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_string_lossy().into())
}

fn check_pci(address: &str, folder: &Path) -> Result<(), String> {
    if !folder.exists() {
        return Err("there is no such PCI device; `lspci -D` lists them".into());
    }
    if fs::read_to_string(folder.join("class")).is_ok_and(|class| !class.starts_with("0x02")) {
        return Err("that PCI device is not a network card".into());
    }
    let group = link_name(folder.join("iommu_group"));
    let Some(driver) =
        link_name(folder.join("driver")).filter(|driver| USABLE_DRIVERS.contains(&driver.as_str()))
    else {
        let bound = link_name(folder.join("driver"))
            .map_or("no driver".into(), |name| format!("the kernel driver {name}"));
        let iommu = match group {
            Some(_) => "",
            None => "; there is no IOMMU either: turn on VT-d or AMD-Vi, and boot with intel_iommu=on",
        };
        return Err(format!(
            "it is bound to {bound}, not vfio-pci; run `dpdk-devbind.py -b vfio-pci {address}`{iommu}"
        ));
    };
    let Some(group) = group.filter(|_| driver == "vfio-pci") else { return Ok(()) };
    let node = format!("/dev/vfio/{group}");
    match OpenOptions::new().read(true).write(true).open(&node).map_err(|error| error.kind()) {
        Err(ErrorKind::PermissionDenied) => Err(format!("this user may not open {node}")),
        Err(ErrorKind::ResourceBusy) => {
            Err(format!("another process is using it or its IOMMU group ({node})"))
        }
        _ => Ok(()),
    }
}

fn check_pcap(device: &Devargs) -> Result<(), String> {
    for path in device.values("rx_pcap") {
        let metadata = fs::metadata(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
        // Opening a named pipe would use up its writer.
        if metadata.is_file() {
            File::open(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
        }
        let real = fs::canonicalize(path).ok();
        if metadata.is_file()
            && device.values("tx_pcap").any(|written| fs::canonicalize(written).ok() == real)
        {
            return Err(format!("tx_pcap would overwrite {path:?}, which rx_pcap reads"));
        }
    }
    Ok(())
}

/// Puts the likely cause before DPDK's own account of a failure.
pub(crate) fn explain(device: &Devargs, hugepages: bool, failure: &str) -> String {
    match likely_cause(device, hugepages, failure) {
        Some(cause) => format!("{cause} ({failure})"),
        None => failure.into(),
    }
}

fn likely_cause(device: &Devargs, hugepages: bool, failure: &str) -> Option<String> {
    let says = |words| failure.contains(words);
    let socket = device.value("socket").unwrap_or(MEMIF_DEFAULT_SOCKET);
    Some(match device.kind {
        _ if says("failed to parse device") || says("Failed to parse device") => {
            if Path::new("/sys/class/net").join(&device.name).join("ifindex").exists() {
                format!("that is a Linux interface: write interface = {:?}", device.name)
            } else {
                "unknown driver: a device is a PCI address, or starts with an installed driver's name, \
                 such as net_pcap or net_memif"
                    .into()
            }
        }
        Kind::Memif if says("already in use") => {
            format!("the memif socket {socket:?} is in use: another server has it, or left its file behind")
        }
        Kind::Memif if says("socket directory") => format!("the folder of {socket:?} is missing"),
        Kind::Memif if says("Failed to connect") => {
            format!("no memif server listens on {socket:?}: start it first")
        }
        Kind::Pcap if says("Multiseg") => format!("infinite_rx cannot repeat frames over {DATA_ROOM} bytes"),
        Kind::Pcap if says("for writing") => "the tx_pcap file cannot be written".into(),
        Kind::Pcap if says("file format") || says("truncated dump") => {
            "rx_pcap is not a pcap or pcapng file".into()
        }
        Kind::Pci if says("not viable") => "every device of its IOMMU group must be bound to vfio-pci".into(),
        Kind::Pci if says("DMA remapping") => "its memory cannot be locked: raise `ulimit -l`".into(),
        Kind::Pci if !hugepages && !has_iommu(&device.name) => {
            "without an IOMMU a NIC needs hugepages, and too few are free: raise vm.nr_hugepages".into()
        }
        _ if says("not permitted") || says("ermission") => {
            "it needs root, or CAP_NET_RAW and CAP_NET_ADMIN".into()
        }
        _ => return None,
    })
}

fn has_iommu(address: &str) -> bool {
    pci_folder(address).join("iommu").exists()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_nic_under_a_kernel_driver_is_explained() {
        let folder = tempfile::tempdir().unwrap();
        let cause = || check_pci("0000:3b:00.0", folder.path()).unwrap_err();
        assert!(cause().contains("no driver") && cause().contains("no IOMMU"), "{}", cause());

        symlink("../drivers/ixgbe", folder.path().join("driver")).unwrap();
        symlink("../iommu_groups/7", folder.path().join("iommu_group")).unwrap();
        assert!(
            cause().contains("kernel driver ixgbe, not vfio-pci") && !cause().contains("IOMMU"),
            "{}",
            cause()
        );

        fs::write(folder.path().join("class"), "0x010802\n").unwrap();
        assert!(cause().contains("not a network card"));
    }
}
