//! A driver's command line.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

/// What is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// Round trips, back to back.
    Echo,
    /// Messages one way, as fast as they are taken.
    Stream,
    /// Round trips on one of many connections: one measurement for each line of standard input.
    Connections,
    /// CPU use with no traffic.
    Idle,
    /// CPU use with a pause before each round trip.
    Trickle,
    /// The delay of a message that follows a burst and a pause.
    Silence,
    /// Connect, one round trip, close.
    Connect,
    /// Messages one way, to many receivers.
    FanOut,
    /// Wake-ups with many receivers and no traffic.
    FanOutIdle,
}

/// Where the processes may run, on the first two CPUs that the driver is allowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    /// Clients on one, servers on the other.
    Apart,
    /// All on one.
    Together,
    /// Wherever the scheduler puts them.
    Free,
}

/// One measurement to make.
#[derive(Clone, Debug)]
pub struct Job {
    /// Which of the driver's transports to use.
    pub case: String,
    /// What to measure.
    pub workload: Workload,
    /// Bytes in a message.
    pub size: usize,
    /// Whether messages are written and read where they lie, instead of copied.
    pub in_place: bool,
    /// How long to measure. Busy workloads first warm up for as long again.
    pub budget: Duration,
    /// The pause of the trickle and silence workloads.
    pub pause: Duration,
    /// Messages handed over at once in a stream.
    pub batch: usize,
    /// Connections between a client and its server, the busy one included.
    pub connections: usize,
    /// Pairs of processes at work together.
    pub pairs: usize,
    /// Receivers of a fan-out.
    pub subscribers: usize,
    /// Messages that may wait for each of them, where a transport must be told.
    pub queue: usize,
    /// Where they run.
    pub placement: Placement,
    /// Seconds until the driver kills itself.
    pub deadline: u32,
    /// Starts the name of everything that the pair creates.
    pub name: String,
}

impl Job {
    /// Reads `CASE WORKLOAD [--OPTION VALUE]...`, with an option for each field.
    pub fn from_args() -> Result<Self> {
        let mut args = pico_args::Arguments::from_env();
        let job = Self {
            size: args.opt_value_from_str("--size")?.unwrap_or(8),
            in_place: args.opt_value_from_str("--in-place")?.unwrap_or(false),
            budget: Duration::from_millis(args.opt_value_from_str("--budget-ms")?.unwrap_or(1000)),
            pause: Duration::from_millis(args.opt_value_from_str("--pause-ms")?.unwrap_or(10)),
            batch: args.opt_value_from_str("--batch")?.unwrap_or(1),
            connections: args.opt_value_from_str("--connections")?.unwrap_or(1),
            pairs: args.opt_value_from_str("--pairs")?.unwrap_or(1),
            subscribers: args.opt_value_from_str("--subscribers")?.unwrap_or(1),
            queue: args.opt_value_from_str("--queue")?.unwrap_or(16),
            placement: args.opt_value_from_fn("--placement", placement)?.unwrap_or(Placement::Apart),
            deadline: args.opt_value_from_str("--deadline")?.unwrap_or(60),
            name: args
                .opt_value_from_str("--name")?
                .unwrap_or_else(|| format!("shmpipe-compare-{}", std::process::id())),
            case: args.free_from_str()?,
            workload: args.free_from_fn(workload)?,
        };
        let unknown = args.finish();
        ensure!(unknown.is_empty(), "unknown arguments: {unknown:?}");
        ensure!(job.size >= 8 && job.size.is_power_of_two(), "--size must be a power of two, at least 8");
        ensure!(
            job.batch.min(job.connections).min(job.pairs).min(job.subscribers) > 0,
            "counts must be at least 1"
        );
        Ok(job)
    }

    /// Bytes in the buffers that a link is given: in place, they hold only the message's number.
    pub fn buffer_len(&self) -> usize {
        if self.in_place { size_of::<u64>() } else { self.size }
    }
}

fn workload(text: &str) -> Result<Workload> {
    Ok(match text {
        "echo" => Workload::Echo,
        "stream" => Workload::Stream,
        "connections" => Workload::Connections,
        "idle" => Workload::Idle,
        "trickle" => Workload::Trickle,
        "silence" => Workload::Silence,
        "connect" => Workload::Connect,
        "fan-out" => Workload::FanOut,
        "fan-out-idle" => Workload::FanOutIdle,
        _ => bail!(
            "expected echo, stream, connections, idle, trickle, silence, connect, fan-out or fan-out-idle"
        ),
    })
}

fn placement(text: &str) -> Result<Placement> {
    Ok(match text {
        "apart" => Placement::Apart,
        "together" => Placement::Together,
        "free" => Placement::Free,
        _ => bail!("expected apart, together or free"),
    })
}
