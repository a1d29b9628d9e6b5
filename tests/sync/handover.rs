//! Objects that reach an unrelated process as descriptors.

use std::fs::File;
use std::mem;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;

use shmpipe::Error;
use shmpipe::sync::{Condition, Counter, Event, Handover, Lock, Queue, RLock, Semaphore};

use crate::support::{self, PATIENCE, isolated, role};

fn copy(fd: BorrowedFd<'_>) -> OwnedFd {
    fd.try_clone_to_owned().unwrap()
}

#[test]
fn a_new_program_uses_a_queue_and_a_lock_that_it_got_as_descriptors() {
    let stranger = role("stranger", |argument| {
        let mut numbers = argument.split(' ').map(|number| number.parse::<i32>().unwrap());
        let key = numbers.next().unwrap() as u32;
        // SAFETY: the parent left these open for this process, and nothing else here owns them.
        let mut fds = numbers.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        let lock = Lock::from_fd(fds.next().unwrap(), key).unwrap();
        let queue = Queue::from_fds(fds.collect()).unwrap();
        assert_eq!((queue.capacity(), queue.get().unwrap()), (Some(1), b"lock it".to_vec()));
        mem::forget(lock.lock().unwrap());
        // Its last handle goes, and still it is the holder.
        drop(lock);
        queue.task_done().unwrap();
        queue.get().unwrap();
    });
    isolated(|| {
        let (_first, lock, queue) = (Event::new().unwrap(), Lock::new().unwrap(), Queue::bounded(1).unwrap());
        let fds = [lock.as_fd()].into_iter().chain(queue.as_fds());
        let inheritable: Vec<_> = fds.map(|fd| nix::unistd::dup(fd).unwrap()).collect();
        let numbers =
            inheritable.iter().fold(lock.key().to_string(), |text, fd| format!("{text} {}", fd.as_raw_fd()));
        let mut stranger = stranger.spawn(numbers);
        queue.put(b"lock it").unwrap();
        queue.join_timeout(PATIENCE).unwrap();
        assert!(lock.try_lock().is_err());
        stranger.kill();
        assert!(lock.try_lock().unwrap().holder_died());
    });
}

#[test]
fn every_kind_opens_as_the_same_object_with_no_new_descriptor() {
    fn reopen<T: Handover>(made: shmpipe::Result<T>) -> (T, T) {
        let (made, before) = (made.unwrap(), support::open_descriptors());
        let opened = T::from_fd(copy(made.as_fd()), made.key()).unwrap();
        assert_eq!(support::open_descriptors(), before);
        (made, opened)
    }
    isolated(|| {
        let (made, opened) = reopen(RLock::new());
        let _guards = (made.lock().unwrap(), opened.try_lock().unwrap());
        assert_eq!(made.depth(), 2);
        let (_, opened) = reopen(Semaphore::bounded(2));
        assert!(opened.available() == 2 && opened.release().is_err());
        assert_eq!(reopen(Counter::new(9)).1.value(), 9);
        let (made, opened) = reopen(Condition::new());
        let _waiter = made.enlist().unwrap();
        assert!(opened.notify_one());
    });
}

#[test]
fn the_wrong_descriptor_key_or_version_is_refused() {
    isolated(|| {
        let (event, queue) = (Event::new().unwrap(), Queue::new().unwrap());
        let table = || copy(event.as_fd());
        let queue_with = |first: OwnedFd| {
            let rest = queue.as_fds().into_iter().skip(1).map(copy);
            Queue::from_fds([first].into_iter().chain(rest).collect())
        };
        assert!(matches!(Lock::from_fd(table(), event.key()), Err(Error::InvalidData(_))));
        assert!(matches!(Event::from_fd(table(), u32::MAX), Err(Error::InvalidData(_))));
        assert!(matches!(Event::from_fd(copy(queue.as_fds()[0]), 0), Err(Error::InvalidData(_))));
        assert!(Event::from_fd(std::io::pipe().unwrap().0.into(), 0).is_err());
        assert!(matches!(queue_with(table()), Err(Error::InvalidData(_))));
        assert!(matches!(Queue::from_fds(vec![table()]), Err(Error::InvalidInput(_))));

        File::from(table()).write_all_at(&2u32.to_ne_bytes(), 8).unwrap();
        let refusal = Event::from_fd(table(), event.key()).unwrap_err().to_string();
        assert!(refusal.contains("format 2") && refusal.contains("format 1"), "{refusal}");
    });
}
