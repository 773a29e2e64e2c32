//! The stack seen from outside: bytes laid out as in the RFCs' figures, on virtual time.

mod arp;
mod datagrams;
mod discovery;
mod errors;
mod hostile;
mod neighbors;
mod path_mtu;
mod support;
mod tcp;
mod tshark;
