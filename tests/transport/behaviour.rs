//! What holds for both APIs, both wake modes and both backings.

use std::time::Duration;
use std::{hint, thread};

use shmpipe::{Error, Wake};

use crate::face::{Setup, echo_role, linger, numbered, pattern};
use crate::support::role;

const BLOCKING_EVENTFD: Setup = Setup { wake: Wake::Eventfd, ..Setup::BLOCKING };

suite!([
    blocking = Setup::BLOCKING,
    blocking_eventfd = BLOCKING_EVENTFD,
    token = Setup::TOKEN,
    eventfd = Setup::EVENTFD,
    blocking_tmpfile = Setup::BLOCKING.tmpfile(),
    blocking_eventfd_tmpfile = BLOCKING_EVENTFD.tmpfile(),
    token_tmpfile = Setup::TOKEN.tmpfile(),
    eventfd_tmpfile = Setup::EVENTFD.tmpfile()
] [
    messages_of_every_size_come_back_whole,
    a_peer_that_sends_and_closes_at_once_delivers_everything,
    messages_sent_before_a_crash_are_delivered,
    a_half_closed_side_still_receives,
    a_client_can_half_close_before_it_is_accepted,
    a_client_that_leaves_before_accept_counts_as_closed,
    sending_to_a_closed_peer_fails,
    a_message_over_either_limit_is_refused_and_nothing_is_lost,
    each_side_knows_who_the_other_is,
    sides_that_wait_in_different_ways_talk,
    no_wake_up_is_lost_with_the_periodic_checks_off,
]);

fn messages_of_every_size_come_back_whole(setup: Setup) {
    let echo = echo_role(setup);
    let door = setup.side().listen();
    let child = echo.spawn(door.address());
    let mut peer = door.accept();
    let edges = [8, 4096, Setup::RING / 4, Setup::RING / 2, Setup::RING, 2 * Setup::RING];
    for len in edges.into_iter().flat_map(|edge| edge - 8..edge + 2).chain([(3 << 20) + 1, 0]) {
        peer.assert_echoes(&pattern(len as u64, len));
    }
    drop(peer);
    child.join();
}

fn a_peer_that_sends_and_closes_at_once_delivers_everything(setup: Setup) {
    let talker = role("talker", |address| {
        let mut peer = setup.side().connect(address);
        (0..200).for_each(|number| peer.send(&numbered(1, number)).unwrap());
    });
    let door = setup.side().listen();
    let child = talker.spawn(door.address());
    let mut peer = door.accept();
    (0..200).for_each(|number| assert!(peer.recv().unwrap() == numbered(1, number)));
    assert_fails!(peer.recv(), Error::Closed);
    assert_fails!(peer.recv(), Error::Closed);
    child.join();
}

fn messages_sent_before_a_crash_are_delivered(setup: Setup) {
    let crasher = role("crasher", |address| {
        let mut peer = setup.side().connect(address);
        (0..50).for_each(|number| peer.send(&pattern(number, 100)).unwrap());
        nix::sys::signal::raise(nix::sys::signal::SIGKILL).unwrap();
    });
    let door = setup.side().listen();
    let mut child = crasher.spawn(door.address());
    let mut peer = door.accept();
    child.wait();
    (0..50).for_each(|number| assert_eq!(peer.recv().unwrap(), pattern(number, 100)));
    assert_fails!(peer.recv(), Error::PeerDied);
    assert_fails!(peer.send(b"anyone?"), Error::PeerDied);
}

fn a_half_closed_side_still_receives(setup: Setup) {
    let counter = role("counter", |address| {
        let mut peer = setup.side().connect(address);
        let count = std::iter::from_fn(|| peer.recv().ok()).count();
        peer.send(&[count as u8]).unwrap();
    });
    let door = setup.side().listen();
    let child = counter.spawn(door.address());
    let mut peer = door.accept();
    (0..3).for_each(|_| peer.send(b"one more").unwrap());
    peer.shutdown_write();
    assert_fails!(peer.send(b"late"), Error::Closed);
    assert_eq!(peer.recv().unwrap(), [3]);
    child.join();
}

