//! What shared buffers cost between two processes, as ratios within one run.
//!
//! Given a number, it only hands one buffer over that many times: under `strace -fc`, that shows the system
//! calls that a known arena costs.

use std::hint::black_box;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use shmpipe::{Attachment, Buffer, Connection, Listener, Result};

/// Set in the answering process, to the address to connect to.
const PEER: &str = "SHMPIPE_BENCH_PEER";
const ROUNDS: usize = 15;
const MIB: usize = 1 << 20;

// Each request is 8 bytes, and so is each reply.
const DROP: &[u8] = b"drop    ";
const KEEP: &[u8] = b"keep    ";
const COUNT: &[u8] = b"count   ";
const MOVE: &[u8] = b"move    ";

/// Takes each message's buffer, reads a byte of it, drops or keeps it, and replies.
fn answer(mut connection: Connection) -> Result<()> {
    let (mut request, mut kept) = (Vec::new(), Vec::new());
    while connection.recv_into(&mut request).is_ok() {
        if request == MOVE {
            let fds = connection.take_attachments().into_iter().map(TryInto::try_into);
            answer(Connection::from_fds(fds.collect::<Result<_>>()?)?)?;
            continue;
        }
        for attachment in connection.take_attachments() {
            let buffer = Buffer::try_from(attachment)?;
            buffer.read_at(buffer.len() - 1, black_box(&mut [0]))?;
            if request == KEEP {
                kept.push(buffer);
            }
        }
        let counts = if request == COUNT { descriptors_and_mappings() } else { [0; 2] };
        connection.send(counts.map(u32::to_le_bytes).as_flattened())?;
    }
    Ok(())
}

struct Peer {
    connection: Connection,
    reply: Vec<u8>,
}

impl Peer {
    fn ask(&mut self, request: &[u8], attachments: &[Attachment]) {
        self.connection.send_with(request, attachments).unwrap();
        self.connection.recv_into_timeout(&mut self.reply, Duration::from_secs(60)).unwrap();
    }

    fn counts(&mut self) -> [u32; 2] {
        self.ask(COUNT, &[]);
        [0, 1].map(|index| u32::from_le_bytes(self.reply[4 * index..][..4].try_into().unwrap()))
    }
}

fn descriptors_and_mappings() -> [u32; 2] {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let shared = maps.lines().filter(|line| line.contains("shmpipe"));
    [fs::read_dir("/proc/self/fd").unwrap().count() as u32, shared.count() as u32]
}

fn resident_shared_mib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssShmem:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() / 1024
}

