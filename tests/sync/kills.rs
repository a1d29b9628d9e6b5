//! Producers and consumers that are killed in the middle of a call.

use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use std::time::Duration;

use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitStatus, waitpid};
use shmpipe::sync::{GetOptions, Item, PutOptions, Queue};

use crate::children::{Child, fork};
use crate::queue::{IDLE_MEMORY, file, memory, pattern};
use crate::support::{self, PATIENCE, isolated, wait_until};

/// Steps a child through `call`, one instruction at a time, and kills it right after its `writes`-th
/// change to the queue's state. False if the call made fewer, and ran to its end.
fn kill_after(writes: usize, queue: &Queue, call: impl FnOnce()) -> bool {
    let child = fork(|| {
        // Joins the queue now, to spare the steps.
        queue.take_receipt(9).unwrap();
        // SAFETY: the request takes no pointers.
        if unsafe { libc::ptrace(libc::PTRACE_TRACEME, 0, null_mut::<u8>(), null_mut::<u8>()) } == 0 {
            raise(Signal::SIGSTOP).unwrap();
        }
        call();
    });
    let file = file(queue);
    let state = || {
        let mut page = [0; 2048];
        file.read_exact_at(&mut page, 0).unwrap();
        page
    };
    let (mut last, mut seen) = (None, 0);
    while let WaitStatus::Stopped(..) = waitpid(child.0, None).unwrap() {
        let now = state();
        seen += usize::from(last.replace(now).is_some_and(|last| last != now));
        if seen == writes {
            return true;
        }
        // SAFETY: as above.
        unsafe {
            libc::ptrace(libc::PTRACE_SINGLESTEP, child.0.as_raw(), null_mut::<u8>(), null_mut::<u8>())
        };
    }
    std::mem::forget(child);
    false
}

/// Runs `trial` with a kill after each write in turn. It says whether the kill came, and whether the call
/// took effect; both outcomes must occur.
fn after_every_write(trial: impl Fn(usize) -> (bool, bool)) {
    let effects: Vec<_> = (1..).map(trial).map_while(|(killed, effect)| killed.then_some(effect)).collect();
    if effects.is_empty() {
        return support::skip("ptrace is not available");
    }
    assert!(effects.is_sorted() && !effects[0] && effects[effects.len() - 1], "{effects:?}");
}

fn drain(queue: &Queue) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| queue.try_get().ok()).collect()
}

#[test]
fn a_producer_killed_after_any_write_has_put_all_or_nothing() {
    let trial = |writes| {
        let queue = Queue::new().unwrap();
        queue.put(b"before").unwrap();
        let killed = kill_after(writes, &queue, || queue.put(b"the victim's").unwrap());
        queue.try_put(b"after").unwrap();
        let (len, unfinished, items) = (queue.len(), queue.unfinished(), drain(&queue));
        assert!(items == [&b"before"[..], b"after"] || items == [&b"before"[..], b"the victim's", b"after"]);
        assert_eq!([len, unfinished], [items.len(); 2]);
        (killed, len == 3)
    };
    isolated(|| after_every_write(trial));
}

#[test]
fn a_consumer_killed_after_any_write_leaves_the_item_in_the_queue_or_in_its_receipt() {
    let trials = |receipt_first: bool| {
        after_every_write(|writes| {
            let queue = Queue::bounded(2).unwrap();
            let take = || queue.get_with(&mut Item::default(), GetOptions::new().taker(1)).unwrap();
            queue.put_with(b"earlier", PutOptions::new().tag(6)).unwrap();
            take();
            queue.put_with(b"job", PutOptions::new().tag(7)).unwrap();
            queue.put_with(b"next", PutOptions::new().tag(8)).unwrap();
            let killed = kill_after(writes, &queue, take);
            let early = receipt_first.then(|| queue.take_receipt(1).unwrap());
            let items = drain(&queue);
            let receipt = early.unwrap_or_else(|| queue.take_receipt(1).unwrap());
            match receipt {
                Some(6) => assert_eq!(items, [&b"job"[..], b"next"]),
                Some(7) => assert_eq!(items, [b"next"]),
                other => panic!("the receipt is {other:?}"),
            }
            assert!(queue.is_empty());
            (killed, receipt == Some(7))
        });
    };
    isolated(|| [true, false].into_iter().for_each(trials));
}

#[test]
fn the_memory_of_a_half_written_item_is_given_back() {
    isolated(|| {
        let queue = Queue::new().unwrap();
        let producer = fork(|| queue.put(&vec![0; 1 << 30]).unwrap());
        wait_until("the item is partly written", || memory(&queue) > 4 << 20);
        producer.kill();
        queue.put(b"after").unwrap();
        assert_eq!(drain(&queue).last().unwrap(), b"after");
        assert!(memory(&queue) <= IDLE_MEMORY);
    });
}

#[test]
fn the_others_go_on_while_producers_and_consumers_are_killed_at_random() {
    isolated(|| {
        let queue = Queue::bounded(16).unwrap();
        let items: Vec<_> = (0..20).map(|bits| pattern(bits, 1 << bits)).collect();
        let put = |tag: u64| queue.put_with(&items[tag as usize], PutOptions::new().tag(tag)).unwrap();
        let get = |item: &mut Item| {
            queue.get_with(item, GetOptions::new().timeout(PATIENCE)).unwrap();
            // A torn item ends the test from whichever process finds it.
            if item.bytes != items[item.tag as usize] {
                nix::sys::signal::kill(nix::unistd::getppid(), Signal::SIGABRT).unwrap();
            }
            queue.task_done().unwrap();
        };
        let start = |role: usize| -> Child {
            let mut item = Item::default();
            fork(|| (0..u64::MAX).for_each(|step| if role < 2 { put(step % 20) } else { get(&mut item) }))
        };
        let (mut workers, mut random) = ([0, 1, 2, 3].map(start), fastrand::Rng::with_seed(3));
        for _ in 0..150 {
            std::thread::sleep(Duration::from_micros(random.u64(..2_000)));
            let role = random.usize(..4);
            workers[role] = start(role);
        }
        let [first, second, _consumers @ ..] = workers;
        drop((first, second));
        put(19);
        wait_until("the consumers have emptied the queue", || queue.is_empty());
    });
}
