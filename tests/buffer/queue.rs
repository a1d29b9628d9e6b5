//! Attachments in a queue, whose consumer is not known.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::fcntl::{FcntlArg, fcntl};
use shmpipe::buffer::trim;
use shmpipe::sync::{Event, GetOptions, Item, PutOptions, Queue};
use shmpipe::{Attachment, Buffer, Error, FrozenBuffer};

use crate::children::{MOMENT, fork};
use crate::support::{PATIENCE, isolated};
use crate::tools::{
    MIB, arenas, assert_filled, filled, is_reused, limit_descriptors, peer, receive, send, use_up_descriptors,
};

under_both_strategies!(many_producers_and_consumers_share_buffers, a_queue_holds_a_buffer_until_it_goes);

fn try_put(queue: &Queue, byte: u8, attachment: impl Into<Attachment>) -> shmpipe::Result<()> {
    queue.put_with(&[byte], PutOptions::new().attachments(&[attachment.into()]))
}

fn get(queue: &Queue) -> (u8, Attachment) {
    let mut item = Item::default();
    queue.get_with(&mut item, GetOptions::new()).unwrap();
    (item.bytes[0], item.attachments.remove(0))
}

fn put_filled(queue: &Queue, byte: u8) {
    try_put(queue, byte, filled(1000, byte)).unwrap();
}

fn get_filled(queue: &Queue) {
    let (byte, buffer) = get(queue);
    assert_filled(&buffer.try_into().unwrap(), byte);
}

#[test]
fn thousands_of_buffers_outlive_their_producers_under_a_limit_of_1024_descriptors() {
    isolated(|| {
        limit_descriptors(1024);
        let queue = Queue::new().unwrap();
        for _ in 0..20 {
            fork(|| (0..=255).for_each(|byte| put_filled(&queue, byte))).join();
        }
        let items: Vec<_> = (0..20 * 256).map(|_| get(&queue)).collect();
        items.into_iter().for_each(|(byte, buffer)| assert_filled(&buffer.try_into().unwrap(), byte));
        trim();
        assert_eq!(arenas(), 0);
    });
}

#[test]
fn a_queue_forgets_the_arenas_of_dead_producers() {
    isolated(|| {
        limit_descriptors(100);
        let queue = Queue::new().unwrap();
        for round in 0..300 {
            fork(|| put_filled(&queue, round as u8)).join();
            get_filled(&queue);
        }
    });
}

fn many_producers_and_consumers_share_buffers() {
    let queue = Queue::bounded(16).unwrap();
    let producers = [(); 3].map(|()| fork(|| (0..2000).for_each(|round| put_filled(&queue, round as u8))));
    let consumers = [(); 3].map(|()| fork(|| (0..2000).for_each(|_| get_filled(&queue))));
    producers.into_iter().chain(consumers).for_each(|child| child.join());
}

fn a_queue_holds_a_buffer_until_it_goes() {
    let (queue, buffer) = (Queue::new().unwrap(), Buffer::new(MIB).unwrap());
    let place = buffer.as_ptr();
    try_put(&queue, 0, buffer).unwrap();
    trim();
    let other = Buffer::new(MIB).unwrap();
    assert_ne!(other.as_ptr(), place);
    drop(queue);
    assert!(is_reused(place, MIB));
}

#[test]
fn a_descriptor_is_closed_once_it_is_taken() {
    isolated(|| {
        let queue = Queue::new().unwrap();
        let (mut reader, writer) = std::io::pipe().unwrap();
        put_filled(&queue, 1);
        try_put(&queue, 0, OwnedFd::from(writer)).unwrap();
        fork(|| {
            get_filled(&queue);
            std::fs::File::from(OwnedFd::try_from(get(&queue).1).unwrap()).write_all(b"piped").unwrap();
        })
        .join();
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert_eq!(text, "piped");
    });
}

#[test]
fn a_queue_full_of_descriptors_says_so_and_recovers() {
    isolated(|| {
        limit_descriptors(200);
        let queue = Queue::new().unwrap();
        let frozen = FrozenBuffer::copy_from_slice(b"frozen").unwrap();
        for _ in 0..2 {
            put_filled(&queue, 1);
            let count = (0..).take_while(|_| try_put(&queue, 0, frozen.clone()).is_ok()).count();
            assert!(count > 140, "only {count} fit");
            assert!(matches!(try_put(&queue, 0, frozen.clone()), Err(Error::Exhausted { .. })));
            get_filled(&queue);
            (0..count)
                .for_each(|_| assert_eq!(&FrozenBuffer::try_from(get(&queue).1).unwrap()[..], b"frozen"));
        }
    });
}

