//! Tests that need a real Linux kernel or PCI NICs, which a QEMU guest provides.
//!
//! A boot is slow, so each test holds many cases, and reports them by name as they end.

mod far_end;
mod guest;
mod passthrough;
mod report;
