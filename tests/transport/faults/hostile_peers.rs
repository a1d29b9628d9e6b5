//! Peers that break the protocol.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use shmpipe::ring::Ring;
use shmpipe::{Address, Backing, Error};

use super::{NOBODY, drop_root};
use crate::allocations::live_bytes;
use crate::face::{Setup, assert_mentions, echo_role, linger, numbered, pattern};
use crate::raw::{self, Raw};
use crate::support::{isolated, open_descriptors, role, skip, unique_name, wait_until};
use crate::wire::{CONSUMER_EVENTS, accepted_by_hand, frame, publish};

suite!(
    random_bytes_in_all_shared_memory_end_only_that_connection,
    wrong_descriptors_are_refused_and_closed,
    a_listener_with_wrong_descriptors_is_refused,
    silence_junk_and_other_versions_hold_up_nobody,
    another_user_is_refused_unless_allowed,
    a_squatter_of_another_user_gets_no_descriptor,
    a_bad_route_is_not_used,
    an_urgent_byte_is_junk_like_any_other,
    a_listener_that_skips_its_hello_is_refused,
);

/// Overwrites the rings and token rings that this process has mapped.
fn scribble(seed: u64) {
    let memory = File::options().write(true).open("/proc/self/mem").unwrap();
    for line in
        fs::read_to_string("/proc/self/maps").unwrap().lines().filter(|line| line.contains("memfd:shmpipe-"))
    {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
        memory.write_all_at(&pattern(seed, (end - start) as usize), start).unwrap();
    }
}

fn random_bytes_in_all_shared_memory_end_only_that_connection(setup: Setup) {
    let echo = echo_role(setup);
    let vandal = role("vandal", |argument| {
        let (address, seed) = argument.split_once(' ').unwrap();
        let mut peer = Setup::BLOCKING.side().connect(address);
        // The wait for the second message takes in the server's route, and so maps its token ring.
        peer.recv().unwrap();
        peer.send(b"ready").unwrap();
        peer.recv().unwrap();
        scribble(seed.parse().unwrap());
        linger();
    });
    let door = setup.side_with(|side| side.check_interval(std::time::Duration::from_millis(10))).listen();
    let (_bystander, mut bystander) = (echo.spawn(door.address()), door.accept());
    for seed in 0..4 {
        let (_child, mut peer) = (vandal.spawn(format!("{} {seed}", door.address())), door.accept());
        peer.send(b"hello").and_then(|()| peer.recv()).unwrap();
        // It may be overtaken by the damage.
        let _ = peer.send(b"go");
        assert_fails!(peer.recv(), Error::Protocol(_));
        assert_fails!(peer.flood(), Error::Protocol(_));
        (0..20).for_each(|number| bystander.assert_echoes(&numbered(seed, number)));
    }
}

#[test]
fn a_scribbled_token_ring_is_repaired_and_keeps_serving_triggers() {
    let _deadline = crate::support::deadline();
    for seed in 0..20 {
        let mut reactor = shmpipe::reactor::Reactor::new().unwrap();
        let token = reactor.register(|| {}).unwrap();
        let trigger = reactor.trigger(token).unwrap();
        let [ring, _] = trigger.to_fds().unwrap().map(File::from);
        ring.write_all_at(&pattern(seed, ring.metadata().unwrap().len() as usize), 0).unwrap();
        assert_eq!(reactor.poll(Some(std::time::Duration::ZERO)).unwrap(), 0);
        trigger.fire().unwrap();
        assert_eq!(reactor.poll(None).unwrap(), 1);
    }
}

#[test]
fn bad_frames_are_protocol_errors_and_allocate_little() {
    isolated(|| {
        let huge = (1 << 56) - 1;
        let cases = [
            frame(0, 0, b""),
            frame(9, 0, b""),
            frame(1, 9, b"short"),
            frame(1, huge, b""),
            frame(2, huge, b""),
            frame(2, 0, b""),
            frame(3, 1, b"x"),
            frame(4, 0, b""),
            frame(4, 1, &[1]),
            frame(5, 1, b"x"),
            vec![1, 0, 0],
            [frame(2, 4, b""), frame(3, 5, b"extra")].concat(),
            [frame(2, 16 << 30, b""), frame(3, 1, b"x"), frame(1, 0, b"")].concat(),
        ];
        for bytes in cases {
            let (mut server, client, inbox, _) = accepted_by_hand();
            publish(&inbox, &bytes);
            assert_fails!(server.try_recv(), Error::Protocol(_));
            assert_fails!(server.send(b"hello"), Error::Protocol(_));
            assert!(client.refusal().contains("protocol violation"));
        }
        let (mut server, _client, inbox, _) = accepted_by_hand();
        publish(&inbox, &[frame(2, 16 << 30, b""), frame(3, 1, b"x")].concat());
        assert_fails!(server.try_recv(), Error::WouldBlock);
        assert!(live_bytes() < 16 << 20);
    });
}

