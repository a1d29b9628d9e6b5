//! The loads, and their figures beside a Unix socket's.

use std::io::{self, Write};
use std::time::Duration;

use super::measure::{Calls, Times, death, silence};
use super::wire::Transport;
use crate::result::Result;

const ROUNDS: usize = 7;
const TRANSPORTS: [Transport; 2] = [Transport::Unix, Transport::Shmpipe];

type Figure = (&'static str, fn(&Calls, &Times) -> f64);

const ADDED: &[Figure] = &[("time added", |calls, times| times.median - calls.work as f64)];
const SPREAD: &[Figure] = &[("mean", |_, times| times.mean), ("p99", |_, times| times.p99)];
const COST: &[Figure] = &[("CPU time", |_, times| times.cpu), ("time", |_, times| times.median)];
const TIME: &[Figure] = &[("time", |_, times| times.median)];

const ONE: Calls = Calls::ONE_PAIR;
const LOADS: [(&str, Calls, &[Figure]); 10] = [
    ("a handler of 80 µs", Calls { work: 80, ..ONE }, ADDED),
    ("a handler of 200 µs", Calls { work: 200, ..ONE }, ADDED),
    ("a handler of 1 ms", Calls { work: 1000, ..ONE }, ADDED),
    ("12 busy pairs, 20 µs handlers", Calls { pairs: 12, work: 20, ..ONE }, SPREAD),
    ("12 busy pairs, empty handlers", Calls { pairs: 12, ..ONE }, SPREAD),
    ("4 processes computing beside it", Calls { work: 20, hogs: 4, ..ONE }, SPREAD),
    ("random calls 200 µs apart", Calls { pause: 200, ..ONE }, COST),
    ("random calls 2 ms apart", Calls { pause: 2000, ..ONE }, COST),
    ("random calls 20 ms apart", Calls { pause: 20_000, ..ONE }, COST),
    ("connect, one call and close", Calls { reconnects: true, ..ONE }, TIME),
];

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Interleaved: the socket's result and shmpipe's, for each round.
fn rounds<T>(count: usize, mut measure: impl FnMut(Transport, usize) -> Result<T>) -> Result<Vec<[T; 2]>> {
    (0..count).map(|round| Ok([measure(TRANSPORTS[0], round)?, measure(TRANSPORTS[1], round)?])).collect()
}

struct Printer {
    json: bool,
}

impl Printer {
    /// Lower figures are better. The speed is the median of the rounds' ratios.
    fn row(&self, load: &str, figure: &str, unit: &str, rounds: &[[f64; 2]]) -> io::Result<()> {
        let [unix, ours] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
        let speed = (unit == "µs").then(|| median(rounds.iter().map(|[unix, ours]| unix / ours)));
        if self.json {
            let row = serde_json::json!({
                "load": load, "figure": figure, "unit": unit, "unix": unix, "shmpipe": ours, "speed_against_unix": speed,
            });
            return writeln!(io::stdout(), "{row}");
        }
        let speed = speed.map_or("-".into(), |speed| format!("{speed:.2}x"));
        writeln!(
            io::stdout(),
            "{load:<34}{:<22}{unix:>10.1}{ours:>10.1}{speed:>10}",
            format!("{figure} ({unit})")
        )
    }
}

/// Runs the loads whose names have one of `words`, or all. The calls take about `length` together.
pub fn run(words: &[String], length: Duration, json: bool) -> Result {
    const DEATH: &str = "kill -9 of the peer";
    const SILENCE: &str = "silence after 3 MiB of calls";
    let is_wanted = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));
    let loads = Vec::from_iter(LOADS.into_iter().filter(|(name, ..)| is_wanted(name)));
    if loads.is_empty() && !is_wanted(DEATH) && !is_wanted(SILENCE) {
        return Err(format!("no load has any of {words:?} in its name").into());
    }
    let printer = Printer { json };
    if !json {
        writeln!(io::stdout(), "64-byte blocking calls between processes, with nothing pinned or tuned.\n")?;
        writeln!(io::stdout(), "{:<56}{:>10}{:>10}{:>10}", "load", "unix", "shmpipe", "vs unix")?;
    }
    for (name, calls, figures) in &loads {
        let length = length / (2 * ROUNDS * loads.len()) as u32;
        let times = rounds(ROUNDS, |transport, _| calls.measure(transport, length))?;
        for (figure, of) in *figures {
            let rounds =
                Vec::from_iter(times.iter().map(|round| round.each_ref().map(|times| of(calls, times))));
            printer.row(name, figure, "µs", &rounds)?;
        }
    }
    if is_wanted(DEATH) {
        let delays =
            rounds(15, |transport, round| death(transport, Duration::from_millis(1 + 7 * round as u64)))?;
        printer.row(DEATH, "until the error", "µs", &delays)?;
    }
    if is_wanted(SILENCE) {
        let [unix, ours] = [silence(TRANSPORTS[0])?, silence(TRANSPORTS[1])?];
        printer.row(SILENCE, "wake-ups", "1/s", &[[unix[0], ours[0]]])?;
        printer.row(SILENCE, "shared memory", "KiB", &[[unix[1], ours[1]]])?;
    }
    Ok(())
}
