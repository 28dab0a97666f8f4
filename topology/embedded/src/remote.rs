//! The holder's local socket. Each message is one CBOR value.

use bytes::Bytes;
use proofline_core::{Incoming, Lag, LogError, Outgoing};
use proofline_schemas::events::Position;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

const SOCKET: &str = "holder.sock";
/// The shortest limit on a socket's path among Unix systems.
const MAX_SOCKET_PATH: usize = 100;

#[derive(Serialize, Deserialize)]
pub enum Call {
    Append(Vec<Outgoing>),
    Read(Position, usize),
    State { processor: String, prefix: String },
    Lag(String),
    Wait { seen: u64, timeout: Duration },
    Checkpoint(PathBuf),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Appended(()),
    Records(Vec<Incoming>),
    State(Vec<(String, Bytes)>),
    Lag(Vec<Lag>),
    Commits(u64),
    Copied(()),
}

type Answerer = Arc<dyn Fn(Call) -> Result<Answer, LogError> + Send + Sync>;

/// Calls `action` with a path to the socket that is short enough, however deep the directory lies.
fn with_socket<T>(directory: &Path, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = directory.join(SOCKET);
    if path.as_os_str().len() <= MAX_SOCKET_PATH {
        return action(&path);
    }
    let handle = File::open(directory)?;
    action(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", handle.as_raw_fd())))
}

pub struct Connection(BufReader<UnixStream>);

impl Connection {
    pub fn open(directory: &Path) -> io::Result<Self> {
        with_socket(directory, |path| UnixStream::connect(path)).map(|stream| Self(BufReader::new(stream)))
    }

    /// The outer error means that the holder has gone.
    pub fn call(&mut self, call: &Call) -> io::Result<Result<Answer, LogError>> {
        self.send(call)?;
        self.receive()
    }

    fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut bytes = Vec::new();
        ciborium::into_writer(message, &mut bytes).map_err(io::Error::other)?;
        self.0.get_mut().write_all(&bytes)
    }

    fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        ciborium::from_reader(&mut self.0).map_err(io::Error::other)
    }
}

pub struct Server {
    directory: PathBuf,
    stopping: Arc<AtomicBool>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// The caller holds the directory's lock, so a socket that is there already is a dead process's.
    pub fn start(directory: &Path, answerer: Answerer) -> io::Result<Self> {
        let _ = fs::remove_file(directory.join(SOCKET));
        let listener = with_socket(directory, |path| UnixListener::bind(path))?;
        fs::set_permissions(directory.join(SOCKET), fs::Permissions::from_mode(0o600))?;
        let stopping = Arc::new(AtomicBool::new(false));
        let stop = stopping.clone();
        let acceptor = std::thread::Builder::new().spawn(move || accept(&listener, &stop, &answerer))?;
        Ok(Self { directory: directory.to_owned(), stopping, acceptor: Some(acceptor) })
    }
}

/// Another process's connection, and the thread that answers it.
struct Client {
    stream: UnixStream,
    thread: JoinHandle<()>,
}

fn accept(listener: &UnixListener, stopping: &AtomicBool, answerer: &Answerer) {
    let mut clients: Vec<Client> = Vec::new();
    for stream in listener.incoming() {
        if stopping.load(Ordering::Acquire) {
            break;
        }
        let Ok(stream) = stream else { continue };
        let Ok(handle) = stream.try_clone() else { continue };
        clients.retain(|client| !client.thread.is_finished());
        let answerer = answerer.clone();
        clients.push(Client { stream: handle, thread: std::thread::spawn(move || serve(stream, &answerer)) });
    }
    for client in clients {
        let _ = client.stream.shutdown(std::net::Shutdown::Both);
        let _ = client.thread.join();
    }
}

/// Answers calls until the connection breaks.
fn serve(stream: UnixStream, answerer: &Answerer) {
    let mut connection = Connection(BufReader::new(stream));
    while let Ok(call) = connection.receive::<Call>() {
        if connection.send(&answerer(call)).is_err() {
            break;
        }
    }
    let _ = connection.0.get_ref().shutdown(std::net::Shutdown::Both);
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Release);
        // Only a connection wakes the acceptor. If the socket was deleted it is left to end with the process.
        if Connection::open(&self.directory).is_ok()
            && let Some(acceptor) = self.acceptor.take()
        {
            let _ = acceptor.join();
        }
        let _ = fs::remove_file(self.directory.join(SOCKET));
    }
}
