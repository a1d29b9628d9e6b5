//! Streams and message connections, against blocking and async peers.

use std::io::{ErrorKind, IoSlice, Read, Write};
use std::os::unix::net::UnixStream;

use futures_util::{SinkExt, StreamExt};
use shmpipe::tokio::{Connection, Listener, Stream};
use shmpipe::{Attachment, Error, Wake};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::task::yield_now;

use crate::rig::{in_every_mode, run};
use crate::support::{Process, Role, role, unique_name};
use crate::{echo_messages, pattern, strict};

async fn meet(context: &shmpipe::Context, peer: &Role) -> (Connection, Process) {
    let listener = Listener::bind_in(context, unique_name()).unwrap();
    let peer = peer.spawn(listener.address());
    (listener.accept_connection().await.unwrap(), peer)
}

/// Polls `future` a random, small number of times under `select!`, and then drops it.
async fn or_cancel<T>(random: &mut fastrand::Rng, future: impl Future<Output = T>) -> Option<T> {
    let turns = random.usize(..4);
    tokio::select! {
        biased;
        done = future => Some(done),
        () = async { for _ in 0..turns { yield_now().await } } => {
            // Lets the other half, and a peer on this core, get on.
            yield_now().await;
            std::thread::yield_now();
            None
        }
    }
}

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
fn reads_and_writes_cancelled_at_random_lose_and_double_no_byte() {
    let peer = role("peer", echo_messages);
    in_every_mode(async |context| {
        let (connection, peer) = meet(&context, &peer).await;
        let (mut stream, sent) = (Stream::from(connection), pattern(2, 400_000));
        let (mut random, mut written, mut received, mut cancelled) =
            (fastrand::Rng::with_seed(1), 0, Vec::new(), 0);
        while received.len() < sent.len() {
            let rest = &sent[written..sent.len().min(written + random.usize(1..30_000))];
            let (front, back) = rest.split_at(rest.len() / 2);
            let mut buffer = vec![0; random.usize(1..20_000)];
            let choice = random.u8(..6);
            let step = async {
                match choice {
                    0 => written += stream.write(rest).await?,
                    1 => written += stream.write_vectored(&[IoSlice::new(front), IoSlice::new(back)]).await?,
                    2 => stream.flush().await?,
                    3 => drop(stream.read_buf(&mut received).await?),
                    4 => {
                        let count = stream.read(&mut buffer).await?;
                        received.extend(&buffer[..count]);
                    }
                    _ => {
                        let ahead = stream.fill_buf().await?;
                        let count = ahead.len().min(buffer.len());
                        received.extend(&ahead[..count]);
                        stream.consume(count);
                    }
                }
                std::io::Result::Ok(())
            };
            cancelled += usize::from(or_cancel(&mut random, step).await.transpose().unwrap().is_none());
        }
        assert!(received == sent && cancelled > 0);
        drop(stream);
        peer.join();
    });
}

#[test]
fn messages_cancelled_at_random_arrive_whole_with_their_attachments_or_not_at_all() {
    let peer = role("peer", echo_messages);
    in_every_mode(async |context| {
        let (mut connection, peer) = meet(&context, &peer).await;
        let (mut random, mut cancelled) = (fastrand::Rng::with_seed(2), [0, 0]);
        let (mut expected, mut arrived, mut buffer) = (std::collections::VecDeque::new(), 0, Vec::new());
        while arrived < 100 || !expected.is_empty() || cancelled.contains(&0) {
            if random.bool() && (arrived < 100 || cancelled.contains(&0)) {
                let message = pattern(random.u64(..), [0, 100, 9000, 50_000][random.usize(..4)]);
                let (front, back) = message.split_at(message.len() / 3);
                let choice = random.u8(..3);
                let sending = async {
                    match choice {
                        0 => connection.send(&message).await,
                        1 => connection.send_vectored(&[IoSlice::new(front), IoSlice::new(back)]).await,
                        _ => {
                            connection
                                .send_with(&message, &[Attachment::Fd(UnixStream::pair().unwrap().0.into())])
                                .await
                        }
                    }
                };
                match or_cancel(&mut random, sending).await {
                    Some(sent) => {
                        expected.push_back(sent.map(|()| (message, usize::from(choice == 2))).unwrap())
                    }
                    None => cancelled[0] += 1,
                }
                continue;
            }
            let choice = random.u8(..3);
            let receiving = async {
                match choice {
                    0 => connection.recv().await,
                    1 => connection.next().await.unwrap(),
                    _ => connection.recv_into(&mut buffer).await.map(|()| buffer.clone()),
                }
            };
            match or_cancel(&mut random, receiving).await {
                Some(message) => {
                    assert!(
                        Some((message.unwrap(), connection.take_attachments().len())) == expected.pop_front()
                    );
                    arrived += 1;
                }
                None => cancelled[1] += 1,
            }
        }
        connection.close().await.unwrap();
        assert!(matches!(connection.recv().await, Err(Error::Closed)));
        peer.join();
    });
}

#[test]
fn a_message_that_the_sink_took_outlives_a_cancelled_flush_and_keeps_its_place() {
    in_every_mode(async |context| {
        let (client, server) = context.pair().unwrap();
        let [mut client, mut server] = [client, server].map(|end| Connection::from_blocking(end).unwrap());
        client.feed(pattern(3, 100_000)).await.unwrap();
        assert!(or_cancel(&mut fastrand::Rng::with_seed(3), client.flush()).await.is_none());
        assert!(matches!(client.try_send(b"jumps the queue"), Err(Error::WouldBlock)));
        let (sent, first) = tokio::join!(client.send(b"second"), server.recv());
        assert!(first.unwrap() == pattern(3, 100_000) && sent.is_ok());
        assert_eq!(server.recv().await.unwrap(), b"second");
    });
}

#[test]
fn accepts_cancelled_at_random_lose_no_client() {
    let clients = role("clients", |name| {
        for number in 0..50 {
            shmpipe::Connection::connect(name).unwrap().send(&[number]).unwrap();
        }
    });
    run(async {
        let (listener, mut random) = (Listener::bind_unique().unwrap(), fastrand::Rng::with_seed(4));
        let clients = clients.spawn(listener.address());
        for number in 0..50 {
            let mut stream = loop {
                if let Some(accepted) = or_cancel(&mut random, listener.accept()).await {
                    break accepted.unwrap();
                }
            };
            assert_eq!(stream.read_u8().await.unwrap(), number);
        }
        clients.join();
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
