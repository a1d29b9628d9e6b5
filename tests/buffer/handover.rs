//! Buffers that reach a process without a connection: by fork, by ticket, or packed.

use shmpipe::buffer::{pack, trim, unpack};
use shmpipe::{Attachment, Buffer, Connection, Error};

use crate::children::{fork, hang};
use crate::scratch::assert_refused;
use crate::support::isolated;
use crate::tools::{
    MIB, arenas, assert_filled, filled, is_reused, limit_descriptors, peer, receive, send, use_up_descriptors,
};

under_both_strategies!(
    a_forked_child_holds_what_it_inherits_until_it_dies,
    a_forked_child_allocates_apart_and_drops_only_its_own_references,
    a_ticket_keeps_its_buffer_and_works_once,
    a_ticket_of_a_dead_process_is_an_error,
    packed_descriptors_keep_their_buffer_until_they_are_closed,
);

fn a_forked_child_holds_what_it_inherits_until_it_dies() {
    let (mut here, mut there) = Connection::pair().unwrap();
    let buffer = filled(MIB, 1);
    let place = buffer.as_ptr();
    let child = fork(|| {
        there.recv().unwrap();
        assert_filled(&buffer, 1);
        there.send(b"whole").unwrap();
        hang();
    });
    drop(buffer);
    let _other = filled(MIB, 2);
    here.send(b"look").unwrap();
    here.recv().unwrap();
    child.kill();
    assert!(is_reused(place, MIB));
}

fn a_forked_child_allocates_apart_and_drops_only_its_own_references() {
    let (mut here, mut there) = Connection::pair().unwrap();
    let mut inherited = Some(filled(MIB, 1));
    fork(|| {
        inherited.take().unwrap().fill(2);
        assert_eq!(arenas(), 0);
        send(&mut there, &filled(MIB, 3));
    })
    .join();
    let _other = filled(MIB, 4);
    trim();
    assert_filled(&inherited.unwrap(), 2);
    assert_filled(&receive(&mut here), 3);
}

#[test]
fn a_fork_at_the_descriptor_limit_is_still_safe() {
    isolated(|| {
        limit_descriptors(64);
        let (mut here, mut there) = Connection::pair().unwrap();
        let mut buffer = Some(filled(MIB, 1));
        let place = buffer.as_ref().unwrap().as_ptr();
        let mut files = use_up_descriptors();
        let child = fork(|| {
            files.clear();
            there.recv().unwrap();
            assert_filled(&buffer.take().unwrap(), 1);
        });
        drop((files, buffer));
        let _other = filled(MIB, 2);
        here.send(b"look").unwrap();
        child.join();
        assert!(is_reused(place, MIB));
    });
}

#[test]
fn more_children_than_an_arena_has_slots_come_and_go() {
    isolated(|| {
        let buffer = filled(MIB, 1);
        for _ in 0..1100 {
            fork(|| {}).kill();
        }
        let (place, last) = (buffer.as_ptr(), fork(|| hang()));
        drop(buffer);
        last.kill();
        assert!(is_reused(place, MIB));
    });
}

fn a_ticket_keeps_its_buffer_and_works_once() {
    let (child, mut connection) = peer(|mut connection| {
        let ticket = connection.recv().unwrap();
        assert_filled(&Buffer::from_ticket(&ticket).unwrap(), 1);
        connection.send(b"dropped").unwrap();
        connection.recv().unwrap();
        assert_refused(Buffer::from_ticket(&ticket), "a ticket works once");
        assert!(matches!(Buffer::from_ticket(&ticket[1..]), Err(Error::InvalidData(_))));
    });
    let buffer = filled(MIB, 1);
    let (place, ticket) = (buffer.as_ptr(), buffer.to_ticket().unwrap());
    drop(buffer);
    trim();
    let _other = filled(MIB, 2);
    connection.send(&ticket).unwrap();
    connection.recv().unwrap();
    let successor = filled(MIB, 3);
    assert_eq!(successor.as_ptr(), place);
    connection.send(b"again").unwrap();
    child.join();
}

fn a_ticket_of_a_dead_process_is_an_error() {
    let (child, mut connection) =
        peer(|mut connection| connection.send(&filled(9, 1).to_ticket().unwrap()).unwrap());
    child.join();
    shmpipe::cleanup::sweep().unwrap();
    let ticket = connection.recv().unwrap();
    // Another process's sweep may be half way through removing a named file.
    crate::support::wait_until("the ticket fails", || {
        matches!(Buffer::from_ticket(&ticket), Err(Error::NotFound(_)))
    });
}

fn packed_descriptors_keep_their_buffer_until_they_are_closed() {
    let buffer = filled(MIB, 1);
    let place = buffer.as_ptr();
    let (bytes, descriptors) = pack(&[buffer.clone().into()]).unwrap();
    let (_, never_unpacked) = pack(&[buffer.into()]).unwrap();
    let _first = filled(MIB, 2);
    let mut descriptors = Some(descriptors);
    fork(|| {
        assert_filled(&unpack(&bytes, descriptors.take().unwrap()).unwrap().remove(0).try_into().unwrap(), 1)
    })
    .join();
    let second = filled(MIB, 2);
    assert_ne!(second.as_ptr(), place);
    drop(never_unpacked);
    assert!(is_reused(place, MIB));
}

#[test]
fn unpacking_keeps_its_buffers_while_their_creator_looks_for_dead_holders() {
    const ROUNDS: u8 = 10;
    isolated(|| {
        let (creator, mut connection) = peer(|mut connection| {
            for round in 0..ROUNDS {
                let buffers: Vec<Attachment> = (0..3000).map(|_| filled(64, round).into()).collect();
                let (bytes, fds) = pack(&buffers).unwrap();
                let fds: Vec<Attachment> = fds.into_iter().map(Into::into).collect();
                connection.send_with(&bytes, &fds).unwrap();
                drop((buffers, fds));
                connection.send(b"dropped").unwrap();
                while matches!(connection.try_recv(), Err(Error::WouldBlock)) {
                    trim();
                }
            }
        });
        for round in 0..ROUNDS {
            let bytes = connection.recv().unwrap();
            let fds = connection.take_attachments().into_iter().map(|fd| fd.try_into().unwrap()).collect();
            connection.recv().unwrap();
            for buffer in unpack(&bytes, fds).unwrap() {
                assert_filled(&buffer.try_into().unwrap(), round);
            }
            connection.send(b"unpacked").unwrap();
        }
        creator.join();
    });
}
