//! The ring through its public `Producer` and `Consumer`. loom fails a model on any race for a byte.

use loom::thread;
use shmpipe_loom_tests::check;

use crate::error::{Error, Result};
use crate::peers::{CLAIM, Ring};
use crate::ring::consumer::Consumer;
use crate::ring::header::Role;
use crate::ring::producer::Producer;

fn ends() -> (Producer, Consumer) {
    let ring = Ring::new(4, 1);
    (Producer::new(ring.end(Role::Producer)).unwrap(), Consumer::new(ring.end(Role::Consumer)).unwrap())
}

fn write(producer: &mut Producer, bytes: &[u8]) -> Result<()> {
    producer.wait_for_space(bytes.len(), None)?;
    let mut reservation = producer.reserve(bytes.len())?;
    reservation.write_at(0, bytes)?;
    reservation.commit();
    Ok(())
}

fn read(consumer: &mut Consumer, len: usize) -> Result<Vec<u8>> {
    consumer.wait_for_data(len, None)?;
    let reading = consumer.read(len)?;
    let bytes = reading.to_vec();
    reading.commit();
    Ok(bytes)
}

#[test]
fn bytes_cross_the_wrap_in_order() {
    check(3, || {
        let (mut producer, mut consumer) = ends();
        let writer = thread::spawn(move || {
            write(&mut producer, b"abc").unwrap();
            write(&mut producer, b"de").unwrap();
            producer
        });
        assert_eq!(read(&mut consumer, 2).unwrap(), b"ab");
        assert_eq!(read(&mut consumer, 3).unwrap(), b"cde");
        writer.join().unwrap();
    });
}

#[test]
fn a_full_ring_is_not_overwritten_before_it_is_read() {
    check(4, || {
        let (mut producer, mut consumer) = ends();
        write(&mut producer, b"abcd").unwrap();
        assert!(matches!(producer.reserve(1), Err(Error::WouldBlock)));
        let writer = thread::spawn(move || write(&mut producer, b"efgh").map(|()| producer));
        assert_eq!(read(&mut consumer, 4).unwrap(), b"abcd");
        let _producer = writer.join().unwrap().unwrap();
        assert_eq!(read(&mut consumer, 4).unwrap(), b"efgh");
    });
}

#[test]
fn a_cancelled_transaction_leaves_no_trace() {
    check(4, || {
        let (mut producer, mut consumer) = ends();
        let writer = thread::spawn(move || {
            producer.reserve(4).unwrap().write_at(0, b"void").unwrap();
            write(&mut producer, b"ab").unwrap();
            producer.reserve(2).unwrap().write_at(0, b"no").unwrap();
            producer
        });
        consumer.wait_for_data(2, None).unwrap();
        assert_eq!(consumer.read(2).unwrap().to_vec(), b"ab");
        assert_eq!(read(&mut consumer, 2).unwrap(), b"ab");
        assert_eq!(consumer.available().unwrap(), 0);
        writer.join().unwrap();
    });
}

#[test]
fn bytes_sent_before_a_close_arrive() {
    check(3, || {
        let (mut producer, mut consumer) = ends();
        let writer = thread::spawn(move || write(&mut producer, b"ab").unwrap());
        assert_eq!(read(&mut consumer, 2).unwrap(), b"ab");
        assert!(matches!(read(&mut consumer, 1), Err(Error::Closed)));
        writer.join().unwrap();
    });
}

#[test]
fn a_close_ends_a_wait_for_space() {
    check(4, || {
        let (mut producer, consumer) = ends();
        write(&mut producer, b"abcd").unwrap();
        let closer = thread::spawn(move || drop(consumer));
        assert!(matches!(write(&mut producer, b"e"), Err(Error::Closed)));
        closer.join().unwrap();
    });
}

#[test]
fn only_one_of_two_claims_gets_the_role() {
    check(4, || {
        let ring = Ring::new(4, 1);
        let mut rival = ring.end(Role::Producer);
        let rival = thread::spawn(move || rival.claim(CLAIM + 1).is_ok());
        let won = ring.end(Role::Producer).claim(CLAIM).is_ok();
        assert_ne!(won, rival.join().unwrap());
    });
}

#[test]
fn a_new_holder_goes_on_where_the_last_one_stopped() {
    check(3, || {
        let ring = Ring::new(4, 1);
        let mut consumer = Consumer::new(ring.end(Role::Consumer)).unwrap();
        let holders = thread::spawn(move || {
            let mut ends = [ring.end(Role::Producer), ring.end(Role::Producer)];
            for (claim, (end, byte)) in (CLAIM..).zip(ends.iter_mut().zip(*b"ab")) {
                end.take_over(claim).unwrap();
                end.take_events();
                end.require(1).unwrap();
                end.data().write(end.cursor(), &[byte]);
                end.advance(1);
                end.publish();
            }
            assert!(!ends[0].can_proceed(), "the old holder would write at its old cursor");
        });
        assert_eq!(read(&mut consumer, 2).unwrap(), b"ab");
        holders.join().unwrap();
    });
}
