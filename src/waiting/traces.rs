//! The policy, replayed on traces of the times that a peer takes.

use std::time::Duration;

use super::policy::{Cores, Limit, MICROSECOND, Outcome, Peer, Policy, YieldBan};

const WAKE_UP: u64 = 30;

/// What the policy made of a trace. Times are in microseconds.
#[derive(Debug, Default)]
struct Replay {
    waits: u64,
    /// Those that ended in a spin.
    polled: u64,
    spun: u64,
    longest_spin: u64,
}

/// Each wait begins `think` after the last, and the peer takes its time from the trace, after its own wake-up
/// if it sleeps. It does so if this side was not spinning last time, and always if `peer_sleeps`.
fn replay(policy: &mut Policy, cores: Cores, (think, peer_sleeps): (u64, bool), trace: &[u64]) -> Replay {
    let (mut replay, mut now, mut was_woken) = (Replay::default(), 0, true);
    for &time in trace.iter().cycle().take(2000) {
        now += think * MICROSECOND;
        let peer = Peer { owes_answer: true, was_woken };
        let plan = policy.plan(now, peer, cores);
        let mut took = (time + if was_woken { WAKE_UP } else { 0 }) * MICROSECOND;
        let spun = took.clamp(plan.spin_from, plan.spin_until) - plan.spin_from;
        let is_polled = (plan.spin_from..plan.spin_until).contains(&took);
        if !is_polled && took >= plan.spin_until && plan.spin_until > 0 {
            policy.missed();
        }
        took += if is_polled { 0 } else { WAKE_UP * MICROSECOND };
        let outcome = if is_polled { Outcome::Polled } else { Outcome::Woken(Some(WAKE_UP * MICROSECOND)) };
        policy.ended(now, now + took, peer, outcome);
        (now, was_woken) = (now + took, peer_sleeps || !is_polled);
        replay.waits += 1;
        replay.polled += u64::from(is_polled);
        replay.spun += spun / MICROSECOND;
        replay.longest_spin = replay.longest_spin.max(spun / MICROSECOND);
    }
    replay
}

fn by_default(think: (u64, bool), trace: &[u64]) -> Replay {
    replay(&mut Policy::new(Limit::Automatic), Cores::default(), think, trace)
}

const BACK_TO_BACK: (u64, bool) = (0, false);
const HANDLER_OF_200: [u64; 12] = [201, 200, 201, 203, 200, 201, 247, 201, 200, 202, 201, 200];
const RANDOM_GAPS: [u64; 24] = [
    312, 91, 655, 148, 83, 270, 421, 109, 196, 880, 77, 233, 131, 502, 95, 174, 360, 118, 86, 719, 205, 143,
    288, 99,
];

#[test]
fn short_and_steady_waits_are_spun_through_even_after_both_sides_slept() {
    for trace in [&[1, 0, 2, 1, 0, 30][..], &[80, 81, 80, 95], &[20, 70, 45, 90, 10], &HANDLER_OF_200] {
        let replay = by_default(BACK_TO_BACK, trace);
        assert!(replay.polled * 100 >= replay.waits * 98, "{trace:?}: {replay:?}");
    }
}

#[test]
fn a_long_steady_wait_is_slept_through_until_just_before_its_end() {
    let replay = by_default(BACK_TO_BACK, &[1001, 1000, 1004, 1001]);
    assert!(replay.polled * 100 >= replay.waits * 98 && replay.spun / replay.waits < 150, "{replay:?}");
}

#[test]
fn calls_at_random_times_cost_neither_side_a_spin() {
    for replay in [by_default((0, true), &RANDOM_GAPS), by_default((200, true), &[1])] {
        assert!(replay.spun < replay.waits, "{replay:?}");
    }
}

#[test]
fn no_wait_spins_for_longer_than_the_stated_limit() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        let (usual, spread) = (random.u64(..2500), random.u64(1..100));
        let trace =
            Vec::from_iter((0..40).map(|index| if index == 0 { 9000 } else { usual + random.u64(..spread) }));
        assert!(by_default(BACK_TO_BACK, &trace).longest_spin <= 400);
    }
}

#[test]
fn a_quota_or_a_hogged_core_rules_out_long_spins() {
    for cores in
        [Cores { have_quota: true, are_hogged: false }, Cores { have_quota: false, are_hogged: true }]
    {
        let replay = replay(&mut Policy::new(Limit::Automatic), cores, BACK_TO_BACK, &HANDLER_OF_200);
        assert!(replay.spun < replay.waits, "{replay:?}");
    }
}

#[test]
fn a_limit_that_is_set_covers_every_wait_within_it_and_no_other() {
    let with_limit = |micros| {
        replay(
            &mut Policy::new(Limit::Set(Duration::from_micros(micros))),
            Cores::default(),
            (200, false),
            &RANDOM_GAPS,
        )
    };
    assert_eq!((with_limit(1000).polled, with_limit(0).spun), (2000, 0));
    assert!(with_limit(60).spun < 2000);
}

#[test]
fn spins_that_keep_failing_become_rare() {
    let mut policy = Policy::new(Limit::Brief);
    let spins = (0..10_000).filter(|_| {
        let spins = policy.plan(0, Peer::default(), Cores::default()).spin_until > 0;
        if spins {
            policy.missed();
        }
        spins
    });
    assert!((10..40).contains(&spins.count()));
}

#[test]
fn when_cores_are_short_a_wait_yields_from_its_start_until_they_are_free_again() {
    let mut policy = Policy::new(Limit::Automatic);
    let yields_at_once =
        |policy: &mut Policy| policy.plan(0, Peer::default(), Cores::default()).yield_from == 0;
    policy.yielded(true);
    assert!(yields_at_once(&mut policy) && !policy.polls_first());
    (0..4).for_each(|_| policy.yielded(false));
    assert!(!yields_at_once(&mut policy) && policy.polls_first());
}

#[test]
fn one_lost_slice_bans_no_yield_and_a_hog_bans_them_for_ever_longer() {
    let slice = 3 * YieldBan::LOST_SLICE;
    let mut ban = YieldBan::default().after_loss(100 * slice, 101 * slice);
    assert_eq!(ban.after_loss(ban.until + 10 * slice, ban.until + 11 * slice).length + ban.length, 0);
    let lengths = [(); 5].map(|()| {
        ban = ban.after_loss(ban.until + MICROSECOND, ban.until + slice);
        ban.length / YieldBan::LOST_SLICE
    });
    assert_eq!(lengths, [8, 64, 512, 2000, 2000]);
}
