//! Each framework's server and client, the same on both transports but for the lines that name one.

use std::error::Error;
use std::path::Path;

use futures_util::{Stream, StreamExt, stream};
use tarpc::server::{BaseChannel, Channel};
use tarpc::tokio_serde::formats::Bincode;
use tarpc::{ClientMessage, Response, context};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tonic::transport::{Endpoint, Server};

use crate::echo::{EchoClient, EchoServer, Note};

pub type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

const SMALL: usize = 64;
/// For large messages: HTTP/2 frames and windows that take a whole one.
const FRAME: u32 = 1 << 20;
const WINDOW: u32 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Unix,
    Shmpipe,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Tokio,
    Tarpc,
    Tonic,
    TonicLarge,
    TonicLargeTuned,
}

impl Work {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tokio => "tokio 64 B",
            Self::Tarpc => "tarpc",
            Self::Tonic => "tonic 64 B",
            Self::TonicLarge => "tonic 1 MiB",
            Self::TonicLargeTuned => "tonic 1 MiB, large frames",
        }
    }

    fn payload(self) -> Vec<u8> {
        vec![7; if matches!(self, Self::TonicLarge | Self::TonicLargeTuned) { 1 << 20 } else { SMALL }]
    }
}

#[tarpc::service]
pub trait Adder {
    async fn add(left: u64, right: u64) -> u64;
}

#[derive(Clone)]
struct AdderServer;

impl Adder for AdderServer {
    async fn add(self, _: context::Context, left: u64, right: u64) -> u64 {
        left + right
    }
}

/// Serves for ever, and calls `listening` once clients can connect.
pub async fn serve(work: Work, transport: Transport, path: &Path, listening: impl FnOnce()) -> Outcome {
    let mut grpc = Server::builder();
    if work == Work::TonicLargeTuned {
        grpc = grpc
            .max_frame_size(FRAME)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW);
    }
    match (work, transport) {
        (Work::Tokio, Transport::Unix) => {
            let listener = UnixListener::bind(path)?;
            listening();
            loop {
                tokio::spawn(echo_bytes(listener.accept().await?.0));
            }
        }
        (Work::Tokio, Transport::Shmpipe) => {
            let listener = shmpipe::tokio::Listener::bind(path)?;
            listening();
            loop {
                tokio::spawn(echo_bytes(listener.accept().await?));
            }
        }
        (Work::Tarpc, Transport::Unix) => {
            let incoming = tarpc::serde_transport::unix::listen(path, Bincode::default).await?;
            listening();
            serve_tarpc(incoming).await
        }
        (Work::Tarpc, Transport::Shmpipe) => {
            let incoming = shmpipe::tarpc::listen(path)?;
            listening();
            serve_tarpc(incoming).await
        }
        (_, Transport::Unix) => {
            let listener = UnixListener::bind(path)?;
            listening();
            let incoming =
                stream::poll_fn(|cx| listener.poll_accept(cx).map_ok(|(stream, _)| stream).map(Some));
            Ok(grpc.add_service(EchoServer).serve_with_incoming(incoming).await?)
        }
        (_, Transport::Shmpipe) => {
            let incoming = shmpipe::tonic::Incoming::bind(path)?;
            listening();
            Ok(grpc.add_service(EchoServer).serve_with_incoming(incoming).await?)
        }
    }
}

async fn echo_bytes(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> Outcome {
    // Larger than a message: a short read tells tokio that the socket is empty, and saves it a system call.
    let mut buffer = [0; 2 * SMALL];
    loop {
        match stream.read(&mut buffer).await? {
            0 => return Ok(()),
            len => stream.write_all(&buffer[..len]).await?,
        }
    }
}

async fn serve_tarpc<T, E>(mut incoming: impl Stream<Item = Result<T, E>> + Unpin) -> Outcome
where
    T: tarpc::Transport<Response<AdderResponse>, ClientMessage<AdderRequest>> + Send + 'static,
    E: Error + Send + Sync + 'static,
{
    while let Some(transport) = incoming.next().await {
        let calls = BaseChannel::with_defaults(transport?).execute(AdderServer.serve());
        tokio::spawn(calls.for_each(async |call| drop(tokio::spawn(call))));
    }
    Ok(())
}

pub enum Client {
    UnixBytes(UnixStream),
    ShmpipeBytes(Box<shmpipe::tokio::Stream>),
    Tarpc(AdderClient),
    Tonic(EchoClient, Note),
}

impl Client {
    pub async fn connect(work: Work, transport: Transport, path: &Path) -> Outcome<Self> {
        let config = tarpc::client::Config::default();
        Ok(match (work, transport) {
            (Work::Tokio, Transport::Unix) => Self::UnixBytes(UnixStream::connect(path).await?),
            (Work::Tokio, Transport::Shmpipe) => {
                Self::ShmpipeBytes(shmpipe::tokio::Stream::connect(path).await?.into())
            }
            (Work::Tarpc, Transport::Unix) => {
                let transport = tarpc::serde_transport::unix::connect(path, Bincode::default).await?;
                Self::Tarpc(AdderClient::new(config, transport).spawn())
            }
            (Work::Tarpc, Transport::Shmpipe) => {
                Self::Tarpc(AdderClient::new(config, shmpipe::tarpc::connect(path).await?).spawn())
            }
            (_, Transport::Unix) => {
                let channel = endpoint(work, format!("unix://{}", path.display()))?.connect().await?;
                Self::Tonic(EchoClient::new(channel), Note::of(work.payload()))
            }
            (_, Transport::Shmpipe) => {
                let connector = shmpipe::tonic::Connector::new(path)?;
                let channel =
                    endpoint(work, "http://tonic".into())?.connect_with_connector(connector).await?;
                Self::Tonic(EchoClient::new(channel), Note::of(work.payload()))
            }
        })
    }

    pub fn on_same_channel(&self) -> Outcome<Self> {
        match self {
            Self::Tonic(client, note) => Ok(Self::Tonic(client.clone(), note.clone())),
            _ => Err("only tonic's callers share a channel here".into()),
        }
    }

    /// One round trip, with a check of its answer.
    pub async fn call(&mut self, number: u64) -> Outcome {
        let right = match self {
            Self::UnixBytes(stream) => round_trip(stream, number).await?,
            Self::ShmpipeBytes(stream) => round_trip(&mut **stream, number).await?,
            Self::Tarpc(client) => client.add(context::current(), number, 1).await? == number + 1,
            Self::Tonic(client, note) => client.echo(note.clone()).await?.payload.len() == note.payload.len(),
        };
        if right { Ok(()) } else { Err("a wrong answer".into()) }
    }
}

fn endpoint(work: Work, uri: String) -> Outcome<Endpoint> {
    let endpoint = Endpoint::from_shared(uri)?;
    Ok(match work {
        Work::TonicLargeTuned => endpoint
            .max_frame_size(FRAME)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW),
        _ => endpoint,
    })
}

async fn round_trip(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), number: u64) -> Outcome<bool> {
    let (sent, mut answer) = ([number as u8; SMALL], [0; 2 * SMALL]);
    stream.write_all(&sent).await?;
    let len = stream.read(&mut answer).await?;
    Ok(answer[..len] == sent)
}
