//! Serves each client on a thread of its own.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::{Reply, Report, Request};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: u64 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("another node is running at {0:?}; give this one its own socket with --socket")]
    InUse(PathBuf),
    #[error("{0:?} exists and is not a socket")]
    NotASocket(PathBuf),
    #[error("cannot make the API socket {0:?}: {1}")]
    Io(PathBuf, io::Error),
}

/// Removes its socket when dropped.
pub struct Server {
    path: PathBuf,
}

impl Server {
    /// Fails if [`Server::start`] would, for a reason that can be known without making the socket.
    pub fn check(path: &Path) -> Result<(), ServerError> {
        let io_error = |error| ServerError::Io(path.into(), error);
        std::os::unix::net::SocketAddr::from_pathname(path).map_err(io_error)?;
        match fs::symlink_metadata(path) {
            Ok(file) if !file.file_type().is_socket() => Err(ServerError::NotASocket(path.into())),
            Ok(_) if UnixStream::connect(path).is_ok() => Err(ServerError::InUse(path.into())),
            _ => path.parent().map_or(Ok(()), fs::create_dir_all).map_err(io_error),
        }
    }

    /// Listens for the socket's owner and group, in place of any socket that a killed node left.
    pub fn start(
        path: &Path,
        answer: impl Fn(Request) -> Result<Report, String> + Send + Sync + 'static,
    ) -> Result<Server, ServerError> {
        Server::check(path)?;
        let listen = || {
            fs::remove_file(path).ok();
            let listener = UnixListener::bind(path)?;
            let server = Server { path: path.into() };
            fs::set_permissions(path, Permissions::from_mode(0o660))?;
            thread::Builder::new().name("api".into()).spawn(move || accept(&listener, &Arc::new(answer)))?;
            Ok(server)
        };
        listen().map_err(|error| ServerError::Io(path.into(), error))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

fn accept<F: Fn(Request) -> Result<Report, String> + Send + Sync + 'static>(
    listener: &UnixListener,
    answer: &Arc<F>,
) {
    for stream in listener.incoming() {
        let served = stream.and_then(|stream| {
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_write_timeout(Some(PATIENCE))?;
            // Each client's thread holds one reference.
            if Arc::strong_count(answer) > MAX_CLIENTS {
                return reply(&stream, Err(format!("the node is already serving {MAX_CLIENTS} clients")));
            }
            let answer = answer.clone();
            let serve = move || reply(&stream, read_request(&stream).and_then(&*answer)).ok();
            thread::Builder::new().name("api-client".into()).spawn(serve).map(drop)
        });
        if let Err(error) = served {
            tracing::debug!("API socket: {error}");
            // Most likely the process is out of descriptors or threads, and asking again at once would spin.
            thread::sleep(Duration::from_millis(20));
        }
    }
}

fn read_request(stream: &UnixStream) -> Result<Request, String> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_REQUEST))
        .read_until(b'\n', &mut line)
        .map_err(|error| error.to_string())?;
    if line.len() as u64 == MAX_REQUEST {
        return Err(format!("a request may have at most {MAX_REQUEST} bytes"));
    }
    serde_json::from_slice(&line).map_err(|error| format!("bad request: {error}"))
}

fn reply(mut stream: &UnixStream, outcome: Result<Report, String>) -> io::Result<()> {
    let mut line = match outcome {
        Ok(report) => report.0()?,
        Err(reason) => serde_json::to_vec(&Reply::<()>::Error(reason))?,
    };
    line.push(b'\n');
    stream.write_all(&line)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ask;

    fn echo(path: &Path) -> Result<Server, ServerError> {
        Server::start(path, |request| Ok(Report::new(request)))
    }

    #[test]
    fn stalled_and_oversized_requests_harm_no_other_client() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/api.sock");
        let _server = echo(&path).unwrap();
        let _stalled = UnixStream::connect(&path).unwrap();
        let huge = Request::Show { what: "x".repeat(1 << 20), name: None };
        assert_eq!(ask(&path, &huge).unwrap_err().to_string(), "a request may have at most 65536 bytes");
        assert_eq!(ask(&path, &Request::Reload).unwrap()["command"], "reload");
    }

    #[test]
    fn only_a_dead_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("api.sock");
        drop(UnixListener::bind(&path).unwrap());
        let server = echo(&path).unwrap();
        assert!(matches!(echo(&path), Err(ServerError::InUse(_))));
        drop(server);
        fs::write(&path, "precious").unwrap();
        assert!(matches!(echo(&path), Err(ServerError::NotASocket(_))));
    }
}
