//! Processes of release 0.1.0, built from git's history, against today's.
#![allow(clippy::incompatible_msrv, reason = "the tests need a newer Rust than the crate")]

mod peer;
#[path = "../support/mod.rs"]
mod support;

use std::process::Command;
use std::sync::LazyLock;

use support::{Process, role, skip, unique_name, wait_until};

const FACES: [&str; 3] = ["blocking", "callback", "eventfd"];
/// The status of `scripts/released` without the history.
const NO_HISTORY: i32 = 77;

/// The path of [`peer`] as built against the release, or why there is none.
static RELEASED_PEER: LazyLock<Result<String, String>> = LazyLock::new(|| {
    let built =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/released")).arg("peer").output().unwrap();
    let [path, complaint] = [built.stdout, built.stderr].map(|text| String::from_utf8(text).unwrap());
    match built.status.code() {
        Some(0) => Ok(path.trim_end().into()),
        Some(NO_HISTORY) => Err(complaint),
        _ => panic!("cannot build the release:\n{complaint}"),
    }
});

/// Plays `act` with each version as the listener, each as the leader, and each pair of `faces`.
fn play(act: &str, faces: &[&str]) {
    let today = role("today", peer::run);
    let released = match &*RELEASED_PEER {
        Ok(path) => path,
        Err(why) => return skip(why),
    };
    let directory = tempfile::tempdir().unwrap();
    for (old_face, new_face) in faces.iter().flat_map(|old| faces.iter().map(move |new| (old, new))) {
        for [old_side, new_side] in [["listen", "connect"], ["connect", "listen"]] {
            for [old_turn, new_turn] in [["lead", "follow"], ["follow", "lead"]] {
                let name = unique_name();
                let address =
                    if act == "files" { format!("{}/{name}", directory.path().display()) } else { name };
                let old = format!("{old_side} {address} {old_face} {act} {old_turn}");
                let new = format!("{new_side} {address} {new_face} {act} {new_turn}");
                println!("0.1.0: {old}\ntoday: {new}");
                both_succeed([Process::spawn(Command::new(released).arg(old)), today.spawn(new)]);
            }
        }
    }
}

/// Fails as soon as either does, since the other may then wait for ever.
fn both_succeed(mut processes: [Process; 2]) {
    wait_until("both sides are done", || {
        let ended: Vec<_> = processes.iter_mut().filter_map(|each| each.0.try_wait().unwrap()).collect();
        assert!(
            ended.iter().all(|status| matches!(status.code(), Some(0 | support::ROLE_DONE))),
            "{ended:?}"
        );
        ended.len() == 2
    });
}

macro_rules! acts {
    ($($test:ident: $act:literal with $faces:expr;)*) => {$(
        #[test]
        fn $test() {
            play($act, &$faces);
        }
    )*};
}

acts! {
    messages_of_every_size_and_attachments_of_every_kind_cross: "talk" with FACES;
    they_cross_by_a_socket_file_with_memory_in_named_files: "files" with FACES[..1];
    a_half_closed_connection_carries_the_answer: "half-close" with FACES[..2];
    a_close_comes_after_the_last_message: "close" with FACES[..2];
    a_death_comes_after_the_last_message: "death" with FACES[..2];
    the_smaller_message_limit_holds: "limit" with FACES[..1];
    many_connections_wait_unused: "crowd" with FACES[..2];
    an_end_of_a_pair_is_handed_over: "pair" with FACES[..2];
    an_end_of_a_pair_reports_a_close: "pair-close" with FACES[..2];
    an_end_of_a_pair_reports_a_death: "pair-death" with FACES[..2];
    buffers_pile_up_and_bounce_on_a_pair: "pair-buffers" with FACES[..1];
    locks_and_their_kin_are_shared: "locks" with FACES[..1];
    a_dead_holder_of_a_lock_is_noticed: "dead-holder" with FACES[..1];
    a_queue_is_shared: "queue" with FACES[..1];
    packed_buffers_and_tickets_are_redeemed: "packed" with FACES[..1];
    a_bare_ring_and_a_trigger_are_shared: "parts" with FACES[..1];
}

#[test]
#[cfg(feature = "cli")]
fn the_command_still_takes_the_releases_arguments() {
    for line in include_str!("../fixtures/command/0.1.0.txt").lines() {
        // The arguments before --help are checked, and then nothing is done.
        let ran =
            Command::new(env!("CARGO_BIN_EXE_shmpipe")).args(line.split(' ')).arg("--help").output().unwrap();
        assert!(ran.status.success(), "shmpipe {line}: {}", String::from_utf8_lossy(&ran.stderr));
    }
}
