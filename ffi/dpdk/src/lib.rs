//! Safe owners of DPDK's objects.
