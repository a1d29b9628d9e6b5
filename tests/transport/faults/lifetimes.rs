//! Peers that die, pause, or never read.

use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal;
use shmpipe::{Connection, Error};

use super::assert_does_not_spin;
use crate::allocations::live_bytes;
use crate::face::{Face, Setup, assert_mentions, echo_role, linger, numbered, pattern};
use crate::support::{deadline, isolated, role, unique_name, wait_until};

suite!(
    a_peer_killed_at_a_random_moment_loses_nothing_that_it_finished,
    a_peer_killed_in_the_middle_of_a_message_delivers_none_of_it,
    a_listener_killed_before_it_accepts_is_a_dead_peer,
    a_sender_that_waits_for_room_learns_of_the_death,
    a_paused_peer_is_no_error,
    a_peer_that_never_reads_holds_up_only_its_own_connection,
    a_socket_file_is_taken_over_from_the_dead_only,
);

fn a_peer_killed_at_a_random_moment_loses_nothing_that_it_finished(setup: Setup) {
    let echo = echo_role(setup);
    let talker = role("talker", |argument| {
        let (address, tally) = argument.split_once(' ').unwrap();
        let (mut peer, tally) =
            (setup.side().connect(address), fs::File::options().write(true).open(tally).unwrap());
        for number in 0u64.. {
            peer.send(&numbered(9, number)).unwrap();
            tally.write_all_at(&(number + 1).to_le_bytes(), 0).unwrap();
        }
    });
    isolated(|| {
        let door = setup.side().listen();
        let _bystander = echo.spawn(door.address());
        let (mut bystander, mut dead) = (door.accept(), Vec::new());
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..5 {
            let tally = tempfile::NamedTempFile::new().unwrap();
            fs::write(&tally, [0; 8]).unwrap();
            let child = talker.spawn(format!("{} {}", door.address(), tally.path().display()));
            let (mut peer, fatal, mut arrived) = (door.accept(), rng.u64(..40), 0);
            let ending = loop {
                if arrived == fatal {
                    child.signal(Signal::SIGKILL);
                }
                match peer.recv() {
                    Ok(message) => assert!(message == numbered(9, arrived)),
                    ending => break ending,
                }
                arrived += 1;
            };
            assert_fails!(ending, Error::PeerDied);
            assert!(arrived >= u64::from_le_bytes(fs::read(&tally).unwrap().try_into().unwrap()));
            bystander.assert_echoes(b"still here");
            dead.push(peer);
        }
        assert_does_not_spin(|| thread::sleep(Duration::from_millis(100)));
    });
}

fn a_peer_killed_in_the_middle_of_a_message_delivers_none_of_it(setup: Setup) {
    let talker = role("talker", |address| {
        let mut peer = Setup::BLOCKING.side().context.connect(address).unwrap();
        peer.send(b"whole").unwrap();
        // The ring is too small for it, so the timeout strikes in the middle.
        assert_fails!(peer.send_timeout(&vec![0; 4 * Setup::RING], Duration::ZERO), Error::TimedOut);
        nix::sys::signal::raise(Signal::SIGKILL).unwrap();
    });
    let door = setup.side().listen();
    let mut child = talker.spawn(door.address());
    let mut peer = door.accept();
    child.wait();
    assert_eq!(peer.recv().unwrap(), b"whole");
    assert_fails!(peer.recv(), Error::PeerDied);
}

fn a_listener_killed_before_it_accepts_is_a_dead_peer(setup: Setup) {
    let sleeper = role("sleeper", |name| {
        let _door = setup.side().listen_at(name).unwrap();
        linger();
    });
    let name = unique_name();
    let mut child = sleeper.spawn(&name);
    wait_until("it listens", || Connection::connect(&name).is_ok());
    let (mut reader, mut writer) = (setup.side().connect(&name), setup.side().connect(&name));
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(reader.recv(), Error::PeerDied));
        scope.spawn(|| assert_fails!(writer.send(b"hello"), Error::PeerDied));
        child.kill();
    });
}

fn deaf_role(setup: Setup) -> crate::support::Role {
    role("deaf", |address| {
        let _peer = setup.side().connect(address);
        linger();
    })
}

fn a_sender_that_waits_for_room_learns_of_the_death(setup: Setup) {
    let deaf = deaf_role(setup);
    let door = setup.side().listen();
    let mut child = deaf.spawn(door.address());
    let mut peer = door.accept();
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(peer.flood(), Error::PeerDied));
        child.kill();
    });
}

