//! Subscribers that miss messages in place of holding the publisher back.

use shmpipe::Error;
use shmpipe::broadcast::Subscriber;

use crate::messages::{RING, check_mixed, connect, message, mixed, publisher, subscribe};
use crate::support::{Process, deadline, role};

/// Reads to the end, checking that each gap is as long as it was said to be. Returns the messages that were
/// received, and those accounted for.
fn account(subscriber: &mut Subscriber, check: impl Fn(&[u8]) -> u64) -> (u64, u64) {
    let (mut received, mut next) = (0, 0);
    loop {
        match subscriber.recv() {
            Ok(bytes) => {
                assert_eq!(check(&bytes), next);
                (received, next) = (received + 1, next + 1);
            }
            Err(Error::Lagged { missed: missed @ 1.. }) => next += missed,
            Err(Error::Closed) => return (received, next),
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn one_that_is_overtaken_learns_the_exact_count_and_goes_on_with_what_is_left() {
    let _deadline = deadline();
    for len in [8, 100, 1000, RING / 16, RING / 4 + 8, RING / 2] {
        let mut publisher = publisher();
        let mut subscriber = connect(publisher.address(), true);
        let sent = (5 * RING / len) as u64;
        (0..sent).for_each(|number| publisher.send(&message(number, len)).unwrap());
        assert_eq!(publisher.subscribers()[0].lag, sent);
        subscriber.wait_for_message(None).unwrap();
        let Err(Error::Lagged { missed }) = subscriber.recv() else { panic!("it was not overtaken") };
        assert_eq!(publisher.subscribers()[0].lag, sent - missed);
        assert!(
            (sent - missed) as usize * (len + 8) >= RING / 4,
            "too little is left of {len}-byte messages"
        );
        (missed..sent).for_each(|number| assert!(subscriber.recv().unwrap() == message(number, len)));
        assert_fails!(subscriber.try_recv(), Error::WouldBlock);
    }
}

#[test]
fn one_that_is_less_than_most_of_a_ring_behind_misses_nothing() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = connect(publisher.address(), true);
    for _ in 0..20 {
        (0..54).for_each(|number| publisher.try_send(&message(number, 1016)).unwrap());
        (0..54).for_each(|number| assert_eq!(subscriber.try_recv().unwrap(), message(number, 1016)));
    }
}

#[test]
fn racing_the_publisher_never_tears_a_message_or_miscounts() {
    const SENT: u64 = 20_000;
    let reader = role("reader", |address| {
        let (received, accounted) = account(&mut connect(address, true), check_mixed);
        assert!(received > 0 && accounted == SENT, "{received} received, {accounted} accounted for");
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let readers = [(); 2].map(|()| reader.spawn(publisher.address()));
    publisher.wait_for_subscribers(2, None).unwrap();
    (0..SENT).for_each(|number| publisher.send(&mixed(number)).unwrap());
    drop(publisher);
    readers.into_iter().for_each(Process::join);
}

#[test]
fn a_message_larger_than_the_ring_reaches_one_that_reads_only_later() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut lossy, mut lossless) = (connect(publisher.address(), true), subscribe(&publisher));
    for number in 0..5 {
        publisher.send(&message(number, 10 * RING)).unwrap();
        for subscriber in [&mut lossy, &mut lossless] {
            assert!(subscriber.recv().unwrap() == message(number, 10 * RING));
            assert!(subscriber.take_attachments().is_empty());
        }
    }
}

#[test]
fn large_messages_that_it_leaves_unread_are_bounded_and_counted() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = connect(publisher.address(), true);
    let mut large = vec![0; 8 << 20];
    for number in 0..14u64 {
        large[..8].copy_from_slice(&number.to_le_bytes());
        publisher.send(&large).unwrap();
    }
    drop(publisher);
    let (received, accounted) =
        account(&mut subscriber, |bytes| u64::from_le_bytes(*bytes.first_chunk().unwrap()));
    assert!((2..=8).contains(&received) && accounted == 14, "{received} received, {accounted} accounted for");
}

#[test]
fn a_message_that_fills_the_whole_ring_leaves_a_place_to_go_on() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = connect(publisher.address(), true);
    (0..3).for_each(|number| publisher.try_send(&message(number, RING - 8)).unwrap());
    assert_fails!(subscriber.recv(), Error::Lagged { missed: 2 });
    assert!(subscriber.recv().unwrap() == message(2, RING - 8));
}
