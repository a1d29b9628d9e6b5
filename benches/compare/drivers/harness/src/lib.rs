//! The work that every transport is given: processes, pinning, payloads, timing and checks.
//!
//! A driver implements [`Blocking`] (or [`Transport`], if it runs on callbacks) and calls [`run`].
//! It prints each measurement as one line of JSON.

mod blocking;
mod distance;
pub mod fan_out;
mod job;
pub mod payload;
mod processes;
mod stream;
mod trips;
mod usage;
mod workloads;

use std::time::Duration;

use anyhow::Result;

pub use blocking::{Blocking, Link};
pub use job::{Job, Workload};
pub use processes::{SharedState, or_exit, run, shared_zeroed};
pub use trips::Trips;

/// One way to carry messages between a client process and a server process.
pub trait Transport: Sized {
    /// The client's end of one connection. Dropping it closes the connection.
    type Client: Client;

    /// Runs before the fork, so both sides get a copy. It must start no thread.
    fn prepare(job: &Job) -> Result<Self>;

    /// Listens, calls [`SharedState::listening`], then echoes until it is killed.
    fn serve(self, job: &Job, shared: &'static SharedState) -> Result<()>;

    /// Opens a connection to the server.
    fn connect(&mut self, job: &Job) -> Result<Self::Client>;
}

/// The client's end of a connection.
pub trait Client {
    /// Makes round trips for as long as [`Trips::begin`] asks for one.
    fn run(&mut self, trips: Box<Trips>) -> Result<Box<Trips>>;

    /// Sends a one-way stream for `span`, and returns its messages per second.
    fn stream(&mut self, job: &Job, span: Duration) -> Result<f64> {
        anyhow::bail!("{} has no driver for a stream of {span:?}", job.case)
    }
}
