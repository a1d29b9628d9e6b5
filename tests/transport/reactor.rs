//! The reactor on its own.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use shmpipe::reactor::{Reactor, Token, Trigger};
use shmpipe::{Address, Error};

use crate::raw;
use crate::support::{Process, Role, deadline, role};

const NOW: Option<Duration> = Some(Duration::ZERO);

fn counter(reactor: &mut Reactor) -> (Trigger, impl Fn() -> usize + use<>) {
    let count = Arc::new(AtomicUsize::new(0));
    let runs = count.clone();
    let token = reactor.register(move || _ = runs.fetch_add(1, Relaxed)).unwrap();
    (reactor.trigger(token).unwrap(), move || count.load(Relaxed))
}

fn readable(reactor: &Reactor) -> bool {
    poll(&mut [PollFd::new(reactor.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
}

/// A role that fires the trigger that it is handed `times` times.
fn firing(name: &'static str, times: usize) -> Role {
    role(name, |argument| {
        let (address, token) = argument.split_once(' ').unwrap();
        let token = Token::from(token.parse::<u32>().unwrap());
        let trigger = Trigger::from_fds(raw::take_over(address).try_into().unwrap(), token).unwrap();
        for _ in 0..times {
            while trigger.fire().is_err() {
                std::thread::yield_now();
            }
        }
    })
}

fn start(role: &Role, trigger: &Trigger) -> Process {
    let address = Address::unique();
    let listener = raw::listen(&address);
    let child = role.spawn(format!("{address} {}", u32::from(trigger.token())));
    raw::hand_over(&listener, &trigger.to_fds().unwrap());
    child
}

#[test]
fn every_trigger_from_other_processes_runs_its_function_once() {
    let (_deadline, firer) = (deadline(), firing("firer", 20_000));
    let mut reactor = Reactor::new().unwrap();
    let counters = [(); 3].map(|()| counter(&mut reactor));
    let children = counters.each_ref().map(|(trigger, _)| start(&firer, trigger));
    let mut runs = 0;
    while runs < 60_000 {
        runs += reactor.poll(None).unwrap();
    }
    children.into_iter().for_each(Process::join);
    assert_eq!(reactor.poll(Some(Duration::from_millis(1))).unwrap(), 0);
    assert_eq!(counters.map(|(_, count)| count()), [20_000; 3]);
}

#[test]
fn a_writer_that_is_stopped_or_killed_blocks_nobody() {
    let (_deadline, endless) = (deadline(), firing("endless", usize::MAX));
    let mut reactor = Reactor::new().unwrap();
    let ((victims_trigger, victims_runs), (trigger, runs)) = (counter(&mut reactor), counter(&mut reactor));
    let mut victims = Vec::new();
    for round in 1..=10 {
        let (victim, goal) = (start(&endless, &victims_trigger), victims_runs() + 5000 + round * 37);
        while victims_runs() < goal {
            reactor.poll(None).unwrap();
        }
        victim.signal(if round % 2 == 0 { Signal::SIGKILL } else { Signal::SIGSTOP });
        victims.push(victim);
        while trigger.fire().is_err() {
            reactor.poll(NOW).unwrap();
        }
        while runs() < round {
            reactor.poll(None).unwrap();
        }
    }
    assert_eq!(runs(), 10);
}

#[test]
fn a_full_ring_says_so_and_drops_nothing() {
    let mut reactor = Reactor::new().unwrap();
    let (trigger, runs) = counter(&mut reactor);
    for lap in 1..=3 {
        (0..4096).for_each(|_| trigger.fire().unwrap());
        assert_fails!(trigger.fire(), Error::WouldBlock);
        reactor.poll(NOW).unwrap();
        assert_eq!(runs(), lap * 4096);
    }
}

#[test]
fn a_stale_token_never_runs_a_later_function() {
    let mut reactor = Reactor::new().unwrap();
    let mut stale = Vec::new();
    for _ in 0..600 {
        let (trigger, _) = counter(&mut reactor);
        assert!(reactor.unregister(trigger.token()) && !reactor.unregister(trigger.token()));
        stale.push(trigger);
    }
    let _live: Vec<_> = (0..600).map(|_| counter(&mut reactor)).collect();
    stale.iter().for_each(|trigger| trigger.fire().unwrap());
    assert_eq!(reactor.poll(NOW).unwrap(), 0);
    assert_fails!(reactor.trigger(Token::from(0)), Error::InvalidInput(_));
}

#[test]
fn an_outer_event_loop_sees_triggers_on_the_descriptor() {
    let mut reactor = Reactor::new().unwrap();
    let (trigger, runs) = counter(&mut reactor);
    for round in 1..=3 {
        reactor.poll(NOW).unwrap();
        assert!(!reactor.prepare_to_sleep().is_zero());
        reactor.poll(NOW).unwrap();
        assert!(!reactor.prepare_to_sleep().is_zero() && !readable(&reactor));
        trigger.fire().unwrap();
        assert!(readable(&reactor));
        assert_eq!((reactor.poll(NOW).unwrap(), runs()), (1, round));
    }
}

#[test]
fn a_holder_of_the_doorbell_can_neither_mute_it_nor_make_it_block() {
    let _deadline = deadline();
    let mut reactor = Reactor::new().unwrap();
    let (trigger, runs) = counter(&mut reactor);
    let [_, doorbell] = trigger.to_fds().unwrap();
    nix::unistd::read(&doorbell, &mut [0; 8]).unwrap();
    reactor.poll(NOW).unwrap();
    reactor.prepare_to_sleep();
    trigger.fire().unwrap();
    assert!(readable(&reactor) && reactor.poll(NOW).unwrap() == 1);

    nix::unistd::write(&doorbell, &(u64::MAX - 1).to_ne_bytes()).unwrap();
    nix::fcntl::fcntl(&doorbell, nix::fcntl::F_SETFL(nix::fcntl::OFlag::empty())).unwrap();
    reactor.prepare_to_sleep();
    trigger.fire().unwrap();
    assert_eq!((reactor.poll(None).unwrap(), runs()), (1, 2));
}