fn a_client_can_half_close_before_it_is_accepted(setup: Setup) {
    let door = setup.side().listen();
    let mut client = setup.side().connect(door.address());
    client.shutdown_write();
    let mut server = door.accept();
    assert_fails!(server.recv(), Error::Closed);
    server.send(b"heard you").unwrap();
    assert_eq!(client.recv().unwrap(), b"heard you");
}

fn a_client_that_leaves_before_accept_counts_as_closed(setup: Setup) {
    let visitor = role("visitor", |address| drop(setup.side().connect(address)));
    let door = setup.side().listen();
    visitor.spawn(door.address()).join();
    let mut peer = door.accept();
    assert_fails!(peer.recv(), Error::Closed);
    assert_fails!(peer.send(b"hello"), Error::Closed);
}

fn sending_to_a_closed_peer_fails(setup: Setup) {
    let leaver = role("leaver", |address| {
        setup.side().connect(address).recv().unwrap();
        linger();
    });
    let door = setup.side().listen();
    let _child = leaver.spawn(door.address());
    assert_fails!(door.accept().flood(), Error::Closed);
}

fn a_message_over_either_limit_is_refused_and_nothing_is_lost(setup: Setup) {
    let echo =
        role("echo", |address| setup.side_with(|side| side.max_message_size(1000)).connect(address).echo());
    for (own_limit, limit) in [(500, 500), (2000, 1000)] {
        let door = setup.side_with(|side| side.max_message_size(own_limit)).listen();
        let _child = echo.spawn(door.address());
        let mut peer = door.accept();
        peer.send(b"before").unwrap();
        let error =
            crate::face::assert_mentions(peer.send(&vec![0; limit + 1]), &[&format!("limit of {limit}")]);
        assert!(matches!(error, Error::TooLarge { .. }));
        assert_eq!(peer.recv().unwrap(), b"before");
        peer.assert_echoes(&pattern(1, limit));
    }
}

fn each_side_knows_who_the_other_is(setup: Setup) {
    let child_role = role("child", |address| {
        let peer = setup.side().connect(address);
        assert_eq!(peer.peer_credentials().pid, Some(std::os::unix::process::parent_id()));
    });
    let door = setup.side().listen();
    let child = child_role.spawn(door.address());
    let seen = door.accept().peer_credentials();
    let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    assert_eq!((seen.pid, seen.uid, seen.gid), (Some(child.id()), uid, gid));
    child.join();
}

fn sides_that_wait_in_different_ways_talk(setup: Setup) {
    let echo = echo_role(setup);
    for own in Setup::ALL_WAITS {
        let door =
            Setup { backing: setup.backing, ..own }.side_with(|side| side.inbox_capacity(1 << 20)).listen();
        let _child = echo.spawn(door.address());
        let mut peer = door.accept();
        (0..30).for_each(|number| peer.assert_echoes(&numbered(2, number)));
    }
}

/// With no check and no sweep, a lost wake-up is a hang.
fn no_wake_up_is_lost_with_the_periodic_checks_off(setup: Setup) {
    let side =
        |spin| setup.side_with(|side| side.check_interval(Duration::MAX).spin(Duration::from_micros(spin)));
    let echo = role("echo", |address| side(0).connect(address).echo());
    for spin in [0, 5] {
        let door = side(spin).listen();
        let child = echo.spawn(door.address());
        let mut peer = door.accept();
        let mut rng = fastrand::Rng::with_seed(spin);
        for number in 0..150 {
            match rng.u8(..10) {
                0 => thread::yield_now(),
                _ => (0..rng.u32(..500)).for_each(|_| hint::spin_loop()),
            }
            peer.assert_echoes(&numbered(3, number));
        }
        drop(peer);
        child.join();
    }
}
