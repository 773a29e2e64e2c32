//! Frames to and from a Linux interface, through the memory-mapped rings of packet(7).

#![allow(unsafe_code)]

mod interface;
mod offload;
mod ring;
mod rx;
mod socket;
mod tx;

pub use interface::Interface;
pub use offload::{Offload, PartialChecksum, Segmentation, Transport};
pub use rx::{Frame, RxRing, Truncated};
pub use tx::{Flushed, TxRing};
