//! Attachments on connections.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::time::Duration;

use shmpipe::buffer::{MAX_ATTACHMENTS, Strategy, set_strategy};
use shmpipe::{Attachment, Buffer, Connection, Error, FrozenBuffer, Listener};

use crate::children::{fork, without_system_calls};
use crate::scratch::assert_refused;
use crate::support::{PATIENCE, isolated};
use crate::tools::{MIB, assert_filled, filled, is_reused, peer, receive, send};

under_both_strategies!(
    both_sides_see_the_same_memory,
    one_message_carries_thousands_of_buffers,
    an_end_of_a_pair_receives_in_one_process_after_another,
    a_message_that_was_not_sent_keeps_nothing,
);

fn both_sides_see_the_same_memory() {
    let (child, mut connection) = peer(|mut connection| {
        for byte in [1, 2] {
            let slice = receive(&mut connection);
            assert_eq!(slice.to_vec(), b"llo");
            slice.fill(byte);
            send(&mut connection, &slice);
        }
    });
    for (byte, buffer) in [(1, Buffer::copy_from_slice(b"hello!").unwrap()), (2, b"hello!".to_vec().into())] {
        send(&mut connection, &buffer.slice(2..5).unwrap());
        assert_eq!(receive(&mut connection).as_ptr(), buffer.as_ptr().wrapping_add(2));
        assert_eq!(buffer.to_vec(), [b'h', b'e', byte, byte, byte, b'!']);
    }
    child.join();
}

fn one_message_carries_thousands_of_buffers() {
    let (child, mut connection) = peer(|mut connection| {
        connection.recv().unwrap();
        let buffers =
            connection.take_attachments().into_iter().map(|buffer| Buffer::try_from(buffer).unwrap());
        assert!(buffers.map(|buffer| buffer.to_vec()).eq((0..5000u32).map(u32::to_le_bytes)));
    });
    let buffers: Vec<Attachment> =
        (0..5000u32).map(|n| Buffer::from(n.to_le_bytes().to_vec()).into()).collect();
    connection.send_with(b"", &buffers).unwrap();
    child.join();
}

fn an_end_of_a_pair_receives_in_one_process_after_another() {
    let (mut here, mut there) = Connection::pair().unwrap();
    fork(|| (1..=3).for_each(|byte| send(&mut here, &filled(4096, byte)))).join();
    for byte in 1..=3 {
        fork(|| assert_filled(&receive(&mut there), byte)).join();
    }
}

fn a_message_that_was_not_sent_keeps_nothing() {
    let (mut go, mut wait) = Connection::pair().unwrap();
    let (child, mut connection) = peer(|mut connection| {
        connection.send(b"ready").unwrap();
        wait.recv().unwrap();
        while connection.recv().unwrap() != b"last" {}
        assert_filled(&receive(&mut connection), 2);
    });
    connection.recv().unwrap();
    while connection.try_send(b"filler").is_ok() {}
    let buffer = filled(MIB, 1);
    let place = buffer.as_ptr();
    let result = connection.send_with_timeout(b"", &[buffer.into()], Duration::from_millis(5));
    assert!(matches!(result, Err(Error::TimedOut)));
    assert!(is_reused(place, MIB));

    go.send(b"").unwrap();
    connection.send(b"last").unwrap();
    send(&mut connection, &filled(MIB, 2));
    child.join();
}

