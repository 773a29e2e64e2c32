//! Reads the configuration file into a validated model.
#![forbid(unsafe_code)]

mod model;

pub use model::*;
