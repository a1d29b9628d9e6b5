//! Times and checks round trips, whether a loop or a chain of callbacks makes them.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::usage::now;
use crate::{Client, payload};

/// A series of round trips: [`begin`](Self::begin), send, receive, [`end`](Self::end), and again.
#[derive(Debug)]
pub struct Trips {
    /// The message to send.
    pub request: Vec<u8>,
    /// Where its echo goes.
    pub reply: Vec<u8>,
    /// Nanoseconds that each trip of the latest series took, one reading of the clock included.
    pub(crate) times: Vec<u64>,
    /// When the latest trip began.
    pub(crate) began: u64,
    ended: u64,
    number: u64,
    at_least: usize,
    until: u64,
}

impl Trips {
    pub(crate) fn new(len: usize) -> Box<Self> {
        Box::new(Self {
            request: payload::pattern(len),
            reply: vec![0; len],
            times: Vec::with_capacity(1 << 20),
            began: 0,
            ended: 0,
            number: 0,
            at_least: 0,
            until: 0,
        })
    }

    /// Has `client` make trips until there are `at_least` so many, and `span` has passed.
    pub(crate) fn make(
        mut self: Box<Self>,
        client: &mut impl Client,
        at_least: usize,
        span: Duration,
    ) -> Result<Box<Self>> {
        self.times.clear();
        self.at_least = at_least;
        self.ended = now();
        self.until = self.ended + span.as_nanos() as u64;
        let trips = client.run(self)?;
        ensure!(trips.reply == trips.request, "the echo of message {} differs from it", trips.number);
        Ok(trips)
    }

    /// Readies the next request and starts the clock. False when the series is over.
    pub fn begin(&mut self) -> bool {
        if self.ended >= self.until && self.times.len() >= self.at_least {
            return false;
        }
        self.number += 1;
        payload::stamp(&mut self.request, self.number);
        self.began = now();
        true
    }

    /// Stops the clock and checks the reply.
    pub fn end(&mut self) -> Result<()> {
        self.ended = now();
        self.times.push(self.ended - self.began);
        let intact = payload::is_stamped(&self.reply, self.request.len(), self.number);
        ensure!(intact, "the echo of message {} is stale or damaged", self.number);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Link;

    /// Echoes in memory, through a function that may spoil the message.
    struct Echo(Vec<u8>, fn(&[u8], &mut Vec<u8>));

    impl Link for Echo {
        fn send(&mut self, message: &[u8]) -> Result<()> {
            self.0 = message.to_vec();
            Ok(())
        }

        fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
            self.1(&self.0, message);
            Ok(())
        }
    }

    fn passes(deliver: fn(&[u8], &mut Vec<u8>)) -> bool {
        Trips::new(16 << 10).make(&mut Echo(Vec::new(), deliver), 3, Duration::ZERO).is_ok()
    }

    #[test]
    fn only_a_whole_echo_passes() {
        assert!(passes(|sent, reply| reply.copy_from_slice(sent)));
        assert!(!passes(|_, _| ()));
        assert!(!passes(|sent, reply| *reply = sent[..4096].to_vec()));
        assert!(!passes(|sent, reply| {
            reply.copy_from_slice(sent);
            reply[5000] ^= 1;
        }));
    }
}
