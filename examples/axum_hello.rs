//! An axum server, and a hyper client that asks it over HTTP/1.1 and over HTTP/2.
//!
//! ```sh
//! cargo run --features axum --example axum_hello server demo &
//! cargo run --features axum --example axum_hello client demo
//! ```

use std::error::Error;

use axum::body::{Body, to_bytes};
use axum::http::{Uri, Version};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

async fn server(name: &str) -> Result<(), Box<dyn Error>> {
    let hello = async |version: Version| format!("hello over {version:?}");
    let app = axum::Router::new().route("/", axum::routing::get(hello));
    let listener = shmpipe::axum::Listener::bind(name)?;
    println!("listening at {}", listener.address());
    axum::serve(listener, app).await?;
    Ok(())
}

async fn client(name: &str) -> Result<(), Box<dyn Error>> {
    for http2 in [false, true] {
        let connector = shmpipe::hyper::Connector::new(name)?;
        let client: Client<_, Body> =
            Client::builder(TokioExecutor::new()).http2_only(http2).build(connector);
        let response = client.get(Uri::from_static("http://demo/")).await?;
        let body = to_bytes(Body::new(response.into_body()), 1024).await?;
        println!("{}", String::from_utf8_lossy(&body));
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name] if role == "server" => server(name).await,
        [role, name] if role == "client" => client(name).await,
        _ => Err("usage: axum_hello server|client NAME".into()),
    }
}
