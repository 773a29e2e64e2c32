//! The system calls on a packet socket.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

pub(crate) struct Socket(OwnedFd);

pub(crate) fn checked<T: Default + PartialOrd>(status: T) -> io::Result<T> {
    if status < T::default() { Err(io::Error::last_os_error()) } else { Ok(status) }
}

impl Socket {
    /// A socket that receives nothing until it is bound to a protocol.
    pub fn new() -> io::Result<Socket> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the descriptor is new, so nothing else owns it.
        unsafe { Ok(Socket(OwnedFd::from_raw_fd(checked(libc::socket(libc::AF_PACKET, kind, 0))?))) }
    }

    pub fn try_clone(&self) -> io::Result<Socket> {
        self.0.try_clone().map(Socket)
    }

    pub fn fd(&self) -> c_int {
        self.0.as_raw_fd()
    }

    pub fn set<T: Copy>(&self, level: c_int, option: c_int, value: T) -> io::Result<()> {
        // SAFETY: the kernel reads no more than the size given.
        let status = unsafe {
            libc::setsockopt(self.fd(), level, option, (&raw const value).cast(), size_of::<T>() as u32)
        };
        checked(status).map(drop)
    }

    /// Reads an option that consists of `N` 32-bit numbers.
    pub fn get<const N: usize>(&self, level: c_int, option: c_int) -> io::Result<[u32; N]> {
        let mut value = [0; N];
        let mut len = size_of_val(&value) as u32;
        // SAFETY: the kernel writes no more than `len` bytes, and any bytes are numbers.
        checked(unsafe { libc::getsockopt(self.fd(), level, option, value.as_mut_ptr().cast(), &mut len) })?;
        Ok(value)
    }

    /// Sizes a socket buffer. Only the host's root may pass the limit in `net.core`, with the `forced` option.
    pub fn size_buffer(&self, forced: c_int, limited: c_int, bytes: u32) -> io::Result<u32> {
        self.set(libc::SOL_SOCKET, forced, bytes).or_else(|_| self.set(libc::SOL_SOCKET, limited, bytes))?;
        self.get(libc::SOL_SOCKET, limited).map(|[granted]| granted)
    }

    pub fn bind(&self, index: c_int, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: index,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the kernel reads no more than the size given.
        checked(unsafe { libc::bind(self.fd(), (&raw const address).cast(), size_of_val(&address) as u32) })
            .map(drop)
    }

    /// Takes the next queued packet, and returns its whole length even if the buffer is shorter.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        // SAFETY: the kernel writes no more than the buffer's length.
        let len = unsafe { libc::recv(self.fd(), buffer.as_mut_ptr().cast(), buffer.len(), libc::MSG_TRUNC) };
        checked(len).map(|len| len as usize)
    }

    /// Has the kernel send what the transmit ring holds.
    pub fn kick(&self) -> io::Result<()> {
        // SAFETY: no buffer is passed.
        checked(unsafe { libc::send(self.fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) }).map(drop)
    }
}
