//! One round: a server process, its clients, and the time and CPU that their calls take.

use std::env;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tokio::runtime::{Builder, Runtime};

use crate::support;
use crate::work::{Client, Outcome, Transport, Work};

const WARM_UP: Duration = Duration::from_millis(30);

/// The runtime on both sides, and where it runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// `current_thread`, placed by the kernel.
    Single,
    /// `multi_thread` with a worker for each core, so that the two processes have twice as many as there are cores.
    Multi,
    /// As `Multi`, with the caller in `main`, as a program under `#[tokio::main]` has it.
    Main,
    /// As `Multi`, with 16 callers on one channel.
    SixteenCallers,
    /// `current_thread`, each process pinned to a core of its own.
    Apart,
    /// `current_thread`, both pinned to one core: no spin can pay, and a socket needs no interrupt to wake its peer.
    Together,
}

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub work: Work,
    pub setup: Setup,
    pub connections: usize,
    pub idle: bool,
}

impl Row {
    pub fn name(&self) -> String {
        let setup = match self.setup {
            Setup::Single => "single-threaded",
            Setup::Multi => "multi-threaded",
            Setup::Main => "from main",
            Setup::SixteenCallers => "16 callers",
            Setup::Apart => "pinned apart",
            Setup::Together => "pinned together",
        };
        match self.connections {
            1 => format!("{}, {setup}", self.work.name()),
            many => format!(
                "{}, {many} {}",
                self.work.name(),
                if self.idle { "idle connections" } else { "connections" }
            ),
        }
    }

    fn length(&self) -> Duration {
        Duration::from_millis(match self.connections {
            _ if self.idle => 600,
            1 => 100,
            _ => 250,
        })
    }

    /// Pins the calling thread if the row says so.
    pub fn runtime(&self, is_server: bool) -> Outcome<Runtime> {
        if matches!(self.setup, Setup::Apart | Setup::Together) {
            let allowed = sched_getaffinity(Pid::from_raw(0))?;
            let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
            let mut pinned = CpuSet::new();
            let core = if is_server && self.setup == Setup::Apart { cores.next_back() } else { cores.next() };
            pinned.set(core.ok_or("no core is allowed")?)?;
            sched_setaffinity(Pid::from_raw(0), &pinned)?;
        }
        let mut builder = if matches!(self.setup, Setup::Multi | Setup::Main | Setup::SixteenCallers) {
            Builder::new_multi_thread()
        } else {
            Builder::new_current_thread()
        };
        Ok(builder.enable_all().build()?)
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// Microseconds for each call.
    pub time: f64,
    /// Both processes' CPU time for each call. For an idle row, the server's share of a core in percent.
    pub cpu: f64,
}

fn cpu_time(pid: u32) -> Outcome<Duration> {
    Ok(nix::time::clock_getcpuclockid(Pid::from_raw(pid as i32))?.now()?.into())
}

/// Calls on every connection at once for `length`, and returns how many calls that made.
async fn load(setup: Setup, clients: &mut Vec<Client>, length: Duration) -> Outcome<u64> {
    let end = Instant::now() + length;
    let run = |mut client: Client| async move {
        let mut calls = 0;
        while calls % 8 != 0 || Instant::now() < end {
            client.call(calls).await?;
            calls += 1;
        }
        Outcome::Ok((client, calls))
    };
    if setup == Setup::Main {
        let (client, calls) = run(clients.pop().ok_or("no client")?).await?;
        clients.push(client);
        return Ok(calls);
    }
    let mut total = 0;
    for task in Vec::from_iter(clients.drain(..).map(|client| tokio::spawn(run(client)))) {
        let (client, calls) = task.await??;
        clients.push(client);
        total += calls;
    }
    Ok(total)
}

pub fn measure(row: Row, transport: Transport) -> Outcome<Sample> {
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
        while row.setup == Setup::SixteenCallers && clients.len() < 16 {
            clients.push(clients[0].on_same_channel()?);
        }
        load(row.setup, &mut clients, WARM_UP).await?;
        if row.idle {
            tokio::time::sleep(WARM_UP).await;
            let (start, before) = (Instant::now(), cpu_time(server.id())?);
            tokio::time::sleep(row.length()).await;
            let cpu = 100.0 * (cpu_time(server.id())? - before).div_duration_f64(start.elapsed());
            return Ok(Sample { time: f64::NAN, cpu });
        }
        let both = || Outcome::Ok(cpu_time(server.id())? + cpu_time(std::process::id())?);
        let (start, before) = (Instant::now(), both()?);
        let calls = load(row.setup, &mut clients, row.length()).await?;
        let [time, cpu] =
            [start.elapsed(), both()? - before].map(|all| all.as_secs_f64() * 1e6 / calls as f64);
        Ok(Sample { time, cpu })
    })
}
