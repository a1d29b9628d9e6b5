//! An echo server for any number of clients on one `mio::Poll`, and its client.
//!
//! ```sh
//! cargo run --features mio --example mio_echo server demo &
//! cargo run --features mio --example mio_echo client demo
//! ```

use std::collections::HashMap;
use std::io;

use mio::{Events, Interest, Poll, Token};
use shmpipe::Error;
use shmpipe::mio::Outgoing;

const LISTENER: Token = Token(0);
const BOTH: Interest = Interest::READABLE.add(Interest::WRITABLE);

struct Client {
    connection: shmpipe::mio::Connection,
    answer: Option<Outgoing<Vec<u8>>>,
}

impl Client {
    /// Goes on until `WouldBlock`, as only that promises another event, or until the client has gone.
    fn serve(&mut self) -> shmpipe::Result<()> {
        loop {
            if let Some(answer) = &mut self.answer {
                self.connection.try_send_outgoing(answer)?;
                self.answer = None;
            }
            self.answer = Some(Outgoing::new(self.connection.try_recv()?));
        }
    }
}

fn server(name: &str) -> io::Result<()> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(64));
    let mut listener = shmpipe::Listener::bind(name)?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    println!("listening at {}", listener.address());
    let (mut clients, mut newest) = (HashMap::new(), LISTENER);
    loop {
        poll.poll(&mut events, None)?;
        for token in events.iter().map(|event| event.token()) {
            if token == LISTENER {
                // After any error, another event comes when it is worth trying again.
                while let Ok(accepted) = listener.try_accept() {
                    let mut connection = shmpipe::mio::Connection::from_blocking(accepted)?;
                    newest.0 += 1;
                    poll.registry().register(&mut connection, newest, BOTH)?;
                    clients.insert(newest, Client { connection, answer: None });
                }
                continue;
            }
            let Some(client) = clients.get_mut(&token) else { continue };
            if !matches!(client.serve(), Err(Error::WouldBlock)) {
                poll.registry().deregister(&mut client.connection)?;
                clients.remove(&token);
            }
        }
    }
}

fn client(name: &str) -> io::Result<()> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1));
    let mut connection = shmpipe::mio::Connection::connect(name)?;
    poll.registry().register(&mut connection, Token(0), BOTH)?;
    let mut sent = false;
    loop {
        poll.poll(&mut events, None)?;
        let sending = if sent { Ok(()) } else { connection.try_send(b"hello") };
        sent = sending.is_ok();
        match sending.and_then(|()| connection.try_recv()) {
            Err(Error::WouldBlock) => {}
            answer => {
                println!("{}", String::from_utf8_lossy(&answer?));
                return Ok(());
            }
        }
    }
}

fn main() -> io::Result<()> {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name] if role == "server" => server(name),
        [role, name] if role == "client" => client(name),
        _ => Err(io::Error::other("usage: mio_echo server|client NAME")),
    }
}
