//! The ring on its own.

use std::time::Duration;

use shmpipe::ring::Ring;
use shmpipe::{Address, Backing, Error};

use crate::face::{assert_mentions, pattern};
use crate::raw;
use crate::support::{deadline, role};

const CAPACITY: usize = 64 << 10;

#[test]
fn another_process_attaches_by_the_two_descriptors() {
    let _deadline = deadline();
    let lens = || (0..300).map(|step| step * 997 % (CAPACITY / 2));
    let producing = role("producer", |address| {
        let ring = Ring::from_fds_with_backing(raw::take_over(address).try_into().unwrap(), Backing::TmpFile)
            .unwrap();
        let mut producer = ring.producer().unwrap();
        for len in lens() {
            producer.wait_for_space(len, None).unwrap();
            let mut reservation = producer.reserve(len).unwrap();
            reservation.write_at(0, &pattern(len as u64, len)).unwrap();
            reservation.commit();
        }
    });
    for backing in [Backing::Memfd, Backing::TmpFile] {
        let (ring, address) = (Ring::with_backing(CAPACITY, backing).unwrap(), Address::unique());
        let (listener, mut consumer) = (raw::listen(&address), ring.consumer().unwrap());
        let child = producing.spawn(address);
        raw::hand_over(&listener, &ring.to_fds().unwrap());
        for len in lens() {
            consumer.wait_for_data(len, None).unwrap();
            let reading = consumer.read(len).unwrap();
            assert!(reading.to_vec() == pattern(len as u64, len));
            reading.commit();
        }
        assert_fails!(consumer.wait_for_data(1, None), Error::Closed);
        child.join();
    }
}

#[test]
fn a_transaction_that_is_dropped_changes_nothing() {
    let ring = Ring::new(CAPACITY).unwrap();
    let (mut producer, mut consumer) = (ring.producer().unwrap(), ring.consumer().unwrap());
    producer.reserve(CAPACITY).unwrap().write_at(0, b"never").unwrap();
    assert_fails!(consumer.read(1), Error::WouldBlock);
    assert_fails!(consumer.wait_for_data(1, Some(Duration::from_millis(1))), Error::TimedOut);
    producer.reserve(CAPACITY).unwrap().commit();
    drop(consumer.read(CAPACITY).unwrap());
    assert_eq!(consumer.available().unwrap(), CAPACITY);
    assert_fails!(producer.reserve(1), Error::WouldBlock);
    assert_fails!(producer.wait_for_space(CAPACITY + 1, None), Error::TooLarge { .. });
    drop(consumer);
    assert_fails!(producer.wait_for_space(1, None), Error::Closed);
}

#[test]
fn a_second_producer_or_consumer_is_refused() {
    let ring = Ring::new(CAPACITY).unwrap();
    let _ends = (ring.producer().unwrap(), ring.consumer().unwrap());
    let attached = Ring::from_fds(ring.to_fds().unwrap()).unwrap();
    assert_mentions(attached.producer(), &["has a producer already"]);
    assert_mentions(attached.consumer(), &["has a consumer already"]);
}

/// Only an optimised build would read the source again in place of the copy, so the test makes one.
#[test]
fn a_checked_copy_never_changes() {
    let directory = tempfile::tempdir().unwrap();
    let (source, program) = (
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/transport/programs/snapshot.rs"),
        directory.path().join("snapshot"),
    );
    let mut rustc = std::process::Command::new("rustc");
    match rustc.args(["--edition=2024", "-Copt-level=3", source, "-o"]).arg(&program).status() {
        Ok(built) => assert!(built.success()),
        Err(why) => return crate::support::skip(&format!("rustc cannot be run: {why}")),
    }
    assert!(crate::support::Process::spawn(&mut std::process::Command::new(program)).wait().success());
}
