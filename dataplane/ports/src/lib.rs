//! Opens DPDK devices and Linux interfaces as queues of buffers.
