//! Running out of descriptors, and never growing.

use std::fs::File;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, setrlimit};
use shmpipe::{Attachment, Connection, Error, Listener};

use super::{assert_does_not_spin, drop_root};
use crate::allocations::live_bytes;
use crate::face::{Setup, assert_mentions};
use crate::support::{isolated, open_descriptors, role, shared_mappings, wait_until};

suite!(
    a_listener_at_the_descriptor_limit_says_so_and_recovers,
    a_client_at_the_descriptor_limit_says_so_and_recovers,
    a_server_that_runs_for_long_does_not_grow,
);

#[test]
fn a_low_file_size_limit_is_an_error_and_no_signal() {
    isolated(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 1 << 20, 1 << 20).unwrap();
        for setup in [Setup::BLOCKING, Setup::BLOCKING.tmpfile()] {
            let with_inbox = |bytes| setup.side_with(|side| side.inbox_capacity(bytes)).context;
            assert_mentions(with_inbox(2 << 20).pair(), &["2 MiB", "ulimit -f"]);
            with_inbox(1 << 20).pair().unwrap();
        }
    });
}

/// Takes all descriptors but `spare`.
fn hoard(spare: usize) -> Vec<File> {
    setrlimit(Resource::RLIMIT_NOFILE, 512, 512).unwrap();
    let mut files: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    files.truncate(files.len() - spare);
    files
}

fn a_listener_at_the_descriptor_limit_says_so_and_recovers(setup: Setup) {
    let client = role("client", |address| {
        loop {
            let mut server = setup.side().connect(address);
            match server.recv() {
                Ok(_) => return server.send(b"at last").unwrap(),
                // A connection that was accepted, but could not join the reactor, is closed.
                Err(Error::Closed) => {}
                refused => drop(assert_mentions(refused, &["refused", "RLIMIT_NOFILE"])),
            }
        }
    });
    isolated(|| {
        let door = setup.side().listen();
        let child = client.spawn(door.address());
        drop_root();
        let mut hoarded = hoard(0);
        assert_does_not_spin(|| {
            let start = Instant::now();
            while start.elapsed() < Duration::from_millis(150) {
                assert!(matches!(
                    assert_mentions(door.try_accept(), &["RLIMIT_NOFILE"]),
                    Error::Exhausted { .. }
                ));
            }
        });
        // One more descriptor each time, so that every step of the handshake meets the limit.
        let mut peer = loop {
            hoarded.pop();
            match door.try_accept() {
                Ok(peer) => break peer,
                failed => drop(assert_mentions(failed, &["RLIMIT_NOFILE"])),
            }
        };
        peer.send(b"welcome").unwrap();
        assert_eq!(peer.recv().unwrap(), b"at last");
        child.join();
    });
}

/// Its uid is also that of unmapped users, and telling the two apart takes a descriptor.
#[test]
fn the_user_nobody_at_the_descriptor_limit_is_not_called_a_stranger() {
    isolated(|| {
        drop_root();
        let listener = Listener::bind_unique().unwrap();
        let _client = Connection::connect(listener.address()).unwrap();
        let _hoarded = hoard(1);
        assert_mentions(listener.try_accept(), &["RLIMIT_NOFILE"]);
    });
}

fn a_client_at_the_descriptor_limit_says_so_and_recovers(setup: Setup) {
    let client = role("client", |address| {
        drop_root();
        let (side, mut hoarded) = (setup.side(), hoard(0));
        let mut failures = 0;
        let mut server = loop {
            match side.try_connect(address).and_then(|mut server| server.send(b"hello").map(|()| server)) {
                Ok(server) => break server,
                failed => drop(assert_mentions(failed, &["RLIMIT_NOFILE"])),
            }
            failures += 1;
            hoarded.pop();
        };
        assert!(failures >= 3);
        // With none to spare the server's route cannot be taken, and the socket has to wake it.
        let _rest = hoard(0);
        server.echo();
    });
    let door = setup.side_with(|side| side.allow_any_user().check_interval(Duration::MAX)).listen();
    let child = client.spawn(door.address());
    let mut peer =
        std::iter::repeat_with(|| door.accept()).find_map(|mut peer| peer.recv().ok().map(|_| peer)).unwrap();
    (0..20).for_each(|_| peer.assert_echoes(b"through"));
    drop(peer);
    child.join();
}

#[test]
fn attachments_wait_until_there_is_a_descriptor_for_them() {
    isolated(|| {
        let (mut here, mut there) = crate::blocking::local();
        here.send_with(b"two", &[(); 2].map(|()| Attachment::Fd(File::open("/dev/null").unwrap().into())))
            .unwrap();
        let hoarded = hoard(1);
        assert_mentions(there.recv(), &["RLIMIT_NOFILE"]);
        drop(hoarded);
        assert_eq!((there.recv().unwrap(), there.take_attachments().len()), (b"two".to_vec(), 2));
    });
}

fn a_server_that_runs_for_long_does_not_grow(setup: Setup) {
    const ROUND: usize = 300;
    let clients = role("clients", |address| {
        for number in 0..2 * ROUND {
            // A context each, so that every client brings a reactor of its own.
            let mut server = Setup::ALL_WAITS[number % 3].side().connect(address);
            server.assert_echoes(b"hello");
        }
    });
    isolated(|| {
        let door = setup.side().listen();
        let before = (open_descriptors(), shared_mappings());
        let child = clients.spawn(door.address());
        let [warm, later] = [(); 2].map(|()| {
            (0..ROUND).for_each(|_| door.accept().echo());
            wait_until("all is given back", || (open_descriptors(), shared_mappings()) == before);
            live_bytes()
        });
        assert!(later < warm + 16 * ROUND, "the heap grew from {warm} to {later} bytes");
        child.join();
    });
}
