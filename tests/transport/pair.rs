//! Ends that move to another process.

use std::time::Duration;

use shmpipe::{Address, Connection, Error};

use crate::face::{Face, Setup, assert_mentions, linger, numbered};
use crate::faults::forks::forked;
use crate::raw;
use crate::support::{deadline, isolated, role};

suite!(an_end_moves_as_descriptors, the_death_of_an_ends_user_is_reported);

fn face(setup: Setup, end: Connection) -> Face {
    if setup.callbacks { Face::Callback(end.into_callback().unwrap()) } else { Face::Blocking(end.into()) }
}

fn received(setup: Setup, address: &str) -> Face {
    face(setup, setup.side().context.connection_from_fds(raw::take_over(address)).unwrap())
}

fn handed_to(setup: Setup, taker: &crate::support::Role) -> (Face, crate::support::Process) {
    let ((here, there), address) = (setup.side().context.pair().unwrap(), Address::unique());
    let listener = raw::listen(&address);
    let child = taker.spawn(address);
    raw::hand_over(&listener, &there.to_fds().unwrap());
    (face(setup, here), child)
}

fn an_end_moves_as_descriptors(setup: Setup) {
    let (mut here, child) = handed_to(setup, &role("echo", |address| received(setup, address).echo()));
    (0..50).for_each(|number| here.assert_echoes(&numbered(8, number)));
    drop(here);
    child.join();
}

fn the_death_of_an_ends_user_is_reported(setup: Setup) {
    let (mut here, mut child) = handed_to(
        setup,
        &role("talker", |address| {
            let mut end = received(setup, address);
            end.send(b"last words").unwrap();
            linger();
        }),
    );
    assert_eq!(here.recv().unwrap(), b"last words");
    child.kill();
    assert_fails!(here.recv(), Error::PeerDied);
}

#[test]
fn parent_and_forked_child_take_turns_on_one_end() {
    isolated(|| {
        let (mut here, mut there) = Connection::pair().unwrap();
        ["one", "two", "three"].iter().for_each(|word| here.send(word.as_bytes()).unwrap());
        assert_eq!(there.recv().unwrap(), b"one");
        there.send(b"parent").unwrap();
        there.wait_for_message(None).unwrap();
        forked(|| {
            assert_eq!(there.recv().unwrap(), b"two");
            there.send(b"child").unwrap();
        })
        .join();
        assert_eq!(there.recv().unwrap(), b"three");
        there.send(b"parent again").unwrap();
        drop(there);
        ["parent", "child", "parent again"]
            .iter()
            .for_each(|word| assert_eq!(here.recv().unwrap(), word.as_bytes()));
        assert_fails!(here.recv(), Error::Closed);
    });
}

#[test]
fn an_end_stays_open_until_its_last_copy_is_dropped() {
    isolated(|| {
        let context = Setup::BLOCKING.side_with(|side| side.check_interval(Duration::MAX)).context;
        let (mut here, mut there) = context.pair().unwrap();
        there.send(b"used").unwrap();
        let copy = Connection::from_fds(there.to_fds().unwrap()).unwrap();
        drop(there);
        assert_eq!(here.recv().unwrap(), b"used");
        assert_fails!(here.try_recv(), Error::WouldBlock);
        std::thread::spawn(|| drop(copy));
        assert_fails!(here.recv(), Error::Closed);
        assert_fails!(here.send(b"gone"), Error::Closed);
    });
}

#[test]
fn a_new_sender_voids_the_message_that_the_last_one_left_unfinished() {
    let _deadline = deadline();
    let (mut here, mut there) = Setup::BLOCKING.side().context.pair().unwrap();
    let mut successor = Connection::from_fds(here.to_fds().unwrap()).unwrap();
    assert_fails!(here.send_timeout(&vec![0; 2 * Setup::RING], Duration::ZERO), Error::TimedOut);
    assert_fails!(there.try_recv(), Error::WouldBlock);
    successor.send(b"fresh").unwrap();
    assert_eq!(there.recv().unwrap(), b"fresh");
}

