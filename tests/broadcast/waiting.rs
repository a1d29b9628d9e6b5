//! Sleeping, waking, and the descriptors for event loops.

use std::fs;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use shmpipe::broadcast::{Publisher, Subscriber};
use shmpipe::{Address, Context, Error};

use crate::messages::{RING, connect, fill, message, publisher, small_ring, subscribe};
use crate::support::{Process, deadline, isolated, role, wait_until};

fn is_readable(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], 0u8).unwrap() == 1
}

#[test]
fn no_wake_up_is_lost_when_nobody_spins() {
    const SENT: u64 = 20_000;
    let context = || Context::builder().inbox_capacity(4096).spin(Duration::ZERO).build().unwrap();
    let reader = role("reader", |address| {
        let mut subscriber = Subscriber::options().context(&context()).connect(address).unwrap();
        (0..SENT).for_each(|number| assert_eq!(subscriber.recv().unwrap()[..8], number.to_le_bytes()));
    });
    let (_deadline, mut publisher) = (deadline(), Publisher::bind_in(&context(), Address::unique()).unwrap());
    let readers = [(); 3].map(|()| reader.spawn(publisher.address()));
    publisher.wait_for_subscribers(3, None).unwrap();
    (0..SENT).for_each(|number| publisher.send(&message(number, 8 + number as usize % 1000)).unwrap());
    readers.into_iter().for_each(Process::join);
}

#[test]
fn nothing_wakes_while_a_hundred_subscribers_wait_or_the_publisher_does() {
    isolated(|| {
        let own = nix::unistd::gettid().to_string();
        let switches = || {
            let threads = fs::read_dir("/proc/self/task").unwrap().map(Result::unwrap);
            let others = threads.filter(|thread| thread.file_name() != own.as_str());
            let status: String =
                others.map(|thread| fs::read_to_string(thread.path().join("status")).unwrap()).collect();
            let wanted = |line: &&str| line.contains("ctxt_switches") || line.starts_with("State");
            status.lines().filter(wanted).collect::<String>()
        };
        let (mut idle, mut held_up) = (publisher(), publisher());
        for index in 0..100 {
            let mut subscriber = connect(idle.address(), index % 2 == 0);
            thread::spawn(move || while subscriber.recv().is_ok() {});
        }
        idle.send(b"then silence").unwrap();
        let _deaf = subscribe(&held_up);
        thread::spawn(move || held_up.send(&[0; 2 * RING]));
        wait_until("no thread has run for half a second", || {
            let before = switches();
            thread::sleep(Duration::from_millis(500));
            switches() == before && !before.contains("running")
        });
    });
}

#[test]
fn a_subscribers_descriptor_is_readable_unless_it_has_to_wait() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = subscribe(&publisher);
    assert!(is_readable(subscriber.ready_fd().unwrap()));
    for _ in 0..500 {
        assert_fails!(subscriber.try_peek(), Error::WouldBlock);
        assert!(!is_readable(subscriber.ready_fd().unwrap()));
        publisher.send(b"one").unwrap();
        publisher.send(b"two").unwrap();
        for expected in [b"one", b"two"] {
            assert!(is_readable(subscriber.ready_fd().unwrap()));
            assert_eq!(subscriber.try_recv().unwrap(), expected);
        }
    }
    assert_fails!(subscriber.try_recv(), Error::WouldBlock);
    drop(publisher);
    for _ in 0..2 {
        assert!(is_readable(subscriber.ready_fd().unwrap()));
        assert_fails!(subscriber.try_recv(), Error::Closed);
    }
}

#[test]
fn a_publishers_descriptor_is_readable_unless_it_has_to_wait() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = subscribe(&publisher);
    assert!(is_readable(publisher.ready_fd().unwrap()));
    for _ in 0..500 {
        fill(&mut publisher, 1016);
        assert!(!is_readable(publisher.ready_fd().unwrap()));
        subscriber.recv().unwrap();
        assert!(is_readable(publisher.ready_fd().unwrap()));
    }
    fill(&mut publisher, 1016);
    drop(subscriber);
    assert!(is_readable(publisher.ready_fd().unwrap()));
    publisher.try_send(&[0; 1016]).unwrap();
}

#[test]
fn the_interrupt_check_ends_each_kind_of_wait() {
    let (_deadline, must_stop) = (deadline(), Arc::new(AtomicBool::new(false)));
    let asked = must_stop.clone();
    let context =
        small_ring().check_interval(Duration::from_millis(1)).interrupt(move || asked.load(Relaxed));
    let context = context.build().unwrap();
    let mut publisher = Publisher::bind_in(&context, Address::unique()).unwrap();
    let mut subscriber = Subscriber::options().context(&context).connect(publisher.address()).unwrap();
    must_stop.store(true, Relaxed);
    assert_fails!(publisher.wait_for_subscribers(2, None), Error::Interrupted);
    assert_fails!(publisher.send(&[0; 2 * RING]), Error::Interrupted);
    assert_fails!(subscriber.recv(), Error::Interrupted);
    publisher.send(b"still usable").unwrap();
    assert_eq!(subscriber.recv().unwrap(), b"still usable");
}
