//! ipc-channel's byte channels, which skip serialisation.

use anyhow::{Context, Result};
use harness::{Blocking, Job, Link};
use ipc_channel::ipc::{IpcBytesReceiver, IpcBytesSender, bytes_channel};
use nix::libc;

struct End(IpcBytesSender, IpcBytesReceiver);

struct Channels {
    client: Option<End>,
    server: Option<End>,
}

impl Blocking for Channels {
    type Link = End;

    fn prepare(_: &Job) -> Result<Self> {
        // Every receive allocates. Keeping freed memory spares it the page faults.
        // SAFETY: these only set thresholds, while there is one thread.
        unsafe {
            libc::mallopt(libc::M_MMAP_MAX, 0);
            libc::mallopt(libc::M_TRIM_THRESHOLD, libc::c_int::MAX);
        }
        let (requests, replies) = (bytes_channel()?, bytes_channel()?);
        Ok(Self { client: Some(End(requests.0, replies.1)), server: Some(End(replies.0, requests.1)) })
    }

    fn listen(mut self, _: &Job) -> Result<impl FnMut() -> Result<End>> {
        Ok(move || self.server.take().context("this driver has one connection"))
    }

    fn connect(&mut self, _: &Job) -> Result<End> {
        self.client.take().context("this driver has one connection")
    }
}

impl Link for End {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        Ok(self.0.send(message)?)
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        // Freed first, so that the new message gets the same warm memory.
        drop(std::mem::take(message));
        *message = self.1.recv()?;
        Ok(())
    }
}

fn main() -> Result<()> {
    harness::run::<Channels>(&Job::from_args()?)
}
