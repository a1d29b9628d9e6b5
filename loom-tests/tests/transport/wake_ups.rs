//! The wait protocol, in each way of waking. No wait here times out, so a lost wake-up is a deadlock.

use loom::thread;
use shmpipe_loom_tests::check;

use crate::error::{Error, Result};
use crate::peers::{Ring, Sleeper, Wake};
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::ring::wait::Route;

/// Writes `byte` or reads one, as the end's role has it, and publishes that.
fn pass(end: &mut End, role: Role, mut byte: [u8; 1]) -> Result<[u8; 1]> {
    end.require(1)?;
    match role {
        Role::Producer => end.data().write(end.cursor(), &byte),
        Role::Consumer => end.data().read(end.cursor(), &mut byte),
    }
    end.advance(1);
    end.publish();
    Ok(byte)
}

fn receive(sleeper: &mut Sleeper, consumer: &mut End) -> Result<[u8; 1]> {
    sleeper.block(consumer, |end| end, |end| pass(end, Role::Consumer, [0]))
}

/// The consumer waits twice, so that a late wake-up for the first byte meets its second announcement.
fn data(wake: Wake) {
    let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(wake));
    let mut producer = sleeper.describe_to(ring.claimed(Role::Producer));
    let mut consumer = ring.claimed(Role::Consumer);
    let peer =
        thread::spawn(move || [b"a", b"b"].map(|byte| pass(&mut producer, Role::Producer, *byte).unwrap()));
    let received = [(); 2].map(|()| receive(&mut sleeper, &mut consumer).unwrap());
    assert_eq!(received, peer.join().unwrap());
}

fn space(wake: Wake) {
    let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(wake));
    let mut producer = ring.claimed(Role::Producer);
    let mut consumer = sleeper.describe_to(ring.claimed(Role::Consumer));
    let sent = [b"a", b"b"].map(|byte| pass(&mut producer, Role::Producer, *byte).unwrap());
    let peer = thread::spawn(move || [(); 2].map(|()| pass(&mut consumer, Role::Consumer, [0]).unwrap()));
    for byte in [b"c", b"d"] {
        sleeper.block(&mut producer, |end| end, |end| pass(end, Role::Producer, *byte)).unwrap();
    }
    assert_eq!(peer.join().unwrap(), sent);
}

fn close(wake: Wake) {
    let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(wake));
    let mut producer = sleeper.describe_to(ring.claimed(Role::Producer));
    let (mut consumer, router) = (ring.claimed(Role::Consumer), sleeper.router());
    // An earlier event makes the consumer look for a close that has not posted its own yet.
    assert_eq!(consumer.own_side().post_event(), None);
    let peer = thread::spawn(move || {
        pass(&mut producer, Role::Producer, *b"a").unwrap();
        ring.header.close(Role::Producer).inspect(|&route| router.unwrap().wake(route));
    });
    assert_eq!(receive(&mut sleeper, &mut consumer).unwrap(), *b"a");
    assert!(matches!(receive(&mut sleeper, &mut consumer), Err(Error::Closed)));
    peer.join().unwrap();
}

macro_rules! models {
    ($($name:ident: $model:ident, $wake:ident, $preemptions:literal;)*) => {$(
        #[test]
        fn $name() {
            check($preemptions, || $model(Wake::$wake));
        }
    )*};
}

models! {
    data_wakes_a_thread: data, Futex, 3;
    data_wakes_a_reactor_by_token: data, Token, 3;
    data_wakes_a_reactor_by_eventfd: data, Eventfd, 3;
    space_wakes_a_thread: space, Futex, 3;
    space_wakes_a_reactor_by_token: space, Token, 3;
    space_wakes_a_reactor_by_eventfd: space, Eventfd, 3;
    a_close_comes_after_the_last_send_to_a_thread: close, Futex, 3;
    a_close_comes_after_the_last_send_to_a_reactor: close, Token, 3;
}

/// The send's own fence orders nothing that another thread writes, so here the close must do it.
#[test]
fn a_close_by_another_thread_comes_after_a_finished_send() {
    check(2, || {
        let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(Wake::Futex));
        let (mut producer, mut consumer) = (ring.claimed(Role::Producer), ring.claimed(Role::Consumer));
        assert_eq!(consumer.own_side().post_event(), None);
        let sender = thread::spawn(move || pass(&mut producer, Role::Producer, *b"a").unwrap());
        let closer = thread::spawn(move || sender.join().map(|_| ring.header.close(Role::Producer)));
        assert_eq!(receive(&mut sleeper, &mut consumer).unwrap(), *b"a");
        closer.join().unwrap().unwrap();
    });
}

/// As when `Context::close` runs on another thread than the send.
#[test]
fn a_close_that_races_with_a_send_gives_all_of_it_or_none() {
    check(2, || {
        let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(Wake::Futex));
        let (mut producer, mut consumer) = (ring.claimed(Role::Producer), ring.claimed(Role::Consumer));
        let sender = thread::spawn(move || pass(&mut producer, Role::Producer, *b"a").unwrap());
        let closer = thread::spawn(move || ring.header.close(Role::Producer));
        assert!(matches!(receive(&mut sleeper, &mut consumer), Ok([b'a']) | Err(Error::Closed)));
        sender.join().unwrap();
        closer.join().unwrap();
    });
}

#[test]
fn an_event_for_threads_wakes_a_thread() {
    check(4, || {
        let ring = Ring::new(2, 1);
        let consumer = ring.claimed(Role::Consumer);
        let peer = thread::spawn(move || ring.header.side(Role::Consumer).post_event_to_thread());
        while consumer.can_proceed() {
            consumer.sleep(None);
        }
        peer.join().unwrap();
    });
}

/// As after a hello, or when one copy of a pair's end is dropped: the reactor has no other event coming.
#[test]
fn an_event_for_threads_does_not_cost_a_reactor_its_wake_up() {
    check(3, || {
        let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(Wake::Eventfd));
        let mut producer = sleeper.describe_to(ring.claimed(Role::Producer));
        let mut consumer = ring.claimed(Role::Consumer);
        let peer = thread::spawn(move || {
            ring.header.side(Role::Consumer).post_event_to_thread();
            pass(&mut producer, Role::Producer, *b"a").unwrap()
        });
        assert_eq!(receive(&mut sleeper, &mut consumer).unwrap(), peer.join().unwrap());
    });
}

/// As a sweep does for a connection that has gone quiet. Here both routes lead to the same doorbell.
#[test]
fn changing_an_announced_route_does_not_cost_its_wake_up() {
    check(3, || {
        let (ring, mut sleeper) = (Ring::new(2, 1), Sleeper::new(Wake::Eventfd));
        let mut producer = sleeper.describe_to(ring.claimed(Role::Producer));
        let mut consumer = ring.claimed(Role::Consumer);
        let peer = thread::spawn(move || pass(&mut producer, Role::Producer, *b"a").unwrap());
        let sweep = thread::spawn(move || {
            ring.header.side(Role::Consumer).state.waiter.reroute(Route::new(4), Route::SOCKET);
        });
        assert_eq!(receive(&mut sleeper, &mut consumer).unwrap(), peer.join().unwrap());
        sweep.join().unwrap();
    });
}
