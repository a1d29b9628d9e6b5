use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use shmpipe::tonic::{Connector, Incoming};
use tokio::sync::mpsc;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Request};

use crate::echo::{EchoClient, EchoServer, Note};
use crate::pattern;
use crate::rig::{multi, pester, run, start, until};
use crate::support::{Process, Role, isolated, role, unique_name};

/// Serves until its standard input ends, and then shuts down gracefully.
fn server() -> Role {
    role("server", |name| {
        multi().block_on(async {
            let incoming = Incoming::bind(name).unwrap();
            println!("listening");
            let stop = async { drop(tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await) };
            Server::builder()
                .add_service(EchoServer)
                .serve_with_incoming_shutdown(incoming, stop)
                .await
                .unwrap();
        })
    })
}

fn launch(server: &Role, name: &str) -> Process {
    start(server.command(name).stdin(std::process::Stdio::piped()))
}

async fn connect(name: &str) -> Result<EchoClient, tonic::transport::Error> {
    let connector = Connector::new(name).unwrap();
    Endpoint::from_static("http://test").connect_with_connector(connector).await.map(EchoClient::new)
}

fn with_server(test: impl AsyncFnOnce(EchoClient, Process, &str)) {
    let name = unique_name();
    let server = launch(&server(), &name);
    run(async { test(connect(&name).await.unwrap(), server, &name).await });
}

fn delayed(millis: u64) -> Note {
    Note { delay_millis: millis, ..Note::of("late") }
}

async fn until_delayed(client: &mut EchoClient, calls: u64) {
    until(async || client.report().await.unwrap().delayed == calls).await;
}

#[test]
fn unary_and_all_three_streaming_kinds_work_and_the_server_knows_its_caller() {
    with_server(async |mut client, _server, _| {
        assert_eq!(client.echo(Note::of("hello")).await.unwrap().payload, "hello");
        let letters: Vec<Note> =
            client.spell(Note::of(pattern(1, 3000))).await.unwrap().try_collect().await.unwrap();
        assert_eq!(letters.len(), 3000);
        assert!(client.join(stream::iter(letters)).await.unwrap().payload == pattern(1, 3000));

        let (say, mut said) = mpsc::channel(1);
        let mut answers = client.chat(stream::poll_fn(move |cx| said.poll_recv(cx))).await.unwrap();
        for round in 0..100 {
            say.send(Note::of(pattern(round, 100))).await.unwrap();
            assert!(answers.next().await.unwrap().unwrap().payload == pattern(round, 100));
        }
        drop(say);
        assert!(answers.next().await.is_none());

        let peer = client.report().await.unwrap().peer;
        assert!(
            peer.starts_with("SharedMemory") && peer.contains(&format!("Some({})", std::process::id())),
            "{peer}"
        );
    });
}

#[test]
fn a_message_of_64_mib_goes_there_and_back() {
    with_server(async |mut client, _server, _| {
        let note = Note::of(pattern(2, (1 << 20) + 1).repeat(64));
        assert!(client.echo(note.clone()).await.unwrap() == note);
    });
}

#[test]
fn a_deadline_ends_a_call_and_the_channel_goes_on() {
    with_server(async |mut client, _server, _| {
        let mut request = Request::new(delayed(3_600_000));
        request.set_timeout(Duration::from_millis(20));
        let status = client.echo(request).await.unwrap_err();
        assert!(matches!(status.code(), Code::Cancelled | Code::DeadlineExceeded), "{status}");
        until_delayed(&mut client, 0).await;
    });
}

#[test]
fn a_cancelled_call_stops_its_handler() {
    with_server(async |mut client, _server, _| {
        let mut caller = client.clone();
        let call = tokio::spawn(async move { caller.echo(delayed(3_600_000)).await });
        until_delayed(&mut client, 1).await;
        call.abort();
        until_delayed(&mut client, 0).await;
    });
}

