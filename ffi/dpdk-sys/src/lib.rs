//! Raw bindings to the system's DPDK.

#![allow(unsafe_code, non_camel_case_types, non_snake_case, non_upper_case_globals, unnecessary_transmutes)]
#![allow(unsafe_op_in_unsafe_fn, clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
