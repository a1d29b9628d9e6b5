use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use shmpipe::Error;
use shmpipe::buffer::{Attachment, Buffer};
use shmpipe::sync::{GetOptions, Item, PutOptions, Queue};

use crate::children::{Child, MOMENT, fork, without_system_calls};
use crate::support::{self, PATIENCE, isolated};

/// The most that an empty queue keeps.
pub const IDLE_MEMORY: u64 = 3 << 19;

pub fn file(queue: &Queue) -> File {
    queue.to_fds().unwrap().remove(0).into()
}

pub fn memory(queue: &Queue) -> u64 {
    file(queue).metadata().unwrap().blocks() * 512
}

/// Bytes that differ with the seed, and have no period that a block's size is a multiple of.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut unit = [0; 251];
    fastrand::Rng::with_seed(seed).fill(&mut unit);
    let mut bytes = unit.repeat(len.div_ceil(unit.len()));
    bytes.truncate(len);
    bytes
}

/// Puts and gets items of all sizes at random, against a model.
fn churn(queue: &Queue, steps: u64) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(7), VecDeque::new());
    for step in 0..steps {
        let filling = step / 100 % 2 == 0;
        if random.u8(..4) < if filling { 3 } else { 1 } {
            let bits = random.u32(..21);
            let item = pattern(step, random.usize(..1 << bits));
            match queue.put(&item) {
                Ok(()) => model.push_back(item),
                Err(error) => {
                    assert!(matches!(error, Error::Exhausted { .. }) && !model.is_empty(), "{error}")
                }
            }
        } else {
            assert!(queue.try_get().ok() == model.pop_front(), "step {step}");
        }
        assert_eq!(queue.len(), model.len());
    }
    assert!(model.into_iter().all(|item| queue.try_get().unwrap() == item));
    assert!(memory(queue) <= IDLE_MEMORY);
}

#[test]
fn items_of_every_size_come_out_as_they_went_in() {
    churn(&Queue::new().unwrap(), 3_000);
}

#[test]
fn under_a_file_size_limit_the_file_is_used_in_a_circle() {
    isolated(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 3_500_000, 3_500_000).unwrap();
        let queue = Queue::new().unwrap();
        assert!(queue.put(&vec![0; 4 << 20]).unwrap_err().to_string().contains("RLIMIT_FSIZE"));
        churn(&queue, 3_000);
        setrlimit(Resource::RLIMIT_FSIZE, 1 << 20, 1 << 20).unwrap();
        assert!(Queue::new().unwrap_err().to_string().contains("RLIMIT_FSIZE"));
    });
}

#[test]
fn a_backlog_outlives_its_producer_and_its_memory_is_given_back() {
    isolated(|| {
        let (queue, large) = (Queue::new().unwrap(), pattern(1, 48 << 20));
        fork(|| {
            (0..100_000u64).for_each(|number| queue.put(&number.to_le_bytes()).unwrap());
            queue.put(&large).unwrap();
        })
        .join();
        assert!(memory(&queue) > 48 << 20);
        assert!((0..100_000u64).all(|number| queue.try_get().unwrap() == number.to_le_bytes()));
        assert!(queue.try_get().unwrap() == large);
        assert!(memory(&queue) <= IDLE_MEMORY);
    });
}