fn a_paused_peer_is_no_error(setup: Setup) {
    let echo = echo_role(setup);
    // The pause lasts a hundred check intervals.
    let tick = Duration::from_millis(1);
    let door = setup.side_with(|side| side.check_interval(tick)).listen();
    let (child, mut peer) = (echo.spawn(door.address()), door.accept());
    child.signal(Signal::SIGSTOP);
    thread::scope(|scope| {
        scope.spawn(|| peer.assert_echoes(&pattern(1, 3 * Setup::RING)));
        thread::sleep(100 * tick);
        child.signal(Signal::SIGCONT);
    });
}

fn a_peer_that_never_reads_holds_up_only_its_own_connection(setup: Setup) {
    let (deaf, echo) = (deaf_role(setup), echo_role(setup));
    isolated(|| {
        let door = setup.side_with(|side| side.max_queued_bytes(1 << 20)).listen();
        let (_deaf, mut stuck) = (deaf.spawn(door.address()), door.accept());
        let (_echo, mut other) = (echo.spawn(door.address()), door.accept());
        let before = live_bytes();
        let offer = |_: &usize| match &mut stuck {
            Face::Blocking(peer) => peer.try_send(&[0; 1000]).is_ok(),
            Face::Callback(peer) => peer.write(vec![0; 1000], |_, _| {}).is_ok(),
        };
        assert!((0..100_000).filter(offer).count() < 1200);
        assert!(live_bytes() < before + (2 << 20));
        if let Face::Blocking(peer) = &mut stuck {
            assert_fails!(peer.try_send(&[0; 1000]), Error::WouldBlock);
            assert_does_not_spin(|| {
                assert_fails!(peer.send_timeout(&[0; 1000], Duration::from_millis(100)), Error::TimedOut)
            });
        } else {
            assert_does_not_spin(|| thread::sleep(Duration::from_millis(100)));
        }
        other.assert_echoes(b"not held up");
    });
}

fn a_socket_file_is_taken_over_from_the_dead_only(setup: Setup) {
    let holder = role("holder", |path| {
        setup.side().listen_at(path).unwrap().accept().echo();
    });
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let mut child = holder.spawn(path.display());
    wait_until("it binds", || path.exists());
    assert_mentions(setup.side().listen_at(&path), &["in use"]);
    child.kill();
    let successors: Vec<_> = thread::scope(|scope| {
        let tries = [(); 4].map(|()| scope.spawn(|| setup.side().listen_at(&path)));
        tries.into_iter().filter_map(|attempt| attempt.join().unwrap().ok()).collect()
    });
    assert_eq!(successors.len(), 1);
    let _client = setup.side().connect(&path);
    successors[0].accept();
}

#[test]
fn timeouts_in_the_middle_of_large_messages_lose_and_double_nothing() {
    let _deadline = deadline();
    let impatient = role("impatient", |address| {
        let mut peer = Setup::BLOCKING.side().context.connect(address).unwrap();
        let mut rng = fastrand::Rng::with_seed(10);
        for number in 0..60 {
            let message = pattern(number, 5 * Setup::RING);
            match peer.send_timeout(&message, Duration::from_micros(rng.u64(..300))) {
                Err(Error::TimedOut) => peer.send(&message).unwrap(),
                sent => sent.unwrap(),
            }
        }
    });
    let listener = Setup::BLOCKING.side().context.listen(shmpipe::Address::unique()).unwrap();
    let child = impatient.spawn(listener.address());
    let (mut peer, mut number) = (listener.accept().unwrap(), 0);
    loop {
        match peer.recv_timeout(Duration::ZERO) {
            Err(Error::TimedOut) => thread::yield_now(),
            Err(Error::Closed) => break,
            message => {
                assert!(message.unwrap() == pattern(number, 5 * Setup::RING));
                number += 1;
            }
        }
    }
    assert_eq!(number, 60);
    child.join();
}

#[test]
fn a_stream_reader_is_told_of_a_message_that_was_given_up() {
    use std::io::Read;
    let (mut here, mut there) = crate::blocking::local();
    assert_fails!(here.send_timeout(&vec![0; 2 * Setup::RING], Duration::ZERO), Error::TimedOut);
    assert!(there.read_to_end(&mut Vec::new()).unwrap_err().to_string().contains("gave up"));
}

#[test]
fn a_peer_that_only_sends_or_only_polls_still_learns_of_a_death() {
    let (_deadline, deaf) = (deadline(), deaf_role(Setup::BLOCKING));
    let listener = shmpipe::Listener::bind_unique().unwrap();
    let polls: [fn(&mut Connection) -> shmpipe::Result<()>; 3] = [
        |peer| peer.try_recv().map(drop),
        |peer| peer.recv_timeout(Duration::from_micros(1)).map(drop),
        |peer| peer.try_send(b""),
    ];
    for poll in polls {
        let (mut child, mut peer) = (deaf.spawn(listener.address()), listener.accept().unwrap());
        child.kill();
        wait_until("the death shows", || matches!(poll(&mut peer), Err(Error::PeerDied)));
    }
}
