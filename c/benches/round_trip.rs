//! Prints the nanoseconds of an 8-byte round trip between two processes, as `round_trip.c` does from C.

use std::process::Command;
use std::time::Instant;

use shmpipe::{Connection, Listener};

const WARM_UP: u32 = 20_000;
const TRIPS: u32 = 300_000;

fn main() -> std::io::Result<()> {
    let mut message = Vec::new();
    if let Some(address) = std::env::args().nth(1) {
        let mut connection = Connection::connect(address)?;
        while connection.recv_into(&mut message).is_ok() {
            connection.send(&message)?;
        }
        return Ok(());
    }

    let listener = Listener::bind_unique()?;
    let mut child = Command::new("/proc/self/exe").arg(listener.address().to_string()).spawn()?;
    let mut connection = listener.accept()?;
    let mut start = Instant::now();
    for trip in 0..u64::from(WARM_UP + TRIPS) {
        if trip == WARM_UP.into() {
            start = Instant::now();
        }
        connection.send(&trip.to_ne_bytes())?;
        connection.recv_into(&mut message)?;
        assert_eq!(message, trip.to_ne_bytes());
    }
    println!("{}", start.elapsed().as_nanos() as f64 / f64::from(TRIPS));
    drop(connection);
    child.wait().map(drop)
}
