//! LDP through its public interface: against bytes built by hand, recorded peers, tshark, and itself.

mod audit;
mod bundles;
mod bytes;
mod captures;
mod discovery;
mod limits;
mod lsps;
mod modification;
mod net;
mod prefixes;
mod pseudowires;
mod scripted;
mod sessions;
