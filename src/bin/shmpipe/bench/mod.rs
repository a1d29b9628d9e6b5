//! `bench`: round trips between this process and a peer that it starts, in interleaved rounds.

mod case;
mod channel;
mod floor;
mod load;
mod meter;
mod report;

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressStyle};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;
use shmpipe::{Address, Attachment, Connection, Context, Listener, Wake};

use self::case::Case;
use self::channel::Channel;
use self::floor::Floor;
pub use self::load::LoadPeer;
use self::meter::Meter;
use self::report::Tally;
use crate::result::Result;

const MAX_SIZE: usize = 1 << 30;
const PEER_START: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Bench {
    /// The cases to run [default: all]
    #[arg(long, value_delimiter = ',')]
    case: Vec<Case>,
    /// Message sizes in bytes, with an optional K, M or G
    #[arg(long, value_delimiter = ',', default_value = "8", value_parser = parse_size)]
    size: Vec<usize>,
    /// The CPUs of this process and its peer, such as 0,1; one number puts both on it
    #[arg(long, value_delimiter = ',')]
    cpus: Vec<usize>,
    /// Time a service's loads beside a Unix socket instead: all, or those that these words name, such as handler or pairs
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "WORDS", conflicts_with_all = ["case", "size", "cpus"])]
    load: Option<Vec<String>>,
    /// How long to run [default: 10, or 25 with --load]
    #[arg(long, value_parser = parse_seconds)]
    seconds: Option<Duration>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Peer {
    address: Address,
    eventfd_address: Address,
    cpu: usize,
    #[arg(long)]
    one_core: bool,
}

fn parse_size(text: &str) -> Result<usize> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        _ => return Err("a size is a whole number with an optional K, M or G".into()),
    };
    let size = digits.parse::<usize>().ok().and_then(|number| number.checked_mul(1 << shift));
    Ok(size.filter(|size| (1..=MAX_SIZE).contains(size)).ok_or("a size must be from 1 byte to 1 GiB")?)
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=3600.0).contains(seconds));
    Ok(Duration::from_secs_f64(seconds.ok_or("the time must be from 0 to 3600 seconds")?))
}

impl Bench {
    pub fn run(self) -> Result {
        if let Some(words) = &self.load {
            return load::run(words, self.seconds.unwrap_or(Duration::from_secs(25)), self.json);
        }
        let (cpus, seconds) = (self.choose_cpus()?, self.seconds.unwrap_or(Duration::from_secs(10)));
        let cases =
            Case::value_variants().iter().filter(|case| self.case.is_empty() || self.case.contains(case));
        let mut tallies: Vec<Tally> = self
            .size
            .iter()
            .flat_map(|&size| cases.clone().map(move |&case| Tally::new(case, size)))
            .collect();
        let mut session = Session::start(cpus, tallies.iter().any(|tally| tally.case == Case::Tcp))?;

        let progress = ProgressBar::new(seconds.as_millis() as u64);
        progress.set_style(ProgressStyle::with_template("{bar:40} {percent}%")?);
        let start = Instant::now();
        loop {
            for tally in &mut tallies {
                session.round(tally)?;
                progress.set_position(start.elapsed().as_millis() as u64);
            }
            if start.elapsed() >= seconds {
                break;
            }
        }
        progress.finish_and_clear();
        Ok(if self.json {
            report::print_json(&mut tallies)
        } else {
            report::print_table(&mut tallies, cpus)
        }?)
    }

    fn choose_cpus(&self) -> Result<[usize; 2]> {
        let set = sched_getaffinity(Pid::from_raw(0))?;
        let allowed: Vec<usize> = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect();
        if let Some(cpu) = self.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
            return Err(format!("CPU {cpu} is not among those that this process may use: {allowed:?}").into());
        }
        let chosen = if self.cpus.is_empty() { &allowed[..allowed.len().min(2)] } else { &self.cpus };
        match *chosen {
            [both] => Ok([both, both]),
            [own, peer] => Ok([own, peer]),
            _ => Err("--cpus takes one or two CPUs".into()),
        }
    }
}

/// The peer process, and a channel to it for each case.
struct Session {
    control: Connection,
    channels: Vec<Channel>,
    peer: Child,
}

