//! `shmpipe publish` and `shmpipe subscribe`.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::thread;

use crate::faults::connect_when_bound;
use crate::messages::publisher;
use crate::support::{Process, deadline, unique_name};

fn start(arguments: &[&str]) -> Process {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shmpipe"));
    Process::spawn(
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()),
    )
}

/// Whether it succeeded, and its output and errors.
fn finish(mut process: Process) -> (bool, Vec<u8>, String) {
    let mut output = Vec::new();
    process.0.stdout.take().unwrap().read_to_end(&mut output).unwrap();
    let errors = std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap();
    (process.wait().success(), output, errors)
}

#[test]
fn each_line_is_a_message_for_every_subscriber() {
    let (_deadline, name) = (deadline(), unique_name());
    let lines = [b"first".to_vec(), vec![], vec![0xff; 5 << 20], b"cr\r".to_vec(), b"no line end".to_vec()];
    let mut publish = start(&["publish", &name, "--subscribers", "2"]);
    let mut own = connect_when_bound(&name, false);
    let (subscribe, mut input) = (start(&["subscribe", &name]), publish.0.stdin.take().unwrap());
    let text = lines.join(&b'\n');
    thread::scope(|scope| {
        scope.spawn(|| input.write_all(&text).map(|()| drop(input)).unwrap());
        scope.spawn(|| lines.iter().for_each(|line| assert!(own.recv().unwrap() == *line)));
        assert!(finish(subscribe) == (true, [&text[..], b"\n"].concat(), String::new()));
    });
    assert!(finish(publish).0);
}

#[test]
fn a_line_shows_at_once_and_a_dead_publisher_is_an_error() {
    let (_deadline, name) = (deadline(), unique_name());
    let mut publish = start(&["publish", &name, "--subscribers", "2"]);
    let _own = connect_when_bound(&name, true);
    let mut subscribe = start(&["subscribe", &name]);
    publish.0.stdin.as_mut().unwrap().write_all(b"now\n").unwrap();
    let line = BufReader::new(subscribe.0.stdout.as_mut().unwrap()).lines().next();
    assert_eq!(line.unwrap().unwrap(), "now");
    publish.kill();
    let (succeeded, _, errors) = finish(subscribe);
    assert!(!succeeded && errors.contains("died"), "{errors}");
}

#[test]
fn a_lossy_subscriber_says_how_many_lines_it_missed() {
    let (_deadline, mut publisher) = (deadline(), publisher());
    let subscribe = start(&["subscribe", "--lossy", &publisher.address().to_string()]);
    publisher.wait_for_subscribers(1, None).unwrap();
    (0..1000).for_each(|_| publisher.send(&[b'x'; 999]).unwrap());
    drop(publisher);
    let (succeeded, output, errors) = finish(subscribe);
    let missed: usize = errors.split(' ').filter_map(|word| word.parse::<usize>().ok()).sum();
    assert!(succeeded && missed > 0 && output.len() / 1000 + missed == 1000, "{errors}");
}
