//! A server sends each step to three workers, with one copy of the weights for all. One is killed midway, and
//! the others go on.
//!
//! Run it with `cargo run --example broadcast`.

use std::env;
use std::error::Error;
use std::process::Command;
use std::time::Duration;

use shmpipe::FrozenBuffer;
use shmpipe::broadcast::{Publisher, Subscriber};

const STEPS: u64 = 500_000;

fn work(address: &str) -> Result<(), Box<dyn Error>> {
    let mut server = Subscriber::connect(address)?;
    server.recv()?;
    let weights = FrozenBuffer::try_from(server.take_attachments().remove(0))?;
    let (mut step, mut steps) = (Vec::new(), 0u64);
    loop {
        match server.recv_into(&mut step) {
            Ok(()) => assert_eq!(step, steps.to_le_bytes()),
            Err(shmpipe::Error::Closed) => break,
            Err(error) => return Err(error.into()),
        }
        steps += 1;
    }
    println!("a worker did {steps} steps with {} MiB of weights", weights.len() >> 20);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(address) = env::args().nth(1) {
        return work(&address);
    }
    let mut publisher = Publisher::bind_unique()?;
    let start_worker = |_| Command::new(env::current_exe()?).arg(publisher.address().to_string()).spawn();
    let mut workers = (0..3).map(start_worker).collect::<Result<Vec<_>, _>>()?;
    publisher.wait_for_subscribers(workers.len(), Some(Duration::from_secs(60)))?;

    publisher.send_with(b"weights", &[FrozenBuffer::copy_from_slice(&vec![7; 16 << 20])?.into()])?;
    for step in 0..STEPS {
        if step == STEPS / 2 {
            workers[0].kill()?;
        }
        publisher.send(&step.to_le_bytes())?;
    }
    drop(publisher);
    for mut worker in workers {
        worker.wait()?;
    }
    Ok(())
}
