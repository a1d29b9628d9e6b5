//! Waits that take nothing, and a queue's counts without its descriptors.

use shmpipe::Error;
use shmpipe::sync::{Event, Lock, Queue, Semaphore};

use crate::children::{MOMENT, fork, hang};
use crate::support::{PATIENCE, isolated, open_descriptors};

#[test]
fn a_wait_for_an_item_room_or_a_permit_leaves_it_there() {
    isolated(|| {
        let (queue, permits) = (Queue::bounded(1).unwrap(), Semaphore::new(0).unwrap());
        assert!(matches!(queue.counts().wait_for_item(MOMENT), Err(Error::TimedOut)));
        assert!(matches!(permits.wait_for_permit(MOMENT), Err(Error::TimedOut)));
        let observer = fork(|| {
            queue.counts().wait_for_item(PATIENCE).unwrap();
            assert!(matches!(queue.counts().wait_for_room(MOMENT), Err(Error::TimedOut)));
            permits.wait_for_permit(PATIENCE).unwrap();
        });
        observer.wait_until_asleep();
        queue.put(b"item").unwrap();
        permits.release().unwrap();
        observer.join();
        assert_eq!((queue.get().unwrap(), permits.available()), (b"item".to_vec(), 1));
        queue.counts().wait_for_room(MOMENT).unwrap();
    });
}

#[test]
fn a_wait_for_a_free_lock_leaves_the_news_of_a_death_to_the_taker() {
    isolated(|| {
        let (lock, held) = (Lock::new().unwrap(), Event::new().unwrap());
        let holder = fork(|| {
            let _guard = lock.lock().unwrap();
            held.set();
            hang();
        });
        held.wait_timeout(PATIENCE).unwrap();
        assert!(matches!(lock.wait_until_free(MOMENT), Err(Error::TimedOut)));
        holder.kill();
        lock.wait_until_free(PATIENCE).unwrap();
        assert!(lock.try_lock().unwrap().holder_died());
    });
}

#[test]
fn a_queues_counts_outlive_its_descriptors() {
    isolated(|| {
        let before = open_descriptors();
        let queue = Queue::bounded(1).unwrap();
        queue.put(b"item").unwrap();
        let counts = queue.counts().clone();
        drop(queue);
        assert_eq!((open_descriptors(), counts.len(), counts.is_full()), (before, 1, true));
        counts.task_done().unwrap();
        counts.watch().wait_timeout(MOMENT).unwrap();
    });
}
