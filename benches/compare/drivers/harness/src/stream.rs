//! One-way streams.
//!
//! The sender cycles through messages that it numbered beforehand: numbering one just before its copy
//! stalls the processor for longer than the copy takes. The receiver checks their order, and at the
//! end reports their count.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::{Job, Link, payload};

pub(crate) const LAST: u64 = u64::MAX;

pub(crate) fn numbered(job: &Job, number: u64) -> Vec<u8> {
    let mut message = payload::pattern(job.size);
    payload::stamp(&mut message, number);
    message
}

/// Whole batches, and few enough bytes to stay in the cache.
pub(crate) fn cycle(job: &Job) -> Vec<Vec<u8>> {
    let count = ((16 << 10) / job.size).max(2).next_multiple_of(job.batch);
    (0..count as u64).map(|number| numbered(job, number)).collect()
}

/// Sends for `span`, and returns the messages per second that were received.
pub(crate) fn send(link: &mut impl Link, job: &Job, span: Duration) -> Result<f64> {
    let (cycle, mut last) = (cycle(job), numbered(job, LAST));
    let mut sent = 0;
    let start = Instant::now();
    while start.elapsed() < span {
        if job.batch == 1 {
            cycle.iter().try_for_each(|message| link.send(message))?;
        } else {
            cycle.chunks(job.batch).try_for_each(|batch| link.send_batch(batch))?;
        }
        sent += cycle.len() as u64;
    }
    link.send(&last)?;
    link.recv(&mut last)?;
    let elapsed = start.elapsed();
    let received = payload::number(&last);
    ensure!(received == sent, "{sent} messages were sent and {received} received");
    Ok(sent as f64 / elapsed.as_secs_f64())
}

/// Takes one stream after another.
pub(crate) fn receive(link: &mut impl Link, job: &Job) -> Result<()> {
    let (cycle_len, last) = (cycle(job).len() as u64, numbered(job, LAST));
    let mut message = vec![0; job.size];
    loop {
        let mut received = 0;
        for expected in (0..cycle_len).cycle() {
            link.recv(&mut message)?;
            if !payload::is_stamped(&message, job.size, expected) {
                break;
            }
            received += 1;
        }
        ensure!(message == last, "message {received} of the stream is out of order or damaged");
        payload::stamp(&mut message, received);
        link.send(&message)?;
    }
}
