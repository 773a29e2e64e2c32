//! Header views, checksums and prebuilt rewrites.
#![forbid(unsafe_code)]

pub mod checksum;
mod mac;

pub use mac::Mac;
