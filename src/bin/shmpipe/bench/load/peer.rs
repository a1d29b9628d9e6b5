//! The processes of a load: servers and their clients. Each says a line when it is ready.

use std::io::{self, BufRead, Write};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::sys::signal::Signal;

use super::wire::{CALL, Transport};
use crate::result::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Answers each call after `micros` of work.
    Server,
    /// Calls on one connection, after random pauses of `micros` on average.
    Client,
    /// Connects anew for each call.
    Visitor,
    /// Computes, and talks to nobody.
    Hog,
}

#[derive(clap::Args)]
pub struct LoadPeer {
    part: Part,
    transport: Transport,
    name: String,
    micros: u64,
}

impl LoadPeer {
    pub fn run(self) -> Result {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        match self.part {
            Part::Server => self.serve(),
            Part::Client | Part::Visitor => self.call(),
            Part::Hog => say_ready().map(|()| work(Duration::from_secs(60))),
        }
    }

    fn serve(&self) -> Result {
        let (server, mut buffer) = (self.transport.listen(&self.name)?, vec![0; CALL]);
        say_ready()?;
        loop {
            let mut wire = server.accept()?;
            while wire.receive(&mut buffer).is_ok() {
                work(Duration::from_micros(self.micros));
                wire.send(&buffer)?;
            }
        }
    }

    /// Each line of input asks for that many milliseconds of calls. The next one asks for their times.
    fn call(&self) -> Result {
        let (mut buffer, mut random) = (vec![0; CALL], 0x9e37_79b9_7f4a_7c15u64);
        let mut kept = (self.part == Part::Client).then(|| self.transport.connect(&self.name)).transpose()?;
        let mut calls_for = |length: Duration| -> Result<Vec<u32>> {
            let (start, mut times) = (Instant::now(), Vec::with_capacity(1 << 16));
            loop {
                if self.micros > 0 {
                    std::thread::sleep(Duration::from_micros(self.micros).mul_f64(exponential(&mut random)));
                }
                let begun = Instant::now();
                match &mut kept {
                    Some(wire) => wire.call(times.len() as u8, &mut buffer)?,
                    None => self.transport.connect(&self.name)?.call(times.len() as u8, &mut buffer)?,
                }
                let now = Instant::now();
                times.push(u32::try_from((now - begun).as_nanos()).unwrap_or(u32::MAX));
                if now - start >= length {
                    return Ok(times);
                }
            }
        };
        say_ready()?;
        let mut orders = io::stdin().lock().lines();
        while let Some(order) = orders.next() {
            let times = calls_for(Duration::from_millis(order?.parse()?))?;
            say_ready()?;
            orders.next();
            let mut out = io::stdout().lock();
            out.write_all(&times.len().to_ne_bytes())?;
            out.write_all(&Vec::from_iter(times.iter().flat_map(|time| time.to_ne_bytes())))?;
            out.flush()?;
        }
        Ok(())
    }
}

fn say_ready() -> Result {
    Ok(writeln!(io::stdout())?)
}

fn work(length: Duration) {
    if !length.is_zero() {
        let start = Instant::now();
        while start.elapsed() < length {}
    }
}

/// The same series for both transports, with a mean of 1.
fn exponential(state: &mut u64) -> f64 {
    *state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
    -(((*state >> 11) + 1) as f64 / (1u64 << 53) as f64).ln()
}
