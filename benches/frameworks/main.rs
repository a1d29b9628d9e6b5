//! Each framework over shmpipe and over a Unix socket, between two processes, in interleaved rounds.
//!
//! ```sh
//! cargo bench --all-features --bench frameworks [-- WORDS OF A ROW'S NAME]
//! ```

#[path = "../../examples/tonic_echo/echo.rs"]
mod echo;
#[path = "../../tests/support/mod.rs"]
mod support;
mod work;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tokio::runtime::{Builder, Runtime};

use self::work::{Client, Outcome, Transport, Work};

const ROUNDS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(60);
const ROUND: Duration = Duration::from_millis(200);
const IDLE_ROUND: Duration = Duration::from_secs(1);
const TRANSPORTS: [Transport; 2] = [Transport::Unix, Transport::Shmpipe];

/// The runtime on both sides, and where it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Setup {
    /// `current_thread`, placed by the kernel.
    Single,
    /// `multi_thread` with a worker for each core, so that the two processes have twice as many as there are cores.
    Multi,
    /// `current_thread`, each process pinned to a core of its own.
    Apart,
    /// `current_thread`, both pinned to one core: no spin can pay, and a socket needs no interrupt to wake its peer.
    Together,
}

#[derive(Clone, Copy, Debug)]
struct Row {
    work: Work,
    setup: Setup,
    connections: usize,
    idle: bool,
}

fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    for work in [Work::Tokio, Work::Tarpc, Work::Tonic, Work::TonicLarge, Work::TonicLargeTuned] {
        for setup in [Setup::Single, Setup::Multi, Setup::Apart, Setup::Together] {
            rows.push(Row { work, setup, connections: 1, idle: false });
        }
    }
    for work in [Work::Tokio, Work::Tarpc, Work::Tonic] {
        rows.push(Row { work, setup: Setup::Multi, connections: 64, idle: false });
    }
    rows.push(Row { work: Work::Tonic, setup: Setup::Multi, connections: 100, idle: true });
    rows
}

impl Row {
    fn name(&self) -> String {
        format!(
            "{:?} {:?} x{}{}",
            self.work,
            self.setup,
            self.connections,
            if self.idle { " idle" } else { "" }
        )
    }

    /// Pins the calling thread if the row says so.
    fn runtime(&self, is_server: bool) -> Outcome<Runtime> {
        if matches!(self.setup, Setup::Apart | Setup::Together) {
            let allowed = sched_getaffinity(Pid::from_raw(0))?;
            let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
            let mut pinned = CpuSet::new();
            let core = if is_server && self.setup == Setup::Apart { cores.next_back() } else { cores.next() };
            pinned.set(core.ok_or("no core is allowed")?)?;
            sched_setaffinity(Pid::from_raw(0), &pinned)?;
        }
        let mut builder = if self.setup == Setup::Multi {
            Builder::new_multi_thread()
        } else {
            Builder::new_current_thread()
        };
        Ok(builder.enable_all().build()?)
    }
}

/// Microseconds for each call: on the clock, and of both processes' CPU time. For an idle row, the
/// server's share of a core in percent, twice.
type Sample = [f64; 2];

fn cpu_time(pid: u32) -> Outcome<Duration> {
    Ok(nix::time::clock_getcpuclockid(Pid::from_raw(pid as i32))?.now()?.into())
}

/// Calls on every connection at once for `length`, and returns how many calls that made.
async fn load(clients: &mut Vec<Client>, length: Duration) -> Outcome<u64> {
    let end = Instant::now() + length;
    let run = |mut client: Client| async move {
        let mut calls = 0;
        while calls % 8 != 0 || Instant::now() < end {
            client.call(calls).await?;
            calls += 1;
        }
        Outcome::Ok((client, calls))
    };
    let mut total = 0;
    for task in Vec::from_iter(clients.drain(..).map(|client| tokio::spawn(run(client)))) {
        let (client, calls) = task.await??;
        clients.push(client);
        total += calls;
    }
    Ok(total)
}

fn measure(row: Row, transport: Transport) -> Outcome<Sample> {
    let _deadline = support::deadline();
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("socket");
    let mut command = Command::new(env::current_exe()?);
    command.args(["--serve", &row.name(), &format!("{transport:?}")]).arg(&path).stdout(Stdio::piped());
    let mut server = support::Process::spawn(&mut command);
    BufReader::new(server.0.stdout.take().ok_or("no pipe")?).read_line(&mut String::new())?;
    row.runtime(false)?.block_on(async {
        let mut clients = Vec::new();
        for _ in 0..row.connections {
            clients.push(Client::connect(row.work, transport, &path).await?);
        }
        load(&mut clients, WARM_UP).await?;
        if row.idle {
            tokio::time::sleep(WARM_UP).await;
            let (start, before) = (Instant::now(), cpu_time(server.id())?);
            tokio::time::sleep(IDLE_ROUND).await;
            return Ok([100.0 * (cpu_time(server.id())? - before).div_duration_f64(start.elapsed()); 2]);
        }
        let both = || Outcome::Ok(cpu_time(server.id())? + cpu_time(std::process::id())?);
        let (start, before) = (Instant::now(), both()?);
        let calls = load(&mut clients, ROUND).await?;
        Ok([start.elapsed(), both()? - before].map(|time| time.as_secs_f64() * 1e6 / calls as f64))
    })
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn report(row: Row) -> Outcome {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        // A thread for each, so that no pinning outlasts its round.
        let [unix, shmpipe] =
            TRANSPORTS.map(|transport| thread::spawn(move || measure(row, transport)).join());
        rounds.push([unix.map_err(|_| "a round panicked")??, shmpipe.map_err(|_| "a round panicked")??]);
    }
    let [[unix, unix_cpu], [ours, our_cpu]] =
        [0, 1].map(|side| [0, 1].map(|figure| median(rounds.iter().map(|round| round[side][figure]))));
    if row.idle {
        println!("{:<28} {unix:>8.3}% {ours:>8.3}%   of a core, in the server", row.name());
        return Ok(());
    }
    let ratios = || rounds.iter().map(|[unix, ours]| unix[0] / ours[0]);
    let (least, most) = (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
    let gain = format!("{:.2}x ({least:.2} to {most:.2})", median(ratios()));
    println!("{:<28} {unix:>9.2} {ours:>9.2}   {gain:<24} {unix_cpu:>9.2} {our_cpu:>9.2}", row.name());
    Ok(())
}

fn main() -> Outcome {
    let arguments = Vec::from_iter(env::args().skip(1));
    if let [flag, name, transport, path] = arguments.as_slice()
        && flag == "--serve"
    {
        let row = rows().into_iter().find(|row| row.name() == *name).ok_or("no such row")?;
        let transport = TRANSPORTS.into_iter().find(|known| format!("{known:?}") == *transport);
        let serving =
            work::serve(row.work, transport.ok_or("no such transport")?, Path::new(path), || println!());
        return row.runtime(true)?.block_on(serving);
    }
    // `cargo test --benches` runs this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return Ok(());
    }
    println!(
        "{:<28} {:>9} {:>9}   {:<24} {:>9} {:>9}",
        "µs a call", "socket", "shmpipe", "gain", "CPU: socket", "shmpipe"
    );
    let wanted = |row: &Row| {
        let mut words = arguments.iter().filter(|argument| !argument.starts_with("--"));
        words.all(|word| row.name().split(' ').any(|part| part.eq_ignore_ascii_case(word)))
    };
    rows().into_iter().filter(wanted).try_for_each(report)
}
