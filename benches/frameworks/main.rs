//! Each framework over shmpipe and over a Unix socket, between two processes, in interleaved rounds.
//!
//! ```sh
//! cargo bench --all-features --bench frameworks [-- WORDS OF A ROW'S NAME 'THIS|THAT']
//! ```

#[path = "../../examples/tonic_echo/echo.rs"]
mod echo;
mod round;
#[path = "../../tests/support/mod.rs"]
mod support;
mod work;

use std::path::Path;
use std::{env, thread};

use self::round::{Row, Sample, Setup, measure};
use self::work::{Outcome, Transport, Work};

const ROUNDS: usize = 9;
const TRANSPORTS: [Transport; 2] = [Transport::Unix, Transport::Shmpipe];
/// The least gain on one connection, with each transport in whichever set-up suits it best.
const GAINS: [(&[Work], f64); 4] = [
    (&[Work::Tokio], 10.0),
    (&[Work::Tarpc], 3.0),
    (&[Work::Tonic], 1.5),
    (&[Work::TonicLarge, Work::TonicLargeTuned], 1.5),
];
/// The least gain of small tonic calls with the default runtime on both sides.
const SERVICE_GAINS: [(Setup, f64); 3] =
    [(Setup::Main, 1.6), (Setup::Multi, 1.6), (Setup::SixteenCallers, 1.5)];
const MOST_IDLE_PERCENT: f64 = 0.5;

fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    for work in [Work::Tokio, Work::Tarpc, Work::Tonic, Work::TonicLarge, Work::TonicLargeTuned] {
        for setup in [Setup::Single, Setup::Multi, Setup::Apart, Setup::Together] {
            rows.push(Row { work, setup, connections: 1, idle: false });
        }
    }
    for (work, setup) in [
        (Work::Tokio, Setup::Main),
        (Work::Tarpc, Setup::Main),
        (Work::Tonic, Setup::Main),
        (Work::Tonic, Setup::SixteenCallers),
    ] {
        rows.push(Row { work, setup, connections: 1, idle: false });
    }
    for work in [Work::Tokio, Work::Tarpc, Work::Tonic] {
        rows.push(Row { work, setup: Setup::Multi, connections: 64, idle: false });
    }
    rows.push(Row { work: Work::Tonic, setup: Setup::Multi, connections: 100, idle: true });
    rows
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A row's samples: the socket's and shmpipe's, for each round.
struct Rounds(Row, Vec<[Sample; 2]>);

impl Rounds {
    fn run(row: Row) -> Outcome<Self> {
        // A thread for each, so that no pinning outlasts its round.
        let one = |transport| {
            thread::spawn(move || measure(row, transport)).join().map_err(|_| "a round panicked")?
        };
        let rounds = (0..ROUNDS).map(|_| Ok([one(Transport::Unix)?, one(Transport::Shmpipe)?]));
        Ok(Self(row, rounds.collect::<Outcome<_>>()?))
    }

    fn medians(&self, figure: fn(Sample) -> f64) -> [f64; 2] {
        [0, 1].map(|side| median(self.1.iter().map(|round| figure(round[side]))))
    }

    fn gains(&self, figure: fn(Sample) -> f64) -> impl Iterator<Item = f64> {
        self.1.iter().map(move |&[unix, ours]| figure(unix) / figure(ours))
    }

    fn print(&self) {
        let (name, [unix, ours], [unix_cpu, our_cpu]) =
            (self.0.name(), self.medians(TIME), self.medians(CPU));
        if self.0.idle {
            return println!("{name:<44}{unix_cpu:>8.3}%{our_cpu:>8.3}%   of a core, in the server");
        }
        let (least, most) = (self.gains(TIME).fold(f64::MAX, f64::min), self.gains(TIME).fold(0.0, f64::max));
        let gain = format!("{:.2}x ({least:.2} to {most:.2})", median(self.gains(TIME)));
        println!("{name:<44}{unix:>9.2}{ours:>9.2}   {gain:<26}{unix_cpu:>11.2}{our_cpu:>9.2}");
    }
}

