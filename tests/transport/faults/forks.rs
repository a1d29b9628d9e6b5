//! Processes that fork or run other programs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;

use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use shmpipe::{Connection, Error, Listener};

use crate::face::{Setup, assert_mentions, echo_role, linger};
use crate::support::{isolated, role};

suite!(
    a_forked_child_cannot_use_or_harm_its_parents_connection,
    a_forked_child_does_not_keep_a_dead_parents_connection_alive,
    nothing_leaks_across_exec,
);

pub struct Forked(Pid);

/// Runs `body` in a forked child. Call it only in a process of the test's own.
pub fn forked(body: impl FnOnce()) -> Forked {
    // SAFETY: the child runs only this crate and the allocator, both of which are prepared for a fork.
    if let ForkResult::Parent { child } = unsafe { fork() }.unwrap() {
        return Forked(child);
    }
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
    let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
    // SAFETY: leaves without the test runner's exit handlers.
    unsafe { libc::_exit(failed.into()) }
}

impl Forked {
    #[track_caller]
    pub fn join(self) {
        assert_eq!(waitpid(self.0, None), Ok(WaitStatus::Exited(self.0, 0)));
    }
}

fn a_forked_child_cannot_use_or_harm_its_parents_connection(setup: Setup) {
    let echo = echo_role(setup);
    isolated(|| {
        let (side, directory) = (setup.side(), tempfile::tempdir().unwrap());
        let door = side.listen_at(directory.path().join("socket")).unwrap();
        let (_child, mut peer) = (echo.spawn(door.address()), door.accept());
        peer.assert_echoes(b"before");
        let mut inherited = Some((door, peer));
        let child = forked(|| {
            let (door, mut peer) = inherited.take().unwrap();
            assert_fails!(peer.send(b"intruder"), Error::Forked);
            assert_fails!(peer.recv(), Error::Forked);
            if setup.callbacks {
                assert_fails!(door.try_accept(), Error::Forked);
            }
            let address = door.address();
            drop((door, peer));
            side.connect(address).assert_echoes(b"my own");
            side.context.join();
        });
        let (door, mut peer) = inherited.unwrap();
        door.accept().echo();
        child.join();
        peer.assert_echoes(b"after");
    });
}

fn a_forked_child_does_not_keep_a_dead_parents_connection_alive(setup: Setup) {
    let parent = role("parent", |address| {
        let _peer = setup.side().connect(address);
        let (mut started, start) = std::io::pipe().unwrap();
        forked(|| {
            // It must outlive its parent, so it ends with the test's pipe instead.
            nix::sys::prctl::set_pdeathsig(None).unwrap();
            nix::unistd::write(&start, b"!").unwrap();
            nix::unistd::read(std::io::stdin(), &mut [0]).unwrap();
        });
        std::io::Read::read_exact(&mut started, &mut [0]).unwrap();
        raise(Signal::SIGKILL).unwrap();
        linger();
    });
    let door = setup.side().listen();
    let _child =
        crate::support::Process::spawn(parent.command(door.address()).stdin(std::process::Stdio::piped()));
    assert_fails!(door.accept().recv(), Error::PeerDied);
}

fn nothing_leaks_across_exec(setup: Setup) {
    let echo = echo_role(setup);
    isolated(|| {
        let inherited = || Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
        let (before, side) = (inherited(), setup.side());
        let (door, _pair) = (side.listen(), side.context.pair().unwrap());
        let (_child, mut peer) = (echo.spawn(door.address()), door.accept());
        (0..10).for_each(|_| peer.assert_echoes(b"routes have crossed"));
        assert_eq!(inherited(), before);
    });
}

#[test]
fn a_second_fork_leaves_a_reused_descriptor_number_alone() {
    isolated(|| {
        let listener = shmpipe::Listener::bind_unique().unwrap();
        forked(|| {
            // SAFETY: as a daemon does; this child never drops what owned them.
            (3..64).for_each(|fd| _ = unsafe { libc::close(fd) });
            let mut files: Vec<_> = (3..64).map(|_| std::fs::File::open("/dev/zero").unwrap()).collect();
            assert_eq!(listener.incoming().count(), 1);
            let read = |file: &mut std::fs::File| std::io::Read::read_exact(file, &mut [1]).unwrap();
            forked(|| files.iter_mut().for_each(read)).join();
        })
        .join();
    });
}

#[test]
fn forked_workers_share_a_listener_that_the_parent_has_dropped() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let mut listener = Some(Listener::bind(&path).unwrap());
        let serve = |_| {
            forked(|| {
                let listener = listener.take().unwrap();
                let mut client = listener.accept().unwrap();
                client.send(&std::process::id().to_ne_bytes()).unwrap();
                assert_fails!(client.recv(), Error::Closed);
            })
        };
        let workers = Vec::from_iter((0..3).map(serve));
        drop(listener);
        // Each worker stays busy with its client, so each must get one.
        let mut clients = Vec::from_iter((0..3).map(|_| Connection::connect(&path).unwrap()));
        let served_by = std::collections::HashSet::<_>::from_iter(
            clients.iter_mut().map(|client| client.recv().unwrap()),
        );
        assert_eq!(served_by.len(), 3);
        drop(clients);
        workers.into_iter().for_each(Forked::join);
        assert!(!path.exists(), "the last worker removes the socket's file");
    });
}

#[test]
fn a_daemon_keeps_the_descriptors_that_have_our_old_numbers() {
    isolated(|| {
        let listener = Listener::bind_unique().unwrap();
        let (client, server) = crate::blocking::local();
        let reactor = shmpipe::reactor::Reactor::new().unwrap();
        let mut inherited = Some((listener, client, server, Connection::pair().unwrap(), reactor));
        forked(|| {
            let (listener, client, server, (mut end, other), reactor) = inherited.take().unwrap();
            // SAFETY: as a daemon does, which is what the library must survive.
            (3..64).for_each(|fd| _ = unsafe { libc::close(fd) });
            let files = Vec::from_iter((3..64).map(|_| std::fs::File::open("/dev/zero").unwrap()));
            assert_mentions(listener.try_accept(), &["daemonizes"]);
            assert_mentions(end.send(b"lost"), &["daemonizes"]);
            assert_mentions(other.to_fds(), &["daemonizes"]);
            drop((listener, client, server, end, other, reactor));
            files.iter().for_each(|mut file| std::io::Read::read_exact(&mut file, &mut [1]).unwrap());
            let (mut here, mut there) = crate::blocking::local();
            here.send(b"new").and_then(|()| there.recv()).unwrap();
        })
        .join();
    });
}

#[test]
fn a_fork_during_the_first_call_leaves_the_child_able_to_call() {
    let use_library = || {
        let (mut here, mut there) = crate::blocking::local();
        here.send_with(b"", &[shmpipe::Buffer::copy_from_slice(b"shared").unwrap().into()]).unwrap();
        there.recv().unwrap();
    };
    isolated(|| {
        let _deadline = crate::support::deadline();
        // Each round's process has made no call yet.
        for pause in 0..100 {
            forked(|| {
                let first = std::thread::spawn(use_library);
                (0..pause * 30).for_each(|_| std::hint::spin_loop());
                forked(use_library).join();
                first.join().unwrap();
            })
            .join();
        }
    });
}