impl Session {
    fn start([own_cpu, peer_cpu]: [usize; 2], with_tcp: bool) -> Result<Self> {
        let (listener, eventfd_listener) =
            (Listener::bind_unique()?, eventfd_context()?.listen(Address::unique())?);
        let peer = Command::new(std::env::current_exe()?)
            .arg("bench-peer")
            .args([
                listener.address().to_string(),
                eventfd_listener.address().to_string(),
                peer_cpu.to_string(),
            ])
            .args((own_cpu == peer_cpu).then_some("--one-core"))
            .stdin(Stdio::null())
            .spawn()?;
        pin(own_cpu)?;
        let accept = |listener: &Listener| {
            listener.accept_timeout(PEER_START).map_err(|error| format!("the peer did not connect: {error}"))
        };
        let mut control = accept(&listener)?;
        let (floor, floor_fd) = Floor::create(own_cpu == peer_cpu)?;
        let (unix, peer_unix) = UnixStream::pair()?;
        let mut fds = vec![Attachment::Fd(floor_fd), Attachment::Fd(peer_unix.into())];
        let mut channels = vec![
            Channel::Floor(floor),
            Channel::Blocking(accept(&listener)?.into()),
            Channel::Callback(accept(&listener)?.into_callback()?),
            Channel::Callback(accept(&eventfd_listener)?.into_callback()?),
            Channel::Socket(Box::new(unix)),
        ];
        if with_tcp {
            let (tcp, peer_tcp) = tcp_pair().map_err(|error| format!("the tcp case cannot run: {error}"))?;
            channels.push(Channel::Socket(Box::new(tcp)));
            fds.push(Attachment::Fd(peer_tcp.into()));
        }
        control.send_with(&[], &fds)?;
        Ok(Self { control, channels, peer })
    }

    fn round(&mut self, tally: &mut Tally) -> Result {
        let size = if tally.case == Case::Floor { floor::PAYLOAD } else { tally.size };
        let meter = Meter::new(size);
        self.control.send(&[&[tally.case as u8][..], &size.to_le_bytes()].concat())?;
        self.control.recv()?;
        let (start, cpu_before) = (Instant::now(), cpu_time()?);
        let samples = self.channels[tally.case as usize].measure(meter)?;
        let (wall, own_cpu) = (start.elapsed(), cpu_time()? - cpu_before);
        let peer_cpu = u64::from_le_bytes(self.control.recv()?[..].try_into()?);
        tally.add(&samples, wall, own_cpu + Duration::from_nanos(peer_cpu));
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.peer.kill();
        let _ = self.peer.wait();
    }
}

impl Peer {
    pub fn run(self) -> Result {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        pin(self.cpu)?;
        let mut control = Connection::connect(&self.address)?;
        let blocking = Connection::connect(&self.address)?;
        let reactor = Connection::connect(&self.address)?.into_callback()?;
        let eventfd = eventfd_context()?.connect(&self.eventfd_address)?.into_callback()?;
        control.recv()?;
        let mut fds = control.take_attachments().into_iter().filter_map(|attachment| match attachment {
            Attachment::Fd(fd) => Some(fd),
            _ => None,
        });
        let mut channels = vec![
            Channel::Floor(Floor::attach(&fds.next().ok_or("no floor was passed")?, self.one_core)?),
            Channel::Blocking(blocking.into()),
            Channel::Callback(reactor),
            Channel::Callback(eventfd),
        ];
        channels.extend(fds.next().map(|fd| Channel::Socket(Box::new(UnixStream::from(fd)))));
        channels.extend(fds.next().map(|fd| Channel::Socket(Box::new(TcpStream::from(fd)))));
        while let Ok(order) = control.recv() {
            let (&case, size) = order.split_first().ok_or("an empty order")?;
            let buffer = vec![1; usize::from_le_bytes(size.try_into()?)];
            control.send(&[])?;
            let cpu_before = cpu_time()?;
            channels.get_mut(usize::from(case)).ok_or("no such case")?.echo(buffer)?;
            control.send(&((cpu_time()? - cpu_before).as_nanos() as u64).to_le_bytes())?;
        }
        Ok(())
    }
}

fn eventfd_context() -> shmpipe::Result<Context> {
    Context::builder().wake(Wake::Eventfd).build()
}

fn tcp_pair() -> std::io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (client, (server, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    Ok((client, server))
}

/// Pins this thread, and so every thread that it starts later.
fn pin(cpu: usize) -> nix::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

fn cpu_time() -> nix::Result<Duration> {
    clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from)
}
