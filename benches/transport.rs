//! criterion benches of the ring, and of a round trip through each way of waking a reactor.

use std::hint::black_box;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput};
use nix::sys::signal::Signal;
use shmpipe::ring::Ring;
use shmpipe::{Address, Context, Wake, callback};

/// Set in the echoing process, to its wake mode and the address to connect to.
const PEER: &str = "SHMPIPE_BENCH_PEER";
const WAKES: [(&str, Wake); 2] = [("token", Wake::Token), ("eventfd", Wake::Eventfd)];

/// One transaction in and one out, on one thread: the ring's own cost, with no cache line moving.
fn ring(criterion: &mut Criterion) {
    let ring = Ring::new(1 << 20).unwrap();
    let (mut producer, mut consumer) = (ring.producer().unwrap(), ring.consumer().unwrap());
    let mut group = criterion.benchmark_group("ring");
    for len in [8, 4 << 10, 64 << 10] {
        let mut bytes = vec![1; len];
        group.throughput(Throughput::Bytes(len as u64)).bench_function(
            BenchmarkId::from_parameter(len),
            |bench| {
                bench.iter(|| {
                    let mut reservation = producer.reserve(len).unwrap();
                    reservation.write_at(0, black_box(&bytes)).unwrap();
                    reservation.commit();
                    let reading = consumer.read(len).unwrap();
                    reading.read_at(0, black_box(&mut bytes)).unwrap();
                    reading.commit();
                });
            },
        );
    }
}

/// Answers `turns` messages, then reports. It also reports if the connection ends.
fn answer(peer: callback::Connection, buffer: Vec<u8>, turns: u64, done: mpsc::Sender<shmpipe::Result<()>>) {
    peer.clone().read_into(buffer, move |read, message| {
        if read.is_err() || turns == 0 {
            return done.send(read).unwrap();
        }
        peer.clone().write(message, move |_, buffer| answer(peer, buffer, turns - 1, done)).unwrap();
    });
}

fn wake_paths(criterion: &mut Criterion) {
    for (name, wake) in WAKES {
        let listener = Context::builder().wake(wake).build().unwrap().listen(Address::unique()).unwrap();
        let mut command = Command::new(std::env::current_exe().unwrap());
        // SAFETY: prctl is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let mut child = command.env(PEER, format!("{name} {}", listener.address())).spawn().unwrap();
        let peer = listener.accept_timeout(Duration::from_secs(30)).unwrap().into_callback().unwrap();
        criterion.bench_function(&format!("round trip/{name}"), |bench| {
            bench.iter_custom(|trips| {
                let ((done, outcome), start) = (mpsc::channel(), Instant::now());
                answer(peer.clone(), Vec::new(), trips - 1, done);
                peer.write([1; 8], |_, _| {}).unwrap();
                outcome.recv().unwrap().unwrap();
                start.elapsed()
            });
        });
        peer.close();
        child.wait().unwrap();
    }
}

fn main() {
    if let Some((name, address)) = std::env::var(PEER).as_ref().ok().and_then(|peer| peer.split_once(' ')) {
        let (_, wake) = WAKES.into_iter().find(|(known, _)| *known == name).unwrap();
        let peer = Context::builder().wake(wake).build().unwrap().connect(address).unwrap();
        let (done, outcome) = mpsc::channel();
        answer(peer.into_callback().unwrap(), Vec::new(), u64::MAX, done);
        return drop(outcome.recv());
    }
    let mut criterion = Criterion::default().configure_from_args();
    ring(&mut criterion);
    wake_paths(&mut criterion);
    criterion.final_summary();
}
