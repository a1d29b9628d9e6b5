//! What a lossless subscriber gets, and how it holds the publisher back.

use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use shmpipe::broadcast::{MAX_SUBSCRIBERS, Publisher, Subscriber};
use shmpipe::{Address, Backing, Connection, Error, Listener};

use crate::messages::{RING, check_mixed, connect, fill, message, mixed, publisher, small_ring, subscribe};
use crate::support::{
    Process, deadline, isolated, open_descriptors, role, shared_mappings, skip, wait_until,
};

const BRIEF: Duration = Duration::from_millis(5);

#[test]
fn every_subscriber_gets_messages_of_every_size_whole_and_in_order() {
    let sizes = || (0..40).chain([4096, RING / 4, RING / 4 + 1, RING - 8, RING, RING + 1, 20 * RING, 0]);
    let reader = role("reader", |address| {
        let mut subscriber = connect(address, false);
        for (number, len) in (0..).zip(sizes()) {
            assert!(subscriber.recv().unwrap() == message(number, len), "a message of {len} bytes");
        }
        (0..2000).for_each(|number| assert_eq!(check_mixed(&subscriber.recv().unwrap()), number));
        assert_fails!(subscriber.recv(), Error::Closed);
        assert_fails!(subscriber.try_recv(), Error::Closed);
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let readers = [(); 3].map(|()| reader.spawn(publisher.address()));
    publisher.wait_for_subscribers(3, None).unwrap();
    (0..).zip(sizes()).for_each(|(number, len)| publisher.send(&message(number, len)).unwrap());
    (0..2000).for_each(|number| publisher.send(&mixed(number)).unwrap());
    drop(publisher);
    readers.into_iter().for_each(Process::join);
}

#[test]
fn a_subscriber_gets_exactly_what_is_sent_after_it_has_connected() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    for round in 0..100 {
        publisher.send(&message(round, 3000)).unwrap();
        let mut subscriber = connect(publisher.address(), round % 2 == 0);
        assert_fails!(subscriber.try_recv(), Error::WouldBlock);
        publisher.send(b"after").unwrap();
        assert_eq!(subscriber.try_recv().unwrap(), b"after");
    }
    let mut last = subscribe(&publisher);
    drop(publisher);
    assert_fails!(last.recv(), Error::Closed);
}

#[test]
fn a_subscriber_that_joins_during_a_large_message_starts_with_the_next() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut early, address, large) = (subscribe(&publisher), publisher.address(), message(1, 8 * RING));
    let mut sending = Default::default();
    assert_fails!(publisher.try_send_part(&large, &[], &mut sending), Error::WouldBlock);
    let mut late = connect(address, false);
    while publisher.try_send_part(&large, &[], &mut sending).is_err() {
        assert_fails!(early.try_recv(), Error::WouldBlock);
    }
    assert!(early.recv().unwrap() == large);
    publisher.send(b"next").unwrap();
    assert_eq!([early.recv().unwrap(), late.recv().unwrap()], [b"next"; 2]);
}

#[test]
fn the_slowest_holds_the_publisher_back_and_its_lag_shows() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    publisher.send(b"for nobody").unwrap();
    let (mut quick, mut slow) = (subscribe(&publisher), subscribe(&publisher));
    let lags =
        |publisher: &Publisher| publisher.subscribers().iter().map(|each| each.lag).collect::<Vec<_>>();
    assert_eq!(lags(&publisher), [0, 0]);
    let sent = fill(&mut publisher, 1016);
    assert!((62..=64).contains(&sent));
    (0..sent).for_each(|number| assert_eq!(quick.recv().unwrap(), message(number, 1016)));
    assert_eq!(lags(&publisher), [0, sent]);
    assert_fails!(publisher.send_timeout(&[0; 1016], BRIEF), Error::TimedOut);
    slow.wait_for_message(None).unwrap();
    assert_eq!(lags(&publisher), [0, sent]);
    slow.recv().unwrap();
    publisher.try_send(&[0; 1016]).unwrap();
    assert_eq!(lags(&publisher), [1, sent]);
    assert_eq!(publisher.subscribers()[0].credentials.pid, Some(std::process::id()));

    quick.recv().unwrap();
    drop(slow);
    publisher.try_send(&[0; RING - 8]).unwrap();
    assert_eq!(lags(&publisher), [1]);
}

