//! An echo server and its client on tokio byte streams.
//!
//! ```sh
//! cargo run --features tokio --example tokio_echo server demo &
//! cargo run --features tokio --example tokio_echo client demo
//! ```

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};

async fn server(name: &str) -> io::Result<()> {
    let listener = shmpipe::tokio::Listener::bind(name)?;
    println!("listening at {}", listener.address());
    loop {
        let stream = listener.accept().await?;
        let (mut reader, mut writer) = stream.into_split();
        tokio::spawn(async move { io::copy(&mut reader, &mut writer).await });
    }
}

async fn client(name: &str) -> io::Result<()> {
    let mut stream = shmpipe::tokio::Stream::connect(name).await?;
    stream.write_all(b"hello").await?;
    stream.shutdown().await?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    println!("{answer}");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [role, name] if role == "server" => server(name).await,
        [role, name] if role == "client" => client(name).await,
        _ => Err(io::Error::other("usage: tokio_echo server|client NAME")),
    }
}
