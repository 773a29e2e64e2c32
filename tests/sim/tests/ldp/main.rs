//! Whole nodes that run LDP and CR-LDP.

mod modification;
mod prefixes;
mod pseudowires;
mod sessions;
mod storms;
mod support;
