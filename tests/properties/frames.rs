//! A connection is a queue of messages, or of bytes, whichever calls fill and empty it.

use std::collections::VecDeque;
use std::io::{IoSlice, Read, Write};
use std::thread;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use shmpipe::{Connection, Context, Error, Result};

use crate::{capacity, lengths, noise, seeded, wind_forward};

const DEADLINE: Duration = Duration::from_secs(60);

/// A sending and a receiving end, whose cursors wrap after `words` words.
fn ends(words: u64) -> Result<(Connection, Connection)> {
    let (sender, receiver) = Context::builder().inbox_capacity(capacity()).build()?.pair()?;
    wind_forward(&receiver.to_fds()?[1], 8 * words);
    Ok((sender, receiver))
}

fn hand_over(end: &mut Connection) -> Result<()> {
    *end = Connection::from_fds(end.to_fds()?)?;
    Ok(())
}

/// A call that never waits.
#[derive(Clone, Debug)]
enum Step {
    TrySend(usize),
    SendOrGiveUp(usize),
    Reserve { len: usize, keep: Option<usize> },
    Receive { in_place: bool },
    HandOver { sender: bool },
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let len = lengths(capacity() + 8);
    let step = prop_oneof![
        3 => len.clone().prop_map(Step::TrySend),
        3 => lengths(2 * capacity()).prop_map(Step::SendOrGiveUp),
        2 => (len.clone(), proptest::option::of(len)).prop_map(|(len, keep)| Step::Reserve { len, keep }),
        10 => any::<bool>().prop_map(|in_place| Step::Receive { in_place }),
        1 => any::<bool>().prop_map(|sender| Step::HandOver { sender }),
    ];
    vec(step, 0..60)
}

/// Sends `message`, or the first `keep` bytes of it, in place. `None` cancels it.
fn send_in_place(
    sender: &mut Connection,
    mut message: Vec<u8>,
    keep: Option<usize>,
) -> Result<Option<Vec<u8>>> {
    let mut reservation = sender.try_reserve(message.len())?;
    reservation.write_at(0, &message)?;
    Ok(keep.map(|keep| {
        reservation.truncate(keep);
        reservation.commit();
        message.truncate(keep);
        message
    }))
}

/// Sends a group of messages in the way numbered `way`, waiting for room.
fn send_group(sender: &mut Connection, way: u8, group: &[Vec<u8>]) -> Result<()> {
    match way {
        0 => sender.send_batch(group),
        1 => group.iter().try_for_each(|message| sender.send(message)),
        _ => group.iter().try_for_each(|message| {
            let (head, tail) = message.split_at(message.len() / usize::from(way));
            sender.send_vectored(&[head, &[], tail].map(IoSlice::new))
        }),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_message_arrives_exactly_if_its_send_succeeded(words in 0..2_000u64, steps in steps()) {
        let (mut sender, mut receiver) = ends(words)?;
        let (mut queue, mut is_drained) = (VecDeque::new(), true);
        for (number, step) in steps.into_iter().enumerate() {
            let (len, sent) = match step {
                Step::TrySend(len) => {
                    let message = noise(number, len);
                    (len, sender.try_send(&message).map(|()| Some(message)))
                }
                Step::SendOrGiveUp(len) => {
                    let message = noise(number, len);
                    (len, sender.send_timeout(&message, Duration::ZERO).map(|()| Some(message)))
                }
                Step::Reserve { len, keep } => (len, send_in_place(&mut sender, noise(number, len), keep)),
                Step::Receive { in_place } => {
                    let received = if in_place {
                        receiver.try_recv_in_place().map(|message| message.to_vec())
                    } else {
                        receiver.try_recv()
                    };
                    is_drained = matches!(received, Err(Error::WouldBlock));
                    prop_assert_eq!(if is_drained { None } else { Some(received?) }, queue.pop_front());
                    continue;
                }
                Step::HandOver { sender: is_sender } => {
                    hand_over(if is_sender { &mut sender } else { &mut receiver })?;
                    continue;
                }
            };
            match sent {
                Ok(message) => queue.extend(message),
                Err(Error::TooLarge { .. }) => prop_assert!(len > capacity() - 8),
                // Six headers at most: an abort, a beginning and four chunks.
                Err(Error::WouldBlock | Error::TimedOut) => prop_assert!(!is_drained || len > capacity() - 48),
                Err(error) => return Err(error.into()),
            }
            is_drained = false;
        }
        drop(sender);
        for message in queue {
            prop_assert_eq!(receiver.try_recv()?, message);
        }
        prop_assert!(matches!(receiver.recv_timeout(DEADLINE), Err(Error::Closed)));
    }

    #[test]
    fn messages_of_any_size_arrive_whole_and_in_order(
        words in 0..2_000u64,
        groups in vec((0..5u8, vec(lengths(3 * capacity()), 0..4)), 0..5),
    ) {
        let (mut sender, mut receiver) = ends(words)?;
        let mut seeds = 0..;
        let mut fill = |lens: Vec<usize>| lens.into_iter().zip(&mut seeds).map(|(len, seed)| noise(seed, len)).collect();
        let groups: Vec<(u8, Vec<Vec<u8>>)> = groups.into_iter().map(|(way, lens)| (way, fill(lens))).collect();
        let queue: Vec<Vec<u8>> = groups.iter().flat_map(|(_, group)| group.clone()).collect();
        let peer = thread::spawn(move || {
            groups.iter().try_for_each(|(way, group)| send_group(&mut sender, *way, group))
        });
        let mut reused = Vec::new();
        for (number, message) in queue.into_iter().enumerate() {
            if number % 3 == 0 {
                prop_assert_eq!(receiver.recv_in_place_timeout(DEADLINE)?.to_vec(), message);
            } else {
                receiver.recv_into_timeout(&mut reused, DEADLINE)?;
                prop_assert_eq!(&reused, &message);
            }
        }
        prop_assert!(matches!(receiver.recv_timeout(DEADLINE), Err(Error::Closed)));
        peer.join().unwrap()?;
    }

    #[test]
    fn a_stream_keeps_its_bytes_however_it_is_cut(
        words in 0..2_000u64,
        writes in vec((any::<bool>(), lengths(2 * capacity())), 0..8),
        reads in vec(lengths(2 * capacity()), 1..8),
    ) {
        let (mut sender, mut receiver) = ends(words)?;
        let stream = noise(0, writes.iter().map(|(_, len)| len).sum());
        let mut rest = stream.clone();
        let peer = thread::spawn(move || {
            writes.into_iter().try_for_each(|(as_message, len)| {
                let piece: Vec<u8> = rest.drain(..len).collect();
                if as_message { Ok(sender.send(&piece)?) } else { sender.write_all(&piece) }
            })
        });
        let mut received = Vec::new();
        for len in reads.into_iter().cycle() {
            let mut piece = vec![0; len + 1];
            match receiver.read(&mut piece)? {
                0 => break,
                len => received.extend_from_slice(&piece[..len]),
            }
        }
        prop_assert_eq!(received, stream);
        peer.join().unwrap()?;
    }
}
