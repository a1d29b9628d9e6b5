//! A producer that starts again at the ring's first byte, or gives its pages back, while the consumer reads.

use loom::thread;
use shmpipe_loom_tests::check;

use crate::peers::{Ring, Sleeper, Wake};
use crate::ring::header::Role;

/// The producer tries before each byte, so it meets an empty ring, a busy one, and one that is just being emptied.
fn bytes_arrive_in_order(consumer_follows_origin: bool) {
    let ring = Ring::new(4, 1);
    let (mut producer, mut consumer) = (ring.claimed(Role::Producer), ring.claimed(Role::Consumer));
    if consumer_follows_origin {
        consumer.follow_origin();
    }
    let peer = thread::spawn(move || {
        for byte in *b"abc" {
            producer.compact();
            producer.require(1).unwrap();
            producer.data().write(producer.cursor(), &[byte]);
            producer.advance(1);
            producer.publish();
        }
    });
    let mut sleeper = Sleeper::new(Wake::Futex);
    for expected in *b"abc" {
        sleeper.block(&mut consumer, |end| end, |end| end.require(1)).unwrap();
        let mut byte = [0];
        consumer.data().read(consumer.cursor(), &mut byte);
        assert_eq!(byte, [expected]);
        consumer.advance(1);
        consumer.publish();
    }
    peer.join().unwrap();
}

#[test]
fn moving_the_origin_loses_no_byte() {
    check(2, || bytes_arrive_in_order(true));
}

#[test]
fn giving_pages_back_loses_no_byte() {
    check(2, || bytes_arrive_in_order(false));
}