fn wrong_descriptors() -> Vec<(Vec<OwnedFd>, &'static str)> {
    let good = || Vec::from(Ring::new(Setup::RING).unwrap().to_fds().unwrap());
    let with = |index: usize, fd: OwnedFd| {
        let mut fds = good();
        fds[index] = fd;
        fds
    };
    let memfd = |len, seals| {
        let fd = memfd_create(c"wrong", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING).unwrap();
        nix::unistd::ftruncate(&fd, len).unwrap();
        nix::fcntl::fcntl(&fd, nix::fcntl::F_ADD_SEALS(seals)).unwrap();
        fd
    };
    let sealed = nix::fcntl::SealFlag::F_SEAL_SHRINK;
    vec![
        (vec![], "0 descriptors"),
        (good().split_off(1), "1 descriptors"),
        (good().into_iter().chain(good()).collect(), "4 descriptors"),
        (with(0, std::io::pipe().unwrap().0.into()), "not a file in shared memory"),
        (with(1, File::open("/dev/zero").unwrap().into()), "not a file in shared memory"),
        (with(0, memfd(8, sealed)), "short"),
        (with(0, memfd(4096, sealed)), "not the header"),
        (with(1, memfd(0, sealed)), "empty"),
        (with(1, memfd(100_000, sealed)), "power of two"),
        (with(1, memfd(1 << 40, sealed)), "power of two"),
        (with(1, memfd(1 << 16, nix::fcntl::SealFlag::empty())), "not sealed"),
        (with(1, memfd(1 << 16, sealed | nix::fcntl::SealFlag::F_SEAL_WRITE)), "cannot map"),
        (
            Ring::with_backing(Setup::RING, Backing::TmpFile).unwrap().to_fds().unwrap().into(),
            "Backing::TmpFile",
        ),
    ]
}

fn wrong_descriptors_are_refused_and_closed(setup: Setup) {
    let liar = role("liar", |address| {
        for (fds, reason) in wrong_descriptors() {
            let client = Raw::connect(&address.parse().unwrap());
            client.send(&raw::hello(), &fds);
            let refusal = client.refusal();
            assert!(refusal.contains(reason), "{reason:?} is not in {refusal:?}");
        }
        setup.side().connect(address).send(b"honest").unwrap();
    });
    isolated(|| {
        let door = setup.side().listen();
        let before = open_descriptors();
        let child = liar.spawn(door.address());
        assert_eq!(door.accept().recv().unwrap(), b"honest");
        child.join();
        wait_until("the descriptors are closed", || open_descriptors() == before);
    });
}

fn a_listener_with_wrong_descriptors_is_refused(setup: Setup) {
    let (address, side) = (Address::unique(), setup.side());
    let listener = raw::listen(&address);
    for (fds, reason) in wrong_descriptors() {
        let mut client = side.connect(&address);
        let server = Raw(listener.accept().unwrap().0);
        server.send(&raw::hello(), &fds);
        assert_mentions(client.send(b"hello"), &[reason]);
    }
}

fn silence_junk_and_other_versions_hold_up_nobody(setup: Setup) {
    let echo = echo_role(setup);
    let door = setup.side().listen();
    let _silent = Raw::connect(&door.address());
    let cases: [(&[u8], &[&str]); 4] = [
        (b"GET / HTTP/1.1\r\n\r\n", &["does not speak shmpipe"]),
        (&raw::hello()[..40], &["40 bytes"]),
        (&raw::record(1, 99, 0, 0), &["unknown kind"]),
        (&raw::record(7, raw::HELLO, 0, 0)[..64], &["version 1", "version 7"]),
    ];
    for (bytes, words) in cases {
        let client = Raw::connect(&door.address());
        (&client.0).write_all(bytes).unwrap();
        let _child = echo.spawn(door.address());
        door.accept().assert_echoes(b"served");
        assert_mentions(door.take_error(), words);
        let refusal = client.refusal();
        assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
    }
}

fn is_root() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        skip("only root can become another user");
    }
    root
}

fn another_user_is_refused_unless_allowed(setup: Setup) {
    let stranger = role("stranger", |addresses| {
        let (strict, open) = addresses.split_once(' ').unwrap();
        assert!(drop_root());
        assert_mentions(setup.side().connect(strict).recv(), &["refused", "user 65534", "allow_user"]);
        assert!(Raw::connect(&strict.parse().unwrap()).refusal().contains("user 65534"));
        setup.side().connect(open).echo();
    });
    if !is_root() {
        return;
    }
    let strict_side = setup.side();
    let (strict, open) = (strict_side.listen(), setup.side_with(|side| side.allow_user(NOBODY)).listen());
    let child = stranger.spawn(format!("{} {}", strict.address(), open.address()));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_fails!(strict.try_accept(), Error::Closed));
        let mut peer = open.accept();
        let refusal = strict.take_error();
        strict_side.context.close();
        assert_mentions(refusal, &["user 65534"]);
        assert_eq!(peer.peer_credentials().uid, NOBODY);
        peer.assert_echoes(b"welcome");
    });
    child.join();
}

