//! Runtimes and servers for the async tests.

use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use shmpipe::tokio::{Connection, Listener};
use shmpipe::{Context, Wake};
use tokio::runtime::{Builder, Runtime};

use crate::strict;
use crate::support::{Process, Role, deadline, unique_name};

pub fn single() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub fn multi() -> Runtime {
    Builder::new_multi_thread().worker_threads(3).enable_all().build().unwrap()
}

pub fn run<T>(test: impl Future<Output = T>) -> T {
    let _deadline = deadline();
    multi().block_on(test)
}

/// Runs `test` on both kinds of runtime, in both wake modes, with no sweep to hide a lost wake-up.
pub fn in_every_mode(test: impl AsyncFn(Context)) {
    let _deadline = deadline();
    for runtime in [single, multi] {
        for wake in [Wake::Token, Wake::Eventfd] {
            runtime().block_on(test(strict(wake)));
        }
    }
}

/// Starts `peer` with an address, and accepts its connection.
pub async fn meet(context: &Context, peer: &Role) -> (Connection, Process) {
    let listener = Listener::bind_in(context, unique_name()).unwrap();
    let peer = peer.spawn(listener.address());
    (listener.accept_connection().await.unwrap(), peer)
}

/// A socket at `name` whose backlog is full after one client.
pub fn without_backlog(name: &str) -> UnixListener {
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None).unwrap();
    socket::bind(fd.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes()).unwrap()).unwrap();
    socket::listen(&fd, Backlog::new(0).unwrap()).unwrap();
    fd.into()
}

/// Starts a server, and waits until it prints a line that begins with "listening".
pub fn start(command: &mut Command) -> Process {
    start_and_hear(command).0
}

/// As [`start`], with that line.
pub fn start_and_hear(command: &mut Command) -> (Process, String) {
    let mut server = Process::spawn(command.stdout(Stdio::piped()));
    let mut lines = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| line.starts_with("listening")).expect("the server did not start");
    (server, line)
}

/// Runs a client to its end, and returns what it printed.
pub fn output(command: &mut Command) -> String {
    let mut client = Process::spawn(command.stdout(Stdio::piped()));
    let printed = std::io::read_to_string(client.0.stdout.take().unwrap()).unwrap();
    assert!(client.wait().success(), "the client failed after {printed:?}");
    printed
}

pub async fn until(mut condition: impl AsyncFnMut() -> bool) {
    while !condition().await {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// Clients that are no clients: one stays silent for as long as the result lives, the others send junk or leave.
pub fn pester(name: &str) -> impl Drop + use<> {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixStream};

    let connect = || UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    let silent = connect();
    std::io::Write::write_all(&mut connect(), b"GET / HTTP/1.1\r\n\r\n").unwrap();
    drop(connect());
    // A good handshake, and then bytes that no framework understands.
    shmpipe::Connection::connect(name).unwrap().send(&[0xff; 100]).unwrap();
    Box::new(silent)
}
