//! `shmpipe ls`, `rm` and `gc`.

use std::process::Command;

use serde_json::{Value, json};

use crate::cleanup::{abandon, creator};
use crate::scratch::Scratch;

/// Whether it succeeded, its output, and its complaints.
fn shmpipe(scratch: &Scratch, arguments: &[&str]) -> (bool, String, String) {
    let run = Command::new(env!("CARGO_BIN_EXE_shmpipe"))
        .args(arguments)
        .env("SHMPIPE_DIR", scratch.path())
        .output()
        .unwrap();
    (run.status.success(), String::from_utf8(run.stdout).unwrap(), String::from_utf8(run.stderr).unwrap())
}

#[test]
fn ls_shows_arrays_and_dicts_and_keeps_escapes_from_the_terminal() {
    let scratch = Scratch::in_memory();
    scratch.options().create::<f32>("a\x1b[2J", &[16, 16]).unwrap();
    scratch.options().temporary(true).create_dict("survey").unwrap().insert(1, b"x").unwrap();
    let (_, table, _) = shmpipe(&scratch, &["ls"]);
    let rows: Vec<_> =
        table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(
        rows[1..],
        [
            r"a\u{1b}[2J array 1.12 KiB permanent float32 (16, 16)",
            "survey dict 24 B temporary 1 key, format 1"
        ]
    );

    let (_, lines, _) = shmpipe(&scratch, &["ls", "--json"]);
    let objects: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((&objects[0]["name"], &objects[0]["shape"]), (&json!("a\x1b[2J"), &json!([16, 16])));
    assert_eq!((&objects[1]["version"], &objects[1]["temporary"]), (&json!(1), &json!(true)));

    let (succeeded, _, complaint) = shmpipe(&scratch, &["ls", "--dir", &format!("{}/typo", scratch.text())]);
    assert!(!succeeded && complaint.contains("no directory"), "{complaint}");
}

#[test]
fn rm_tries_every_name_and_reports_those_that_fail() {
    let scratch = Scratch::in_memory();
    scratch.options().create::<u8>("array", &[1]).unwrap();
    scratch.options().create::<u8>("kept", &[1]).unwrap();
    scratch.options().create_dict("dict").unwrap().add_subdict(1).unwrap();
    let (succeeded, _, complaints) = shmpipe(&scratch, &["rm", "missing", "array", "../kept", "dict"]);
    assert!(
        !succeeded && complaints.contains("nothing is named \"missing\"") && complaints.contains("slash")
    );
    assert_eq!(scratch.names(), ["kept"]);
    assert!(shmpipe(&scratch, &["rm", "--force", "missing"]).0);
}

#[test]
fn gc_removes_what_a_killed_daemon_left() {
    let creator = creator();
    let scratch = Scratch::on_disk();
    abandon(&creator, &scratch);
    assert_eq!(shmpipe(&scratch, &["gc", "--dir", scratch.text()]).1, "removed 2 abandoned items\n");
    assert_eq!(scratch.names(), ["kept"]);
}
