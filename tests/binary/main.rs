//! Tests of the real `pwedge` binary.

mod check;
mod cli;
mod demo;
mod frr;
mod lab;
mod lifecycle;
mod modification;
mod peers;
mod pseudowires;
mod receiving;
mod reload;
mod rsvp_te;
mod signalling;
mod support;
mod underlay;
mod vpns;
mod workers;
