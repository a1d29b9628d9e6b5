//! Many processes on one dict, some of them killed.

use std::collections::HashSet;

use shmpipe::named::{Key, NewValue, SharedDict, Snapshot, Value};

use crate::scratch::{Scratch, bytes_at, options_in};
use crate::support::{role, wait_until};

const WIDTH: usize = 6;

fn contested_keys() -> [Key; 2] {
    ["long".repeat(99).into(), "short".into()]
}

/// Stores a value of a kind that depends on `stamp`, all made of `stamp`.
fn store(dict: &SharedDict, key: &Key, stamp: u8) {
    let bytes = [stamp; 5000];
    let entry = |index: usize| (format!("{index}").repeat(1 + 50 * index).into(), NewValue::from(&bytes));
    let value = match stamp % 4 {
        0 => NewValue::from(&bytes),
        1 => NewValue::array(&[5000], &bytes).unwrap(),
        _ => NewValue::Dict((0..WIDTH).map(entry).collect()),
    };
    dict.insert(key, value).unwrap();
}

/// Fails unless the value is whole.
fn stamp_of(value: Snapshot) -> u8 {
    let (stamps, len) = match value {
        Snapshot::Bytes(bytes) => (bytes, 5000),
        Snapshot::Array(array) => (array.typed::<u8>().unwrap().to_vec(), 5000),
        Snapshot::Dict(entries) => (entries.into_iter().map(|(_, value)| stamp_of(value)).collect(), WIDTH),
        other => panic!("{other:?}"),
    };
    assert!(stamps.len() == len && stamps.iter().all(|&stamp| stamp == stamps[0]), "a torn value");
    stamps[0]
}

#[test]
fn readers_see_whole_values_and_every_key_while_writers_replace_them_and_are_killed() {
    let writer = role("writer", |path| {
        let dict = options_in(path).attach_dict("d").unwrap();
        for stamp in (0..=255).cycle() {
            contested_keys().iter().for_each(|key| store(&dict, key, stamp));
        }
    });
    for scratch in [Scratch::in_memory(), Scratch::on_disk()] {
        let dict = scratch.options().create_dict("d").unwrap();
        contested_keys().iter().for_each(|key| store(&dict, key, 0));
        for _ in 0..6 {
            let mut writers = [writer.spawn(scratch.text()), writer.spawn(scratch.text())];
            let mut seen = HashSet::new();
            wait_until("many values were seen", || {
                for _ in 0..10 {
                    assert_eq!(dict.keys().unwrap(), contested_keys());
                    assert!(dict.get("short").unwrap().is_some());
                    let entries = dict.snapshot().unwrap();
                    assert_eq!(entries.len(), 2);
                    seen.extend(entries.into_iter().map(|(_, value)| stamp_of(value)));
                }
                seen.len() > 30
            });
            for writer in &mut writers {
                assert!(writer.0.try_wait().unwrap().is_none(), "a writer failed");
                writer.kill();
            }
        }
        wait_until("the daemon removes the drafts", || scratch.unfinished() == 0);
    }
}

#[test]
fn a_subdict_that_is_replaced_never_looks_half_empty() {
    let writer = role("writer", |path| {
        let dict = options_in(path).attach_dict("d").unwrap();
        for round in (0..64).cycle() {
            store(&dict, &"inner".into(), 4 * round + 2);
        }
    });
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    store(&dict, &"inner".into(), 2);
    let (_writer, inner, mut seen) = (writer.spawn(scratch.text()), dict.subdict("inner"), HashSet::new());
    wait_until("many versions were seen", || {
        for _ in 0..100 {
            assert_eq!(inner.len().unwrap(), WIDTH);
            seen.insert(bytes_at(&inner, "0")[0]);
        }
        seen.len() > 40
    });
}

#[test]
fn of_processes_that_race_to_insert_or_take_a_key_one_wins() {
    const KEYS: usize = 200;
    let racer = role("racer", |path| {
        let (dict, me) = (options_in(path).attach_dict("d").unwrap(), std::process::id());
        let (mut winners, mut taken) = (Vec::new(), Vec::new());
        dict.subdict("ready").insert(me, b"").unwrap();
        wait_until("all are ready", || dict.subdict("ready").len().unwrap() == 3);
        for key in 0..KEYS {
            let Value::Bytes(winner) = dict.get_or_insert(key, &me.to_ne_bytes()).unwrap() else { panic!() };
            winners.extend(winner);
            taken.extend(dict.subdict("jobs").take(key).unwrap().map(|_| key as u8));
        }
        dict.subdict("winners").insert(me, &winners).unwrap();
        dict.subdict("taken").insert(me, &taken).unwrap();
    });
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    dict.insert("jobs", NewValue::Dict((0..KEYS).map(|key| (key.into(), b"".into())).collect())).unwrap();
    let [_, winners, taken] = ["ready", "winners", "taken"].map(|key| dict.add_subdict(key).unwrap());
    let racers = [(); 3].map(|()| racer.spawn(scratch.text()));
    let ids = racers.each_ref().map(|racer| racer.id());
    racers.into_iter().for_each(|racer| racer.join());

    let stored: Vec<u8> = (0..KEYS).flat_map(|key| bytes_at(&dict, key)).collect();
    assert!(ids.iter().all(|&id| bytes_at(&winners, id) == stored));
    let mut taken = ids.map(|id| bytes_at(&taken, id)).concat();
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..KEYS as u8));
}
