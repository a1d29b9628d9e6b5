//! Every async call, cancelled at random under `select!`.

use std::io::IoSlice;
use std::os::unix::net::UnixStream;

use futures_util::{SinkExt, StreamExt};
use shmpipe::tarpc::Transport;
use shmpipe::tokio::{Connection, DualListener, DualStream, Listener, Stream};
use shmpipe::{Attachment, Error};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::yield_now;

use crate::rig::{in_every_mode, meet, run, without_backlog};
use crate::support::{role, unique_name};
use crate::{echo_messages, pattern};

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

/// Makes `call` again and again until it is not cancelled.
async fn insist<T>(random: &mut fastrand::Rng, mut call: impl AsyncFnMut() -> T) -> T {
    loop {
        if let Some(done) = or_cancel(random, call()).await {
            return done;
        }
    }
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
        insist(&mut random, async || stream.shutdown().await).await.unwrap();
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
            let accept = async || match number % 2 {
                0 => listener.accept().await,
                _ => listener.accept_connection().await.map(Stream::from),
            };
            let mut stream = insist(&mut random, accept).await.unwrap();
            assert_eq!(stream.read_u8().await.unwrap(), number);
        }
        clients.join();
    });
}

#[test]
fn a_sink_and_a_tarpc_transport_cancelled_at_random_keep_each_value_that_they_took() {
    let peer = role("peer", echo_messages);
    in_every_mode(async |context| {
        let value = |seed| pattern(seed, [1, 100, 9000, 50_000][seed as usize % 4]);
        let (connection, peer) = meet(&context, &peer).await;
        // Through the connection's own `Sink` and `Stream`.
        let mut transport = Transport::<Vec<u8>, Vec<u8>>::from(connection);
        let (mut random, mut taken, mut arrived, mut cancelled) = (fastrand::Rng::with_seed(5), 0, 0, 0);
        while arrived < 40 {
            let choice = random.u8(..3);
            let step = async {
                match choice {
                    0 if taken < 40 => taken += transport.feed(value(taken)).await.map(|()| 1).unwrap(),
                    0 | 1 => transport.flush().await.unwrap(),
                    _ => {
                        assert!(transport.next().await.unwrap().unwrap() == value(arrived));
                        arrived += 1;
                    }
                }
            };
            cancelled += usize::from(or_cancel(&mut random, step).await.is_none());
        }
        insist(&mut random, async || transport.close().await).await.unwrap();
        assert!(transport.next().await.is_none() && cancelled > 0);
        peer.join();
    });
}

#[test]
fn the_listener_sees_no_connect_that_was_cancelled() {
    run(async {
        let (name, mut random) = (unique_name(), fastrand::Rng::with_seed(6));
        let (listener, mut connected, mut accepted) = (without_backlog(&name), Vec::new(), 0);
        listener.set_nonblocking(true).unwrap();
        for _ in 0..100 {
            connected.extend(or_cancel(&mut random, Stream::connect(&name)).await.transpose().unwrap());
            accepted += usize::from(random.bool() && listener.accept().is_ok());
        }
        accepted += listener.incoming().take_while(Result::is_ok).count();
        assert!(accepted == connected.len() && (1..100).contains(&accepted), "{accepted}");
    });
}

#[test]
fn dual_accepts_and_connects_cancelled_at_random_lose_no_client_that_connected() {
    run(async {
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut listener = DualListener::new(Listener::bind_unique().unwrap(), tcp).unwrap();
        let (name, port) = (listener.address(), listener.tcp_address().unwrap());
        let serving = async {
            let (mut random, mut heard) = (fastrand::Rng::with_seed(7), Vec::new());
            while heard.len() < 40 {
                let mut stream = insist(&mut random, async || listener.accept().await).await.unwrap();
                // A connect that was cancelled is at most a client that closes.
                stream.read_to_end(&mut heard).await.unwrap();
            }
            heard
        };
        let connecting = async {
            let mut random = fastrand::Rng::with_seed(8);
            for number in 0..20 {
                let early = or_cancel(&mut random, DualStream::connect(&name, port)).await;
                let near = if let Some(near) = early { near } else { DualStream::connect(&name, port).await };
                near.unwrap().write_u8(number).await.unwrap();
                TcpStream::connect(port).await.unwrap().write_u8(20 + number).await.unwrap();
            }
        };
        let (mut heard, ()) = tokio::join!(serving, connecting);
        heard.sort_unstable();
        assert_eq!(heard, Vec::from_iter(0..40));
    });
}
