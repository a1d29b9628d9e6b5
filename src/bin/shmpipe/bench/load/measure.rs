//! One round of each kind of load, over one transport.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::unistd::Pid;
use shmpipe::Address;

use super::peer::Part;
use super::wire::{CALL, Transport};
use crate::result::Result;

const WARM_UP: Duration = Duration::from_millis(40);

/// A child that is killed when it is dropped.
struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Process {
    fn start(part: Part, transport: Transport, name: &str, micros: u64) -> Result<Self> {
        let words = [format!("{part:?}").to_lowercase(), format!("{transport:?}").to_lowercase()];
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("bench-load-peer")
            .args(words)
            .args([name, &micros.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let mut process = Self { output: BufReader::new(child.stdout.take().ok_or("no pipe")?), child };
        process.await_line().map(|()| process)
    }

    fn await_line(&mut self) -> Result {
        if self.output.read_line(&mut String::new())? == 0 {
            Err("a process of the load has failed".into())
        } else {
            Ok(())
        }
    }

    fn tell(&mut self, number: u128) -> Result {
        Ok(writeln!(self.child.stdin.as_mut().ok_or("no pipe")?, "{number}")?)
    }

    fn take_times(&mut self) -> Result<Vec<u32>> {
        self.tell(0)?;
        let mut count = [0; 8];
        self.output.read_exact(&mut count)?;
        let mut bytes = vec![0; usize::from_ne_bytes(count) * 4];
        self.output.read_exact(&mut bytes)?;
        Ok(bytes
            .chunks_exact(4)
            .map(|time| u32::from_ne_bytes([time[0], time[1], time[2], time[3]]))
            .collect())
    }

    fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(Pid::from_raw(self.child.id() as i32))?.now()?.into())
    }

    /// A figure of `/proc/PID/status`.
    fn status(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let figure =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
        Ok(figure.ok_or(format!("/proc has no {field}"))?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn server(transport: Transport, work: u64) -> Result<(Process, String)> {
    let name = Address::unique().as_name().ok_or("no abstract name")?.to_owned();
    Ok((Process::start(Part::Server, transport, &name, work)?, name))
}

/// Pairs of a server and a client. Times are in microseconds.
#[derive(Clone, Copy)]
pub struct Calls {
    pub pairs: usize,
    pub work: u64,
    pub pause: u64,
    pub reconnects: bool,
    /// Processes that only compute.
    pub hogs: usize,
}

/// In microseconds.
pub struct Times {
    pub mean: f64,
    pub median: f64,
    pub p99: f64,
    /// Of servers and clients together, for each call.
    pub cpu: f64,
}

impl Calls {
    pub const ONE_PAIR: Self = Self { pairs: 1, work: 0, pause: 0, reconnects: false, hogs: 0 };

    pub fn measure(self, transport: Transport, length: Duration) -> Result<Times> {
        // Clients come first, and so are killed first.
        let (mut clients, mut servers) = (Vec::new(), Vec::new());
        for _ in 0..self.pairs {
            let (server, name) = server(transport, self.work)?;
            servers.push(server);
            let part = if self.reconnects { Part::Visitor } else { Part::Client };
            clients.push(Process::start(part, transport, &name, self.pause)?);
        }
        let _hogs = Result::<Vec<_>>::from_iter(
            (0..self.hogs).map(|_| Process::start(Part::Hog, transport, "none", 0)),
        )?;
        let cpu_time = |clients: &[Process]| {
            clients.iter().chain(&servers).map(Process::cpu_time).sum::<Result<Duration>>()
        };
        let (mut times, mut cpu) = (Vec::new(), Duration::ZERO);
        for length in [WARM_UP, length] {
            let before = cpu_time(&clients)?;
            clients.iter_mut().try_for_each(|client| client.tell(length.as_millis()))?;
            clients.iter_mut().try_for_each(Process::await_line)?;
            cpu = cpu_time(&clients)? - before;
            times = Result::<Vec<_>>::from_iter(clients.iter_mut().map(Process::take_times))?.concat();
        }
        drop(clients);
        times.sort_unstable();
        let (count, at) =
            (times.len() as f64, |percent: usize| f64::from(times[times.len() * percent / 100]) / 1e3);
        let mean = times.iter().map(|&time| f64::from(time)).sum::<f64>() / count / 1e3;
        Ok(Times { mean, median: at(50), p99: at(99), cpu: cpu.as_secs_f64() * 1e6 / count })
    }
}

/// Microseconds from `kill -9` of a server to the error of a receive that has been blocked for `blocked`.
pub fn death(transport: Transport, blocked: Duration) -> Result<f64> {
    let (mut server, name) = server(transport, 0)?;
    let (mut wire, mut buffer) = (transport.connect(&name)?, vec![0; CALL]);
    wire.call(0, &mut buffer)?;
    thread::scope(|scope| {
        let receiving = scope.spawn(|| wire.receive(&mut buffer).err().map(|_| Instant::now()));
        thread::sleep(blocked);
        let killed = Instant::now();
        server.child.kill()?;
        let noticed = receiving.join().ok().flatten().ok_or("a dead server has answered")?;
        Ok((noticed - killed).as_secs_f64() * 1e6)
    })
}

/// What a connection costs once it has carried 3 MiB of calls and gone silent: the wake-ups of the blocked server
/// in a second, and the KiB of shared memory that it has mapped, which is that of both directions.
pub fn silence(transport: Transport) -> Result<[f64; 2]> {
    const WAKE_UPS: &str = "voluntary_ctxt_switches:";
    let (server, name) = server(transport, 0)?;
    let (mut wire, mut buffer) = (transport.connect(&name)?, vec![0; CALL]);
    (0..(3 << 20) / CALL).try_for_each(|number| wire.call(number as u8, &mut buffer))?;
    thread::sleep(Duration::from_millis(300));
    let before = server.status(WAKE_UPS)?;
    thread::sleep(Duration::from_secs(1));
    Ok([server.status(WAKE_UPS)? - before, server.status("RssShmem:")?])
}
