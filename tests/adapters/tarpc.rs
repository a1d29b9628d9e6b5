use std::time::{Duration, Instant};

use futures_util::future::{pending, try_join_all};
use futures_util::{SinkExt, StreamExt};
use shmpipe::tarpc::Transport;
use shmpipe::tokio::Connection;
use tarpc::client::RpcError;
use tarpc::context::{self, Context};
use tarpc::server::{BaseChannel, Channel};

use crate::pattern;
use crate::rig::{multi, pester, run, start};
use crate::support::{PATIENCE, Process, role, unique_name};

#[tarpc::service]
trait Mirror {
    async fn reverse(bytes: Vec<u8>) -> Vec<u8>;
    async fn caller() -> Option<u32>;
    async fn hang();
}

#[derive(Clone)]
struct Server(shmpipe::Credentials);

impl Mirror for Server {
    async fn reverse(self, _: Context, mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.reverse();
        bytes
    }

    async fn caller(self, _: Context) -> Option<u32> {
        self.0.pid
    }

    async fn hang(self, _: Context) {
        pending().await
    }
}

fn within(time: Duration) -> Context {
    let mut context = context::current();
    context.deadline = Instant::now() + time;
    context
}

async fn connect(name: &str) -> MirrorClient {
    MirrorClient::new(Default::default(), shmpipe::tarpc::connect(name).await.unwrap()).spawn()
}

fn with_server(test: impl AsyncFnOnce(MirrorClient, Process, &str)) {
    let server = role("server", |name| {
        multi().block_on(async {
            let mut incoming = shmpipe::tarpc::listen(name).unwrap();
            println!("listening");
            while let Some(Ok(transport)) = incoming.next().await {
                let server = Server(transport.peer_credentials());
                let calls = BaseChannel::with_defaults(transport).execute(server.serve());
                tokio::spawn(calls.for_each(async |call| drop(tokio::spawn(call))));
            }
        })
    });
    let name = unique_name();
    let server = start(&mut server.command(&name));
    run(async { test(connect(&name).await, server, &name).await });
}

#[test]
fn calls_of_all_sizes_run_at_once() {
    with_server(async |client, _server, _| {
        let calls = (0..200).map(async |seed| {
            let mut bytes = pattern(seed, if seed % 100 == 7 { 1_200_000 } else { seed as usize });
            let answer = client.reverse(within(PATIENCE), bytes.clone()).await;
            bytes.reverse();
            answer.map(|answer| assert!(answer == bytes))
        });
        try_join_all(calls).await.unwrap();
    });
}

#[test]
fn a_deadline_and_bad_clients_leave_the_server_serving() {
    with_server(async |client, _server, name| {
        assert!(matches!(
            client.hang(within(Duration::from_millis(20))).await,
            Err(RpcError::DeadlineExceeded)
        ));
        let _silent = pester(name);
        for client in [connect(name).await, client] {
            assert_eq!(client.caller(within(PATIENCE)).await.unwrap(), Some(std::process::id()));
        }
    });
}

#[test]
fn a_killed_server_fails_the_call_under_way() {
    with_server(async |client, mut server, _| {
        let kill = async {
            client.caller(within(PATIENCE)).await.unwrap();
            server.kill();
        };
        let (outcome, ()) = tokio::join!(client.hang(within(PATIENCE * 2)), kill);
        assert!(matches!(outcome, Err(RpcError::Channel(_) | RpcError::Shutdown)), "{outcome:?}");
    });
}

#[test]
fn each_value_is_one_message_with_no_framing_of_its_own() {
    run(async {
        let (ours, mut raw) = Connection::pair().unwrap();
        let mut transport = Transport::<(u8, u8), (u8, u8)>::from(ours);
        transport.send((1, 2)).await.unwrap();
        assert_eq!(raw.recv().await.unwrap(), [1, 2]);
        raw.send(&[3]).await.unwrap();
        assert!(matches!(transport.next().await, Some(Err(shmpipe::Error::InvalidData(_)))));
    });
}

#[test]
fn deadlines_fire_against_a_server_that_never_accepts() {
    run(async {
        let deaf = shmpipe::Listener::bind_unique().unwrap();
        let transport = shmpipe::tarpc::connect(deaf.address()).await.unwrap();
        let client = MirrorClient::new(tarpc::client::Config::default(), transport).spawn();
        for _ in 0..3 {
            assert!(matches!(
                client.caller(within(Duration::from_millis(20))).await,
                Err(RpcError::DeadlineExceeded)
            ));
        }
    });
}
