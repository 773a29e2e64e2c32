//! The endpoint through its public interface: against itself, a scripted peer, recordings and tshark.

mod authentication;
mod cisco;
mod connections;
mod faults;
mod freertr;
mod net;
mod refusals;
mod restarts;
mod script;
mod sessions;
mod tshark;
