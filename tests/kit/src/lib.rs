//! Runs real nodes, namespaces and outside tools for the tests.
//!
//! Whatever fails here panics, and whatever is made here is undone when dropped.
#![forbid(unsafe_code)]

mod namespace;
mod node;
pub mod pcap;
mod process;
pub mod skip;
pub mod tshark;
mod wait;

pub use namespace::{Capture, Namespace, RawSender};
pub use nix::sys::signal::Signal;
pub use node::{Node, pwedge};
pub use process::{Outcome, Process, run, succeed};
pub use serde_json::{Value, json};
pub use tempfile::TempDir;
pub use wait::{PATIENCE, wait_for, wait_until};

pub fn folder() -> TempDir {
    tempfile::Builder::new().prefix("pwedge-test-").tempdir().unwrap()
}
