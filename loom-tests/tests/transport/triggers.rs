//! The token ring, with two slots.

use std::sync::Arc;

use loom::thread::{self, JoinHandle};
use shmpipe_loom_tests::check;

use crate::peers::{Event, Reactor, TokenSender};
use crate::sys::mortal::check_each_lifetime;
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{AtomicU32, Bytes};

fn producer(reactor: &Reactor, work: impl FnOnce(&TokenSender) + 'static) -> JoinHandle<()> {
    let sender = reactor.sender.clone();
    thread::spawn(move || work(&sender))
}

fn join<const N: usize>(producers: [JoinHandle<()>; N]) {
    producers.into_iter().for_each(|producer| producer.join().unwrap());
}

fn drain(reactor: &mut Reactor) -> Vec<u32> {
    std::iter::from_fn(|| reactor.tokens.pop()).collect()
}

#[test]
fn a_trigger_wakes_a_reactor_that_is_going_to_sleep() {
    check(4, || {
        let mut reactor = Reactor::new();
        let peer = producer(&reactor, |sender| assert!(sender.fire(1) && sender.fire(2)));
        assert_eq!([reactor.next(), reactor.next()], [Event::Token(1), Event::Token(2)]);
        join([peer]);
    });
}

#[test]
fn two_producers_deliver_each_token_once_after_what_they_wrote() {
    check(2, || {
        let (mut reactor, notes) = (Reactor::new(), Bytes::new(2));
        let peers = [1, 2].map(|token: u32| {
            let notes = notes.clone();
            producer(&reactor, move |sender| {
                notes.write(token.into(), &[token as u8]);
                assert!(sender.fire(token));
            })
        });
        let seen = [(); 2].map(|()| {
            let Event::Token(token) = reactor.next() else { panic!("nothing overflowed") };
            let mut note = [0];
            notes.read(token.into(), &mut note);
            note[0]
        });
        assert!(matches!(seen, [1, 2] | [2, 1]));
        join(peers);
        assert_eq!(drain(&mut reactor), []);
    });
}

#[test]
fn of_two_producers_at_the_last_slot_one_is_told_that_it_is_full() {
    check(3, || {
        let mut reactor = Reactor::new();
        assert!(reactor.sender.fire(1));
        let sender = reactor.sender.clone();
        let rival = thread::spawn(move || sender.fire(2));
        let (won, rival_won) = (reactor.sender.fire(3), rival.join().unwrap());
        assert_ne!(won, rival_won);
        assert_eq!(drain(&mut reactor), [1, if won { 3 } else { 2 }]);
    });
}

/// Each of `connections` has news, and hints at it while the reactor works off a ring that was full.
fn overflow<const N: usize>(connections: [u32; N]) {
    const STALE: u32 = 9;
    let (mut reactor, news) = (Reactor::new(), Arc::new(connections.map(|_| AtomicU32::default())));
    assert!(reactor.sender.fire(STALE) && reactor.sender.fire(STALE));
    let peers = std::array::from_fn::<_, N, _>(|index| {
        let news = news.clone();
        producer(&reactor, move |sender| {
            news[index].store(1, Relaxed);
            sender.hint(connections[index]);
        })
    });
    let mut unseen: Vec<usize> = (0..N).collect();
    while !unseen.is_empty() {
        let event = reactor.next();
        let is_due = |index: usize| event == Event::Sweep || event == Event::Token(connections[index]);
        unseen.retain(|&index| !is_due(index) || news[index].load(Relaxed) == 0);
    }
    join(peers);
}

#[test]
fn a_hint_that_finds_no_room_leads_to_a_sweep() {
    check(4, || overflow([1]));
}

#[test]
fn two_hints_that_find_no_room_are_both_followed() {
    check(1, || overflow([1, 2]));
}

#[test]
fn a_producer_that_stops_for_good_at_any_step_holds_up_nobody() {
    check_each_lifetime(2, |lifetime| {
        let mut reactor = Reactor::new();
        let victim = producer(&reactor, move |sender| lifetime.run(|| assert!(sender.fire(1))));
        let survivor = producer(&reactor, |sender| assert!(sender.fire(2)));
        let first = reactor.next();
        if first != Event::Token(2) {
            assert_eq!([&first, &reactor.next()], [&Event::Token(1), &Event::Token(2)]);
        }
        join([victim, survivor]);
        let rest = drain(&mut reactor);
        assert!(rest.is_empty() || (rest == [1] && first != Event::Token(1)), "{rest:?}");
        assert!(reactor.sender.fire(3) && reactor.sender.fire(4));
        assert_eq!(drain(&mut reactor), [3, 4]);
    });
}

#[test]
fn a_repair_beside_honest_producers_finds_no_damage() {
    check(3, || {
        let mut reactor = Reactor::new();
        let peers = [1, 2].map(|token| producer(&reactor, move |sender| assert!(sender.ring.push(token))));
        assert!(!reactor.tokens.repair());
        join(peers);
        assert!(matches!(drain(&mut reactor)[..], [1, 2] | [2, 1]));
    });
}

/// Never more than two tokens are pending, however far the ring moves on under the slow producer.
#[test]
fn a_producer_that_is_laps_behind_still_finds_room() {
    check(2, || {
        let mut reactor = Reactor::new();
        let slow = producer(&reactor, |sender| assert!(sender.ring.push(9)));
        let mut seen = Vec::new();
        for token in 1..=3 {
            assert!(reactor.sender.ring.push(token));
            seen.extend(reactor.tokens.pop());
        }
        assert!(!reactor.tokens.repair());
        join([slow]);
        seen.extend(drain(&mut reactor));
        assert_eq!(seen.len(), 4);
        seen.retain(|&token| token != 9);
        assert_eq!(seen, [1, 2, 3]);
    });
}