#[test]
fn no_descriptor_is_lost_while_other_threads_close_copies_of_the_queue() {
    isolated(|| {
        let (queue, frozen) = (Queue::bounded(64).unwrap(), FrozenBuffer::copy_from_slice(b"ice").unwrap());
        let process = |work: &dyn Fn()| {
            fork(|| {
                let copy = queue.clone();
                std::thread::spawn(move || while copy.to_fds().is_ok() {});
                for _ in 0..300 {
                    work();
                    // Moves every waiting descriptor from the front to the back.
                    trim();
                }
            })
        };
        let producer = process(&|| try_put(&queue, 0, frozen.clone()).unwrap());
        let consumer = process(&|| assert_eq!(&FrozenBuffer::try_from(get(&queue).1).unwrap()[..], b"ice"));
        consumer.join();
        producer.join();
    });
}

#[test]
fn a_process_that_is_stopped_among_the_descriptors_only_delays_the_others() {
    isolated(|| {
        let (queue, frozen) = (Queue::new().unwrap(), FrozenBuffer::copy_from_slice(b"ice").unwrap());
        try_put(&queue, 1, frozen.clone()).unwrap();
        // Such a process has locked the first byte of the queue's file.
        let stopped = queue.to_fds().unwrap().remove(0);
        // SAFETY: `flock` holds only integers.
        let mut first_byte: libc::flock = unsafe { std::mem::zeroed() };
        (first_byte.l_type, first_byte.l_len) = (libc::F_WRLCK as _, 1);
        fcntl(&stopped, FcntlArg::F_OFD_SETLK(&first_byte)).unwrap();

        let attachments = [frozen.into()];
        let put = queue.put_with(&[2], PutOptions::new().attachments(&attachments).timeout(MOMENT));
        assert!(matches!((put, queue.get_timeout(MOMENT)), (Err(Error::TimedOut), Err(Error::TimedOut))));
        let patient = fork(|| assert_eq!(get(&queue).0, 1));
        patient.wait_until_asleep();
        first_byte.l_type = libc::F_UNLCK as _;
        fcntl(&stopped, FcntlArg::F_OFD_SETLK(&first_byte)).unwrap();
        patient.join();
        assert!(queue.is_empty());
    });
}

#[test]
fn at_the_descriptor_limit_an_item_can_be_taken_without_its_attachments() {
    isolated(|| {
        limit_descriptors(64);
        let (queue, taken) = (Queue::new().unwrap(), Event::new().unwrap());
        queue.put(b"joins the queue").and_then(|()| queue.get()).unwrap();
        let producer = fork(|| {
            let (_keeps_the_arena, buffer) = (filled(1, 1), filled(MIB, 1));
            let place = buffer.as_ptr();
            try_put(&queue, 7, buffer).unwrap();
            taken.wait_timeout(PATIENCE).unwrap();
            assert!(is_reused(place, MIB));
        });
        queue.counts().wait_for_item(PATIENCE).unwrap();
        let (files, mut item) = (use_up_descriptors(), Item::default());
        assert!(matches!(queue.get(), Err(Error::Exhausted { .. })));
        queue.get_with(&mut item, GetOptions::new().without_attachments()).unwrap();
        assert_eq!((item.bytes, item.attachments.len()), (vec![7], 0));
        drop(files);
        trim();
        taken.set();
        producer.join();
    });
}

#[test]
fn idle_queues_keep_no_descriptor_in_flight() {
    isolated(|| {
        let queue = Queue::new().unwrap();
        let in_flight = || {
            let info =
                std::fs::read_to_string(format!("/proc/self/fdinfo/{}", queue.as_fds()[2].as_raw_fd()));
            !info.unwrap().contains("scm_fds: 0")
        };
        let kept = filled(100, 1);
        try_put(&queue, 1, kept.clone()).unwrap();
        get_filled(&queue);
        assert!(in_flight());
        trim();
        assert!(!in_flight());
        try_put(&queue, 1, kept).unwrap();
        fork(|| get_filled(&queue)).join();
    });
}

#[test]
fn queues_that_nobody_reads_leave_their_user_room_to_send_descriptors() {
    isolated(|| {
        limit_descriptors(256);
        let frozen = FrozenBuffer::copy_from_slice(b"frozen").unwrap();
        let queues = [(); 3].map(|()| Queue::new().unwrap());
        for queue in &queues {
            fork(|| assert!((0..256).any(|_| try_put(queue, 0, frozen.clone()).is_err()))).join();
        }
        let (child, mut connection) = peer(|mut connection| assert_filled(&receive(&mut connection), 1));
        send(&mut connection, &filled(100, 1));
        child.join();
        let other = Queue::new().unwrap();
        put_filled(&other, 2);
        get_filled(&other);
    });
}