#[test]
fn many_producers_and_consumers_move_each_item_once_and_in_order() {
    isolated(|| {
        const EACH: u32 = 4_000;
        for queue in [Queue::new().unwrap(), Queue::bounded(3).unwrap()] {
            let seen = Queue::new().unwrap();
            let produce = |id: u32| {
                (0..EACH).for_each(|number| queue.put(&(id * EACH + number).to_le_bytes()).unwrap())
            };
            let consume = || {
                let mut last = [None; 3];
                while let Ok(bytes) = <[u8; 4]>::try_from(queue.get().unwrap()) {
                    let number = u32::from_le_bytes(bytes);
                    assert!(last[(number / EACH) as usize].replace(number) < Some(number));
                    assert!(queue.len() <= queue.capacity().unwrap_or(usize::MAX));
                    seen.put(&bytes).unwrap();
                }
            };
            let consumers = [(); 3].map(|()| fork(consume));
            [0, 1, 2].map(|id| fork(|| produce(id))).into_iter().for_each(Child::join);
            (0..3).for_each(|_| queue.put(b"").unwrap());
            consumers.into_iter().for_each(Child::join);
            let numbers = std::iter::from_fn(|| seen.try_get().ok());
            let mut numbers: Vec<_> =
                numbers.map(|bytes| u32::from_le_bytes(bytes.try_into().unwrap())).collect();
            numbers.sort_unstable();
            assert!(numbers.into_iter().eq(0..3 * EACH));
        }
    });
}

#[test]
fn a_full_or_empty_queue_says_so_and_loses_nothing() {
    let queue = Queue::bounded(1).unwrap();
    assert!(matches!(queue.try_get(), Err(Error::WouldBlock)));
    assert!(matches!(queue.get_timeout(MOMENT), Err(Error::TimedOut)));
    queue.try_put(b"only").unwrap();
    assert!(matches!(queue.try_put(b"more"), Err(Error::WouldBlock)));
    assert!(matches!(queue.put_timeout(b"more", MOMENT), Err(Error::TimedOut)));
    let mut item = Item::default();
    assert!(matches!(
        queue.get_with(&mut item, GetOptions::new().max_len(3)),
        Err(Error::TooLarge { size: 4, .. })
    ));
    assert!(matches!(
        queue.get_with(&mut item, GetOptions::new().taker(Queue::TAKERS)),
        Err(Error::InvalidInput(_))
    ));
    assert_eq!(queue.get().unwrap(), b"only");
    assert!(matches!(queue.get_with(&mut item, GetOptions::new().interruptible()), Err(Error::Interrupted)));
    assert!(queue.is_empty() && Queue::bounded(0).is_err());
}

#[test]
fn a_receipt_holds_the_last_tag_until_it_is_taken() {
    let (queue, mut item) = (Queue::new().unwrap(), Item::default());
    for (tag, taker) in [(5, 1), (0, 1), (u64::MAX, Queue::TAKERS - 1)] {
        queue.put_with(b"job", PutOptions::new().tag(tag)).unwrap();
        queue.get_with(&mut item, GetOptions::new().taker(taker)).unwrap();
        assert_eq!(item.tag, tag);
    }
    let receipts = [0, 1, 1, Queue::TAKERS - 1].map(|taker| queue.take_receipt(taker).unwrap());
    assert_eq!(receipts, [None, Some(0), None, Some(u64::MAX)]);
}

#[test]
fn join_returns_once_every_item_is_done_however_briefly() {
    isolated(|| {
        let queue = Queue::new().unwrap();
        queue.join();
        (0..100).for_each(|_| queue.put(b"task").unwrap());
        assert!(queue.join_timeout(MOMENT).is_err());
        let watch = queue.watch();
        let worker = fork(|| (0..100).for_each(|_| queue.get().and_then(|_| queue.task_done()).unwrap()));
        queue.join_timeout(PATIENCE).unwrap();
        worker.join();
        assert!(matches!(queue.task_done(), Err(Error::InvalidInput(_))));
        queue.put(b"later").unwrap();
        watch.wait_timeout(Duration::ZERO).unwrap();
        assert_eq!(queue.unfinished(), 1);
    });
}

#[test]
fn a_queue_that_keeps_up_makes_no_system_call() {
    isolated(|| {
        let (queue, item) = (Queue::bounded(4).unwrap(), std::cell::RefCell::new(Item::default()));
        let pass = || {
            queue.put(&[7; 1000]).unwrap();
            queue.get_with(&mut item.borrow_mut(), GetOptions::new()).unwrap();
            queue.task_done().unwrap();
        };
        without_system_calls(pass, || (0..5_000).for_each(|_| pass()));
    });
}

