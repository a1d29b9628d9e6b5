//! One reactor thread serves three client processes: `cargo run --example callbacks`.

use std::env;
use std::process::Command;

use shmpipe::{Address, Connection, Context, callback};

fn accept_all(listener: callback::Listener) {
    listener.clone().accept(move |accepted| {
        // The context's close ends the chain.
        if let Ok(client) = accepted {
            echo(client, Vec::new());
            accept_all(listener);
        }
    });
}

/// The queued callbacks keep the connection alive. When one queues no other, it closes.
fn echo(client: callback::Connection, buffer: Vec<u8>) {
    client.clone().read_into(buffer, move |read, message| {
        if read.is_ok() {
            let queued = client.clone().write(message, move |_, buffer| echo(client, buffer));
            queued.expect("a write to an empty queue is always taken");
        }
    });
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let Some(address) = env::args().nth(1) {
        let mut server = Connection::connect(address)?;
        server.send(format!("hello from {}", std::process::id()).as_bytes())?;
        println!("{}", String::from_utf8(server.recv()?)?);
        return Ok(());
    }

    let (context, address) = (Context::new(), Address::unique());
    accept_all(context.listen(&address)?.into_callback()?);
    let start_client = |_| Command::new(env::current_exe()?).arg(address.to_string()).spawn();
    for mut client in (0..3).map(start_client).collect::<Result<Vec<_>, _>>()? {
        client.wait()?;
    }
    context.join();
    Ok(())
}
