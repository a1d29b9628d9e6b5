//! A process that closes all its descriptors, as a daemon does.

use shmpipe::sync::{Event, Lock, Queue};
use shmpipe::{Error, Result};

use crate::children::{DaemonFiles, MOMENT, fork, hang};
use crate::support::{PATIENCE, isolated};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>) {
    let error = result.unwrap_err();
    assert!(error.to_string().contains("has closed it"), "{error}");
}

#[test]
fn inherited_objects_are_refused_and_new_ones_work() {
    isolated(|| {
        let (lock, queue) = (Lock::new().unwrap(), Queue::new().unwrap());
        drop(lock.lock().unwrap());
        queue.put(b"kept").unwrap();
        fork(move || {
            let files = DaemonFiles::after_closing_all();
            assert_refused(lock.lock());
            assert_refused(queue.get());
            assert_refused(queue.to_fds());
            drop((lock, queue));
            drop(Lock::new().unwrap().lock().unwrap());
            Queue::new().unwrap().put(b"new").unwrap();
            files.assert_untouched();
        })
        .join();
    });
}

#[test]
fn a_lock_that_is_held_stays_held_until_the_process_dies() {
    isolated(|| {
        let (lock, closed) = (Lock::new().unwrap(), Event::new().unwrap());
        let daemon = fork(|| {
            let _held = (lock.lock().unwrap(), DaemonFiles::after_closing_all());
            closed.set();
            hang();
        });
        closed.wait_timeout(PATIENCE).unwrap();
        assert!(matches!(lock.lock_timeout(MOMENT), Err(Error::TimedOut)));
        daemon.kill();
        assert!(lock.lock_timeout(PATIENCE).unwrap().holder_died());
    });
}

#[test]
fn objects_in_use_take_nothing_from_the_living_and_leave_the_daemons_files_alone() {
    isolated(|| {
        let (held, free, queue) = (Lock::new().unwrap(), Lock::new().unwrap(), Queue::new().unwrap());
        let _guard = held.lock().unwrap();
        fork(|| {
            drop(free.lock().unwrap());
            queue.put(b"before").unwrap();
            let files = DaemonFiles::after_closing_all();
            assert_refused(held.lock());
            drop(free.lock().unwrap());
            queue.put(b"after").unwrap();
            assert_refused(queue.put(&vec![1; 4 << 20]));
            // It must not be one of the old table's, which could not be handed on.
            let new = Lock::new().unwrap();
            fork(|| drop(new.lock().unwrap())).join();
            files.assert_untouched();
        })
        .join();
        assert_eq!([queue.get().unwrap(), queue.get().unwrap()], [&b"before"[..], b"after"]);
        assert!(queue.is_empty());
    });
}
