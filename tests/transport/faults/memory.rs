//! How much of its rings a connection commits.

use std::fs;
use std::time::Duration;

use nix::sys::mman::{MlockAllFlags, mlockall};
use shmpipe::{Address, Connection, Context, Listener};

use crate::face::pattern;
use crate::support::{isolated, skip, wait_until};

/// Of this process, where both ends count each page.
fn shared_kib() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("RssShmem:")?.split_whitespace().next()?.parse().ok())
        .unwrap()
}

fn connected(listener: &Listener) -> (Connection, Connection) {
    (Connection::connect(listener.address()).unwrap(), listener.accept().unwrap())
}

/// `calls` messages there, and then back.
fn exchange((client, server): &mut (Connection, Connection), seed: u64, calls: u64, len: usize) {
    (0..calls).for_each(|call| client.send(&pattern(seed + call, len)).unwrap());
    for _ in 0..calls {
        let call = server.recv().unwrap();
        server.send(&call).unwrap();
    }
    (0..calls).for_each(|call| assert_eq!(client.recv().unwrap(), pattern(seed + call, len)));
}

#[test]
fn small_calls_stay_in_the_first_pages_and_leave_the_whole_ring_usable() {
    isolated(|| {
        let mut ends = connected(&Listener::bind_unique().unwrap());
        for (calls, len) in [(1, 1000), (20, 300), (3, 4096)] {
            (0..(3 << 20) / (calls * len)).for_each(|seed| exchange(&mut ends, seed, calls, len as usize));
        }
        assert!(shared_kib() < 2 * 256, "{} KiB", shared_kib());
        ends.0.try_send(&pattern(1, (2 << 20) - 8)).unwrap();
        assert_eq!(ends.1.recv().unwrap(), pattern(1, (2 << 20) - 8));
    });
}

#[test]
fn what_a_burst_committed_goes_back_once_traffic_is_light() {
    isolated(|| {
        let mut all = [connected(&Listener::bind_unique().unwrap()), Connection::pair().unwrap()];
        all.iter_mut().for_each(|ends| exchange(ends, 0, 30, 60_000));
        assert!(shared_kib() > 12_000);
        wait_until("the pages are given back", || {
            std::thread::sleep(Duration::from_millis(50));
            all.iter_mut().for_each(|ends| exchange(ends, 0, 2, 8000));
            shared_kib() < 1000
        });
    });
}

#[test]
fn the_listener_chooses_the_capacity_of_its_inbox() {
    for capacity in [4096, 2 << 20, 16 << 20] {
        let listener =
            Context::builder().inbox_capacity(capacity).build().unwrap().listen(Address::unique()).unwrap();
        let (mut client, mut server) = connected(&listener);
        assert_fails!(client.try_send(&vec![0; capacity]), shmpipe::Error::TooLarge { .. });
        // The second one wraps.
        for message in [pattern(1, 1000), pattern(2, capacity - 8)] {
            client.try_send(&message).unwrap();
            assert_eq!(server.recv().unwrap(), message);
        }
    }
}

#[test]
fn locking_memory_commits_no_untouched_ring() {
    isolated(|| {
        let listener = Listener::bind_unique().unwrap();
        let mut all = Vec::from_iter((0..5).map(|_| connected(&listener)));
        if mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE).is_err() {
            return skip("this user cannot lock its memory");
        }
        all.extend([connected(&listener), Connection::pair().unwrap()]);
        all.iter_mut().for_each(|ends| exchange(ends, 0, 1, 100));
        assert!(shared_kib() < 1000, "{} KiB", shared_kib());
    });
}

#[test]
fn core_dumps_leave_rings_out() {
    isolated(|| {
        let mut all = [connected(&Listener::bind_unique().unwrap()), Connection::pair().unwrap()];
        all.iter_mut().for_each(|ends| exchange(ends, 0, 1, 100));
        let (smaps, mut rings, mut is_ring) = (fs::read_to_string("/proc/self/smaps").unwrap(), 0, false);
        for line in smaps.lines() {
            if let Some(flags) = line.strip_prefix("VmFlags:") {
                assert!(!is_ring || flags.contains(" dd"), "{flags}");
                rings += usize::from(std::mem::take(&mut is_ring));
            }
            let is_header = line.starts_with("Size:")
                && line.split_whitespace().nth(1).unwrap().parse::<u32>().unwrap() < 2048;
            is_ring = is_ring && !is_header || line.contains("memfd:shmpipe-");
        }
        assert_eq!(rings, 16, "each of four rings is mapped twice by both ends");
    });
}
