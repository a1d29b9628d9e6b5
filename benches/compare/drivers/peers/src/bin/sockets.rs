//! Blocking stream sockets. Both sides know the size, so messages carry no length.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use anyhow::{Result, bail};
use harness::{Blocking, Job, Link};
use nix::sys::socket::{setsockopt, sockopt};

struct Socket<S>(S);

impl<S: Read + Write> Link for Socket<S> {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        Ok(self.0.write_all(message)?)
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        Ok(self.0.read_exact(message)?)
    }
}

struct Unix(SocketAddr);

/// With the default buffer, large messages and streams take several times as long. The kernel cuts
/// the request down to `net.core.wmem_max`.
fn with_large_buffer(socket: UnixStream) -> Result<Socket<UnixStream>> {
    setsockopt(&socket, sockopt::SndBuf, &(4 << 20))?;
    Ok(Socket(socket))
}

impl Blocking for Unix {
    type Link = Socket<UnixStream>;

    fn prepare(job: &Job) -> Result<Self> {
        Ok(Self(SocketAddr::from_abstract_name(&job.name)?))
    }

    fn listen(self, _: &Job) -> Result<impl FnMut() -> Result<Self::Link>> {
        let listener = UnixListener::bind_addr(&self.0)?;
        Ok(move || with_large_buffer(listener.accept()?.0))
    }

    fn connect(&mut self, _: &Job) -> Result<Self::Link> {
        with_large_buffer(UnixStream::connect_addr(&self.0)?)
    }
}

struct Tcp(TcpListener);

/// Buffers are left alone: the kernel's own tuning beats a fixed size.
fn without_delay(socket: TcpStream) -> Result<Socket<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(Socket(socket))
}

impl Blocking for Tcp {
    type Link = Socket<TcpStream>;

    fn prepare(_: &Job) -> Result<Self> {
        Ok(Self(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?))
    }

    fn listen(self, _: &Job) -> Result<impl FnMut() -> Result<Self::Link>> {
        Ok(move || without_delay(self.0.accept()?.0))
    }

    fn connect(&mut self, _: &Job) -> Result<Self::Link> {
        without_delay(TcpStream::connect(self.0.local_addr()?)?)
    }
}

fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.case.as_str() {
        "unix" => harness::run::<Unix>(&job),
        "tcp" => harness::run::<Tcp>(&job),
        other => bail!("no case {other:?}: expected unix or tcp"),
    }
}
