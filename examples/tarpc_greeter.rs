//! A tarpc service and its client.
//!
//! ```sh
//! cargo run --features tarpc --example tarpc_greeter server demo &
//! cargo run --features tarpc --example tarpc_greeter client demo
//! ```

use std::error::Error;

use futures_util::StreamExt;
use tarpc::context::{self, Context};
use tarpc::server::{BaseChannel, Channel};

#[tarpc::service]
trait Greeter {
    async fn greet(name: String) -> String;
}

#[derive(Clone)]
struct Server;

impl Greeter for Server {
    async fn greet(self, _: Context, name: String) -> String {
        format!("hello, {name}")
    }
}

async fn server(name: &str) -> Result<(), Box<dyn Error>> {
    let mut incoming = shmpipe::tarpc::listen(name)?;
    println!("listening at {}", incoming.address());
    while let Some(transport) = incoming.next().await {
        let calls = BaseChannel::with_defaults(transport?).execute(Server.serve());
        tokio::spawn(calls.for_each(async |call| drop(tokio::spawn(call))));
    }
    Ok(())
}

async fn client(name: &str) -> Result<(), Box<dyn Error>> {
    let transport = shmpipe::tarpc::connect(name).await?;
    let client = GreeterClient::new(tarpc::client::Config::default(), transport).spawn();
    println!("{}", client.greet(context::current(), "tarpc".into()).await?);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name] if role == "server" => server(name).await,
        [role, name] if role == "client" => client(name).await,
        _ => Err("usage: tarpc_greeter server|client NAME".into()),
    }
}
