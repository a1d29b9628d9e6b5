//! Peers that are idle or stopped, which must cost others nothing.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use shmpipe::{Address, Attachment, Connection, Context, Error, FrozenBuffer, Listener};

use crate::face::{Face, Setup, echo_role, numbered};
use crate::support::{Process, isolated, role, skip};

suite!(idle_clients_leave_no_descriptor_in_flight, an_idle_process_is_never_woken);

/// Small, so that few clients pass it.
const LIMIT: u64 = 128;

/// Becomes a user that no other test is, since the kernel counts descriptors in flight for each user.
fn become_user(uid: u32) {
    setrlimit(Resource::RLIMIT_NOFILE, LIMIT, LIMIT).unwrap();
    nix::unistd::setuid(uid.into()).unwrap();
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
}

fn with_own_user(test: impl FnOnce(u32)) {
    if nix::unistd::geteuid().is_root() {
        test(1 << 24 | std::process::id());
    } else {
        skip("only root can become a user of the test's own");
    }
}

fn assert_a_new_connection_works() {
    let (mut here, mut there) = crate::blocking::local();
    here.send_with(b"", &[FrozenBuffer::copy_from_slice(b"new").unwrap().into()]).unwrap();
    there.recv().unwrap();
}

fn idle_clients_leave_no_descriptor_in_flight(setup: Setup) {
    // An eventfd for each connection would pass the limit by itself.
    let count = if setup.wake == shmpipe::Wake::Eventfd { 50 } else { 90 };
    let calls_of = |index: usize| if index < 14 { index / 2 } else { 0 };
    let clients = role("clients", |address| {
        // Most make no call. The others have made a few, or only sent, by the time that they go idle.
        let side = Setup::BLOCKING.side_with(|side| side.allow_any_user());
        let connect = |index: usize| {
            let mut client = side.connect(address);
            for _ in 0..calls_of(index) {
                client.send(b"call").unwrap();
                if index % 2 == 0 {
                    client.recv().unwrap();
                }
            }
            client
        };
        let _pool = Vec::from_iter((0..count).map(connect));
        std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
    });
    isolated(|| {
        with_own_user(|uid| {
            let address = Address::unique();
            let door = setup.side_with(|side| side.inbox_capacity(8192)).listen_at(&address).unwrap();
            let mut clients = Process::spawn(clients.command(&address).stdin(Stdio::piped()));
            become_user(uid);
            let serve = |index: usize| {
                let mut client = door.accept();
                for _ in 0..calls_of(index) {
                    let call = client.recv().unwrap();
                    client.send(&call).unwrap();
                }
                client
            };
            let _served: Vec<Face> = (0..count).map(serve).collect();
            assert_a_new_connection_works();
            // No signal reaches the child, now that it is another user's, so it ends with its input.
            drop(clients.0.stdin.take());
            clients.join();
        })
    });
}

#[test]
fn a_peer_that_takes_no_attachments_holds_up_only_its_sender() {
    isolated(|| {
        with_own_user(|uid| {
            become_user(uid);
            let frozen = Vec::from_iter(
                (0..4).map(|_| Attachment::from(FrozenBuffer::copy_from_slice(b"cold").unwrap())),
            );
            let mut stopped = Vec::from_iter((0..12).map(|_| crate::blocking::local()));
            for (here, _) in &mut stopped {
                let refusal = (0..).find_map(|_| here.send_with_timeout(b"", &frozen, Duration::ZERO).err());
                assert!(matches!(refusal, Some(Error::TimedOut)), "{refusal:?}");
            }
            assert_a_new_connection_works();
            let (here, there) = &mut stopped[0];
            while there.try_recv().is_ok() {}
            here.send_with_timeout(b"", &frozen, Duration::ZERO).unwrap();
        })
    });
}

#[test]
fn a_peer_that_stays_a_few_attachments_behind_holds_up_nobody() {
    isolated(|| {
        setrlimit(Resource::RLIMIT_NOFILE, LIMIT, LIMIT).unwrap();
        let frozen = [Attachment::from(FrozenBuffer::copy_from_slice(b"cold").unwrap())];
        for (mut here, mut there) in [crate::blocking::local(), Connection::pair().unwrap()] {
            for sent in 0..LIMIT {
                here.send_with_timeout(b"", &frozen, Duration::ZERO).unwrap();
                if sent >= LIMIT / 16 - 2 {
                    there.recv().unwrap();
                }
            }
        }
    });
}

#[test]
fn a_listener_that_does_not_accept_holds_up_only_its_clients() {
    isolated(|| {
        with_own_user(|uid| {
            become_user(uid);
            let stopped = Listener::bind_unique().unwrap();
            let connect = || Connection::connect_timeout(stopped.address(), Duration::ZERO);
            assert_fails!(std::iter::repeat_with(connect).find(Result::is_err).unwrap(), Error::TimedOut);
            assert_a_new_connection_works();
        })
    });
}

fn an_idle_process_is_never_woken(setup: Setup) {
    let echo = echo_role(setup);
    let door = Setup::BLOCKING.side().listen();
    let (child, mut peer) = (echo.spawn(door.address()), door.accept());
    for round in 0..2 {
        (0..20).for_each(|number| peer.assert_echoes(&numbered(round, number)));
        child.wait_until_nothing_wakes_it();
    }
    drop(peer);
    child.join();
}

#[test]
fn a_blocked_thread_learns_of_a_death_with_the_periodic_checks_off() {
    let silent = role("silent", |address| {
        let _peer = Connection::connect(address).unwrap();
        std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
        nix::sys::signal::raise(Signal::SIGKILL).unwrap();
    });
    let _deadline = crate::support::deadline();
    let listener =
        Context::builder().check_interval(Duration::MAX).build().unwrap().listen(Address::unique()).unwrap();
    for sends in [false, true] {
        let mut child = Process::spawn(silent.command(listener.address()).stdin(Stdio::piped()));
        let (mut peer, alive) = (listener.accept().unwrap(), child.0.stdin.take());
        std::thread::spawn(|| {
            std::thread::sleep(Duration::from_millis(100));
            drop(alive);
        });
        assert_fails!(
            if sends { peer.send(&vec![0; 3 << 20]) } else { peer.recv().map(drop) },
            Error::PeerDied
        );
    }
}

#[test]
fn both_halves_wake_from_long_sleeps_on_one_socket() {
    let _deadline = crate::support::deadline();
    let side = Setup::BLOCKING.side_with(|side| side.check_interval(Duration::MAX).spin(Duration::ZERO));
    let listener = side.context.listen(Address::unique()).unwrap();
    let (mut sender, mut receiver) = side.context.connect(listener.address()).unwrap().split();
    let (mut peer, large) = (listener.accept().unwrap(), vec![1; 2 * Setup::RING]);
    let attachment = [Attachment::from(FrozenBuffer::copy_from_slice(b"cold").unwrap())];
    std::thread::scope(|scope| {
        scope.spawn(|| (0..30).for_each(|_| sender.send(&large).unwrap()));
        scope.spawn(|| (0..30).for_each(|_| assert_eq!(receiver.recv().unwrap(), b"small")));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..30 {
            std::thread::sleep(Duration::from_millis([0, 3, 40][random.usize(..3)]));
            peer.send_with(b"small", &attachment[..random.usize(..2)]).unwrap();
            assert_eq!(peer.recv().unwrap(), large);
        }
    });
}
