//! Many clients, killed, stopped and resumed at random.
//!
//! Every message is numbered, and compared byte for byte with what its seed and number call for. Each
//! client records how many sends it finished, and no fewer may arrive. `SHMPIPE_CHAOS_SEED` varies a run.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, thread};

use nix::sys::signal::Signal;
use shmpipe::Error;

use crate::face::{Door, Face, Setup, numbered};
use crate::support::{PATIENCE, Process, Role, open_descriptors, role, shared_mappings, wait_until};

const CLIENTS: usize = 6;
const ECHO_EVERY: u64 = 3;

#[test]
fn short_form() {
    chaos(60);
}

#[test]
#[ignore = "the long form takes minutes; run it with --ignored"]
fn long_form() {
    chaos(10_000);
}

fn chaos(kills: u64) {
    let client = role("client", run_client);
    // In a process of its own for the counts, and with no overall deadline: every step has one.
    let server = role("server", |_| {
        let seed = env::var("SHMPIPE_CHAOS_SEED").map_or(1, |seed| seed.parse().unwrap());
        let before = (open_descriptors(), shared_mappings());
        let messages = run_server(&client, kills, seed);
        eprintln!("chaos: seed {seed}, {kills} kills, {messages} messages");
        assert!(messages > 0);
        wait_until("all descriptors and mappings are back", || {
            (open_descriptors(), shared_mappings()) == before
        });
    });
    let mut server = server.spawn("");
    server.0.wait().unwrap();
    server.join();
}

fn run_client(argument: &str) {
    let [seed, address, tally] = argument.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{argument}")
    };
    let (seed, tally) = (seed.parse::<u64>().unwrap(), File::options().write(true).open(tally).unwrap());
    let mut server = Setup::ALL_WAITS[seed as usize % 3].side().connect(address);
    server.send(&seed.to_le_bytes()).unwrap();
    for number in 0.. {
        let message = numbered(seed, number);
        server.send(&message).unwrap();
        tally.write_all_at(&(number + 1).to_le_bytes(), seed % (1 << 20) * 8).unwrap();
        if number % ECHO_EVERY == 0 {
            assert!(server.recv().unwrap() == message, "echo {number} differs");
        }
    }
}

/// Returns how many messages arrived whole.
fn serve(mut client: Face, tally: &Path) -> u64 {
    let seed = match client.recv() {
        Err(Error::PeerDied) => return 0,
        seed => u64::from_le_bytes(seed.unwrap().try_into().unwrap()),
    };
    let mut arrived = 0;
    loop {
        let message = match client.recv() {
            Err(Error::PeerDied) => break,
            message => message.unwrap(),
        };
        assert!(message == numbered(seed, arrived), "message {arrived} of client {seed} differs");
        if arrived % ECHO_EVERY == 0 {
            assert!(matches!(client.send(&message), Ok(()) | Err(Error::PeerDied)));
        }
        arrived += 1;
    }
    let mut finished = [0; 8];
    File::open(tally).unwrap().read_at(&mut finished, seed % (1 << 20) * 8).unwrap();
    let finished = u64::from_le_bytes(finished);
    assert!(
        (finished..=finished + 1).contains(&arrived),
        "client {seed} sent {finished}, and {arrived} arrived"
    );
    arrived
}

fn run_server(client: &Role, kills: u64, seed: u64) -> u64 {
    let directory = tempfile::tempdir().unwrap();
    let tally = directory.path().join("tally");
    fs::write(&tally, []).unwrap();
    let doors = Setup::ALL_WAITS.map(|setup| {
        let side = setup.side();
        (side.listen(), side.context)
    });
    let (started, servers) = mpsc::channel();
    let accept_all = |door: &Door| {
        while let Ok(face) = door.try_accept() {
            let (tally, (done, outcome)) = (tally.clone(), mpsc::channel());
            thread::spawn(move || done.send(serve(face, &tally)));
            started.send(outcome).unwrap();
        }
    };
    let mut messages = 0;
    let mut collect = |outcome: mpsc::Receiver<u64>| {
        messages += outcome.recv_timeout(PATIENCE).expect("a server hung or failed")
    };
    thread::scope(|scope| {
        let _close = OnDrop(|| doors.iter().for_each(|(_, context)| context.join()));
        doors.iter().for_each(|(door, _)| drop(scope.spawn(|| accept_all(door))));
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut clients: Vec<Process> = Vec::new();
        for number in 0..kills {
            let address = doors[rng.usize(..3)].0.address();
            clients.push(client.spawn(format!("{} {address} {}", seed << 20 | number, tally.display())));
            for _ in 0..3 {
                thread::sleep(Duration::from_micros(rng.u64(..3000)));
                clients[rng.usize(..clients.len())]
                    .signal([Signal::SIGSTOP, Signal::SIGCONT, Signal::SIGCONT][rng.usize(..3)]);
            }
            if clients.len() == CLIENTS {
                kill(clients.swap_remove(rng.usize(..CLIENTS)));
            }
        }
        // Whatever became of the others, the listeners must still serve.
        for (index, (door, _)) in (kills..).zip(&doors) {
            clients.push(client.spawn(format!(
                "{} {} {}",
                seed << 20 | index,
                door.address(),
                tally.display()
            )));
            wait_until("a new client is served", || fs::metadata(&tally).unwrap().len() > index * 8);
        }
        clients.into_iter().for_each(kill);
        servers.try_iter().for_each(&mut collect);
    });
    messages
}

fn kill(mut client: Process) {
    client.kill();
    assert_eq!(client.wait().signal(), Some(Signal::SIGKILL as i32), "a client failed by itself");
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