#[test]
fn dropped_queues_leave_no_descriptor_or_mapping() {
    isolated(|| {
        let before = (support::open_descriptors(), support::shared_mappings());
        for _ in 0..5 {
            let queue = Queue::new().unwrap();
            (0..300).for_each(|_| queue.put(&[0; 5_000]).unwrap());
            (0..290).for_each(|_| drop(queue.get().unwrap()));
        }
        assert_eq!((support::open_descriptors(), support::shared_mappings()), before);
    });
}

#[test]
fn overwritten_memory_gives_errors_and_no_panic_or_hang() {
    let _deadline = support::deadline();
    let mut damaged = 0;
    for seed in 0..400 {
        let (queue, mut random) = (Queue::new().unwrap(), fastrand::Rng::with_seed(seed));
        (0..3).for_each(|_| queue.put(b"12345678").unwrap());
        // The state is in the first kilobyte, and the items at the first place that holds this one.
        let items = (0..).step_by(4096).find(|&page| {
            let mut bytes = [0; 32];
            file(&queue).read_exact_at(&mut bytes, page).unwrap();
            bytes.ends_with(b"12345678")
        });
        for _ in 0..random.usize(1..40) {
            let offset = if random.u8(..8) == 0 {
                items.unwrap() + random.u64(..12) * 8
            } else {
                random.u64(..128) * 8
            };
            let word = [u64::MAX, random.u64(..) >> random.u32(..64)][random.usize(..2)];
            file(&queue).write_all_at(&word.to_ne_bytes(), offset).unwrap();
        }
        for _ in 0..4 {
            let _ = (
                queue.put_timeout(b"more", Duration::ZERO),
                queue.task_done(),
                queue.join_timeout(Duration::ZERO),
            );
            let _ = queue.take_receipt_timeout(0, Duration::ZERO);
            damaged += u32::from(matches!(queue.get_timeout(Duration::ZERO), Err(Error::Protocol(_))));
        }
    }
    assert!(damaged > 0);
}

#[test]
fn attachments_outlive_their_producer_and_a_refused_put_takes_them_back() {
    isolated(|| {
        let (queue, (mut reader, writer)) = (Queue::bounded(1).unwrap(), std::io::pipe().unwrap());
        fork(|| {
            let attachments =
                [Buffer::copy_from_slice(b"shared").unwrap().into(), Attachment::Fd(writer.into())];
            let options = PutOptions::new().attachments(&attachments).timeout(MOMENT);
            queue.put_with(b"first", options).unwrap();
            assert!(matches!(queue.put_with(b"second", options), Err(Error::TimedOut)));
        })
        .join();
        let mut item = Item::default();
        queue.get_with(&mut item, GetOptions::new()).unwrap();
        let [Attachment::Buffer(buffer), Attachment::Fd(writer)] = &item.attachments[..] else {
            panic!("{item:?}")
        };
        assert_eq!(buffer.to_vec(), b"shared");
        nix::unistd::write(writer, b"last").unwrap();
        drop(item);
        // The end of the file shows that no copy of the descriptor stayed in the queue.
        assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "last");
    });
}

#[test]
fn a_producer_with_a_lower_file_size_limit_than_the_queues_creator_gets_no_signal() {
    isolated(|| {
        let (queue, large) = (Queue::new().unwrap(), vec![7; 4 << 20]);
        let fds = queue.to_fds().unwrap();
        fork(|| {
            setrlimit(Resource::RLIMIT_FSIZE, 1 << 20, 1 << 20).unwrap();
            queue.put(&large).unwrap();
            Queue::from_fds(fds).unwrap().put(&large).unwrap();
        })
        .join();
        assert!(queue.get().unwrap() == large && queue.get().unwrap() == large);
    });
}
