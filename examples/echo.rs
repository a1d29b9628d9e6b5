//! A server and a client in two processes: `cargo run --example echo`.

use std::env;
use std::process::Command;

use shmpipe::{Connection, Error, Listener};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let Some(address) = env::args().nth(1) {
        let mut server = Connection::connect(address)?;
        for word in ["as", "fast", "as", "a", "cache", "line"] {
            server.send(word.as_bytes())?;
            println!("{}", String::from_utf8(server.recv()?)?);
        }
        return Ok(());
    }

    let listener = Listener::bind_unique()?;
    let mut child = Command::new(env::current_exe()?).arg(listener.address().to_string()).spawn()?;
    let mut client = listener.accept()?;
    let mut message = Vec::new();
    loop {
        match client.recv_into(&mut message) {
            Ok(()) => client.send(&message.to_ascii_uppercase())?,
            Err(Error::Closed) => break,
            Err(error) => return Err(error.into()),
        }
    }
    child.wait()?;
    Ok(())
}
