//! The strategy that keeps no descriptor, each test with a `/dev/shm` of its own.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, geteuid, setpgid};
use shmpipe::buffer::{Strategy, set_strategy, trim};
use shmpipe::sync::{PutOptions, Queue};
use shmpipe::{Buffer, Connection};

use crate::children::{fork, hang};
use crate::scratch::{assert_refused, own_dev_shm};
use crate::support::{isolated, open_descriptors, wait_until};
use crate::tools::{MIB, assert_filled, filled, peer, receive, send};

fn with_dev_shm(size: &str, body: impl FnOnce()) {
    isolated(|| {
        if own_dev_shm(size) {
            body();
        }
    });
}

fn state_dir() -> PathBuf {
    format!("/dev/shm/shmpipe-{0}/.shmpipe-{0}", geteuid()).into()
}

fn files() -> usize {
    let entries = fs::read_dir(state_dir()).into_iter().flatten().flatten();
    entries.filter(|entry| entry.path().extension().is_some_and(|extension| extension == "arena")).count()
}

fn daemon() -> Pid {
    Pid::from_raw(fs::read_to_string(state_dir().join("daemon")).unwrap().trim().parse().unwrap())
}

/// A creator and a holder, in a process group of their own.
fn group() -> crate::children::Child {
    let (mut here, mut there) = Connection::pair().unwrap();
    let leader = fork(|| {
        setpgid(Pid::from_raw(0), Pid::from_raw(0)).unwrap();
        set_strategy(Strategy::NamedFiles);
        let _buffer = filled(MIB, 1);
        let _holder = fork(|| hang());
        there.send(b"ready").unwrap();
        hang();
    });
    here.recv().unwrap();
    assert_eq!(files(), 1);
    leader
}

#[test]
fn no_descriptor_stays_open_and_the_last_holder_removes_the_file() {
    with_dev_shm("64m", || {
        let (creator, mut connection) = peer(|mut connection| {
            connection.send(b"ready").unwrap();
            let before = open_descriptors();
            set_strategy(Strategy::NamedFiles);
            send(&mut connection, &filled(MIB, 1));
            assert_eq!(open_descriptors(), before);
        });
        connection.recv().unwrap();
        creator.join();
        shmpipe::cleanup::sweep().unwrap();
        let before = open_descriptors();
        let buffer = receive(&mut connection);
        assert_eq!((open_descriptors(), files()), (before, 1));
        assert_filled(&buffer, 1);
        drop((connection, buffer));
        wait_until("the file is removed", || files() == 0);
    });
}

#[test]
fn the_daemon_removes_what_a_killed_process_group_leaves() {
    with_dev_shm("64m", || {
        let leader = group();
        killpg(leader.0, Signal::SIGKILL).unwrap();
        wait_until("the file is removed", || files() == 0);
    });
}

#[test]
fn the_next_start_sweeps_up_after_a_killed_daemon() {
    with_dev_shm("64m", || {
        let leader = group();
        kill(daemon(), Signal::SIGKILL).unwrap();
        killpg(leader.0, Signal::SIGKILL).unwrap();
        leader.kill();
        assert_eq!(files(), 1);
        set_strategy(Strategy::NamedFiles);
        wait_until("only a new file is left", || {
            trim();
            let _buffer = filled(1, 1);
            files() == 1
        });
    });
}

#[test]
fn a_full_dev_shm_is_an_error_and_descriptors_do_not_use_it() {
    with_dev_shm("8m", || {
        let _elsewhere = filled(16 * MIB, 1);
        assert_eq!(fs::read_dir("/dev/shm").unwrap().count(), 0);

        set_strategy(Strategy::NamedFiles);
        assert_refused(Buffer::new(16 * MIB), "cannot allocate 16 MiB in /dev/shm");
        let first = filled(5 * MIB, 2);
        assert_refused(Buffer::new(5 * MIB), "--shm-size");
        let rest: Vec<Buffer> = std::iter::from_fn(|| Buffer::copy_from_slice(&[3; 4000]).ok()).collect();
        fork(|| assert_filled(&first, 2)).join();
        rest.iter().for_each(|buffer| assert_filled(buffer, 3));
        drop((first, rest));
        assert_filled(&filled(7 * MIB, 4), 4);
    });
}

#[test]
fn buffers_keep_working_when_dev_shm_is_emptied() {
    with_dev_shm("64m", || {
        set_strategy(Strategy::NamedFiles);
        let (child, mut connection) = peer(|mut connection| {
            assert_filled(&receive(&mut connection), 1);
            connection.send(b"the arena is open here").unwrap();
            (2..=3).for_each(|byte| assert_filled(&receive(&mut connection), byte));
        });
        let buffer = filled(MIB, 1);
        send(&mut connection, &buffer);
        connection.recv().unwrap();
        let second = filled(MIB, 2);
        fs::remove_dir_all(state_dir().parent().unwrap()).unwrap();

        send(&mut connection, &second);
        send(&mut connection, &filled(MIB, 3));
        child.join();
        assert_filled(&buffer, 1);
        assert_refused(shmpipe::buffer::pack(&[buffer.into()]), "/dev/shm was emptied");
    });
}

#[test]
fn an_item_whose_file_was_removed_does_not_block_its_queue() {
    with_dev_shm("64m", || {
        let queue = Queue::new().unwrap();
        fork(|| {
            set_strategy(Strategy::NamedFiles);
            queue.put_with(b"lost", PutOptions::new().attachments(&[filled(MIB, 1).into()])).unwrap();
            queue.put(b"next").unwrap();
        })
        .join();
        fs::remove_dir_all(state_dir().parent().unwrap()).unwrap();
        assert_refused(queue.get(), "was that emptied?");
        assert_eq!(queue.get().unwrap(), b"next");
    });
}
