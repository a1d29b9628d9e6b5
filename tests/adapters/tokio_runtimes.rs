//! How the adapter lives in a runtime: fairness, idleness, moves and shutdowns.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;
use std::{fs, thread};

use futures_util::{FutureExt, SinkExt};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use shmpipe::tokio::{Connection, Listener, Stream};
use shmpipe::{Context, Error, Wake};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Builder;

use crate::rig::{meet, multi, single, until, without_backlog};
use crate::support::{deadline, isolated, open_descriptors, role, shared_mappings, unique_name};
use crate::{echo_messages, strict};

const MOMENT: Duration = Duration::from_millis(5);

#[test]
fn a_spinning_task_lets_timers_sockets_and_tasks_run() {
    let _deadline = deadline();
    let context = Context::builder().spin(Duration::from_secs(1)).build().unwrap();
    single().block_on(async {
        let (_silent, end) = context.pair().unwrap();
        let mut connection = Connection::from_blocking(end).unwrap();
        let (mut left, mut right) = tokio::net::UnixStream::pair().unwrap();
        let others = tokio::spawn(async move {
            tokio::time::sleep(MOMENT).await;
            tokio::try_join!(right.read_u8(), left.write_u8(1)).unwrap();
        });
        let (mut polls, mut receiving) = (0, pin!(connection.recv()));
        let spinning = poll_fn(|cx| {
            polls += 1;
            receiving.as_mut().poll(cx)
        });
        tokio::select! {
            biased;
            _ = spinning => panic!("nothing was sent"),
            done = others => done.unwrap(),
        }
        assert!(polls > 2, "it did not spin");
    });
}

#[test]
fn calls_that_never_have_to_wait_still_yield() {
    let _deadline = deadline();
    single().block_on(async {
        let (mut client, mut server) = Connection::pair().unwrap();
        for call in 0..3 {
            let other = tokio::spawn(async {});
            for _ in 0..1000 {
                match call {
                    0 => client.send(b"x").await.unwrap(),
                    1 => client.feed(b"x".to_vec()).await.unwrap(),
                    _ => drop(server.recv().await.unwrap()),
                }
            }
            assert!(other.is_finished(), "call {call} kept the thread");
        }
    });
}

#[test]
fn a_ping_pong_with_a_quick_peer_lets_timers_sockets_and_tasks_run() {
    let peer = role("peer", echo_messages);
    let _deadline = deadline();
    single().block_on(async {
        let (mut connection, _peer) = meet(&Context::new(), &peer).await;
        let others = tokio::spawn(async {
            let (mut left, mut right) = tokio::net::UnixStream::pair().unwrap();
            for _ in 0..10 {
                tokio::time::sleep(MOMENT).await;
                tokio::try_join!(right.read_u8(), left.write_u8(1)).unwrap();
            }
        });
        while !others.is_finished() {
            connection.send(b"ping").await.unwrap();
            assert_eq!(connection.recv().await.unwrap(), b"ping");
        }
        others.await.unwrap();
    });
}

#[test]
fn a_flood_of_clients_does_not_keep_the_thread() {
    let _deadline = deadline();
    single().block_on(async {
        let listener = Listener::bind_unique().unwrap();
        let accept = async || {
            let _client = shmpipe::Connection::connect(listener.address()).unwrap();
            listener.accept().await.unwrap()
        };
        // After the first, the runtime takes the listener for ready.
        let _first = accept().await;
        let other = tokio::spawn(async {});
        for _ in 0..200 {
            accept().await;
        }
        assert!(other.is_finished());
    });
}

#[test]
fn sweeps_leave_an_idle_task_asleep() {
    let _deadline = deadline();
    let context =
        Context::builder().spin(Duration::ZERO).check_interval(Duration::from_millis(1)).build().unwrap();
    single().block_on(async {
        let (mut client, end) = context.pair().unwrap();
        let mut connection = Connection::from_blocking(end).unwrap();
        let counting = tokio::spawn(async move {
            let (mut polls, mut receiving) = (0, pin!(connection.recv()));
            let counted = poll_fn(|cx| {
                polls += 1;
                receiving.as_mut().poll(cx)
            });
            counted.await.unwrap();
            polls
        });
        tokio::time::sleep(Duration::from_millis(200)).await;
        client.send(b"at last").unwrap();
        let polls = counting.await.unwrap();
        assert!(polls <= 6, "{polls} polls");
    });
}

#[test]
fn a_connection_follows_its_task_from_runtime_to_runtime() {
    let peer = role("peer", echo_messages);
    let _deadline = deadline();
    for wake in [Wake::Token, Wake::Eventfd] {
        let listener = strict(wake).listen(unique_name()).unwrap();
        let peer = peer.spawn(listener.address());
        let mut connection =
            single().block_on(async { Connection::from_blocking(listener.accept()?) }).unwrap();
        let (idle, message) = ([single(), single(), multi()], vec![7; 100_000]);
        for round in 0..20 {
            let exchange = async {
                connection.send(&message).await.unwrap();
                assert!(connection.recv().await.unwrap() == message);
                // Leaves a waker behind, in a runtime that stops running or shuts down.
                assert!(tokio::time::timeout(Duration::from_millis(1), connection.recv()).await.is_err());
            };
            idle.get(round % 5).unwrap_or(&single()).block_on(exchange);
        }
        let mut connection = connection.into_blocking();
        connection.send(b"blocking again").unwrap();
        assert_eq!(connection.recv().unwrap(), b"blocking again");
        drop(connection);
        peer.join();
    }
}

