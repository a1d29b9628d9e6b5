//! Each example's server and client, as two processes.

use std::process::Command;

use crate::rig::{output, start};
use crate::support::{deadline, skip, unique_name};

fn assert_prints(example: &str, expected: &str) {
    let _deadline = deadline();
    let program = std::env::current_exe().unwrap().with_file_name("../examples").join(example);
    if !program.exists() {
        return skip("the examples are not built; run cargo test without --test");
    }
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
