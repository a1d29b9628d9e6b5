//! Each example's server and client, as two processes, and the lines that the docs quote from them.

use std::path::PathBuf;
use std::process::Command;

use crate::rig::{output, start, start_and_hear};
use crate::support::{deadline, skip, unique_name};

fn program(example: &str) -> Option<PathBuf> {
    let program = std::env::current_exe().unwrap().with_file_name("../examples").join(example);
    if !program.exists() {
        skip("the examples are not built; run cargo test without --test");
        return None;
    }
    Some(program)
}

fn assert_prints(example: &str, expected: &str) {
    let _deadline = deadline();
    let Some(program) = program(example) else { return };
    let name = unique_name();
    let _server = start(Command::new(&program).args(["server", &name]));
    for _client in 0..2 {
        let printed = output(Command::new(&program).args(["client", &name]));
        assert!(printed.starts_with(expected), "{printed}");
    }
}

#[test]
fn the_tokio_example_echoes() {
    assert_prints("tokio_echo", "hello\n");
}

#[test]
fn the_mio_example_echoes() {
    assert_prints("mio_echo", "hello\n");
}

#[test]
fn the_tarpc_example_greets() {
    assert_prints("tarpc_greeter", "hello, tarpc\n");
}

#[test]
fn the_axum_example_answers_in_both_versions() {
    assert_prints("axum_hello", "hello over HTTP/1.1\nhello over HTTP/2.0\n");
}

#[test]
fn the_tonic_example_echoes_over_shared_memory() {
    assert_prints("tonic_echo", "hello\nthe server sees SharedMemory");
}

#[test]
fn the_tonic_example_falls_back_to_tcp_when_nobody_has_the_name() {
    let (_deadline, name) = (deadline(), unique_name());
    let Some(program) = program("tonic_echo") else { return };
    let (_server, line) = start_and_hear(Command::new(&program).args(["server", &name, "127.0.0.1:0"]));
    let tcp = line.rsplit(' ').next().unwrap();
    for (name, way) in [(name, "SharedMemory"), (unique_name(), "Tcp")] {
        let printed = output(Command::new(&program).args(["client", &name, tcp]));
        assert!(printed.starts_with(&format!("hello\nthe server sees {way}")), "{printed}");
    }
}

#[test]
fn every_line_that_a_diff_in_the_docs_keeps_or_adds_stands_in_an_example() {
    let squeeze = |code: &str| String::from_iter(code.split_whitespace());
    let examples = [
        include_str!("../../examples/axum_hello.rs"),
        include_str!("../../examples/mio_echo.rs"),
        include_str!("../../examples/tarpc_greeter.rs"),
        include_str!("../../examples/tokio_echo.rs"),
        include_str!("../../examples/tonic_echo/main.rs"),
    ]
    .map(squeeze);
    let diffs = Vec::from_iter(include_str!("../../docs/frameworks.md").split("```diff\n").skip(1));
    assert!(diffs.len() >= examples.len());
    for diff in diffs {
        let lines = diff.lines().take_while(|line| *line != "```");
        let new = Vec::from_iter(lines.filter_map(|line| line.strip_prefix(['+', ' '])));
        let has_all = |example: &String| new.iter().all(|line| example.contains(&squeeze(line)));
        assert!(!new.is_empty() && examples.iter().any(has_all), "no example has all of {new:#?}");
    }
}
