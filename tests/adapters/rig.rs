//! Runtimes and servers for the async tests.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use shmpipe::{Context, Wake};
use tokio::runtime::{Builder, Runtime};

use crate::strict;
use crate::support::{Process, deadline};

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

/// Starts a server, and waits until it prints a line that begins with "listening".
pub fn start(command: &mut Command) -> Process {
    let mut server = Process::spawn(command.stdout(Stdio::piped()));
    let mut lines = BufReader::new(server.0.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("listening")), "the server did not start");
    server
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
