//! A gRPC server and its client: over shared memory, and with a TCP address also beyond this machine.
//!
//! ```sh
//! cargo run --features tonic --example tonic_echo server demo [127.0.0.1:50051] &
//! cargo run --features tonic --example tonic_echo client demo [127.0.0.1:50051]
//! ```

mod echo;

use std::error::Error;

use shmpipe::tokio::{DualListener, Listener};
use tokio::net::TcpListener;
use tonic::transport::{Channel, Endpoint, Server};

use self::echo::{EchoClient, EchoServer, Note};

type Outcome = Result<(), Box<dyn Error>>;

async fn server(name: &str) -> Outcome {
    let incoming = shmpipe::tonic::Incoming::bind(name)?;
    println!("listening at {}", incoming.address());
    Server::builder().add_service(EchoServer).serve_with_incoming(incoming).await?;
    Ok(())
}

async fn client(name: &str) -> Outcome {
    let connector = shmpipe::tonic::Connector::new(name)?;
    let channel = Endpoint::from_static("http://demo").connect_with_connector(connector).await?;
    call(channel).await
}

async fn dual_server(name: &str, tcp: &str) -> Outcome {
    let listener = DualListener::new(Listener::bind(name)?, TcpListener::bind(tcp).await?)?;
    println!("listening at {} and {}", listener.address(), listener.tcp_address()?);
    let incoming = shmpipe::tonic::Incoming::from(listener);
    Server::builder().add_service(EchoServer).serve_with_incoming(incoming).await?;
    Ok(())
}

async fn dual_client(name: &str, tcp: &str) -> Outcome {
    let connector = shmpipe::tonic::Connector::new(name)?.or_tcp();
    let channel = Endpoint::from_shared(format!("http://{tcp}"))?.connect_with_connector(connector).await?;
    call(channel).await
}

async fn call(channel: Channel) -> Outcome {
    let mut client = EchoClient::new(channel);
    let answer = client.echo(Note::of("hello")).await?;
    println!("{}", String::from_utf8_lossy(&answer.payload));
    println!("the server sees {}", client.report().await?.peer);
    Ok(())
}

#[tokio::main]
async fn main() -> Outcome {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name] if role == "server" => server(name).await,
        [role, name] if role == "client" => client(name).await,
        [role, name, tcp] if role == "server" => dual_server(name, tcp).await,
        [role, name, tcp] if role == "client" => dual_client(name, tcp).await,
        _ => Err("usage: tonic_echo server|client NAME [HOST:PORT]".into()),
    }
}
