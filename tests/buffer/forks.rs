//! Forks that land in the middle of another thread's calls.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use shmpipe::Buffer;
use shmpipe::named::Directory;
use shmpipe::sync::{Lock, PutOptions, Queue};

use crate::children::fork;
use crate::support::isolated;
use crate::tools::MIB;

/// Forks children that each do `work`, while another thread does it again and again.
fn fork_during(forks: usize, work: impl Fn() + Sync) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                work();
            }
        });
        let children: Vec<_> = (0..forks).map(|_| fork(&work)).collect();
        done.store(true, Relaxed);
        children.into_iter().for_each(|child| child.join());
    });
}

#[test]
fn a_child_can_use_a_heap_buffer_that_another_thread_was_writing() {
    isolated(|| {
        let buffer = Buffer::from(vec![0; MIB]);
        fork_during(20, || buffer.fill(1));
    });
}

#[test]
fn a_child_can_choose_the_directory_while_another_thread_was() {
    isolated(|| fork_during(50, || Directory::default().set_default()));
}

#[test]
fn a_child_can_use_the_library_during_the_first_call_of_another_thread() {
    let work = || {
        let attachments = [Buffer::new(64).unwrap().into()];
        Queue::new().unwrap().put_with(b"", PutOptions::new().attachments(&attachments)).unwrap();
        drop(Lock::new().unwrap().lock().unwrap());
    };
    isolated(|| (0..30).for_each(|_| fork(|| fork_during(3, work)).join()));
}
