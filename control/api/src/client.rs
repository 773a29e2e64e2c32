//! Asks a running node.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::{Reply, Request};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no node is running at {0:?}; start one with `pwedge run`, or name its socket with --socket")]
    NotRunning(PathBuf),
    #[error("cannot talk to the node at {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0}")]
    Refused(String),
}

pub fn ask(socket: &Path, request: &Request) -> Result<serde_json::Value, ClientError> {
    let exchange = || -> io::Result<Reply<serde_json::Value>> {
        let mut stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let sent = stream.write_all(&[serde_json::to_vec(request)?, vec![b'\n']].concat());
        // A busy node answers without reading, so a failed exchange may still have brought its reason.
        let mut reply = Vec::new();
        let received = stream.read_to_end(&mut reply);
        serde_json::from_slice(&reply).or_else(|error| sent.and(received).and(Err(error.into())))
    };
    match exchange() {
        Ok(Reply::Result(result)) => Ok(result),
        Ok(Reply::Error(reason)) => Err(ClientError::Refused(reason)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
            Err(ClientError::NotRunning(socket.into()))
        }
        Err(error) => Err(ClientError::Io(socket.into(), error)),
    }
}