#[test]
fn a_disconnected_subscriber_is_told_and_reads_nothing_that_was_overwritten() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut deaf, handle) = (subscribe(&publisher), publisher.handle());
    fill(&mut publisher, 100);
    deaf.recv().unwrap();
    let id = handle.subscribers()[0].id;
    thread::scope(|scope| {
        scope.spawn(|| publisher.send(&message(7, 4 * RING)).unwrap());
        thread::sleep(BRIEF);
        assert!(handle.disconnect(id));
    });
    assert!(!handle.disconnect(id) && handle.subscribers().is_empty());
    assert_fails!(deaf.recv(), Error::Disconnected);
    assert_fails!(deaf.try_recv(), Error::Disconnected);

    let mut asleep = subscribe(&publisher);
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(asleep.recv(), Error::Disconnected));
        thread::sleep(BRIEF);
        assert!(publisher.disconnect(id + 1));
    });
}

#[test]
fn a_send_that_times_out_reaches_nobody() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut reading, mut resting) = (subscribe(&publisher), subscribe(&publisher));
    assert_fails!(publisher.send_timeout(&message(1, 2 * RING), BRIEF), Error::TimedOut);
    assert_fails!(reading.wait_for_message(Some(BRIEF)), Error::TimedOut);
    assert_fails!(resting.recv_timeout(BRIEF), Error::TimedOut);
    let mut late = subscribe(&publisher);
    publisher.send(b"whole").unwrap();
    for subscriber in [&mut reading, &mut resting, &mut late] {
        assert_eq!(subscriber.recv().unwrap(), b"whole");
    }
}

#[test]
fn closing_from_another_thread_ends_each_kind_of_wait() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut waiting, mut behind) = (subscribe(&publisher), subscribe(&publisher));
    let (own, handle) = (waiting.handle(), publisher.handle());
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(waiting.recv(), Error::Closed));
        thread::sleep(BRIEF);
        own.close();
    });
    let sent = fill(&mut publisher, 100);
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(publisher.send(&[0; 100]), Error::Closed));
        scope.spawn(|| assert_fails!(handle.wait_for_subscribers(5, None), Error::Closed));
        thread::sleep(BRIEF);
        handle.close();
    });
    assert_fails!(publisher.send(b""), Error::Closed);
    assert_fails!(Subscriber::connect(publisher.address()), Error::NotFound(_));
    (0..sent).for_each(|number| assert_eq!(behind.recv().unwrap(), message(number, 100)));
    assert_fails!(behind.recv(), Error::Closed);
}

#[test]
fn closing_the_context_closes_the_publisher_after_its_messages() {
    let (_deadline, context) = (deadline(), small_ring().build().unwrap());
    let mut publisher = Publisher::bind_in(&context, Address::unique()).unwrap();
    let mut subscriber = subscribe(&publisher);
    publisher.send(b"last").unwrap();
    context.close();
    assert_fails!(publisher.send(&[0; 2 * RING]), Error::Closed);
    assert_eq!(subscriber.recv().unwrap(), b"last");
    assert_fails!(subscriber.recv(), Error::Closed);
}

#[test]
fn the_subscriber_past_the_limit_is_refused_until_one_leaves() {
    isolated(|| {
        let _deadline = deadline();
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 1024, 1024).unwrap();
        let mut publisher = publisher();
        let mut all: Vec<_> = (0..MAX_SUBSCRIBERS).map(|_| subscribe(&publisher)).collect();
        assert_fails!(Subscriber::connect(publisher.address()), Error::Refused(why) if why.contains("at most 256"));
        assert_fails!(publisher.wait_for_subscribers(257, None), Error::InvalidInput(_));
        all.pop();
        all.push(subscribe(&publisher));
        publisher.send(b"all").unwrap();
        all.iter_mut().for_each(|subscriber| assert_eq!(subscriber.recv().unwrap(), b"all"));
    });
}

