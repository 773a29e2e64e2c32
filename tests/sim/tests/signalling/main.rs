//! L2TP signalling between whole nodes.

mod chaos;
mod circuits;
mod options;
mod reasons;
mod reloads;
mod support;
mod ways;
