//! The loads, and their figures beside a Unix socket's.

use std::io::{self, Write};
use std::time::Duration;

use super::measure::{Calls, Times, death, silence};
use super::wire::Transport;
use crate::result::Result;

const ROUNDS: usize = 7;
const TRANSPORTS: [Transport; 2] = [Transport::Unix, Transport::Shmpipe];

/// A short name that stays, for arguments and JSON, and the words for people.
type Name = (&'static str, &'static str);
type Figure = (Name, fn(&Calls, &Times) -> f64);

const MEDIAN: Figure = (("p50_us", "time (µs)"), |_, times| times.median);
const ADDED: &[Figure] =
    &[(("added_us", "time added (µs)"), |calls, times| times.median - calls.work as f64)];
const SPREAD: &[Figure] =
    &[(("mean_us", "mean (µs)"), |_, times| times.mean), (("p99_us", "p99 (µs)"), |_, times| times.p99)];
const COST: &[Figure] = &[(("cpu_us", "CPU time (µs)"), |_, times| times.cpu), MEDIAN];

const ONE: Calls = Calls::ONE_PAIR;
const LOADS: [(Name, Calls, &[Figure]); 10] = [
    (("handler-80us", "a handler of 80 µs"), Calls { work: 80, ..ONE }, ADDED),
    (("handler-200us", "a handler of 200 µs"), Calls { work: 200, ..ONE }, ADDED),
    (("handler-1ms", "a handler of 1 ms"), Calls { work: 1000, ..ONE }, ADDED),
    (("pairs-20us", "12 busy pairs, 20 µs handlers"), Calls { pairs: 12, work: 20, ..ONE }, SPREAD),
    (("pairs-empty", "12 busy pairs, empty handlers"), Calls { pairs: 12, ..ONE }, SPREAD),
    (("busy-cores", "4 processes computing beside it"), Calls { work: 20, hogs: 4, ..ONE }, SPREAD),
    (("random-200us", "random calls 200 µs apart"), Calls { pause: 200, ..ONE }, COST),
    (("random-2ms", "random calls 2 ms apart"), Calls { pause: 2000, ..ONE }, COST),
    (("random-20ms", "random calls 20 ms apart"), Calls { pause: 20_000, ..ONE }, COST),
    (("connect", "connect, one call and close"), Calls { reconnects: true, ..ONE }, &[MEDIAN]),
];
const DEATH: Name = ("death", "kill -9 of the peer");
const SILENCE: Name = ("silence", "silence after 3 MiB of calls");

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
    fn row(&self, load: Name, figure: Name, rounds: &[[f64; 2]]) -> io::Result<()> {
        let [unix, ours] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
        let speed = figure.0.ends_with("_us").then(|| median(rounds.iter().map(|[unix, ours]| unix / ours)));
        if self.json {
            let row = serde_json::json!({
                "load": load.0, "title": load.1, "figure": figure.0,
                "unix": unix, "shmpipe": ours, "speed_against_unix": speed,
            });
            return writeln!(io::stdout(), "{row}");
        }
        let speed = speed.map_or("-".into(), |speed| format!("{speed:.2}x"));
        writeln!(io::stdout(), "{:<34}{:<22}{unix:>10.1}{ours:>10.1}{speed:>10}", load.1, figure.1)
    }
}

/// Runs the loads whose names have one of `words`, or all. The calls take about `length` together.
pub fn run(words: &[String], length: Duration, json: bool) -> Result {
    let is_wanted = |(name, _): Name| words.is_empty() || words.iter().any(|word| name.contains(word));
    let loads = Vec::from_iter(LOADS.into_iter().filter(|(name, ..)| is_wanted(*name)));
    if loads.is_empty() && !is_wanted(DEATH) && !is_wanted(SILENCE) {
        let names =
            Vec::from_iter(LOADS.iter().map(|(name, ..)| name.0).chain([DEATH.0, SILENCE.0])).join(", ");
        return Err(format!("no load has any of {words:?} in its name; there are {names}").into());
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
            printer.row(*name, *figure, &rounds)?;
        }
    }
    if is_wanted(DEATH) {
        let delays =
            rounds(15, |transport, round| death(transport, Duration::from_millis(1 + 7 * round as u64)))?;
        printer.row(DEATH, ("until_error_us", "until the error (µs)"), &delays)?;
    }
    if is_wanted(SILENCE) {
        let [unix, ours] = [silence(TRANSPORTS[0])?, silence(TRANSPORTS[1])?];
        printer.row(SILENCE, ("wake_ups_per_s", "wake-ups (1/s)"), &[[unix[0], ours[0]]])?;
        printer.row(SILENCE, ("shared_kib", "shared memory (KiB)"), &[[unix[1], ours[1]]])?;
    }
    Ok(())
}
