//! Peers that are killed, stopped, forked, or another user's.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Gid, Pid, Uid, fork, setgid, setuid};
use shmpipe::broadcast::{Publisher, Subscriber};
use shmpipe::{Address, Error, FrozenBuffer};

use crate::messages::{RING, connect, fill, message, publisher, small_ring, subscribe};
use crate::support::{Process, deadline, isolated, role, skip, unique_name, wait_until};

const NOBODY: u32 = 65534;

fn stop(process: &Process) {
    process.signal(Signal::SIGSTOP);
    waitpid(Pid::from_raw(process.id() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
}

fn drop_root() {
    setgid(Gid::from_raw(NOBODY)).and_then(|()| setuid(Uid::from_raw(NOBODY))).unwrap();
}

pub fn connect_when_bound(name: &str, lossy: bool) -> Subscriber {
    let mut joined = None;
    wait_until("the publisher is there", || {
        joined = Subscriber::options().lossy(lossy).connect(name).ok();
        joined.is_some()
    });
    joined.unwrap()
}

#[test]
fn a_stopped_subscriber_is_waited_for_and_a_killed_one_is_not() {
    let reader = role("reader", |address| {
        let mut subscriber = connect(address, false);
        (0..1000).for_each(|number| assert_eq!(subscriber.recv().unwrap(), message(number, 1000)));
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let [resumed, mut killed] = [(); 2].map(|()| reader.spawn(publisher.address()));
    publisher.wait_for_subscribers(2, None).unwrap();
    [&resumed, &killed].into_iter().for_each(stop);
    let sent = fill(&mut publisher, 1000);
    assert_fails!(publisher.send_timeout(&message(sent, 1000), Duration::from_millis(300)), Error::TimedOut);
    assert_eq!(publisher.subscribers().len(), 2);
    resumed.signal(Signal::SIGCONT);
    thread::scope(|scope| {
        scope.spawn(|| (sent..1000).for_each(|number| publisher.send(&message(number, 1000)).unwrap()));
        thread::sleep(Duration::from_millis(20));
        killed.kill();
    });
    resumed.join();
}

#[test]
fn a_publishers_death_comes_after_its_last_whole_message() {
    let writer = role("writer", |name| {
        let mut publisher = Publisher::bind_in(&small_ring().build().unwrap(), name).unwrap();
        publisher.wait_for_subscribers(3, None).unwrap();
        (0..10).for_each(|number| publisher.send(&message(number, 100)).unwrap());
        let unfinished = publisher.try_send_part(&[0; RING / 2], &[], &mut Default::default());
        unfinished.and_then(|()| publisher.send(&[0; RING / 2])).unwrap();
    });
    let (_deadline, name) = (deadline(), unique_name());
    let mut process = writer.spawn(&name);
    let [mut blocking, mut polling, mut lossy] =
        [false, false, true].map(|lossy| connect_when_bound(&name, lossy));
    for subscriber in [&mut blocking, &mut lossy] {
        (0..10).for_each(|number| assert_eq!(subscriber.recv().unwrap(), message(number, 100)));
        assert_eq!(subscriber.recv().unwrap().len(), RING / 2);
    }
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(blocking.recv(), Error::PeerDied));
        thread::sleep(Duration::from_millis(20));
        process.kill();
    });
    assert_fails!(lossy.recv(), Error::PeerDied);
    (0..11).for_each(|_| drop(polling.try_recv().unwrap()));
    wait_until("a subscriber that never sleeps is told", || match polling.try_recv() {
        Err(Error::WouldBlock) => false,
        outcome => matches!(outcome, Err(Error::PeerDied)) || panic!("{outcome:?}"),
    });
}

#[test]
fn subscribing_to_a_stopped_publisher_times_out() {
    let writer = role("writer", |name| {
        let _publisher = Publisher::bind(name).unwrap();
        thread::sleep(Duration::from_secs(120));
    });
    let (_deadline, name) = (deadline(), unique_name());
    let process = writer.spawn(&name);
    let _first = connect_when_bound(&name, false);
    stop(&process);
    assert_fails!(Subscriber::options().timeout(Duration::from_millis(20)).connect(&name), Error::TimedOut);
    process.signal(Signal::SIGCONT);
    Subscriber::connect(&name).unwrap();
}

#[test]
fn a_forked_child_can_neither_use_nor_harm_its_parents_ends() {
    isolated(|| {
        let (_deadline, mut publisher) = (deadline(), publisher());
        let (mut subscriber, address) = (subscribe(&publisher), publisher.address());
        publisher.send(b"before").unwrap();
        // SAFETY: the library is made to be forked, and the child leaves by `_exit`.
        let ForkResult::Parent { child } = (unsafe { fork() }).unwrap() else {
            let refused = matches!(publisher.send(b"child"), Err(Error::Forked))
                && matches!(publisher.wait_for_subscribers(9, None), Err(Error::Forked))
                && matches!(subscriber.recv(), Err(Error::Forked))
                && publisher.subscribers().is_empty();
            subscriber.handle().close();
            publisher.handle().close();
            drop((publisher, subscriber));
            let received = Subscriber::connect(address).and_then(|mut own| own.recv());
            // SAFETY: ends only this child.
            unsafe { libc::_exit(i32::from(!(refused && received.is_ok_and(|bytes| bytes == b"after")))) }
        };
        publisher.wait_for_subscribers(2, None).unwrap();
        publisher.send(b"after").unwrap();
        assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
        assert_eq!([subscriber.recv().unwrap(), subscriber.recv().unwrap()], [&b"before"[..], b"after"]);
    });
}

#[test]
fn another_user_is_refused_unless_allowed() {
    let stranger = role("stranger", |addresses| {
        let (strict, open) = addresses.split_once(' ').unwrap();
        drop_root();
        assert_fails!(Subscriber::connect(strict), Error::Refused(why) if why.contains("allow_user"));
        assert_eq!(connect(open, false).recv().unwrap(), b"welcome");
    });
    if !Uid::effective().is_root() {
        return skip("it takes root to become another user");
    }
    let (_deadline, strict, context) =
        (deadline(), publisher(), small_ring().allow_user(NOBODY).build().unwrap());
    let mut open = Publisher::bind_in(&context, Address::unique()).unwrap();
    let child = stranger.spawn(format!("{} {}", strict.address(), open.address()));
    open.wait_for_subscribers(1, None).unwrap();
    assert_eq!(open.subscribers()[0].credentials.uid, NOBODY);
    open.send(b"welcome").unwrap();
    child.join();
}

#[test]
fn lossy_subscribers_that_never_read_do_not_use_up_an_ordinary_users_descriptors() {
    isolated(|| {
        let _deadline = deadline();
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 1024, 1024).unwrap();
        if Uid::effective().is_root() {
            // A user of its own, since descriptors in flight are counted for each user.
            setuid(Uid::from_raw(60_000 + std::process::id() % 5000)).unwrap();
        }
        let mut publisher = publisher();
        let _deaf: Vec<_> = (0..200).map(|_| connect(publisher.address(), true)).collect();
        let (mut reading, frozen) = (subscribe(&publisher), FrozenBuffer::copy_from_slice(b"frame").unwrap());
        for _ in 0..50 {
            publisher.send_with(b"", &[(); 3].map(|()| frozen.clone().into())).unwrap();
            reading.recv().unwrap();
            assert_eq!(reading.take_attachments().len(), 3);
        }
        subscribe(&publisher);
    });
}
