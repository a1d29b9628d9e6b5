//! Peers that write whatever they can to the memory that they have mapped.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use shmpipe::broadcast::{Publisher, Subscriber};
use shmpipe::{Error, FrozenBuffer};

use crate::messages::{RING, check_mixed, connect, mixed, publisher, small_ring};
use crate::support::{deadline, role, unique_name, wait_until};

/// This process's mappings of the library's segments: their addresses, whether they can be written, and their names.
pub fn mappings() -> Vec<(Range<usize>, bool, String)> {
    let parse = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        Some((range, line.contains(" rw-s "), line.split_once("memfd:shmpipe-")?.1.to_owned()))
    };
    fs::read_to_string("/proc/self/maps").unwrap().lines().filter_map(parse).collect()
}

/// Overwrites one word near the start of a writable mapping, with something small or something wild.
fn scribble(mappings: &[(Range<usize>, bool, String)], rng: &mut fastrand::Rng) {
    let (range, _, name) =
        rng.choice(mappings.iter().filter(|mapping| mapping.1).collect::<Vec<_>>()).unwrap();
    let word = if name.contains("data") {
        rng.usize(..range.len() / 8)
    } else {
        rng.usize(..4) * 16 + rng.usize(..6)
    };
    let value = rng.u64(..) >> rng.u32(..64);
    // SAFETY: the word is in a mapping that the caller keeps alive, and that nothing borrows.
    unsafe { (range.start as *mut u64).add(word).write_volatile(value) };
}

#[test]
fn a_subscriber_cannot_write_what_others_read() {
    let reader = role("reader", |address| {
        let _subscriber = connect(address, false);
        let mut shared = mappings();
        shared.retain(|(_, _, name)| {
            name.starts_with("broadcast-data") || name.starts_with("broadcast-header")
        });
        assert!(shared.len() >= 2);
        for (range, is_writable, name) in shared {
            // SAFETY: it changes no contents, whether it succeeds or not.
            let changed =
                unsafe { libc::mprotect(range.start as _, range.len(), libc::PROT_READ | libc::PROT_WRITE) };
            assert!(!is_writable && changed != 0, "{name} can be written");
            let reopened = OpenOptions::new()
                .write(true)
                .open(format!("/proc/self/map_files/{:x}-{:x}", range.start, range.end));
            assert!(
                reopened.and_then(|mut file| file.write(b"x")).is_err(),
                "{name} can be written as a file"
            );
        }
    });
    let (_deadline, publisher) = (deadline(), publisher());
    reader.spawn(publisher.address()).join();
}

#[test]
fn whatever_a_subscriber_writes_harms_no_other() {
    let scribbler = role("scribbler", |address| {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..150 {
            let mut subscriber = connect(address, round % 2 == 0);
            let own = mappings();
            for _ in 0..20 {
                scribble(&own, &mut rng);
                let _ = subscriber.recv_timeout(Duration::from_micros(100));
            }
        }
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut honest = connect(publisher.address(), false);
    let mut process = scribbler.spawn(publisher.address());
    let reader = thread::spawn(move || {
        (0..).take_while(|&number| honest.recv().is_ok_and(|bytes| check_mixed(&bytes) == number)).count()
    });
    let (frozen, mut sent) = (FrozenBuffer::copy_from_slice(b"attached").unwrap(), 0);
    while process.0.try_wait().unwrap().is_none() {
        let attachments = (sent % 4 == 0).then(|| frozen.clone().into());
        publisher.send_with(&mixed(sent), attachments.as_slice()).unwrap();
        publisher.subscribers();
        sent += 1;
    }
    drop(publisher);
    assert_eq!(reader.join().unwrap() as u64, sent);
    process.join();
}

#[test]
fn whatever_a_publisher_writes_only_ends_the_stream() {
    let scribbler = role("scribbler", |name| {
        let (mut rng, context) = (fastrand::Rng::with_seed(2), small_ring().build().unwrap());
        for round in 0..60 {
            let mut publisher = Publisher::bind_in(&context, format!("{name}-{round}")).unwrap();
            publisher.wait_for_subscribers(1, None).unwrap();
            // Second mappings of the same memory, since the publisher drops those of a subscriber that leaves.
            let mut own = mappings();
            for (range, _, _) in &mut own {
                let len = range.len().min(RING);
                // SAFETY: an old size of zero leaves the mapping as it is, and the kernel picks an unused range.
                let start = unsafe { libc::mremap(range.start as _, 0, len, libc::MREMAP_MAYMOVE) };
                assert_ne!(start, libc::MAP_FAILED);
                *range = start as usize..start as usize + len;
            }
            for number in 0..40 {
                let _ = publisher.send_timeout(&mixed(number), Duration::from_micros(200));
                (0..number).for_each(|_| scribble(&own, &mut rng));
            }
            for (range, _, _) in own {
                // SAFETY: the range was mapped above, and is used no more.
                unsafe { libc::munmap(range.start as _, range.len()) };
            }
        }
    });
    let (_deadline, name) = (deadline(), unique_name());
    let process = scribbler.spawn(&name);
    for round in 0..60 {
        let mut joined = Err(Error::WouldBlock);
        wait_until("the publisher is there", || {
            joined = Subscriber::options().lossy(round % 2 == 0).connect(format!("{name}-{round}"));
            !matches!(joined, Err(Error::NotFound(_)))
        });
        let Ok(mut subscriber) = joined else { continue };
        while matches!(subscriber.recv(), Ok(_) | Err(Error::Lagged { .. })) {}
    }
    process.join();
}
