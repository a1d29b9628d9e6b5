//! The `shmpipe` command.

use std::io::{Read, Write};
use std::process::{Command, Output, Stdio};
use std::{fs, thread};

use serde_json::Value;

use crate::face::pattern;
use crate::support::{Process, deadline, unique_name, wait_until};

fn start(arguments: &[&str]) -> Process {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shmpipe"));
    Process::spawn(
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()),
    )
}

/// Feeds `input`, and collects the output.
fn finish(mut process: Process, input: &[u8]) -> Output {
    let (mut stdout, mut stderr, mut stdin) = (Vec::new(), Vec::new(), process.0.stdin.take());
    thread::scope(|scope| {
        scope.spawn(move || stdin.as_mut().map(|stdin| stdin.write_all(input)));
        process.0.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
        process.0.stderr.take().unwrap().read_to_end(&mut stderr).unwrap();
    });
    Output { status: process.wait(), stdout, stderr }
}

fn stdout_of(arguments: &[&str]) -> String {
    let output = finish(start(arguments), b"");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn joined() -> (Process, Process) {
    let name = unique_name();
    let listener = start(&["listen", &name]);
    // The flags of a listening socket, so that a bound one does not pass.
    let listens = |line: &str| line.ends_with(&name) && line.contains(" 00010000 ");
    wait_until("it listens", || {
        String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).lines().any(listens)
    });
    (listener, start(&["connect", &name]))
}

#[test]
fn listen_and_connect_carry_both_ways_and_exit() {
    let _deadline = deadline();
    for (up, down) in [(5 << 20, 3 << 20), (0, 100), (100, 0), (0, 0)] {
        let ((listener, client), up, down) = (joined(), pattern(1, up), pattern(2, down));
        let (listener, client) = thread::scope(|scope| {
            let listener = scope.spawn(|| finish(listener, &down));
            let client = finish(client, &up);
            (listener.join().unwrap(), client)
        });
        for output in [&listener, &client] {
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        assert!(listener.stdout == up && client.stdout == down);
    }
}

#[test]
fn a_dead_peer_is_a_failure_even_after_its_half_close() {
    let _deadline = deadline();
    for half_close in [false, true] {
        let (mut listener, mut client) = joined();
        let _open_input = listener.0.stdin.take();
        client.0.stdin.as_mut().unwrap().write_all(b"hello").unwrap();
        let _client_input = client.0.stdin.take().filter(|_| !half_close);
        listener.0.stdout.as_mut().unwrap().read_exact(&mut [0; 5]).unwrap();
        client.kill();
        let output = finish(listener, b"");
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("died"));
    }
}

#[test]
fn bad_arguments_name_their_fault() {
    let (_deadline, name, long) = (deadline(), unique_name(), "x".repeat(108));
    let cases: [(&[&str], &str); 6] = [
        (&["connect", &name], "no listener"),
        (&["listen", &long], "too long"),
        (&["bench", "--size", "0"], "from 1 byte"),
        (&["bench", "--size", "99999999999999999999G"], "1 GiB"),
        (&["bench", "--cpus", "100000"], "CPU 100000"),
        (&["bench", "--case", "pigeon"], "pigeon"),
    ];
    for (arguments, fault) in cases {
        let output = finish(start(arguments), b"");
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(fault),
            "{output:?}"
        );
    }
}

#[test]
fn bench_reports_every_case_and_size() {
    let _deadline = deadline();
    let json = stdout_of(&["bench", "--json", "--seconds", "0", "--size", "1,100K"]);
    let rows: Vec<Value> = json.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let cases = ["floor", "blocking", "reactor", "eventfd", "unix", "tcp"];
    let expected = [1, 102_400].into_iter().flat_map(|size| cases.map(|case| (Some(case), Some(size))));
    assert!(rows.iter().map(|row| (row["case"].as_str(), row["size"].as_u64())).eq(expected), "{json}");
    assert!(
        rows.iter()
            .all(|row| (1..=row["p99_ns"].as_u64().unwrap()).contains(&row["p50_ns"].as_u64().unwrap()))
    );
}

#[test]
fn bench_prints_a_table_on_one_core() {
    let (_deadline, cpu) = (deadline(), nix::sched::sched_getcpu().unwrap().to_string());
    let table =
        stdout_of(&["bench", "--seconds", "0", "--cpus", &cpu, "--case", "floor,reactor", "--case", "unix"]);
    let first_words: Vec<_> = table.lines().skip(2).filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(first_words, ["case", "floor", "reactor", "unix"]);
}

#[test]
fn doctor_reports_each_check_and_advises_on_a_low_limit() {
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -Sn 200 && exec \"$0\" doctor", env!("CARGO_BIN_EXE_shmpipe")]);
    let output = command.output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{report}");
    for words in ["memfd", "/dev/shm", "mappings", "cores", "NUMA", "limit of 200", "ulimit -n"] {
        assert!(report.contains(words), "{words:?} is not in:\n{report}");
    }
}

#[test]
fn bench_times_the_loads_that_are_named_beside_a_socket() {
    let printed = stdout_of(&["bench", "--load", "80us,connect", "--seconds", "0.1", "--json"]);
    let rows = Vec::from_iter(printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["load"])), ["handler-80us", "connect"]);
    assert!(rows.iter().all(|row| ["unix", "shmpipe"].iter().all(|side| row[side].as_f64().unwrap() > 0.0)));
    let refused = finish(start(&["bench", "--load", "no such"]), b"");
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("no load has"));
}
