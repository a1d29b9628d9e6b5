//! One server on shared memory and TCP at once.

use std::process::Command;
use std::thread;

use axum::http::Version;
use nix::sched::{CloneFlags, unshare};
use shmpipe::hyper::Connector;
use shmpipe::tokio::{DualListener, DualStream, Listener, Peer};
use shmpipe::tonic::Incoming;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tonic::transport::{Endpoint, Server};

use crate::axum::{app, ask};
use crate::echo::{EchoClient, EchoServer};
use crate::rig::{multi, run, start};
use crate::support::{Process, role, skip, unique_name};

async fn listen(name: &str, tcp: &str) -> DualListener {
    DualListener::new(Listener::bind(name).unwrap(), TcpListener::bind(tcp).await.unwrap()).unwrap()
}

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success(), "ip {arguments}");
}

/// How the gRPC and the HTTP server see a client on the calling thread.
fn seen_as() -> [String; 2] {
    run(async {
        let connector = |name| Connector::new(name).unwrap().or_tcp();
        let channel =
            Endpoint::from_static("http://10.77.0.1:5000").connect_with_connector(connector("grpc")).await;
        let response =
            ask(connector("http"), Version::HTTP_11, "http://10.77.0.1:5001/", Vec::new()).await.unwrap();
        let report = EchoClient::new(channel.unwrap()).report().await.unwrap();
        [report.peer, response.headers()["peer"].to_str().unwrap().to_owned()]
    })
}

#[test]
fn a_connector_takes_shared_memory_in_the_server_s_network_namespace_and_tcp_from_another() {
    let server = role("server", |_| {
        multi().block_on(async {
            let (grpc, http) = (listen("grpc", "0.0.0.0:5000").await, listen("http", "0.0.0.0:5001").await);
            println!("listening");
            tokio::spawn(Server::builder().add_service(EchoServer).serve_with_incoming(Incoming::from(grpc)));
            axum::serve(http, app()).await.unwrap();
        })
    });
    // This runs in a network namespace of its own, and joins it to a second one.
    let hosts = role("hosts", |_| {
        let _server = start(&mut server.command(""));
        let near = std::process::id();
        let far = thread::spawn(move || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            ip(&format!("link add far type veth peer name near netns {near}"));
            ip("address add 10.77.0.2/24 dev far");
            ip("link set far up");
            std::fs::File::open("/proc/thread-self/ns/net").unwrap()
        });
        let far = far.join().unwrap();
        ["address add 10.77.0.1/24 dev near", "link set near up", "link set lo up"].into_iter().for_each(ip);
        seen_as().iter().for_each(|peer| assert!(peer.starts_with("SharedMemory"), "{peer}"));
        nix::sched::setns(far, CloneFlags::CLONE_NEWNET).unwrap();
        seen_as().iter().for_each(|peer| assert!(peer.starts_with("Tcp(10.77.0.2:"), "{peer}"));
    });
    let in_namespaces = || {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user", "--net"]);
        command
    };
    if !in_namespaces()
        .args("ip link add far type veth peer name near".split(' '))
        .output()
        .is_ok_and(|ran| ran.status.success())
    {
        return skip("it needs user and network namespaces, veth, unshare and ip");
    }
    let (inner, mut outer) = (hosts.command(""), in_namespaces());
    outer.arg(inner.get_program()).args(inner.get_args()).stdout(std::process::Stdio::null());
    Process::spawn(outer.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))))).join();
}

#[test]
fn a_client_that_shared_memory_turns_away_comes_in_by_tcp() {
    run(async {
        let picky = shmpipe::Context::builder().max_peer_capacity(4096).build().unwrap();
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut listener = DualListener::new(Listener::bind_in(&picky, unique_name()).unwrap(), tcp).unwrap();
        let connecting = DualStream::connect(listener.address(), listener.tcp_address().unwrap());
        let (mut client, mut server) = tokio::try_join!(connecting, listener.accept()).unwrap();
        assert_eq!(client.peer(), Peer::Tcp(listener.tcp_address().unwrap()));
        client.write_u8(7).await.unwrap();
        assert_eq!(server.read_u8().await.unwrap(), 7);
    });
}

#[test]
fn a_fallback_never_sends_https_in_the_clear_and_its_error_names_both_ways() {
    run(async {
        let (name, tcp) = (unique_name(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (connector, uri) =
            (Connector::new(&name).unwrap().or_tcp(), format!("https://{}/", tcp.local_addr().unwrap()));
        let error = ask(connector, Version::HTTP_11, &uri, Vec::new()).await.unwrap_err();
        let cause = std::error::Error::source(&error).unwrap().to_string();
        assert!(cause.contains(&name) && cause.contains("scheme is not http"), "{cause}");
    });
}
