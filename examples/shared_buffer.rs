//! A parent lends the halves of one image to two workers, which paint them in place.
//!
//! Run it with `cargo run --example shared_buffer`.

use std::env;
use std::error::Error;
use std::process::Command;

use shmpipe::{Buffer, Connection, Listener};

const HALF: usize = 32 << 20;

fn work(address: &str) -> Result<(), Box<dyn Error>> {
    let mut parent = Connection::connect(address)?;
    let colour = parent.recv()?[0];
    let half = Buffer::try_from(parent.take_attachments().remove(0))?;
    half.fill(colour);
    Ok(parent.send(b"painted")?)
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(address) = env::args().nth(1) {
        return work(&address);
    }
    let (listener, image) = (Listener::bind_unique()?, Buffer::new(2 * HALF)?);
    let mut workers = Vec::new();
    for (colour, half) in [(1, image.slice(..HALF)?), (2, image.slice(HALF..)?)] {
        let process = Command::new(env::current_exe()?).arg(listener.address().to_string()).spawn()?;
        let mut connection = listener.accept()?;
        connection.send_with(&[colour], &[half.into()])?;
        workers.push((process, connection));
    }
    for (mut process, mut connection) in workers {
        connection.recv()?;
        process.wait()?;
    }

    // SAFETY: both workers have exited, so nothing writes the image any more.
    let (top, bottom) = unsafe { image.as_slice() }.split_at(HALF);
    assert!(top.iter().all(|&pixel| pixel == 1) && bottom.iter().all(|&pixel| pixel == 2));
    println!("two workers painted {} MiB in place", image.len() >> 20);
    Ok(())
}
