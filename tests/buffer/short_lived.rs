//! Results that outlive the many workers which made them.

use nix::sys::resource::{Resource, setrlimit};
use shmpipe::sync::{Event, GetOptions, Item, PutOptions, Queue};
use shmpipe::{Buffer, Connection};

use crate::children::fork;
use crate::support::{PATIENCE, isolated};
use crate::tools::{MIB, arenas, assert_filled, filled, limit_descriptors, receive, send};

fn put(queue: &Queue, buffer: &Buffer) {
    queue.put_with(b"", PutOptions::new().attachments(&[buffer.clone().into()])).unwrap();
}

fn get(queue: &Queue) -> Buffer {
    let mut item = Item::default();
    queue.get_with(&mut item, GetOptions::new().timeout(PATIENCE)).unwrap();
    item.attachments.remove(0).try_into().unwrap()
}

/// Keeps the result of each of 150 workers, one after another.
fn keep_results(mut result_of: impl FnMut(u8) -> Buffer) -> Vec<Buffer> {
    let results: Vec<Buffer> = (0..150).map(&mut result_of).collect();
    (0..).zip(&results).for_each(|(byte, result)| assert_filled(result, byte));
    results
}

fn through(queue: &Queue, byte: u8) -> Buffer {
    let worker = fork(|| put(queue, &filled(MIB / 4, byte)));
    let result = get(queue);
    worker.join();
    result
}

#[test]
fn results_from_a_queue_take_no_descriptor_each() {
    isolated(|| {
        limit_descriptors(128);
        let queue = Queue::new().unwrap();
        let results = keep_results(|byte| through(&queue, byte));
        // They are still shared memory, which can be sent on.
        let worker = fork(|| get(&queue).fill(0));
        put(&queue, &results[149]);
        worker.join();
        assert_filled(&results[149], 0);
    });
}

#[test]
fn results_from_workers_that_died_holding_them_take_no_arena_each() {
    isolated(|| {
        let _results = keep_results(|byte| {
            let (mut here, mut there) = Connection::pair().unwrap();
            fork(|| {
                let result = filled(1000, byte);
                send(&mut there, &result);
                std::mem::forget(result);
            })
            .join();
            receive(&mut here)
        });
        assert!(arenas() <= 8, "{} arenas", arenas());
    });
}

#[test]
fn results_fit_under_a_limit_on_address_space() {
    isolated(|| {
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
        let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap() as u64;
        let limit = statm.split(' ').next().unwrap().parse::<u64>().unwrap() * page + 400 * MIB as u64;
        setrlimit(Resource::RLIMIT_AS, limit, limit).unwrap();
        let queue = Queue::new().unwrap();
        keep_results(|byte| through(&queue, byte));
    });
}

#[test]
fn a_buffer_that_its_sender_keeps_is_never_copied() {
    isolated(|| {
        let (queue, written) = (Queue::new().unwrap(), Event::new().unwrap());
        let _results: Vec<Buffer> = (0..10).map(|byte| through(&queue, byte)).collect();
        let worker = fork(|| {
            let kept = filled(100, 1);
            put(&queue, &kept);
            written.wait_timeout(PATIENCE).unwrap();
            assert_filled(&kept, 2);
        });
        get(&queue).fill(2);
        written.set();
        worker.join();

        fork(|| [filled(100, 1)].iter().cycle().take(2).for_each(|twice| put(&queue, twice))).join();
        let [first, second] = [get(&queue), get(&queue)];
        assert_eq!(first.as_ptr(), second.as_ptr());
    });
}