fn a_squatter_of_another_user_gets_no_descriptor(setup: Setup) {
    let squatter = role("squatter", |name| {
        assert!(drop_root());
        let listener = raw::listen(&name.parse().unwrap());
        assert!(Raw(listener.accept().unwrap().0).refusal().contains("user 65534"));
    });
    if !is_root() {
        return;
    }
    let (name, mut outcome) = (unique_name(), Ok(()));
    let child = squatter.spawn(&name);
    wait_until("it listens", || {
        outcome = setup.side().try_connect(&name).map(drop);
        !matches!(outcome, Err(Error::NotFound(_)))
    });
    assert!(matches!(assert_mentions(outcome, &["user 65534"]), Error::Refused(_)));
    child.join();
}

fn an_urgent_byte_is_junk_like_any_other(setup: Setup) {
    let door = setup.side().listen();
    let client = Raw::connect(&door.address());
    if nix::sys::socket::send(client.0.as_raw_fd(), b"x", nix::sys::socket::MsgFlags::MSG_OOB).is_err() {
        return skip("this kernel has no urgent data on Unix sockets");
    }
    let _honest = setup.side().connect(door.address());
    door.accept();
    assert_mentions(door.take_error(), &["does not speak shmpipe"]);
}

fn a_listener_that_skips_its_hello_is_refused(setup: Setup) {
    let address = Address::unique();
    let (listener, mut client) = (raw::listen(&address), setup.side().connect(&address));
    let mut server = listener.accept().unwrap().0;
    server.write_all(&raw::record(1, raw::DESCRIPTORS, 0, 0)).unwrap();
    assert_mentions(client.send(b"hello"), &["not a hello"]);
}

fn a_bad_route_is_not_used(setup: Setup) {
    let (door, ring) = (setup.side().listen(), Ring::new(Setup::RING).unwrap().to_fds().unwrap());
    let (client, (pipe, fake_eventfd)) = (Raw::connect(&door.address()), std::io::pipe().unwrap());
    client.send(&raw::hello(), &ring);
    client.send(&raw::record(1, raw::EVENTFD_ROUTE, 2, 0), &[fake_eventfd]);
    let [header, _] = ring.map(File::from);
    header.write_all_at(&2u32.to_ne_bytes(), crate::wire::CONSUMER_WAITER).unwrap();
    let mut server = door.accept();
    server.send(b"wake up").unwrap();
    while client.receive().0[12..16] != raw::NUDGE.to_le_bytes() {}
    assert_eq!(std::io::read_to_string(pipe).unwrap(), "");
}

#[test]
fn a_token_for_a_closed_connection_is_ignored() {
    let (_deadline, echo) = (crate::support::deadline(), echo_role(Setup::TOKEN));
    let door = Setup::TOKEN.side().listen();
    let client = Raw::connect(&door.address());
    client.send(&raw::hello(), &Ring::new(Setup::RING).unwrap().to_fds().unwrap());
    let server = door.accept();
    let (_hello, (route, fds)) = (client.receive(), client.receive());
    let token = u32::from_le_bytes(route[24..28].try_into().unwrap());
    let trigger = shmpipe::reactor::Trigger::from_fds(fds.try_into().unwrap(), token.into()).unwrap();
    drop(server);
    let (_child, mut other) = (echo.spawn(door.address()), door.accept());
    for number in 0..20 {
        // Enough to overflow the ring, too.
        (0..5000).for_each(|_| drop(trigger.fire()));
        other.assert_echoes(&numbered(11, number));
    }
}

#[test]
fn a_peer_that_erases_the_news_of_its_hang_up_causes_no_hang() {
    let _deadline = crate::support::deadline();
    let (mut victim, peer) = Setup::BLOCKING.side().context.pair().unwrap();
    let (header, mut events) = (File::from(victim.to_fds().unwrap().remove(1)), [0; 4]);
    assert_fails!(victim.try_recv(), Error::WouldBlock);
    header.read_exact_at(&mut events, CONSUMER_EVENTS).unwrap();
    drop(peer);
    // The sender reads the hang-up, and posts an event to the receiver.
    assert_fails!(victim.send(b"anyone?"), Error::Closed);
    header.write_all_at(&events, CONSUMER_EVENTS).unwrap();
    assert_fails!(victim.recv_timeout(std::time::Duration::from_secs(5)), Error::Closed);
}
