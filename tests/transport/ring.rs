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

/// Only an optimised build would read the ring again in place of the copy: `scripts/test` runs this in one too.
#[test]
fn a_checked_copy_never_changes() {
    use std::os::unix::fs::FileExt;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    #[inline(never)]
    fn keep_if_zeros(reading: &shmpipe::ring::Reading<'_>, kept: &mut [u8; 4096]) {
        let mut copy = [0; 4096];
        reading.read_at(0, &mut copy).unwrap();
        if copy.iter().all(|&byte| byte == 0) {
            *kept = copy;
        }
    }

    let (ring, is_over) = (shmpipe::ring::Ring::new(64 << 10).unwrap(), AtomicBool::new(false));
    let (mut producer, mut consumer) = (ring.producer().unwrap(), ring.consumer().unwrap());
    producer.reserve(4096).unwrap().commit();
    let ([_, data], reading) =
        (ring.to_fds().unwrap().map(std::fs::File::from), consumer.read(4096).unwrap());
    let changed = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0u8..2)
                .cycle()
                .take_while(|_| !is_over.load(Relaxed))
                .for_each(|byte| data.write_all_at(&[byte], 0).unwrap())
        });
        let (start, mut kept) = (std::time::Instant::now(), [0; 4096]);
        while kept[0] == 0 && start.elapsed().as_millis() < 300 {
            keep_if_zeros(&reading, &mut kept);
        }
        is_over.store(true, Relaxed);
        kept[0] != 0
    });
    assert!(!changed);
}