#[test]
fn a_sleeping_half_outlives_the_runtime_of_the_other() {
    let _deadline = deadline();
    let (mut peer, end) = strict(Wake::Token).pair().unwrap();
    let (staying, leaving) = (multi(), multi());
    let (mut sender, mut receiver) =
        staying.block_on(async { Connection::from_blocking(end) }).unwrap().split();
    let receiving = staying.spawn(async move { receiver.recv().await });
    thread::sleep(MOMENT);
    // Waiting for room takes the connection to this runtime.
    assert!(
        leaving.block_on(async { tokio::time::timeout(MOMENT, sender.send(&[0; 100_000])).await }).is_err()
    );
    drop(leaving);
    thread::sleep(MOMENT);
    peer.send(b"still heard").unwrap();
    assert_eq!(staying.block_on(receiving).unwrap().unwrap(), b"still heard");
}

#[test]
fn with_no_runtime_a_call_fails_and_says_so() {
    let error = Listener::bind_unique().unwrap_err();
    assert!(error.to_string().contains("needs a tokio runtime"), "{error}");
    let (_peer, end) = strict(Wake::Eventfd).pair().unwrap();
    let mut connection = single().block_on(async { Connection::from_blocking(end) }).unwrap();
    assert!(matches!(connection.recv().now_or_never(), Some(Err(Error::InvalidInput(_)))));
}

#[test]
fn a_full_backlog_blocks_no_thread_and_needs_no_timer() {
    let (_deadline, name) = (deadline(), unique_name());
    let listener = without_backlog(&name);
    Builder::new_current_thread().enable_io().build().unwrap().block_on(async {
        let _first = Stream::connect(&name).await.unwrap();
        assert!(Stream::connect(&name).now_or_never().is_none());
        let mut second = pin!(Stream::connect(&name));
        assert!(second.as_mut().now_or_never().is_none());
        listener.accept().unwrap();
        second.await.unwrap();
        listener.accept().unwrap();
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err(), "the cancelled connect got through");
    });
}

#[test]
fn a_forked_child_that_drops_the_runtime_and_all_in_it_leaves_the_parent_hearing() {
    isolated(|| {
        let (_deadline, runtime, context) = (deadline(), single(), strict(Wake::Eventfd));
        let listener = runtime.block_on(async { Listener::bind_in(&context, unique_name()) }).unwrap();
        let mut client = context.connect(listener.address()).unwrap();
        let mut server = runtime.block_on(listener.accept_connection()).unwrap();
        // SAFETY: the child only drops things, and the one other thread that runs holds no lock.
        let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else {
            let refused = matches!(listener.into_blocking(), Err(shmpipe::Error::Forked));
            drop((server, runtime));
            // SAFETY: leaves without the test runner's exit handlers.
            unsafe { libc::_exit((!refused).into()) }
        };
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        let later = async {
            tokio::time::sleep(MOMENT).await;
            client.send(b"still heard")?;
            context.connect(listener.address())
        };
        // In a task of its own, so that no wake-up but its own polls it again.
        let receiving = runtime.spawn(async move { server.recv().await });
        runtime.block_on(async { tokio::try_join!(listener.accept(), later) }).unwrap();
        assert_eq!(runtime.block_on(receiving).unwrap().unwrap(), b"still heard");
    });
}

#[test]
fn connections_start_no_thread_and_leave_no_task_descriptor_or_mapping() {
    isolated(|| {
        let _deadline = deadline();
        single().block_on(async {
            let listener = Listener::bind_unique().unwrap();
            let threads = || fs::read_dir("/proc/self/task").unwrap().count();
            let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
            let before = (open_descriptors(), shared_mappings(), threads());
            for _ in 0..20 {
                let mut client = Stream::connect(listener.address()).await.unwrap();
                let mut server = listener.accept().await.unwrap();
                tokio::try_join!(server.read_u8(), client.write_u8(1)).unwrap();
                assert_eq!((tasks(), threads()), (1, before.2));
                drop((client, server));
                until(async || tasks() == 0).await;
            }
            assert_eq!((open_descriptors(), shared_mappings(), threads()), before);
        });
    });
}

#[test]
fn a_runtime_without_the_io_driver_gives_an_error() {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let listener = shmpipe::Listener::bind_unique().unwrap();
        let errors = [
            shmpipe::tokio::Stream::connect(listener.address()).await.unwrap_err(),
            shmpipe::tokio::Listener::bind_unique().unwrap_err(),
            shmpipe::tokio::Connection::pair().unwrap_err(),
        ];
        errors.iter().for_each(|error| assert!(error.to_string().contains("enable_io"), "{error}"));
    });
}

#[test]
fn an_idle_runtime_is_never_woken() {
    let server = crate::support::role("server", |name| {
        crate::rig::multi().block_on(async {
            let mut client = shmpipe::tokio::Connection::connect(name).await.unwrap();
            while let Ok(message) = client.recv().await {
                client.send(&message).await.unwrap();
            }
        })
    });
    let listener = shmpipe::Listener::bind_unique().unwrap();
    let (child, mut peer) = (server.spawn(listener.address()), listener.accept().unwrap());
    for _ in 0..2 {
        (0..20).for_each(|_| assert_eq!(peer.send(b"call").and_then(|()| peer.recv()).unwrap(), b"call"));
        child.wait_until_nothing_wakes_it();
    }
    drop(peer);
    child.join();
}
