//! A gRPC server and its client: over shared memory, and with a TCP address also beyond this machine.
//!
//! ```sh
//! cargo run --all-features --example tonic_echo server demo [127.0.0.1:50051] &
//! cargo run --all-features --example tonic_echo client demo [127.0.0.1:50051]
//! ```

mod echo;

use std::error::Error;

use shmpipe::tokio::{DualListener, Listener};
use shmpipe::tonic::{Connector, Incoming};
use tokio::net::TcpListener;
use tonic::transport::{Endpoint, Server};

use self::echo::{EchoClient, EchoServer, Note};

async fn server(name: &str, tcp: Option<&String>) -> Result<(), Box<dyn Error>> {
    let incoming = match tcp {
        None => Incoming::bind(name)?,
        Some(tcp) => DualListener::new(Listener::bind(name)?, TcpListener::bind(tcp).await?)?.into(),
    };
    println!("listening at {}", incoming.address());
    Ok(Server::builder().add_service(EchoServer).serve_with_incoming(incoming).await?)
}

async fn client(name: &str, tcp: Option<&String>) -> Result<(), Box<dyn Error>> {
    let (uri, connector) = match tcp {
        None => ("http://demo".to_owned(), Connector::new(name)?),
        Some(tcp) => (format!("http://{tcp}"), Connector::new(name)?.or_tcp()),
    };
    let mut client = EchoClient::new(Endpoint::from_shared(uri)?.connect_with_connector(connector).await?);
    let answer = client.echo(Note::of("hello")).await?;
    println!("{}", String::from_utf8_lossy(&answer.payload));
    println!("the server sees {}", client.report().await?.peer);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name, tcp @ ..] if role == "server" && tcp.len() < 2 => server(name, tcp.first()).await,
        [role, name, tcp @ ..] if role == "client" && tcp.len() < 2 => client(name, tcp.first()).await,
        _ => Err("usage: tonic_echo server|client NAME [HOST:PORT]".into()),
    }
}