#[test]
fn descriptors_and_frozen_buffers_travel_in_order_with_buffers() {
    isolated(|| {
        let (child, mut connection) = peer(|mut connection| {
            assert_eq!(connection.recv().unwrap(), b"mixed");
            let [frozen, first, pipe, second] = connection.take_attachments().try_into().unwrap();
            assert_eq!(&FrozenBuffer::try_from(frozen).unwrap()[..], b"ozen");
            assert_filled(&first.try_into().unwrap(), 1);
            assert_filled(&second.try_into().unwrap(), 2);
            std::fs::File::from(OwnedFd::try_from(pipe).unwrap()).write_all(b"piped").unwrap();
        });
        let (mut reader, writer) = std::io::pipe().unwrap();
        let frozen = FrozenBuffer::copy_from_slice(b"frozen").unwrap().slice(2..).unwrap();
        let first = filled(10, 1);
        set_strategy(Strategy::NamedFiles);
        let attachments = [frozen.into(), first.into(), OwnedFd::from(writer).into(), filled(10, 2).into()];
        connection.send_with(b"mixed", &attachments).unwrap();
        drop(attachments);
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert_eq!(text, "piped");
        child.join();
    });
}

#[test]
fn callbacks_carry_buffers() {
    isolated(|| {
        let (child, connection) = peer(|mut connection| {
            let buffer = receive(&mut connection);
            buffer.fill(9);
            send(&mut connection, &buffer);
        });
        let connection = connection.into_callback().unwrap();
        let (done, answer) = mpsc::channel();
        connection.write_with(b"", vec![filled(100, 1).into()], |result, _| result.unwrap()).unwrap();
        connection.read_with(move |message| done.send(message.unwrap().1).unwrap());
        assert_filled(&answer.recv_timeout(PATIENCE).unwrap().remove(0).try_into().unwrap(), 9);
        child.join();
    });
}

#[test]
fn too_many_attachments_are_refused_and_the_connection_goes_on() {
    let (mut here, mut there) = Connection::pair().unwrap();
    let (buffer, frozen) = (filled(1, 1), FrozenBuffer::copy_from_slice(b"x").unwrap());
    let buffers: Vec<Attachment> = (0..=MAX_ATTACHMENTS).map(|_| buffer.clone().into()).collect();
    assert_refused(here.send_with(b"", &buffers), "at most 65536 attachments");
    let frozen: Vec<Attachment> = (0..254).map(|_| frozen.clone().into()).collect();
    assert_refused(here.send_with(b"", &frozen), "at most 253 descriptors");
    send(&mut here, &buffer);
    assert_filled(&receive(&mut there), 1);
}

#[test]
fn a_buffer_in_a_known_arena_crosses_with_no_system_call() {
    isolated(|| {
        let state = std::cell::RefCell::new(None);
        let cross = || {
            let mut state = state.borrow_mut();
            let (client, server, buffer): &mut (_, _, Buffer) = state.as_mut().unwrap();
            for _ in 0..1000 {
                send(client, buffer);
                assert_eq!(receive(server).len(), buffer.len());
            }
        };
        let prepare = || {
            // The look for a dead peer is a system call, and runs by the clock.
            let context = shmpipe::Context::builder().check_interval(PATIENCE).build().unwrap();
            let listener: Listener = context.listen(crate::support::unique_name().as_str()).unwrap();
            let client = context.connect(listener.address()).unwrap();
            state.replace(Some((client, listener.accept().unwrap(), Buffer::new(MIB).unwrap())));
            cross();
        };
        without_system_calls(prepare, cross);
    });
}

#[cfg(feature = "tokio")]
#[test]
fn async_connections_carry_buffers() {
    isolated(|| {
        let (child, connection) = peer(|mut connection| {
            let buffer = receive(&mut connection);
            buffer.fill(9);
            send(&mut connection, &buffer.slice(50..).unwrap());
        });
        let buffer = filled(100, 1);
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut connection = shmpipe::tokio::Connection::from_blocking(connection).unwrap();
            connection.send_with(b"", &[buffer.clone().into()]).await.unwrap();
            connection.recv().await.unwrap();
            let half = Buffer::try_from(connection.take_attachments().remove(0)).unwrap();
            assert_eq!((half.as_ptr(), half.len()), (buffer.as_ptr().wrapping_add(50), 50));
        });
        assert_filled(&buffer, 9);
        child.join();
    });
}
