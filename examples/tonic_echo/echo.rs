//! A gRPC service with each kind of call. It is written against the layer of tonic that generated code
//! uses, so that it builds with no `protoc`. A generated service works with shmpipe in just the same way.
#![allow(dead_code, reason = "the tests and the benchmark use the rest")]

use std::convert::Infallible;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use prost::bytes::Bytes;
use shmpipe::tonic::Peer;
use tonic::body::Body;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::transport::Channel;
use tonic::{IntoRequest, Request, Response, Status, Streaming, client, server};
use tonic_prost::ProstCodec;
use tower::service_fn;

const MAX_MESSAGE: usize = 128 << 20;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Note {
    #[prost(bytes = "bytes", tag = "1")]
    pub payload: Bytes,
    /// How long `Echo` holds its answer back.
    #[prost(uint64, tag = "2")]
    pub delay_millis: u64,
}

impl Note {
    pub fn of(payload: impl Into<Bytes>) -> Self {
        Self { payload: payload.into(), delay_millis: 0 }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Report {
    /// The caller, as the server sees it.
    #[prost(string, tag = "1")]
    pub peer: String,
    /// Calls of `Echo` that are being held back.
    #[prost(uint64, tag = "2")]
    pub delayed: u64,
}

#[derive(Clone)]
pub struct EchoServer;

/// Counts a delayed call until it is answered or cancelled.
struct Delay;

static DELAYED: AtomicU64 = AtomicU64::new(0);

impl Delay {
    fn start() -> Self {
        DELAYED.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        DELAYED.fetch_sub(1, Relaxed);
    }
}

type Answer<T> = Result<Response<T>, Status>;

async fn echo(request: Request<Note>) -> Answer<Note> {
    let note = request.into_inner();
    if note.delay_millis > 0 {
        let _counted = Delay::start();
        tokio::time::sleep(Duration::from_millis(note.delay_millis)).await;
    }
    Ok(Response::new(note))
}

/// Answers with a note for each byte.
async fn spell(request: Request<Note>) -> Answer<impl Stream<Item = Result<Note, Status>>> {
    let bytes = request.into_inner().payload.into_iter();
    Ok(Response::new(stream::iter(bytes.map(|byte| Ok(Note::of(vec![byte]))))))
}

/// Answers with all notes as one.
async fn join(request: Request<Streaming<Note>>) -> Answer<Note> {
    let joined = request.into_inner().map_ok(|note| note.payload.to_vec()).try_concat().await?;
    Ok(Response::new(Note::of(joined)))
}

/// Answers each note as it comes.
async fn chat(request: Request<Streaming<Note>>) -> Answer<Streaming<Note>> {
    Ok(Response::new(request.into_inner()))
}

async fn report(request: Request<()>) -> Answer<Report> {
    let peer = request.extensions().get::<Peer>().ok_or_else(|| Status::internal("the caller is unknown"))?;
    Ok(Response::new(Report { peer: format!("{peer:?}"), delayed: DELAYED.load(Relaxed) }))
}

impl server::NamedService for EchoServer {
    const NAME: &'static str = "demo.Echo";
}

impl Service<http::Request<Body>> for EchoServer {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(async move {
            let mut notes = server::Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_MESSAGE);
            Ok(match request.uri().path() {
                "/demo.Echo/Echo" => notes.unary(service_fn(echo), request).await,
                "/demo.Echo/Spell" => notes.server_streaming(service_fn(spell), request).await,
                "/demo.Echo/Join" => notes.client_streaming(service_fn(join), request).await,
                "/demo.Echo/Chat" => notes.streaming(service_fn(chat), request).await,
                "/demo.Echo/Report" => {
                    server::Grpc::new(ProstCodec::default()).unary(service_fn(report), request).await
                }
                _ => Status::unimplemented("no such method").into_http(),
            })
        })
    }
}

#[derive(Clone)]
pub struct EchoClient(client::Grpc<Channel>);

impl EchoClient {
    pub fn new(channel: Channel) -> Self {
        Self(client::Grpc::new(channel).max_decoding_message_size(MAX_MESSAGE))
    }

    async fn ready(&mut self, path: &'static str) -> Result<PathAndQuery, Status> {
        self.0.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(PathAndQuery::from_static(path))
    }

    pub async fn echo(&mut self, note: impl IntoRequest<Note>) -> Result<Note, Status> {
        let path = self.ready("/demo.Echo/Echo").await?;
        Ok(self.0.unary(note.into_request(), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn spell(&mut self, note: Note) -> Result<Streaming<Note>, Status> {
        let path = self.ready("/demo.Echo/Spell").await?;
        Ok(self.0.server_streaming(Request::new(note), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn join(&mut self, notes: impl Stream<Item = Note> + Send + 'static) -> Result<Note, Status> {
        let path = self.ready("/demo.Echo/Join").await?;
        Ok(self.0.client_streaming(Request::new(notes), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn chat(
        &mut self,
        notes: impl Stream<Item = Note> + Send + 'static,
    ) -> Result<Streaming<Note>, Status> {
        let path = self.ready("/demo.Echo/Chat").await?;
        Ok(self.0.streaming(Request::new(notes), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn report(&mut self) -> Result<Report, Status> {
        let path = self.ready("/demo.Echo/Report").await?;
        Ok(self.0.unary(Request::new(()), path, ProstCodec::default()).await?.into_inner())
    }
}
