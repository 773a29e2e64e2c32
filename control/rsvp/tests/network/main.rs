//! Networks of speakers on virtual time.

mod chaos;
mod integrity;
mod interop;
mod lsps;
mod messages;
mod replay;
mod sim;
mod soft_state;
mod uni;
