//! Ports on real DPDK devices and Linux interfaces.

mod devices;
mod failures;
mod support;
