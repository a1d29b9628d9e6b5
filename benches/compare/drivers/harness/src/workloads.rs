//! The client's side of each workload.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::unistd::Pid;

use crate::distance::line_ns;
use crate::job::Placement;
use crate::usage::{cpu_seconds, memory_bytes, now, percentile};
use crate::{Client, Job, SharedState, Transport, Trips, Workload};

/// Round trips on a connection before it is left idle.
pub(crate) const GREETINGS: usize = 4;
/// Long enough for an adaptive transport to settle into spinning.
const BURST: Duration = Duration::from_millis(2);
/// The fewest samples that have a median, for when one outlasts the budget.
const FEWEST: usize = 3;

type Figures = Vec<(&'static str, f64)>;

/// Measures and prints. Returns the connections, still open, and their transport.
pub(crate) fn measure<T: Transport>(
    mut transport: T,
    job: &Job,
    shared: &SharedState,
    server: Pid,
) -> Result<(Vec<T::Client>, T)> {
    let sides = [Pid::this(), server];
    let mut open = Vec::new();
    if job.workload == Workload::Connect {
        connects(&mut transport, job)?;
        print(&connects(&mut transport, job)?);
    } else if job.workload == Workload::Connections {
        open = one_busy_among_idle(&mut transport, job, sides)?;
    } else {
        let client = open.push_mut(transport.connect(job)?);
        print(&match job.workload {
            Workload::Stream => stream(client, job, server)?,
            Workload::Idle => idle(client, job, sides)?,
            Workload::Trickle => trickle(client, job, sides)?,
            Workload::Silence => after_silence(client, job, shared)?,
            _ if job.pairs > 1 || job.placement != Placement::Apart => crowded_echo(client, job, shared)?,
            _ => echo(client, job, server, Trips::new(job.buffer_len()))?.0,
        });
    }
    Ok((open, transport))
}

pub(crate) fn print(figures: &Figures) {
    let fields: Vec<String> = figures.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect();
    println!("{{{}}}", fields.join(","));
}

fn summary(times: &mut [u64], elapsed_ns: u64) -> Figures {
    let per_second = times.len() as f64 * 1e9 / elapsed_ns as f64;
    vec![("p50_ns", percentile(times, 50)), ("p99_ns", percentile(times, 99)), ("per_second", per_second)]
}

/// Half of the warm-up follows the first look at the distance, which takes the server's CPU from it.
fn echo(
    client: &mut impl Client,
    job: &Job,
    server: Pid,
    trips: Box<Trips>,
) -> Result<(Figures, Box<Trips>)> {
    let trips = trips.make(client, 1, job.budget / 2)?;
    let before = line_ns(server)?;
    let trips = trips.make(client, 1, job.budget / 2)?;
    let start = now();
    let mut trips = trips.make(client, FEWEST, job.budget)?;
    let (ended, after) = (now(), line_ns(server)?);
    let mut figures = summary(&mut trips.times, ended - start);
    figures.extend([("line_before_ns", before), ("line_after_ns", after)]);
    Ok((figures, trips))
}

fn stream(client: &mut impl Client, job: &Job, server: Pid) -> Result<Figures> {
    client.stream(job, job.budget / 2)?;
    let before = line_ns(server)?;
    client.stream(job, job.budget / 2)?;
    let per_second = client.stream(job, job.budget)?;
    Ok(vec![("per_second", per_second), ("line_before_ns", before), ("line_after_ns", line_ns(server)?)])
}

/// All pairs work over one span of time, so that their rates add up.
fn crowded_echo(client: &mut impl Client, job: &Job, shared: &SharedState) -> Result<Figures> {
    let trips = Trips::new(job.buffer_len()).make(client, 2, job.budget)?;
    let start = shared.start_together(job.pairs);
    let left = job.budget.saturating_sub(Duration::from_nanos(now() - start));
    let mut trips = trips.make(client, FEWEST, left)?;
    Ok(summary(&mut trips.times, now() - start))
}

fn connects(transport: &mut impl Transport, job: &Job) -> Result<Figures> {
    let mut trips = Trips::new(job.buffer_len());
    let mut times = Vec::new();
    let start = now();
    while times.len() < FEWEST || Duration::from_nanos(now() - start) < job.budget {
        let began = now();
        trips = trips.make(&mut transport.connect(job)?, 1, Duration::ZERO)?;
        times.push(now() - began);
    }
    Ok(summary(&mut times, now() - start))
}

fn one_busy_among_idle<T: Transport>(
    transport: &mut T,
    job: &Job,
    sides: [Pid; 2],
) -> Result<Vec<T::Client>> {
    let mut trips = Trips::new(job.buffer_len());
    let mut open = Vec::new();
    let mut with_one = [0.0; 2];
    for _ in 0..job.connections {
        trips = trips.make(open.push_mut(transport.connect(job)?), GREETINGS, Duration::ZERO)?;
        if open.len() == 1 {
            with_one = read_both(sides, memory_bytes)?;
        }
    }
    let growth = larger_growth(with_one, read_both(sides, memory_bytes)?);
    let busy = open.last_mut().expect("a job has a connection");
    for request in std::io::stdin().lines() {
        request?;
        let mut figures;
        (figures, trips) = echo(busy, job, sides[1], trips)?;
        if job.connections > 1 {
            figures.push(("bytes_per_connection", growth / (job.connections - 1) as f64));
        }
        print(&figures);
    }
    Ok(open)
}

fn read_both(sides: [Pid; 2], reading: fn(Pid) -> Result<f64>) -> Result<[f64; 2]> {
    Ok([reading(sides[0])?, reading(sides[1])?])
}

fn larger_growth(before: [f64; 2], after: [f64; 2]) -> f64 {
    (after[0] - before[0]).max(after[1] - before[1])
}

/// The share of a core that the busier side uses during `work`.
fn cpu_during(sides: [Pid; 2], work: impl FnOnce() -> Result<()>) -> Result<Figures> {
    let (start, before) = (Instant::now(), read_both(sides, cpu_seconds)?);
    work()?;
    let used = larger_growth(before, read_both(sides, cpu_seconds)?);
    Ok(vec![("cpu_percent", 100.0 * used / start.elapsed().as_secs_f64())])
}

fn idle(client: &mut impl Client, job: &Job, sides: [Pid; 2]) -> Result<Figures> {
    let _trips = Trips::new(job.buffer_len()).make(client, FEWEST, BURST)?;
    // The kernel books a running process's time late: let the burst's be booked first.
    sleep(job.pause);
    cpu_during(sides, || {
        sleep(job.budget);
        Ok(())
    })
}

fn trickle(client: &mut impl Client, job: &Job, sides: [Pid; 2]) -> Result<Figures> {
    let mut paced = |mut trips: Box<Trips>, span: Duration| -> Result<Box<Trips>> {
        let start = Instant::now();
        let mut due = start;
        while due < start + span {
            due += job.pause;
            sleep(due.saturating_duration_since(Instant::now()));
            trips = trips.make(client, 1, Duration::ZERO)?;
        }
        Ok(trips)
    };
    let trips = paced(Trips::new(job.buffer_len()), 2 * job.pause)?;
    cpu_during(sides, || paced(trips, job.budget).map(drop))
}

fn after_silence(client: &mut impl Client, job: &Job, shared: &SharedState) -> Result<Figures> {
    shared.wants_arrival.store(true, SeqCst);
    let mut trips = Trips::new(job.buffer_len());
    let (mut one_way, mut round_trip) = (Vec::new(), Vec::new());
    let start = Instant::now();
    while one_way.is_empty() || start.elapsed() < job.budget {
        trips = trips.make(client, FEWEST, BURST)?;
        sleep(job.pause);
        trips = trips.make(client, 1, Duration::ZERO)?;
        one_way.push(shared.arrival.load(SeqCst) - trips.began);
        round_trip.push(trips.times[0]);
    }
    Ok(vec![("one_way_ns", percentile(&mut one_way, 50)), ("p50_ns", percentile(&mut round_trip, 50))])
}
