//! One round of one case: stamps each message, times its round trip and checks its echo.

use std::mem;
use std::time::{Duration, Instant};

use crate::result::Result;

/// The first byte of a round's last message.
pub const LAST: u8 = 0;

const MOST_TRIPS: usize = 20_000;
const LONGEST_ROUND: Duration = Duration::from_millis(30);

pub struct Meter {
    expected: Vec<u8>,
    samples: Vec<Duration>,
    round_start: Option<Instant>,
    trip_start: Instant,
    ending: bool,
}

impl Meter {
    pub fn new(size: usize) -> Self {
        let expected = (0..size).map(|index| (index % 251) as u8).collect();
        // Touched now, so that no page fault falls into the round.
        let mut samples = vec![Duration::MAX; MOST_TRIPS + 1];
        samples.clear();
        Self { expected, samples, round_start: None, trip_start: Instant::now(), ending: false }
    }

    /// The buffer that is sent, received into, and sent again.
    pub fn buffer(&self) -> Vec<u8> {
        self.expected.clone()
    }

    /// Stamps the message and starts the clock.
    #[inline]
    pub fn depart(&mut self, message: &mut [u8]) {
        let stamp = if self.ending { LAST } else { (self.samples.len() % 255) as u8 + 1 };
        (message[0], self.expected[0]) = (stamp, stamp);
        self.trip_start = Instant::now();
    }

    /// Stops the clock and checks the echo. False once the round is over.
    #[inline]
    pub fn arrive(&mut self, echo: &[u8]) -> Result<bool> {
        let now = Instant::now();
        self.samples.push(now - self.trip_start);
        if echo != self.expected {
            return Err("an echo differs from what was sent".into());
        }
        let is_due = now - *self.round_start.get_or_insert(self.trip_start) >= LONGEST_ROUND;
        Ok(!mem::replace(&mut self.ending, is_due || self.samples.len() >= MOST_TRIPS))
    }

    /// The times, less the first, in which the peer still had to wake up for the round.
    pub fn into_samples(mut self) -> Vec<Duration> {
        self.samples.swap_remove(0);
        self.samples
    }
}