#[test]
fn sizes_past_a_limit_are_refused_at_once() {
    let context = small_ring().max_message_size(2 * RING as u64).build().unwrap();
    let mut publisher = Publisher::bind_in(&context, Address::unique()).unwrap();
    let _subscriber = connect(publisher.address(), true);
    assert_fails!(publisher.send(&[0; 2 * RING + 1]), Error::TooLarge { .. });
    assert_fails!(publisher.try_send(&[0; RING]), Error::TooLarge { .. });
    assert_fails!(publisher.wait_for_subscribers(2, Some(BRIEF)), Error::TimedOut);

    let tiny = small_ring().max_message_size(1).build().unwrap();
    let mut picky = Subscriber::options().context(&tiny).connect(publisher.address()).unwrap();
    publisher.send(b"1").unwrap();
    publisher.send(b"22").unwrap();
    assert_eq!(picky.recv().unwrap(), b"1");
    assert_fails!(picky.recv(), Error::Protocol(_));
    assert_eq!(publisher.subscribers().len(), 1, "one that cannot go on must hold nobody back");
}

#[test]
fn a_listener_and_a_publisher_refuse_each_others_clients() {
    let (_deadline, publisher, listener) = (deadline(), publisher(), Listener::bind_unique().unwrap());
    let received = Connection::connect(publisher.address()).and_then(|mut client| client.recv());
    assert_fails!(received, Error::Refused(why) if why.contains("publisher"));
    assert!(publisher.subscribers().is_empty());
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(listener.accept(), Error::Closed));
        let joined = Subscriber::connect(listener.address());
        listener.close();
        assert_fails!(joined, Error::Refused(why) if why.contains("publisher"));
    });
}

#[test]
fn a_socket_path_and_files_in_dev_shm_work() {
    let (_deadline, directory) = (deadline(), tempfile::tempdir().unwrap());
    let (path, context) =
        (directory.path().join("steps"), small_ring().backing(Backing::TmpFile).build().unwrap());
    let mut publisher = Publisher::bind_in(&context, path.as_path()).unwrap();
    let mut subscriber = Subscriber::options().context(&context).connect(path.as_path()).unwrap();
    publisher.send(b"by path").unwrap();
    assert_eq!(subscriber.recv().unwrap(), b"by path");
    assert_fails!(Publisher::bind(path.as_path()), Error::InUse(_));
    drop(publisher);
    assert!(!path.exists());
}

#[test]
fn nothing_stays_behind_a_subscriber_or_a_publisher() {
    isolated(|| {
        let _deadline = deadline();
        let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let held = || (open_descriptors(), shared_mappings(), threads());
        drop(subscribe(&publisher()));
        let (before, mut publisher) = (held(), publisher());
        let alone = held();
        for round in 0..50 {
            let _subscriber = connect(publisher.address(), round % 2 == 0);
            publisher.send(b"hello").unwrap();
        }
        wait_until("the publisher has let go", || publisher.send(b"").is_ok() && held() <= alone);
        drop(publisher);
        wait_until("all is given back", || held() <= before);
    });
}

#[test]
fn the_example_goes_on_without_its_killed_worker() {
    let program = std::env::current_exe().unwrap().with_file_name("../examples/broadcast");
    if !program.exists() {
        return skip("the examples are not built; run cargo test without --test");
    }
    let mut process = Process::spawn(Command::new(program).stdout(Stdio::piped()));
    assert!(process.wait().success());
    let printed = std::io::read_to_string(process.0.stdout.take().unwrap()).unwrap();
    assert_eq!(printed, "a worker did 500000 steps with 16 MiB of weights\n".repeat(2));
}
