//! The broadcast ring: joining, leaving, overtaking and waking.

mod peers;

use std::sync::Arc;

use loom::sync::Mutex;
use loom::thread;
use shmpipe_loom_tests::check;
use shmpipe_loom_tests::mortal::check_each_lifetime;

use self::peers::{CAPACITY, Publisher, Subscriber, message};
use crate::broadcast_ring::headers::{Boundary, Header, State};
use crate::broadcast_ring::write_cursor::Peer;
use crate::error::Error;
use crate::sys::shim::Bytes;

fn send_all(publisher: &mut Publisher, lengths: &[usize]) {
    (0..).zip(lengths).for_each(|(number, &words)| publisher.send(&message(number, words)));
}

/// No socket hangs up, so only nudges can wake the subscriber.
fn accounts_for_all(mut subscriber: Subscriber, lengths: &'static [usize]) -> thread::JoinHandle<()> {
    thread::spawn(move || {
        assert!(matches!(subscriber.account_for(lengths), (count, None) if count == lengths.len()))
    })
}

/// Only the last message is sent while the subscriber runs.
fn one_subscriber(data: Bytes, is_lossy: bool, lengths: &'static [usize]) {
    let (mut publisher, last) = (Publisher::new(data), lengths.len() - 1);
    let subscriber = publisher.subscribe(is_lossy).1;
    send_all(&mut publisher, &lengths[..last]);
    let reader = accounts_for_all(subscriber, lengths);
    publisher.send(&message(last as u64, lengths[last]));
    reader.join().unwrap();
}

#[test]
fn waking_data_and_room_wake_their_sleepers() {
    check(2, || one_subscriber(Bytes::new(CAPACITY), false, &[1, 1, 1]));
}

#[test]
fn waking_a_message_larger_than_the_ring_arrives_whole() {
    check(2, || one_subscriber(Bytes::new(CAPACITY), false, &[3]));
}

#[test]
fn waking_the_publisher_waits_for_the_slower_of_two() {
    check(1, || {
        let mut publisher = Publisher::new(Bytes::new(CAPACITY));
        let readers = [(); 2].map(|()| publisher.subscribe(false).1);
        send_all(&mut publisher, &[1, 1]);
        let readers = readers.map(|subscriber| accounts_for_all(subscriber, &[1]));
        publisher.send(&message(2, 1));
        readers.into_iter().for_each(|reader| reader.join().unwrap());
    });
}

#[test]
fn joining_a_subscriber_gets_all_that_follows_its_start() {
    check(2, || {
        let mut publisher = Publisher::new(Bytes::new(CAPACITY));
        let (subscription, mut subscriber) = publisher.welcome(false);
        // Holds the newcomer, and how many sends have begun.
        let list = Arc::new(Mutex::new((None, 0)));
        let (same, socket) = (list.clone(), subscription.socket.clone());
        let reader = thread::spawn(move || {
            let mut list = same.lock().unwrap();
            list.0 = Some(subscription);
            let first = list.1;
            drop(list);
            (first..4).for_each(|number| assert_eq!(subscriber.recv().unwrap(), message(number, 1)));
            assert!(matches!(subscriber.recv(), Err(Error::Closed)));
        });
        for number in 0..4 {
            let joined = std::mem::replace(&mut *list.lock().unwrap(), (None, number + 1)).0;
            joined.into_iter().for_each(|subscription| publisher.ring.add(subscription));
            publisher.send(&message(number, 1));
        }
        socket.hang_up();
        reader.join().unwrap();
    });
}

#[test]
fn joining_a_subscriber_that_sleeps_before_its_start_is_woken() {
    check(3, || {
        let mut publisher = Publisher::new(Bytes::new(CAPACITY));
        publisher.send(&message(7, 1));
        let (subscription, subscriber) = publisher.welcome(false);
        let reader = accounts_for_all(subscriber, &[1]);
        publisher.ring.add(subscription);
        send_all(&mut publisher, &[1]);
        reader.join().unwrap();
    });
}

#[test]
fn leaving_a_subscriber_that_is_killed_at_any_step_holds_nobody_back() {
    check_each_lifetime(1, |lifetime| {
        let mut publisher = Publisher::new(Bytes::new(CAPACITY));
        let (subscription, mut subscriber) = publisher.subscribe(false);
        let reader = thread::spawn(move || {
            lifetime.run(|| drop(subscriber.recv()));
            subscription.remove(State::HungUp);
        });
        send_all(&mut publisher, &[1, 1, 1, 1]);
        reader.join().unwrap();
    });
}

#[test]
fn leaving_a_publisher_that_is_killed_at_any_step_tears_nothing() {
    check_each_lifetime(1, |lifetime| {
        let mut publisher = Publisher::new(Bytes::racing(CAPACITY));
        let (subscription, mut subscriber) = publisher.subscribe(true);
        send_all(&mut publisher, &[1, 1]);
        let reader = thread::spawn(move || subscriber.account_for(&[1, 1, 1]).0);
        let mut finished = 2;
        lifetime.run(|| {
            publisher.send(&message(2, 1));
            finished = 3;
        });
        subscription.socket.hang_up();
        assert!((finished..=3).contains(&reader.join().unwrap()));
    });
}

#[test]
fn leaving_a_disconnected_subscriber_takes_nothing_that_was_overwritten() {
    check(1, || {
        let mut publisher = Publisher::new(Bytes::racing(CAPACITY));
        let (subscription, mut subscriber) = publisher.subscribe(false);
        send_all(&mut publisher, &[1, 1]);
        let reader = thread::spawn(move || {
            assert!(matches!(subscriber.account_for(&[1; 4]).1, Some(Error::Disconnected)));
        });
        let handle = thread::spawn(move || subscription.remove(State::Disconnected));
        publisher.send(&message(2, 1));
        [reader, handle].into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn overtaking_tears_nothing_and_counts_exactly() {
    check(2, || one_subscriber(Bytes::racing(CAPACITY), true, &[1, 1, 1]));
}

#[test]
fn overtaking_by_a_message_larger_than_the_ring_is_reported() {
    check(1, || one_subscriber(Bytes::racing(CAPACITY), true, &[3]));
}

#[test]
fn overtaking_finds_a_whole_resume_point() {
    check(3, || {
        let header = Arc::new(Header::default());
        let same = header.clone();
        let writer = thread::spawn(move || {
            (1..=3).for_each(|number| same.oldest.set_resume(Boundary { position: number * 8, number }));
        });
        if let Some((resume, version)) = header.oldest.resume() {
            assert_eq!(resume, Boundary { position: version * 8, number: version });
        }
        writer.join().unwrap();
    });
}

#[test]
fn overtaking_never_finds_a_resume_point_older_than_the_floor() {
    check(3, || {
        let header = Arc::new(Header::default());
        let same = header.clone();
        let writer = thread::spawn(move || {
            same.oldest.set_resume(Boundary { position: 16, number: 1 });
            same.oldest.set_floor(8);
        });
        let floor = header.oldest.floor();
        assert!(header.oldest.resume().is_none_or(|(resume, _)| resume.position >= floor));
        writer.join().unwrap();
    });
}
