//! Streams and message connections, against blocking and async peers.

use std::io::{ErrorKind, IoSlice, Read, Write};

use futures_util::{SinkExt, StreamExt};
use shmpipe::tokio::{Connection, Listener, Stream};
use shmpipe::{Error, Wake};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};

use crate::rig::{in_every_mode, meet, run};
use crate::support::{role, unique_name};
use crate::{echo_messages, pattern, strict};

#[test]
fn owned_halves_carry_vectored_writes_and_a_shutdown_past_a_blocking_peer() {
    let peer = role("peer", echo_messages);
    in_every_mode(async |context| {
        let (connection, peer) = meet(&context, &peer).await;
        let stream = Stream::from(connection);
        assert_eq!(stream.peer_credentials().pid, Some(peer.id()));
        let (mut reader, mut writer) = stream.into_split();
        let writing = tokio::spawn(async move {
            let sent = pattern(1, 1 << 20);
            let mut parts = Vec::from_iter(sent.chunks(3001).map(IoSlice::new));
            let mut rest = parts.as_mut_slice();
            while !rest.is_empty() {
                let written = writer.write_vectored(rest).await.unwrap();
                IoSlice::advance_slices(&mut rest, written);
            }
            writer.shutdown().await.unwrap();
            writer
        });
        let mut received = Vec::new();
        reader.read_to_end(&mut received).await.unwrap();
        assert!(received == pattern(1, 1 << 20));
        let mut stream = reader.reunite(writing.await.unwrap()).unwrap();
        assert_eq!(stream.write(b"late").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        peer.join();
    });
}

#[test]
fn an_async_client_talks_to_a_blocking_server() {
    let server = role("server", |name| {
        let listener = shmpipe::Listener::bind(name).unwrap();
        println!("listening");
        let mut client = listener.accept().unwrap();
        let mut request = String::new();
        client.read_to_string(&mut request).unwrap();
        client.write_all(request.to_uppercase().as_bytes()).unwrap();
    });
    let name = unique_name();
    let server = crate::rig::start(&mut server.command(&name));
    run(async {
        let mut stream = Stream::connect(&name).await.unwrap();
        stream.write_all(b"one\ntwo\nthree").await.unwrap();
        stream.shutdown().await.unwrap();
        let (mut line, mut word) = (String::new(), [0; 4]);
        stream.read_line(&mut line).await.unwrap();
        stream.read_exact(&mut word).await.unwrap();
        assert_eq!((line.as_str(), &word), ("ONE\n", b"TWO\n"));
        let (mut connection, mut rest) = stream.into_blocking();
        connection.read_to_end(&mut rest).unwrap();
        assert_eq!(rest, b"THREE");
    });
    server.join();
}

#[test]
fn many_async_peers_lose_no_wake_up() {
    let peer = role("peer", |name| {
        run(async {
            let context = strict(Wake::Token);
            let clients = (0..16).map(|_| {
                let (context, name) = (context.clone(), name.to_owned());
                tokio::spawn(async move {
                    let (sender, receiver) = Connection::connect_in(&context, name).await.unwrap().split();
                    receiver.forward(sender).await.unwrap();
                })
            });
            futures_util::future::try_join_all(clients).await.unwrap();
        })
    });
    in_every_mode(async |context| {
        let listener = Listener::bind_in(&context, unique_name()).unwrap();
        let peer = peer.spawn(listener.address());
        let mut tasks = Vec::new();
        for _ in 0..16 {
            let mut connection = listener.accept_connection().await.unwrap();
            tasks.push(tokio::spawn(async move {
                for round in 0..200 {
                    let message = pattern(round, if round % 50 == 0 { 40_000 } else { 16 });
                    connection.send(&message).await.unwrap();
                    assert!(connection.recv().await.unwrap() == message);
                }
                connection.close().await.unwrap();
                assert!(connection.next().await.is_none());
            }));
        }
        futures_util::future::try_join_all(tasks).await.unwrap();
        peer.join();
    });
}

#[test]
fn a_killed_peer_wakes_a_reader_and_a_writer_after_its_last_message() {
    let peer = role("peer", |name| {
        let mut connection = shmpipe::Connection::connect(name).unwrap();
        connection.send_batch(&[b"first", b"last."]).unwrap();
        loop {
            std::thread::park();
        }
    });
    in_every_mode(async |context| {
        let (connection, mut peer) = meet(&context, &peer).await;
        let (mut sender, mut receiver) = connection.split();
        let sending = tokio::spawn(async move { sender.send(&vec![0; 2 << 20]).await });
        assert_eq!(receiver.recv().await.unwrap(), b"first");
        let receiving = tokio::spawn(receiver.collect::<Vec<_>>());
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        peer.kill();
        assert!(matches!(sending.await.unwrap(), Err(Error::PeerDied)));
        assert!(
            matches!(&receiving.await.unwrap()[..], [Ok(last), Err(Error::PeerDied)] if last == b"last.")
        );
    });
}

#[test]
fn closing_the_context_ends_every_wait() {
    in_every_mode(async |context| {
        let listener = Listener::bind_in(&context, unique_name()).unwrap();
        let mut client = Connection::connect_in(&context, listener.address()).await.unwrap();
        let mut server = listener.accept_connection().await.unwrap();
        let closing = async {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            context.close();
        };
        let (one, other, accepted, ()) =
            tokio::join!(client.recv(), server.recv(), listener.accept(), closing);
        assert!(matches!(
            (one, other, accepted),
            (Err(Error::Closed), Err(Error::Closed), Err(Error::Closed))
        ));
    });
}

#[test]
fn a_first_write_hears_of_an_accept_or_a_refusal_whenever_it_comes() {
    run(async {
        let context = strict(Wake::Eventfd);
        for round in 0..300 {
            let listener = context.listen(unique_name()).unwrap();
            let mut client = Connection::connect_in(&context, listener.address()).await.unwrap();
            let sending = tokio::spawn(async move { client.send(b"first").await });
            let server = (round % 2 == 0).then(|| listener.accept().unwrap());
            drop(listener);
            assert_eq!(sending.await.unwrap().is_ok(), server.is_some());
        }
    });
}
