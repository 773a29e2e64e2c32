//! Measures the release binary against dpdk-testpmd.
fn main() {}
