//! The examples, each of which checks its own result.

use std::process::{Command, Stdio};

use crate::support::{Process, skip};

fn assert_prints(example: &str, arguments: &[&str], expected: &str) {
    let program = std::env::current_exe().unwrap().with_file_name("../examples").join(example);
    if !program.exists() {
        return skip("the examples are not built; run cargo test without --test");
    }
    let mut process = Process::spawn(Command::new(program).args(arguments).stdout(Stdio::piped()));
    assert!(process.wait().success());
    let printed = std::io::read_to_string(process.0.stdout.take().unwrap()).unwrap();
    assert!(printed.contains(expected), "{printed}");
}

#[test]
fn two_workers_paint_the_halves_of_a_buffer() {
    assert_prints("shared_buffer", &[], "two workers painted 64 MiB in place");
}

#[cfg(feature = "ndarray")]
#[test]
fn three_painters_fill_a_named_array_whose_last_chunks_are_partial() {
    assert_prints("paint", &["70", "3"], "all 343000 voxels are right");
}