/// Seconds for one call of `work` in each of its `N` cases: medians of interleaved rounds.
fn time<const N: usize>(repeats: u32, mut work: impl FnMut(usize)) -> [f64; N] {
    let mut samples = [[0.0; ROUNDS]; N];
    for round in 0..ROUNDS {
        for (case, samples) in samples.iter_mut().enumerate() {
            work(case);
            let start = Instant::now();
            (0..repeats).for_each(|_| work(case));
            samples[round] = start.elapsed().as_secs_f64() / f64::from(repeats);
        }
    }
    samples.map(|mut samples| *samples.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1)
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

/// Returns what the dearer hand-over costs in round trips, and what the large one costs in small ones.
fn handover(title: &str, peer: &mut Peer, repeats: u32) -> Result<[f64; 2]> {
    let cases: [&[Attachment]; 3] = [&[], &[Buffer::new(4096)?.into()], &[Buffer::new(1024 * MIB)?.into()]];
    let [plain, small, large] =
        time(repeats, |case| peer.ask(DROP, cases[case])).map(|seconds| seconds * 1e9);
    println!("{title}");
    println!("  8 B round trip     {plain:8.0} ns");
    println!("  with 4 KiB buffer  {small:8.0} ns  {:.2}x the round trip", small / plain);
    println!(
        "  with 1 GiB buffer  {large:8.0} ns  {:.2}x the round trip, {:.2}x 4 KiB",
        large / plain,
        large / small
    );
    Ok([small.max(large) / plain, large / small])
}

fn churn(peer: &mut Peer) {
    let (source, mut target) = (vec![1u8; 64 * MIB], vec![2u8; 64 * MIB]);
    let mut resident = Vec::new();
    let [memcpy, copied, zeroed] = time(3, |case| {
        if case == 0 {
            return black_box(&mut target).copy_from_slice(black_box(&source));
        }
        let buffer = if case == 1 { Buffer::for_overwrite(source.len()) } else { Buffer::new(source.len()) };
        let buffer = buffer.unwrap();
        buffer.write_at(0, &source).unwrap();
        peer.ask(DROP, &[buffer.into()]);
        resident.push(resident_shared_mib());
    });
    let speed = |seconds: f64| source.len() as f64 / seconds / 1e9;
    println!("Allocate, fill, send and free 64 MiB");
    println!("  memcpy                 {:6.1} GB/s", speed(memcpy));
    println!("  Buffer::for_overwrite  {:6.1} GB/s  {:.2}x memcpy", speed(copied), memcpy / copied);
    println!("  Buffer::new (zeroed)   {:6.1} GB/s  {:.2}x memcpy", speed(zeroed), memcpy / zeroed);
    let (first, most) = (resident[0], resident.iter().max().unwrap());
    println!("  shared memory: {first} MiB after one turn, at most {most} MiB in {} turns", resident.len());
    println!("  target, 0.5x memcpy: {}", verdict(memcpy / copied.max(zeroed) >= 0.5));
    println!("  target, flat memory (at most two buffers): {}", verdict(*most <= first + 64));
}

fn growth(peer: &mut Peer) -> Result<()> {
    println!("Descriptors and mappings that a receiver adds for the 4 KiB buffers it holds");
    let (before, mut held) = (peer.counts(), 0);
    for goal in [1, 1000, 10_000, 100_000] {
        for _ in held..goal {
            peer.ask(KEEP, &[Buffer::new(4096)?.into()]);
        }
        held = goal;
        let [descriptors, mappings] = peer.counts();
        println!(
            "  {held:7} buffers  {:2} descriptors  {:2} mappings",
            descriptors - before[0],
            mappings - before[1]
        );
    }
    Ok(())
}

/// Pins this process to the `nth` CPU of those that it may use, if there are that many.
fn pin(nth: usize) {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    if let Some(cpu) = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).nth(nth) {
        let mut only = CpuSet::new();
        only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).unwrap();
    }
}

fn main() -> Result<()> {
    if let Ok(address) = env::var(PEER) {
        pin(1);
        return answer(Connection::connect(address.as_str())?);
    }
    let listener = Listener::bind_unique()?;
    let mut command = Command::new(env::current_exe().unwrap());
    // SAFETY: prctl is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?)) };
    let mut child = command.env(PEER, listener.address().to_string()).spawn().unwrap();
    pin(0);
    let measured = listener.accept_timeout(Duration::from_secs(30)).and_then(measure);
    child.kill().and_then(|()| child.wait()).unwrap();
    measured
}

fn measure(connection: Connection) -> Result<()> {
    let mut peer = Peer { connection, reply: Vec::new() };
    if let Some(count) = env::args().find_map(|argument| argument.parse::<u64>().ok()) {
        let attachments = [Buffer::new(1024 * MIB)?.into()];
        (0..count).for_each(|_| peer.ask(DROP, &attachments));
        return Ok(());
    }
    let [trips, by_size] = handover("Hand over a buffer and get a reply", &mut peer, 20_000)?;
    println!("  target, within 4x the round trip: {}", verdict(trips <= 4.0));
    println!("  target, the same at both sizes (within 10%): {}", verdict(by_size <= 1.1));
    shmpipe::buffer::trim();
    churn(&mut peer);

    let (here, there) = Connection::pair()?;
    let fds: Vec<Attachment> = there.to_fds()?.into_iter().map(Into::into).collect();
    peer.connection.send_with(MOVE, &fds)?;
    drop((there, fds));
    let title = "The same hand-over on Connection::pair()";
    handover(title, &mut Peer { connection: here, reply: Vec::new() }, 5000)?;

    shmpipe::buffer::trim();
    // Gives the peer the second of quiet after which it lets go of the closed arenas.
    std::thread::sleep(Duration::from_millis(2300));
    growth(&mut peer)
}
