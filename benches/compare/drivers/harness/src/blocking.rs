//! The client and the server of every transport that has a blocking send and receive.

use std::time::Duration;

use anyhow::Result;

use crate::workloads::GREETINGS;
use crate::{Client, Job, SharedState, Transport, Trips, Workload, stream};

/// One end of a connection.
pub trait Link {
    /// Sends one message.
    fn send(&mut self, message: &[u8]) -> Result<()>;

    /// Receives one message into a buffer that already has its length.
    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()>;

    /// Sends several messages, at once if the transport can.
    fn send_batch(&mut self, messages: &[Vec<u8>]) -> Result<()> {
        messages.iter().try_for_each(|message| self.send(message))
    }
}

/// A transport whose connections are [`Link`]s.
pub trait Blocking: Sized {
    /// Either end of a connection.
    type Link: Link;

    /// Runs before the fork, so both sides get a copy. It must start no thread.
    fn prepare(job: &Job) -> Result<Self>;

    /// Listens, and returns the function that accepts a connection.
    fn listen(self, job: &Job) -> Result<impl FnMut() -> Result<Self::Link>>;

    /// Opens a connection to the server.
    fn connect(&mut self, job: &Job) -> Result<Self::Link>;
}

impl<T: Blocking> Transport for T {
    type Client = T::Link;

    fn prepare(job: &Job) -> Result<Self> {
        Blocking::prepare(job)
    }

    fn serve(self, job: &Job, shared: &'static SharedState) -> Result<()> {
        let mut message = vec![0; job.buffer_len()];
        let mut accept = self.listen(job)?;
        shared.listening();
        let mut idle = Vec::new();
        for _ in 1..job.connections {
            let mut link = accept()?;
            echo(&mut link, GREETINGS, &mut message, shared)?;
            idle.push(link);
        }
        loop {
            let mut link = accept()?;
            match job.workload {
                Workload::Stream => stream::receive(&mut link, job)?,
                Workload::Connect => {
                    echo(&mut link, 1, &mut message, shared)?;
                    anyhow::ensure!(link.recv(&mut message).is_err(), "a message came in place of the close");
                }
                _ => echo(&mut link, usize::MAX, &mut message, shared)?,
            }
        }
    }

    fn connect(&mut self, job: &Job) -> Result<T::Link> {
        Blocking::connect(self, job)
    }
}

fn echo(link: &mut impl Link, count: usize, message: &mut Vec<u8>, shared: &SharedState) -> Result<()> {
    for _ in 0..count {
        link.recv(message)?;
        shared.message_arrived();
        link.send(message)?;
    }
    Ok(())
}

impl<L: Link> Client for L {
    fn run(&mut self, mut trips: Box<Trips>) -> Result<Box<Trips>> {
        while trips.begin() {
            self.send(&trips.request)?;
            self.recv(&mut trips.reply)?;
            trips.end()?;
        }
        Ok(trips)
    }

    fn stream(&mut self, job: &Job, span: Duration) -> Result<f64> {
        stream::send(self, job, span)
    }
}
