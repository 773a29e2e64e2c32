//! Ports on real DPDK devices and Linux interfaces.

mod buffers;
mod devices;
mod failures;
mod interfaces;
mod support;
