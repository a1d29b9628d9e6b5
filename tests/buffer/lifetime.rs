//! When memory stays, and when it goes.

use std::time::Duration;

use shmpipe::buffer::trim;
use shmpipe::{Buffer, Connection, Error};

use crate::children::{fork, hang};
use crate::support::{open_descriptors, shared_mappings, wait_until};
use crate::tools::{MIB, arenas, assert_filled, filled, is_reused, peer, receive, resident, send};

under_both_strategies!(
    a_buffer_outlives_a_sender_that_exits_unseen_and_can_be_sent_on,
    a_place_is_used_again_only_after_its_last_holder_drops_it,
    a_killed_holders_memory_is_used_again,
    a_buffer_in_flight_to_a_killed_receiver_is_used_again,
    the_last_holder_gives_memory_back_after_the_creator_has_gone,
    a_waiting_holder_gives_back_what_an_idle_creator_keeps,
    an_open_connection_lets_go_of_a_dead_creators_arena,
    nothing_stays_after_many_short_connections,
);

fn a_buffer_outlives_a_sender_that_exits_unseen_and_can_be_sent_on() {
    let (last, mut onward) = peer(|mut connection| {
        connection.send(b"ready").unwrap();
        assert_filled(&receive(&mut connection), 2);
    });
    onward.recv().unwrap();
    let (creator, mut connection) =
        peer(|mut connection| (1..=2).for_each(|byte| send(&mut connection, &filled(MIB, byte))));
    creator.join();
    assert_filled(&receive(&mut connection), 1);
    trim();
    send(&mut onward, &receive(&mut connection));
    drop((connection, onward));
    last.join();
}

fn a_place_is_used_again_only_after_its_last_holder_drops_it() {
    let (child, mut connection) = peer(|mut connection| {
        let slice = receive(&mut connection).slice(10..20).unwrap();
        connection.recv().unwrap();
        assert_filled(&slice, 1);
        drop(slice);
        connection.send(b"dropped").unwrap();
        hang();
    });
    let buffer = filled(MIB, 1);
    let place = buffer.as_ptr();
    send(&mut connection, &buffer);
    drop(buffer);
    let others: Vec<Buffer> = (0..3).map(|_| filled(MIB, 2)).collect();
    assert!(others.iter().all(|other| other.as_ptr() != place));
    connection.send(b"look").unwrap();
    connection.recv().unwrap();
    assert!(is_reused(place, MIB));
    child.kill();
}

/// Sends a buffer to a child that runs `body`, and kills the child.
fn memory_comes_back_from(body: fn(&mut Connection) -> Option<Buffer>) {
    let (child, mut connection) = peer(|mut connection| {
        let _held = body(&mut connection);
        connection.send(b"ready").unwrap();
        hang();
    });
    let buffer = filled(MIB, 1);
    let place = buffer.as_ptr();
    send(&mut connection, &buffer);
    connection.recv().unwrap();
    drop(buffer);
    let other = Buffer::new(MIB).unwrap();
    assert_ne!(other.as_ptr(), place);
    child.kill();
    assert!(is_reused(place, MIB));
}

fn a_killed_holders_memory_is_used_again() {
    memory_comes_back_from(|connection| Some(receive(connection)));
}

fn a_buffer_in_flight_to_a_killed_receiver_is_used_again() {
    memory_comes_back_from(|_| None);
}

fn the_last_holder_gives_memory_back_after_the_creator_has_gone() {
    let (creator, mut connection) = peer(|mut connection| {
        let buffers = [filled(MIB, 1), filled(MIB, 2), filled(MIB, 3)];
        buffers.iter().for_each(|buffer| send(&mut connection, buffer));
        hang();
    });
    let [kept, early, late] = [(); 3].map(|()| receive(&mut connection));
    let (early_place, late_place) = (early.as_ptr(), late.as_ptr());
    drop(early);
    assert!(resident(early_place, MIB) > 0);
    creator.kill();
    drop(connection);
    assert_eq!(resident(early_place, MIB), 0);
    assert_filled(&late, 3);
    drop(late);
    assert_eq!(resident(late_place, MIB), 0);
    assert_filled(&kept, 1);
    drop(kept);
    assert_eq!(arenas(), 0);
}

/// Waits in `recv`, as an idle server does.
fn idle_until(connection: &mut Connection, what: &str, condition: impl Fn() -> bool) {
    wait_until(what, || {
        assert!(matches!(connection.recv_timeout(Duration::from_millis(150)), Err(Error::TimedOut)));
        condition()
    });
}

fn a_waiting_holder_gives_back_what_an_idle_creator_keeps() {
    let (_creator, mut connection) = peer(|mut connection| {
        send(&mut connection, &filled(1, 1));
        send(&mut connection, &filled(MIB, 1));
        connection.send(b"dropped").unwrap();
        hang();
    });
    let (_keeps_the_arena, buffer) = (receive(&mut connection), receive(&mut connection));
    // A creator that drops it last takes it back at once, and then only it knows the place.
    connection.recv().unwrap();
    let place = buffer.as_ptr();
    drop(buffer);
    idle_until(&mut connection, "the pages are given back", || resident(place, MIB) == 0);
}

#[test]
fn a_process_that_holds_no_buffer_soon_has_nothing_left_to_tidy() {
    crate::support::isolated(|| {
        let (creator, mut connection) = peer(|mut connection| {
            let kept = filled(MIB, 1);
            for _ in 0..2 {
                send(&mut connection, &kept);
                connection.recv().unwrap();
            }
        });
        assert_eq!(shmpipe::buffer::tidy(), None);
        assert_filled(&receive(&mut connection), 1);
        assert!(shmpipe::buffer::tidy().is_some());
        idle_until(&mut connection, "nothing is left", || shmpipe::buffer::tidy().is_none() && arenas() == 0);
        connection.send(b"again").unwrap();
        assert_filled(&receive(&mut connection), 1);
        connection.send(b"done").unwrap();
        creator.join();
    });
}

fn an_open_connection_lets_go_of_a_dead_creators_arena() {
    let (forwarder, mut connection) = peer(|mut onward| {
        let (creator, mut connection) = peer(|mut connection| send(&mut connection, &filled(MIB, 1)));
        creator.join();
        let buffer = receive(&mut connection);
        for _ in 0..2 {
            send(&mut onward, &buffer);
            onward.recv().unwrap();
        }
    });
    for _ in 0..2 {
        assert_filled(&receive(&mut connection), 1);
        idle_until(&mut connection, "the arena is closed", || arenas() == 0);
        connection.send(b"again").unwrap();
    }
    forwarder.join();
}

fn nothing_stays_after_many_short_connections() {
    let (mut ask, mut asked) = Connection::pair().unwrap();
    let listener = shmpipe::Listener::bind_unique().unwrap();
    let address = listener.address().to_string();
    let _client = fork(|| {
        while asked.recv().is_ok() {
            let mut connection = Connection::connect(address.as_str()).unwrap();
            let buffer = receive(&mut connection);
            send(&mut connection, &filled(100, buffer.to_vec()[0]));
        }
    });
    let buffer = filled(100, 5);
    let mut serve = || {
        ask.send(b"").unwrap();
        let mut connection = listener.accept().unwrap();
        send(&mut connection, &buffer);
        assert_filled(&receive(&mut connection), 5);
    };
    serve();
    let before = (open_descriptors(), shared_mappings());
    // More than an arena has slots.
    (0..1100).for_each(|_| serve());
    assert_eq!((open_descriptors(), shared_mappings()), before);
}