#[test]
fn only_a_pairs_own_descriptors_make_an_end() {
    assert_mentions(crate::blocking::local().0.to_fds(), &["Connection::pair"]);
    let (end, _other) = Connection::pair().unwrap();
    let shuffled = |a, b| {
        let mut fds = end.to_fds().unwrap();
        fds.swap(a, b);
        Connection::from_fds(fds)
    };
    assert_mentions(Connection::from_fds(Vec::new()), &["5 descriptors"]);
    assert_mentions(shuffled(0, 1), &["Unix stream socket"]);
    assert_mentions(shuffled(1, 2), &["ring"]);
}

#[test]
fn a_new_pair_has_its_whole_ring() {
    let (mut here, _there) = Setup::BLOCKING.side().context.pair().unwrap();
    here.try_send(&vec![0; Setup::RING - 8]).unwrap();
}

#[test]
fn dropping_a_copy_of_an_end_does_not_cost_the_peer_its_wake_up() {
    let _deadline = deadline();
    let context = Setup::EVENTFD.side_with(|side| side.check_interval(Duration::MAX)).context;
    let (here, mut there) = context.pair().unwrap();
    let (here, (done, received)) = (here.into_callback().unwrap(), std::sync::mpsc::channel());
    for _ in 0..50 {
        let (copy, done) = (Connection::from_fds(there.to_fds().unwrap()).unwrap(), done.clone());
        here.read(move |message| done.send(message.is_ok()).unwrap());
        std::thread::yield_now();
        drop(copy);
        there.send(b"wake up").unwrap();
        assert!(received.recv().unwrap());
    }
}

#[test]
fn a_blocked_sender_goes_on_when_another_holder_takes_over_the_receiving() {
    let _deadline = deadline();
    let (mut here, mut there) = Setup::BLOCKING.side().context.pair().unwrap();
    there.send(b"first").and_then(|()| here.recv()).unwrap();
    let (mut other_holder, large) =
        (Connection::from_fds(here.to_fds().unwrap()).unwrap(), vec![1; 4 * Setup::RING]);
    std::thread::scope(|scope| {
        scope.spawn(|| here.send(&large).unwrap());
        // Past the sender's one late look.
        std::thread::sleep(Duration::from_millis(150));
        scope.spawn(|| assert_eq!(other_holder.recv().unwrap(), b"second"));
        assert_eq!(there.recv().unwrap(), large);
        there.send(b"second").unwrap();
    });
}

#[test]
fn a_new_sender_wakes_a_peer_whose_wake_up_the_last_one_died_with() {
    use std::os::unix::fs::FileExt;

    let (mut here, mut there) = Connection::pair().unwrap();
    here.send(b"first").and_then(|()| there.recv()).unwrap();
    let fds = here.to_fds().unwrap();
    let header = std::fs::File::from(fds[3].try_clone().unwrap());
    let receiving = std::thread::spawn(move || {
        there.recv_timeout(Duration::from_secs(8)).map(|_| std::time::Instant::now())
    });
    std::thread::sleep(Duration::from_millis(150));
    // What a sender leaves that is killed just before it nudges.
    header.write_all_at(&[0; 4], crate::wire::CONSUMER_WAITER).unwrap();
    let (mut successor, sent) = (Connection::from_fds(fds).unwrap(), std::time::Instant::now());
    successor.send(b"second").unwrap();
    assert!(
        receiving.join().unwrap().unwrap() - sent < Duration::from_secs(7),
        "only the timeout ended the sleep"
    );
}

#[test]
fn a_shutdown_handle_ends_a_long_sleep_in_a_forked_child() {
    isolated(|| {
        let (mut here, _there) = Connection::pair().unwrap();
        let handle = here.shutdown_handle();
        forked(|| {
            let start = std::time::Instant::now();
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_millis(150));
                handle.shutdown(std::net::Shutdown::Read).unwrap();
            });
            assert_fails!(here.recv(), Error::Closed);
            assert!(start.elapsed() < Duration::from_secs(9), "only the longest sleep's end told it");
        })
        .join();
    });
}
