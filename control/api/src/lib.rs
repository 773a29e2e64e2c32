//! The API socket: one line of JSON each way for each connection.
#![forbid(unsafe_code)]

mod client;
mod server;

pub use client::{ClientError, ask};
use serde::{Deserialize, Serialize};
pub use server::{Server, ServerError};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Show { what: String, name: Option<String> },
    Clear { what: String, name: Option<String> },
    Reload,
}

/// A result that becomes JSON on the client's thread, so that a long one delays nobody else.
pub struct Report(Box<dyn FnOnce() -> serde_json::Result<Vec<u8>> + Send>);

impl Report {
    pub fn new(content: impl Serialize + Send + 'static) -> Report {
        Report(Box::new(move || serde_json::to_vec(&Reply::Result(content))))
    }

    /// As a client would get it.
    pub fn into_value(self) -> serde_json::Result<serde_json::Value> {
        Ok(serde_json::from_slice::<serde_json::Value>(&self.0()?)?["result"].take())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Result(T),
    Error(String),
}
