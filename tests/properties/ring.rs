//! The ring answers every call exactly as a bounded queue of bytes would.

use std::collections::VecDeque;

use proptest::collection::vec;
use proptest::prelude::*;
use shmpipe::Error;
use shmpipe::ring::Ring;

use crate::{capacity, lengths, noise, seeded, wind_forward};

#[derive(Clone, Debug)]
enum Step {
    Write { len: usize, keep: usize, commit: bool },
    Read { len: usize, commit: bool },
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let (len, commit) = (lengths(capacity() + 8), proptest::bool::weighted(0.8));
    let keep = prop_oneof![3 => Just(usize::MAX), 1 => len.clone()];
    let step = prop_oneof![
        (len.clone(), keep, commit).prop_map(|(len, keep, commit)| Step::Write { len, keep, commit }),
        (len, commit).prop_map(|(len, commit)| Step::Read { len, commit }),
    ];
    vec(step, 0..80)
}

/// Whether `error` is the right answer to a call for `len` bytes when `ready` can be had.
fn is_due(error: &Error, len: usize, ready: usize) -> bool {
    match error {
        Error::TooLarge { .. } => len > capacity(),
        Error::WouldBlock => ready < len && len <= capacity(),
        _ => false,
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_ring_is_a_bounded_queue_of_bytes(before_wrap in 0..20_000u64, steps in steps()) {
        let ring = Ring::new(capacity())?;
        wind_forward(&ring.to_fds()?[0], before_wrap);
        let (mut producer, mut consumer, mut queue) = (ring.producer()?, ring.consumer()?, VecDeque::new());
        for (number, step) in steps.into_iter().enumerate() {
            let room = capacity() - queue.len();
            match step {
                Step::Write { len, keep, commit } => match producer.reserve(len) {
                    Ok(mut reservation) => {
                        prop_assert!(len <= room);
                        let bytes = noise(number, len);
                        reservation.write_at(len / 3, &bytes[len / 3..])?;
                        reservation.write_at(0, &bytes[..len / 3])?;
                        reservation.truncate(keep);
                        if commit {
                            reservation.commit();
                            queue.extend(&bytes[..len.min(keep)]);
                        }
                    }
                    Err(error) => prop_assert!(is_due(&error, len, room), "{error}"),
                },
                Step::Read { len, commit } => match consumer.read(len) {
                    Ok(reading) => {
                        prop_assert!(len <= queue.len());
                        prop_assert_eq!(&reading.to_vec(), &queue.make_contiguous()[..len]);
                        if commit {
                            reading.commit();
                            queue.drain(..len);
                        }
                    }
                    Err(error) => prop_assert!(is_due(&error, len, queue.len()), "{error}"),
                },
            }
        }
        drop(producer);
        prop_assert_eq!(consumer.available()?, queue.len());
        let rest = consumer.read(queue.len())?;
        prop_assert_eq!(rest.to_vec(), Vec::from(queue));
        rest.commit();
        prop_assert!(matches!(consumer.read(1), Err(Error::Closed)));
    }
}
