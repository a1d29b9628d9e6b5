//! The time from `kill -9` of a peer until a waiting receiver gets `PeerDied`.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use shmpipe::{Connection, Error, Listener};

/// Set in the process to be killed, to the address to connect to.
const PEER: &str = "SHMPIPE_BENCH_PEER";
const KILLS: usize = 40;
const PATIENCE: Duration = Duration::from_secs(30);

type Report = mpsc::Sender<(Option<Error>, Instant)>;

fn blocking(mut peer: Connection, report: Report) {
    thread::spawn(move || report.send((peer.recv().err(), Instant::now())));
}

fn reactor(peer: Connection, report: Report) {
    let peer = peer.into_callback().unwrap();
    peer.clone().read(move |message| {
        report.send((message.err(), Instant::now())).unwrap();
        drop(peer);
    });
}

fn delay(listener: &Listener, wait: fn(Connection, Report), pause: Duration) -> Duration {
    let mut command = Command::new(std::env::current_exe().unwrap());
    // SAFETY: prctl is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
    let mut child = command.env(PEER, listener.address().to_string()).spawn().unwrap();
    let (report, reported) = mpsc::channel();
    wait(listener.accept_timeout(PATIENCE).unwrap(), report);
    thread::sleep(pause);
    let killed = Instant::now();
    child.kill().unwrap();
    child.wait().unwrap();
    let (error, noticed) = reported.recv_timeout(PATIENCE).unwrap();
    assert!(matches!(error, Some(Error::PeerDied)), "{error:?}");
    noticed - killed
}

fn main() {
    if let Ok(address) = std::env::var(PEER) {
        return drop(Connection::connect(address).unwrap().recv());
    }
    let (listener, mut rng) = (Listener::bind_unique().unwrap(), fastrand::Rng::with_seed(1));
    println!("From kill -9 to PeerDied, {KILLS} times each. The target is 200 ms.");
    for (name, wait) in [("blocking", blocking as fn(_, _)), ("reactor", reactor)] {
        let kill = |_| delay(&listener, wait, Duration::from_millis(rng.u64(1..100)));
        let mut delays: Vec<_> = (0..KILLS).map(kill).collect();
        delays.sort_unstable();
        println!("{name:<9} median {:>8.1?}   worst {:>8.1?}", delays[KILLS / 2], delays[KILLS - 1]);
    }
}