#[test]
fn a_graceful_shutdown_finishes_the_call_under_way_and_frees_the_address() {
    with_server(async |mut client, mut server, name| {
        let (say, mut said) = mpsc::channel(1);
        let mut answers = client.chat(stream::poll_fn(move |cx| said.poll_recv(cx))).await.unwrap();
        drop(server.0.stdin.take());
        // Once the client has heard of the shutdown, a new call finds no server.
        until(async || {
            tokio::time::timeout(Duration::from_millis(200), client.report())
                .await
                .map_or(true, |r| r.is_err())
        })
        .await;
        say.send(Note::of("last words")).await.unwrap();
        assert_eq!(answers.next().await.unwrap().unwrap().payload, "last words");
        drop(say);
        assert!(answers.next().await.is_none());
        server.join();
        assert!(connect(name).await.is_err());
    });
}

#[test]
fn a_channel_reconnects_after_the_server_is_killed_and_restarted() {
    let (role, name) = (server(), unique_name());
    let mut server = launch(&role, &name);
    run(async {
        let mut client = connect(&name).await.unwrap();
        for _ in 0..3 {
            let mut caller = client.clone();
            let call = tokio::spawn(async move { caller.echo(delayed(3_600_000)).await });
            until_delayed(&mut client, 1).await;
            server.kill();
            call.await.unwrap().unwrap_err();
            client.report().await.unwrap_err();
            server = launch(&role, &name);
            until(async || client.report().await.is_ok()).await;
        }
    });
}

#[test]
fn bad_clients_never_end_the_accept_loop() {
    with_server(async |mut client, _server, name| {
        let _silent = pester(name);
        connect(name).await.unwrap().report().await.unwrap();
        client.report().await.unwrap();
    });
}

#[test]
fn the_accept_loop_outlasts_the_descriptor_limit() {
    isolated(|| {
        run(async {
            let name = unique_name();
            let mut incoming = Incoming::bind(&name).unwrap();
            let _waiting = shmpipe::Connection::connect(&name).unwrap();
            let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
            setrlimit(Resource::RLIMIT_NOFILE, 0, hard).unwrap();
            assert!(tokio::time::timeout(Duration::from_millis(120), incoming.next()).await.is_err());
            setrlimit(Resource::RLIMIT_NOFILE, soft, hard).unwrap();
            assert!(incoming.next().await.is_some());
        })
    });
}

#[test]
fn timeouts_fire_against_a_server_that_never_accepts() {
    run(async {
        let deaf = shmpipe::Listener::bind_unique().unwrap();
        let tcp = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = Endpoint::from_shared(format!("http://{}", tcp.local_addr().unwrap())).unwrap();
        let (endpoint, connector) =
            (endpoint.timeout(Duration::from_millis(20)), Connector::new(deaf.address()).unwrap());
        let channels = [
            endpoint.connect_with_connector_lazy(connector.clone()),
            endpoint.connect_with_connector(connector.clone()).await.unwrap(),
            endpoint.connect_with_connector_lazy(connector.or_tcp()),
        ];
        for (channel, len) in channels.into_iter().zip([10, 1 << 20, 10]) {
            let status = EchoClient::new(channel).echo(Note::of(vec![0; len])).await.unwrap_err();
            assert_eq!(status.code(), Code::Cancelled, "{status}");
        }
    });
}

#[test]
fn a_call_that_was_written_before_the_accept_is_answered_after_it() {
    run(async {
        let incoming = Incoming::bind(unique_name()).unwrap();
        let mut client = connect(&incoming.address().to_string()).await.unwrap();
        let call = tokio::spawn(async move { client.echo(Note::of(pattern(1, 300_000))).await });
        tokio::time::sleep(Duration::from_millis(20)).await;
        tokio::spawn(Server::builder().add_service(EchoServer).serve_with_incoming(incoming));
        assert_eq!(call.await.unwrap().unwrap().payload, pattern(1, 300_000));
    });
}

#[test]
fn a_connector_sends_its_early_writes_to_a_caller_that_then_only_reads() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tower::ServiceExt;

    run(async {
        let listener = shmpipe::Listener::bind_unique().unwrap();
        let connecting = Connector::new(listener.address()).unwrap().oneshot("http://test".parse().unwrap());
        let mut stream = connecting.await.unwrap().into_inner();
        stream.write_u8(7).await.unwrap();
        std::thread::spawn(move || {
            let mut client = listener.accept().unwrap();
            client.recv().and_then(|byte| client.send(&byte)).unwrap();
        });
        assert_eq!(stream.read_u8().await.unwrap(), 7);
    });
}
