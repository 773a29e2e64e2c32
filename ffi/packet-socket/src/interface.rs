//! An interface's settings and receive filter.

use std::ffi::{CStr, CString, c_int};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::socket::{Socket, checked};
use crate::{RxRing, TxRing};

/// What this asks the interface to receive ends with the process, however that ends.
pub struct Interface {
    /// The receive ring's socket.
    socket: Socket,
    index: c_int,
}

impl Interface {
    /// Fails with `ENODEV` if there is no such interface, and with `EPERM` without `CAP_NET_RAW`.
    pub fn open(name: &str) -> io::Result<Interface> {
        let name = CString::new(name)?;
        // SAFETY: the name is terminated.
        match unsafe { libc::if_nametoindex(name.as_ptr()) } {
            0 => Err(io::Error::last_os_error()),
            index => Ok(Interface { socket: Socket::new()?, index: index as c_int }),
        }
    }

    /// The one receive ring. Frames over `usual_len` bytes arrive too, but may cost a system call.
    pub fn rx_ring(&self, usual_len: usize) -> io::Result<RxRing> {
        RxRing::open(self.socket.try_clone()?, self.index, usual_len)
    }

    /// Another transmit ring, for frames of up to `longest` bytes.
    pub fn tx_ring(&self, longest: usize) -> io::Result<TxRing> {
        TxRing::open(self.index, longest)
    }

    /// The frames that the kernel could not put in the receive ring since the last call.
    pub fn take_drops(&self) -> io::Result<u32> {
        self.socket.get(libc::SOL_PACKET, libc::PACKET_STATISTICS).map(|[_packets, drops]| drops)
    }

    /// Makes a request about the interface by its present name, which may have changed.
    fn request(&self, code: libc::Ioctl, fill: impl FnOnce(&mut libc::ifreq)) -> io::Result<libc::ifreq> {
        // SAFETY: zero is a valid `ifreq`, and every request made here reads and writes only that structure and
        // the caller's live `ethtool_value`, where it points at one.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index;
            checked(libc::ioctl(self.socket.fd(), libc::SIOCGIFNAME, &raw mut request))?;
            fill(&mut request);
            checked(libc::ioctl(self.socket.fd(), code, &raw mut request))?;
            Ok(request)
        }
    }

    /// `None` if the interface does not carry Ethernet.
    pub fn mac(&self) -> io::Result<Option<[u8; 6]>> {
        // SAFETY: this request fills this member.
        let address = unsafe { self.request(libc::SIOCGIFHWADDR, |_| ())?.ifr_ifru.ifru_hwaddr };
        Ok((address.sa_family == libc::ARPHRD_ETHER)
            .then(|| std::array::from_fn(|at| address.sa_data[at] as u8)))
    }

    pub fn mtu(&self) -> io::Result<u32> {
        // SAFETY: this request fills this member.
        Ok(unsafe { self.request(libc::SIOCGIFMTU, |_| ())?.ifr_ifru.ifru_mtu } as u32)
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        self.request(libc::SIOCSIFMTU, |request| request.ifr_ifru.ifru_mtu = mtu as c_int).map(drop)
    }

    fn flags(&self) -> io::Result<c_int> {
        // SAFETY: this request fills this member.
        Ok(unsafe { self.request(libc::SIOCGIFFLAGS, |_| ())?.ifr_ifru.ifru_flags }.into())
    }

    /// Needs no privilege if the interface is so already.
    pub fn set_up(&self, up: bool) -> io::Result<()> {
        let flags = self.flags()?;
        if (flags & libc::IFF_UP != 0) != up {
            self.request(libc::SIOCSIFFLAGS, |request| {
                request.ifr_ifru.ifru_flags = (flags ^ libc::IFF_UP) as i16
            })?;
        }
        Ok(())
    }

    /// `None` if the driver does not say.
    fn has_carrier(&self) -> Option<bool> {
        const ETHTOOL_GLINK: u32 = 0xa;
        let mut value = [ETHTOOL_GLINK, 0];
        self.request(libc::SIOCETHTOOL, |request| request.ifr_ifru.ifru_data = value.as_mut_ptr().cast())
            .ok()?;
        Some(value[1] != 0)
    }

    /// False too once the interface is deleted. The flags alone can lag a lost carrier by a second.
    pub fn link_up(&self) -> bool {
        self.has_carrier() != Some(false) && self.flags().is_ok_and(|flags| flags & libc::IFF_RUNNING != 0)
    }

    /// The addresses that Linux's own stack has on the interface.
    pub fn addresses(&self) -> io::Result<Vec<IpAddr>> {
        let name = self.request(libc::SIOCGIFNAME, |_| ())?.ifr_name;
        let (mut list, mut addresses) = (std::ptr::null_mut(), Vec::new());
        // SAFETY: names are terminated, and the list is read only until it is freed.
        unsafe {
            checked(libc::getifaddrs(&mut list))?;
            for entry in std::iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref()) {
                if CStr::from_ptr(entry.ifa_name) == CStr::from_ptr(name.as_ptr()) {
                    addresses.extend(ip_address(entry.ifa_addr));
                }
            }
            libc::freeifaddrs(list);
        }
        Ok(addresses)
    }

    pub fn accept_mac(&self, mac: [u8; 6]) -> io::Result<()> {
        self.membership(libc::PACKET_ADD_MEMBERSHIP, libc::PACKET_MR_UNICAST, &mac)
    }

    pub fn accept_all_multicast(&self) -> io::Result<()> {
        self.membership(libc::PACKET_ADD_MEMBERSHIP, libc::PACKET_MR_ALLMULTI, &[])
    }

    /// The kernel counts: each `true` needs its own `false`.
    pub fn set_promiscuous(&self, on: bool) -> io::Result<()> {
        let change = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        self.membership(change, libc::PACKET_MR_PROMISC, &[])
    }

    fn membership(&self, change: c_int, kind: c_int, address: &[u8]) -> io::Result<()> {
        let mut request = libc::packet_mreq {
            mr_ifindex: self.index,
            mr_type: kind as u16,
            mr_alen: address.len() as u16,
            mr_address: [0; 8],
        };
        request.mr_address[..address.len()].copy_from_slice(address);
        self.socket.set(libc::SOL_PACKET, change, request)
    }
}

/// # Safety
/// `address` must be null, or the structure that its family names.
unsafe fn ip_address(address: *const libc::sockaddr) -> Option<IpAddr> {
    // SAFETY: as the caller promises.
    unsafe {
        match address.as_ref()?.sa_family.into() {
            libc::AF_INET => Some(
                Ipv4Addr::from((*address.cast::<libc::sockaddr_in>()).sin_addr.s_addr.to_ne_bytes()).into(),
            ),
            libc::AF_INET6 => {
                Some(Ipv6Addr::from((*address.cast::<libc::sockaddr_in6>()).sin6_addr.s6_addr).into())
            }
            _ => None,
        }
    }
}
