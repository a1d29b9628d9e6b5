//! One sender and many receivers, each of which gets and checks every message.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread::{sleep, yield_now};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{Signal, raise};
use nix::unistd::Pid;

use crate::distance::line_ns_between;
use crate::job::Placement;
use crate::processes::{await_clients, cpus, prepare, shared_zeroed, spawn, wait_until};
use crate::stream::{LAST, cycle, numbered};
use crate::usage::context_switches;
use crate::workloads::print;
use crate::{Job, Workload, payload};

/// The sender's end.
pub trait Publish: Sized {
    /// The receivers' end.
    type Subscriber: Subscribe;

    /// Opens the address.
    fn bind(job: &Job) -> Result<Self>;

    /// Returns once all of the job's subscribers will get the next message.
    fn admit(&mut self, job: &Job) -> Result<()>;

    /// Sends one message to all, waiting for the slowest.
    fn send(&mut self, message: &[u8]) -> Result<()>;
}

/// One receiver's end.
pub trait Subscribe: Sized {
    /// Joins the sender.
    fn connect(job: &Job) -> Result<Self>;

    /// Receives one message into a buffer that already has its length.
    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()>;
}

/// What the receivers tell the sender, beside the transport.
struct Tally {
    bound: AtomicUsize,
    /// Streams that a receiver has seen the end of, and the messages in them.
    finished: AtomicUsize,
    received: AtomicU64,
}

/// Makes the job's measurement over `P`. The calling process must have one thread.
pub fn run<P: Publish>(job: &Job) -> Result<()> {
    prepare(job)?;
    let ([sender_cpus, receiver_cpus], apart) = (cpus(job.placement)?, cpus(Placement::Apart)?);
    // SAFETY: a tally is all atomics.
    let tally: &Tally = unsafe { shared_zeroed()? };
    let receivers = (0..job.subscribers).map(|_| {
        spawn(&receiver_cpus, || {
            wait_until(|| tally.bound.load(SeqCst) > 0);
            receive(P::Subscriber::connect(job)?, job, tally)
        })
    });
    let mut children = receivers.collect::<Result<Vec<_>>>()?;
    let sender = spawn(&sender_cpus, || {
        let mut publisher = P::bind(job)?;
        tally.bound.store(1, SeqCst);
        publisher.admit(job)?;
        stream(&mut publisher, job, tally)?;
        print(&match job.workload {
            Workload::FanOut => vec![
                ("line_before_ns", line_ns_between(apart)?),
                ("per_second", stream(&mut publisher, job, tally)?),
                ("line_after_ns", line_ns_between(apart)?),
            ],
            Workload::FanOutIdle => vec![("wake_ups", wake_ups(job, &children)?)],
            other => bail!("{} has no driver for {other:?}", job.case),
        });
        Ok(raise(Signal::SIGSTOP)?)
    })?;
    children.push(sender);
    await_clients(job, 1, children)
}

/// Sends for the budget, and returns the messages per second that every receiver got.
fn stream(publisher: &mut impl Publish, job: &Job, tally: &Tally) -> Result<f64> {
    let (cycle, last) = (cycle(job), numbered(job, LAST));
    let (start, mut sent) = (Instant::now(), 0);
    while start.elapsed() < job.budget {
        cycle.iter().try_for_each(|message| publisher.send(message))?;
        sent += cycle.len() as u64;
    }
    publisher.send(&last)?;
    while tally.finished.load(SeqCst) < job.subscribers {
        yield_now();
    }
    let elapsed = start.elapsed();
    tally.finished.store(0, SeqCst);
    let (received, due) = (tally.received.swap(0, SeqCst), sent * job.subscribers as u64);
    ensure!(received == due, "{due} messages were due and {received} received");
    Ok(sent as f64 / elapsed.as_secs_f64())
}

fn receive(mut subscriber: impl Subscribe, job: &Job, tally: &Tally) -> Result<()> {
    let (cycle_len, last) = (cycle(job).len() as u64, numbered(job, LAST));
    let mut message = vec![0; job.size];
    loop {
        let mut received = 0;
        for expected in (0..cycle_len).cycle() {
            subscriber.recv(&mut message)?;
            if !payload::is_stamped(&message, job.size, expected) {
                break;
            }
            received += 1;
        }
        ensure!(message == last, "message {received} of the stream is out of order or damaged");
        tally.received.fetch_add(received, SeqCst);
        tally.finished.fetch_add(1, SeqCst);
    }
}

/// How often any thread of any side, but for the one that measures, is scheduled in a silence.
fn wake_ups(job: &Job, receivers: &[Pid]) -> Result<f64> {
    let count =
        || receivers.iter().chain([&Pid::this()]).map(|&side| context_switches(side)).sum::<Result<f64>>();
    sleep(job.pause.max(Duration::from_millis(100)));
    let before = count()?;
    sleep(job.budget);
    Ok(count()? - before)
}