const TIME: fn(Sample) -> f64 = |sample| sample.time;
const CPU: fn(Sample) -> f64 = |sample| sample.cpu;

fn print_targets(all: &[Rounds]) {
    let line = |name: &str, found: &str, target: &str, met| {
        println!("{name:<34}{found:<36}{target:<20}{}", if met { "met" } else { "MISSED" });
    };
    println!("\n{:<34}{:<36}target", "each at its best", "measured");
    for (works, least) in GAINS {
        let rows = || {
            all.iter().filter(|Rounds(row, _)| {
                row.connections == 1 && row.setup != Setup::SixteenCallers && works.contains(&row.work)
            })
        };
        let best = [0, 1].map(|side| rows().map(|rounds| rounds.medians(TIME)[side]).reduce(f64::min));
        if let [Some(unix), Some(ours)] = best {
            let found = format!("{:.2}x ({unix:.2} to {ours:.2} µs)", unix / ours);
            line(works[0].name(), &found, &format!("{least}x"), unix / ours >= least);
        }
    }
    for (setup, least) in SERVICE_GAINS {
        let is_row =
            |Rounds(row, _): &&Rounds| (row.work, row.setup, row.connections) == (Work::Tonic, setup, 1);
        if let Some(rounds) = all.iter().find(is_row) {
            let gain = median(rounds.gains(TIME));
            line(&rounds.0.name(), &format!("{gain:.2}x"), &format!("{least}x"), gain >= least);
        }
    }
    for rounds @ Rounds(row, _) in all.iter().filter(|Rounds(row, _)| row.connections > 1) {
        if row.idle {
            let [_, ours] = rounds.medians(CPU);
            let (found, target) = (format!("{ours:.3}% of a core"), format!("under {MOST_IDLE_PERCENT}%"));
            line(&row.name(), &found, &target, ours < MOST_IDLE_PERCENT);
        } else {
            let [time, cpu] = [TIME, CPU].map(|figure| median(rounds.gains(figure)));
            line(
                &row.name(),
                &format!("{time:.2}x in time, {cpu:.2}x in CPU"),
                "1x in both",
                time.min(cpu) >= 1.0,
            );
        }
    }
}

/// Left alone, glibc gives some of tonic's large buffers back to the kernel after each call. The page faults
/// then cost more than either transport, and differ by chance from process to process.
fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for (setting, bytes) in [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 256 << 20)] {
        // SAFETY: no other thread runs yet.
        assert_eq!(unsafe { libc::mallopt(setting, bytes) }, 1);
    }
}

fn main() -> Outcome {
    keep_freed_memory();
    let arguments = Vec::from_iter(env::args().skip(1));
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    if let ["--serve", name, transport, path] = arguments[..] {
        let row = rows().into_iter().find(|row| row.name() == name).ok_or("no such row")?;
        let transport = TRANSPORTS.into_iter().find(|known| format!("{known:?}") == transport);
        let serving =
            work::serve(row.work, transport.ok_or("no such transport")?, Path::new(path), || println!());
        return row.runtime(true)?.block_on(serving);
    }
    // `cargo test --benches` runs this too, without the flag.
    if !arguments.contains(&"--bench") {
        return Ok(());
    }
    println!(
        "{:<44}{:>9}{:>9}   {:<26}{:>11}{:>9}",
        "µs a call", "socket", "shmpipe", "gain (range)", "CPU: socket", "shmpipe"
    );
    let words = || arguments.iter().filter(|argument| !argument.starts_with("--"));
    let wanted = rows()
        .into_iter()
        .filter(|row| words().all(|word| word.split('|').any(|choice| row.name().contains(choice))));
    let all = wanted.map(|row| Rounds::run(row).inspect(Rounds::print)).collect::<Outcome<Vec<_>>>()?;
    print_targets(&all);
    Ok(())
}
