//! Buffers on a pair, whose arenas cross once although the ends can change hands.

use std::cell::RefCell;
use std::os::fd::AsRawFd;
use std::time::Duration;

use shmpipe::buffer::{Strategy, set_strategy};
use shmpipe::{Buffer, Connection, Context, FrozenBuffer};

use crate::children::{MOMENT, fork, without_system_calls};
use crate::support::{PATIENCE, isolated, wait_until};
use crate::tools::{MIB, assert_filled, filled, is_reused, limit_descriptors, receive, send};

under_both_strategies!(each_of_many_readers_gets_the_buffers_of_a_sender_that_is_gone);

/// The descriptors that wait on a socket.
fn in_flight(socket: i32) -> usize {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{socket}")).unwrap();
    info.lines().find_map(|line| line.strip_prefix("scm_fds:")).unwrap().trim().parse().unwrap()
}

/// A pair that has carried enough buffers for its reader to leave their lease on the socket.
fn busy_pair(buffer: &Buffer) -> (Connection, Connection, i32) {
    let (mut here, mut there) = Connection::pair().unwrap();
    let socket = there.as_fds().unwrap()[0].as_raw_fd();
    wait_until("a lease stays on the socket", || {
        send(&mut here, buffer);
        receive(&mut there);
        in_flight(socket) == 1
    });
    (here, there, socket)
}

#[test]
fn buffers_of_known_arenas_cross_with_no_system_call() {
    isolated(|| {
        let state = RefCell::new(None);
        let cross = || {
            let mut state = state.borrow_mut();
            let (here, there, buffers): &mut (_, _, [Buffer; 2]) = state.as_mut().unwrap();
            for buffer in buffers.iter().cycle().take(200) {
                send(here, buffer);
                assert_eq!(receive(there).as_ptr(), buffer.as_ptr());
            }
        };
        let prepare = || {
            // The look at the socket is a system call, and runs by the clock.
            let (here, there) = Context::builder().check_interval(PATIENCE).build().unwrap().pair().unwrap();
            let first = filled(100, 1);
            set_strategy(Strategy::NamedFiles);
            state.replace(Some((here, there, [first, filled(100, 2)])));
            cross();
        };
        without_system_calls(prepare, cross);
    });
}

#[test]
fn thousands_of_unread_buffers_do_not_block_their_sender() {
    isolated(|| {
        limit_descriptors(128);
        for has_read in [false, true] {
            let (mut here, mut there) = Connection::pair().unwrap();
            if has_read {
                here.send(b"first").and_then(|()| there.recv()).unwrap();
            }
            for round in 0..3000 {
                here.send_with_timeout(b"", &[filled(100, round as u8).into()], Duration::ZERO).unwrap();
            }
            (0..3000).for_each(|round| assert_filled(&receive(&mut there), round as u8));
        }
    });
}

fn each_of_many_readers_gets_the_buffers_of_a_sender_that_is_gone() {
    let (mut here, mut there) = Connection::pair().unwrap();
    fork(|| (0..60).for_each(|byte| send(&mut here, &filled(4096, byte)))).join();
    for first in (0..60).step_by(4) {
        fork(|| (first..first + 4).for_each(|byte| assert_filled(&receive(&mut there), byte))).join();
    }
}

#[test]
fn senders_and_readers_can_change_after_any_message() {
    isolated(|| {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut here, mut there) = Connection::pair().unwrap();
        let (frozen, mut sent, mut received) = (FrozenBuffer::copy_from_slice(b"ice").unwrap(), 0, 0);
        for _ in 0..300 {
            let (is_sending, is_child, with_frozen) =
                (sent - received < random.usize(1..20), random.bool(), random.u8(..8) == 0);
            let rounds = match is_sending {
                true => sent..sent + random.usize(1..5),
                false => received..sent.min(received + random.usize(1..5)),
            };
            *if is_sending { &mut sent } else { &mut received } = rounds.end;
            let mut work = || {
                for round in rounds.clone() {
                    if is_sending {
                        let mut attachments = vec![filled(100, round as u8).into()];
                        attachments.extend(with_frozen.then(|| frozen.clone().into()));
                        here.send_with(b"", &attachments).unwrap();
                    } else {
                        there.recv().unwrap();
                        assert_filled(&there.take_attachments().remove(0).try_into().unwrap(), round as u8);
                    }
                }
            };
            if is_child { fork(work).join() } else { work() }
        }
    });
}

#[test]
fn an_idle_pair_keeps_no_descriptor_in_flight() {
    isolated(|| {
        let buffer = filled(100, 1);
        let (mut here, mut there, socket) = busy_pair(&buffer);
        wait_until("the lease goes", || {
            there.recv_into_timeout(&mut Vec::new(), MOMENT).is_err() && in_flight(socket) == 0
        });
        send(&mut here, &buffer);
        assert_filled(&receive(&mut there), 1);
    });
}

#[test]
fn unread_buffers_go_with_the_pair() {
    isolated(|| {
        let keeps_the_arena = filled(1, 1);
        let (mut here, there, _) = busy_pair(&keeps_the_arena);
        let buffer = filled(MIB, 1);
        let place = buffer.as_ptr();
        send(&mut here, &buffer);
        drop(buffer);
        let other = Buffer::new(MIB).unwrap();
        assert_ne!(other.as_ptr(), place);
        drop(there);
        assert!(is_reused(place, MIB));
    });
}
