//! The figures of a run, as a table or as JSON.

use std::io::{self, Write};
use std::time::Duration;

use super::case::Case;

/// All rounds of one case at one size.
pub struct Tally {
    pub(super) case: Case,
    pub(super) size: usize,
    nanos: Vec<u64>,
    wall: Duration,
    cpu: Duration,
}

impl Tally {
    pub(super) fn new(case: Case, size: usize) -> Self {
        Self { case, size, nanos: Vec::new(), wall: Duration::ZERO, cpu: Duration::ZERO }
    }

    pub fn add(&mut self, samples: &[Duration], wall: Duration, cpu: Duration) {
        self.nanos.extend(samples.iter().map(|sample| sample.as_nanos() as u64));
        self.wall += wall;
        self.cpu += cpu;
    }

    fn name(&self) -> String {
        format!("{:?}", self.case).to_lowercase()
    }

    /// `nanos` must be sorted. Every round adds at least one.
    fn per_mille(&self, rank: usize) -> u64 {
        self.nanos[self.nanos.len() * rank / 1000]
    }

    /// Both processes together, where 100 is one core.
    fn cpu_percent(&self) -> f64 {
        (100.0 * self.cpu.as_secs_f64() / self.wall.as_secs_f64()).round()
    }

    fn speed_against_unix(&self, all: &[Self]) -> Option<f64> {
        let unix = all.iter().find(|other| other.case == Case::Unix && other.size == self.size)?;
        Some(unix.per_mille(500) as f64 / self.per_mille(500) as f64)
    }
}

fn sorted(tallies: &mut [Tally]) -> &[Tally] {
    tallies.iter_mut().for_each(|tally| tally.nanos.sort_unstable());
    tallies
}

pub fn print_json(tallies: &mut [Tally]) -> io::Result<()> {
    let tallies = sorted(tallies);
    tallies.iter().try_for_each(|tally| {
        let row = serde_json::json!({
            "case": tally.name(),
            "size": tally.size,
            "p50_ns": tally.per_mille(500),
            "p99_ns": tally.per_mille(990),
            "p999_ns": tally.per_mille(999),
            "cpu_percent": tally.cpu_percent(),
            "speed_against_unix": tally.speed_against_unix(tallies),
            "round_trips": tally.nanos.len(),
        });
        writeln!(io::stdout(), "{row}")
    })
}

pub fn print_table(tallies: &mut [Tally], [own_cpu, peer_cpu]: [usize; 2]) -> io::Result<()> {
    let (tallies, mut out) = (sorted(tallies), io::stdout());
    writeln!(out, "Whole round trips between CPU {own_cpu} and CPU {peer_cpu}. CPU use is of both sides.\n")?;
    let mut row = |[case, size, p50, p99, p999, cpu, speed]: [&str; 7]| {
        writeln!(out, "{case:<9}{size:>11}{p50:>11}{p99:>11}{p999:>11}{cpu:>7}{speed:>10}")
    };
    row(["case", "bytes", "p50", "p99", "p99.9", "CPU", "vs unix"])?;
    tallies.iter().try_for_each(|tally| {
        let [p50, p99, p999] = [500, 990, 999].map(|rank| time(tally.per_mille(rank)));
        let speed = tally.speed_against_unix(tallies).map_or("-".into(), |speed| format!("{speed:.1}x"));
        row([
            &tally.name(),
            &tally.size.to_string(),
            &p50,
            &p99,
            &p999,
            &format!("{}%", tally.cpu_percent()),
            &speed,
        ])
    })
}

fn time(nanos: u64) -> String {
    match nanos {
        0..1_000 => format!("{nanos} ns"),
        1_000..1_000_000 => format!("{:.1} µs", nanos as f64 / 1e3),
        _ => format!("{:.1} ms", nanos as f64 / 1e6),
    }
}
