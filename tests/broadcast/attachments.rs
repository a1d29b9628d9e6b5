//! Buffers and descriptors, by reference to all.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use shmpipe::{Buffer, Error, FrozenBuffer};

use crate::messages::{RING, connect, message, publisher, subscribe};
use crate::support::{Process, deadline, isolated, role};

#[test]
fn every_subscriber_gets_the_same_memory_and_the_same_file() {
    let worker = role("worker", |argument| {
        let (index, address) = argument.split_once(' ').unwrap();
        let mut subscriber = connect(address, index == "2");
        assert!(subscriber.recv().unwrap() == message(1, 3 * RING));
        let [buffer, frozen, pipe] = subscriber.take_attachments().try_into().unwrap();
        assert_eq!(&FrozenBuffer::try_from(frozen).unwrap()[..], b"weights");
        Buffer::try_from(buffer).unwrap().write_at(index.parse().unwrap(), index.as_bytes()).unwrap();
        File::from(OwnedFd::try_from(pipe).unwrap()).write_all(b"x").unwrap();
        assert_eq!(subscriber.recv().unwrap(), b"plain");
        assert!(subscriber.take_attachments().is_empty());
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let workers = [0, 1, 2].map(|index| worker.spawn(format!("{index} {}", publisher.address())));
    publisher.wait_for_subscribers(3, None).unwrap();
    let (buffer, (mut reader, writer)) = (Buffer::new(1 << 20).unwrap(), std::io::pipe().unwrap());
    let frozen = FrozenBuffer::copy_from_slice(b"weights").unwrap();
    let attachments = [buffer.clone().into(), frozen.into(), OwnedFd::from(writer).into()];
    publisher.send_with(&message(1, 3 * RING), &attachments).unwrap();
    publisher.send(b"plain").unwrap();
    // They arrive though the publisher has gone.
    drop((publisher, attachments));
    workers.into_iter().for_each(Process::join);
    let mut written = String::new();
    reader.read_to_string(&mut written).unwrap();
    assert_eq!((written.as_str(), buffer.slice(..3).unwrap().to_vec()), ("xxx", b"012".to_vec()));
}

#[test]
fn a_publisher_that_waits_for_room_for_descriptors_is_woken() {
    const SENT: u64 = 2000;
    let reader = role("reader", |address| {
        let mut subscriber = connect(address, false);
        std::thread::sleep(Duration::from_millis(100));
        for number in 0..SENT {
            subscriber.recv().unwrap();
            assert_eq!(
                FrozenBuffer::try_from(subscriber.take_attachments().remove(0)).unwrap()[..],
                number.to_le_bytes()
            );
        }
    });
    let (_deadline, mut publisher) = (deadline(), publisher());
    let readers = [(); 2].map(|()| reader.spawn(publisher.address()));
    publisher.wait_for_subscribers(2, None).unwrap();
    for number in 0..SENT {
        publisher
            .send_with(b"", &[FrozenBuffer::copy_from_slice(&number.to_le_bytes()).unwrap().into()])
            .unwrap();
    }
    readers.into_iter().for_each(Process::join);
}

#[test]
fn the_attachments_of_sends_that_timed_out_reach_nobody_and_block_nothing() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let (mut reading, mut resting) = (subscribe(&publisher), subscribe(&publisher));
    let frozen = |text: &[u8]| [FrozenBuffer::copy_from_slice(text).unwrap().into()];
    for _ in 0..500 {
        assert_fails!(
            publisher.send_with_timeout(&[0; 2 * RING], &frozen(b"void"), Duration::ZERO),
            Error::TimedOut
        );
        assert_fails!(reading.try_recv(), Error::WouldBlock);
        assert_fails!(resting.recv_timeout(Duration::ZERO), Error::TimedOut);
    }
    std::thread::scope(|scope| {
        scope.spawn(|| publisher.send_with(b"whole", &frozen(b"kept")).unwrap());
        for subscriber in [&mut reading, &mut resting] {
            scope.spawn(|| {
                assert_eq!(subscriber.recv().unwrap(), b"whole");
                assert_eq!(
                    &FrozenBuffer::try_from(subscriber.take_attachments().remove(0)).unwrap()[..],
                    b"kept"
                );
            });
        }
    });
}

#[test]
fn a_lossy_subscriber_gets_each_message_with_its_own_attachments_or_misses_it() {
    const SENT: u64 = 5000;
    let (_deadline, mut publisher) = (deadline(), publisher());
    let mut subscriber = connect(publisher.address(), true);
    let (mut next, mut received) = (0, 0);
    for number in 0..SENT {
        let attachment = match number % 2 {
            0 => Buffer::copy_from_slice(&number.to_le_bytes()).unwrap().into(),
            _ => FrozenBuffer::copy_from_slice(&number.to_le_bytes()).unwrap().into(),
        };
        publisher.send_with_timeout(&message(number, 100), &[attachment], Duration::ZERO).unwrap();
        while [10, 400, 3000, 3010, SENT - 1].contains(&number) && next <= number {
            match subscriber.try_recv() {
                Err(Error::Lagged { missed }) => next += missed,
                bytes => {
                    assert_eq!(bytes.unwrap(), message(next, 100));
                    let attached = match subscriber.take_attachments().remove(0) {
                        shmpipe::Attachment::Buffer(buffer) => buffer.to_vec(),
                        frozen => FrozenBuffer::try_from(frozen).unwrap().to_vec(),
                    };
                    assert_eq!(attached, next.to_le_bytes());
                    (next, received) = (next + 1, received + 1);
                }
            }
        }
    }
    assert!(next == SENT && (20..SENT).contains(&received), "{received} received, {next} accounted for");
}

#[test]
fn at_the_descriptor_limit_a_receive_fails_and_loses_nothing() {
    isolated(|| {
        let (_deadline, mut publisher) = (deadline(), publisher());
        let mut subscriber = subscribe(&publisher);
        publisher.send_with(b"kept", &[FrozenBuffer::copy_from_slice(b"too").unwrap().into()]).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, 128, 128).unwrap();
        let others: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
        assert_fails!(subscriber.recv(), Error::Exhausted { .. });
        drop(others);
        assert_eq!(subscriber.recv().unwrap(), b"kept");
        assert_eq!(subscriber.take_attachments().len(), 1);
    });
}
