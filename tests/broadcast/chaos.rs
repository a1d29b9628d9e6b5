//! Publishers and subscribers that are killed, stopped and resumed at random.
//!
//! Every subscriber checks each message byte for byte, and that none is missing. Those that outlive their
//! publisher also check that they got, or were told that they missed, all that it had finished sending.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use shmpipe::broadcast::Publisher;
use shmpipe::{Buffer, Error};

use crate::faults::connect_when_bound;
use crate::messages::{check_mixed, mixed, small_ring};
use crate::support::{Process, deadline, role, unique_name, wait_until};

const SUBSCRIBERS: usize = 4;
const KILLS_PER_PUBLISHER: u64 = 5;

fn has_buffer(number: u64) -> bool {
    number % 7 == 3
}

/// The count in a file that one process keeps up to date.
fn count(path: &Path) -> Option<u64> {
    Some(u64::from_le_bytes(fs::read(path).ok()?.try_into().ok()?))
}

/// Sends until it is killed. Some sends time out midway, and are made again.
fn publish(directory: &str) {
    let name = fs::read_to_string(Path::new(directory).join("name")).unwrap();
    let mut publisher = Publisher::bind_in(&small_ring().build().unwrap(), name).unwrap();
    let sent = File::create(Path::new(directory).join("sent")).unwrap();
    for number in 0u64.. {
        sent.write_all_at(&number.to_le_bytes(), 0).unwrap();
        let buffer =
            has_buffer(number).then(|| Buffer::copy_from_slice(&number.to_le_bytes()).unwrap().into());
        match publisher.send_with_timeout(
            &mixed(number),
            buffer.as_slice(),
            Duration::from_micros(number % 500),
        ) {
            Err(Error::TimedOut) => publisher.send_with(&mixed(number), buffer.as_slice()).unwrap(),
            outcome => outcome.unwrap(),
        }
    }
}

/// Reads until the publisher dies, and makes its file once it has had a message.
fn subscribe(file: &str) {
    let (lossy, file) = (file.ends_with("lossy"), Path::new(file));
    let mut subscriber = connect_when_bound(&fs::read_to_string(file.with_file_name("name")).unwrap(), lossy);
    let mut next = None;
    loop {
        match subscriber.recv() {
            Ok(bytes) => {
                let number = check_mixed(&bytes);
                let attached =
                    subscriber.take_attachments().pop().map(|buffer| Buffer::try_from(buffer).unwrap());
                assert_eq!(
                    attached.map(|buffer| buffer.to_vec()),
                    has_buffer(number).then(|| bytes[..8].to_vec())
                );
                match next.replace(number + 1) {
                    Some(expected) => assert_eq!(number, expected),
                    None => drop(File::create(file).unwrap()),
                }
            }
            Err(Error::Lagged { missed }) if lossy => next = next.map(|next| next + missed),
            Err(Error::PeerDied) => break,
            Err(error) => panic!("{error}"),
        }
    }
    // The publisher may have been killed between a send and its note of it.
    let (next, sent) = (next.unwrap(), count(&file.with_file_name("sent")).unwrap());
    assert!((sent..=sent + 1).contains(&next), "{sent} were sent, and {next} accounted for");
}

fn kill(mut process: Process) {
    process.kill();
    assert_eq!(process.wait().signal(), Some(Signal::SIGKILL as i32), "a process failed by itself");
}

fn run(publishers: u64) {
    let (publisher, subscriber) = (role("publisher", publish), role("subscriber", subscribe));
    for seed in 0..publishers {
        let (_deadline, mut rng) = (deadline(), fastrand::Rng::with_seed(seed));
        let scratch = tempfile::tempdir().unwrap();
        let directory = scratch.path();
        fs::write(directory.join("name"), unique_name()).unwrap();
        let (writer, mut readers) = (publisher.spawn(directory.display()), Vec::new());
        for index in 0..SUBSCRIBERS as u64 + KILLS_PER_PUBLISHER {
            let file =
                directory.join(format!("{index}-{}", ["lossless", "lossless", "lossy"][rng.usize(..3)]));
            readers.push((subscriber.spawn(file.display()), file));
            for _ in 0..3 {
                thread::sleep(Duration::from_micros(rng.u64(..3000)));
                let victim = readers.get(rng.usize(..=readers.len())).map_or(&writer, |(reader, _)| reader);
                victim.signal([Signal::SIGSTOP, Signal::SIGCONT, Signal::SIGCONT][rng.usize(..3)]);
            }
            if readers.len() > SUBSCRIBERS {
                kill(readers.swap_remove(rng.usize(..readers.len())).0);
            }
        }
        readers
            .iter()
            .map(|(reader, _)| reader)
            .chain([&writer])
            .for_each(|each| each.signal(Signal::SIGCONT));
        let before = count(&directory.join("sent")).unwrap_or(0);
        wait_until("the stream goes on, without the dead", || {
            assert!(
                readers.iter_mut().all(|(reader, _)| reader.0.try_wait().unwrap().is_none()),
                "seed {seed}"
            );
            readers.iter().all(|(_, file)| file.exists())
                && count(&directory.join("sent")) > Some(before + 100)
        });
        thread::sleep(Duration::from_micros(rng.u64(..3000)));
        kill(writer);
        readers.into_iter().for_each(|(reader, _)| reader.join());
    }
}

#[test]
fn nothing_is_lost_or_torn() {
    run(20);
}

#[test]
#[ignore = "takes minutes"]
fn long_form() {
    run(std::env::var("SHMPIPE_CHAOS_PUBLISHERS").map_or(2000, |count| count.parse().unwrap()));
}
