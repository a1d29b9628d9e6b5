//! Publishers and subscribers under tokio.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use shmpipe::tokio::broadcast::{Publisher, Subscriber};
use shmpipe::{Buffer, Error, Listener, broadcast};
use tokio::runtime::{Builder, Runtime};

use crate::messages::{RING, check_mixed, connect, message, mixed, publisher};
use crate::support::{deadline, role};

fn runtimes() -> [Runtime; 2] {
    [Builder::new_current_thread(), Builder::new_multi_thread()]
        .map(|mut each| each.enable_io().build().unwrap())
}

#[test]
fn tasks_and_a_blocking_process_get_the_same_stream() {
    const SENT: u64 = 2000;
    let reader = role("reader", |address| {
        let mut subscriber = connect(address, false);
        (0..SENT).for_each(|number| assert_eq!(check_mixed(&subscriber.recv().unwrap()), number));
    });
    let _deadline = deadline();
    for runtime in runtimes() {
        runtime.block_on(async {
            let mut publisher = Publisher::from_blocking(publisher()).unwrap();
            let process = reader.spawn(publisher.address());
            let tasks = [publisher.address(), publisher.address()].map(|address| {
                tokio::spawn(async {
                    let subscriber = Subscriber::connect(address).await.unwrap();
                    subscriber.map(|bytes| check_mixed(&bytes.unwrap())).collect::<Vec<_>>().await
                })
            });
            publisher.wait_for_subscribers(3).await.unwrap();
            let sending = async move {
                for number in 0..SENT {
                    publisher.send(&mixed(number)).await.unwrap();
                }
            };
            tokio::spawn(sending).await.unwrap();
            for task in tasks {
                assert!(task.await.unwrap().into_iter().eq(0..SENT));
            }
            process.join();
        });
    }
}

#[test]
fn cancelling_loses_nothing_and_delivers_no_part() {
    let (_deadline, [runtime, _]) = (deadline(), runtimes());
    runtime.block_on(async {
        let mut publisher = Publisher::from_blocking(publisher()).unwrap();
        let mut subscriber = Subscriber::connect(publisher.address()).await.unwrap();
        let (large, buffer) = (message(1, 5 * RING), [Buffer::copy_from_slice(b"kept").unwrap().into()]);
        assert!(publisher.send(&message(0, 5 * RING)).now_or_never().is_none());
        let receiving = async {
            loop {
                if let Some(received) = subscriber.recv().now_or_never() {
                    break received.unwrap();
                }
                tokio::task::yield_now().await;
            }
        };
        let (sent, received) = tokio::join!(publisher.send_with(&large, &buffer), receiving);
        assert!(sent.is_ok() && received == large && subscriber.take_attachments().len() == 1);
    });
}

#[test]
fn the_stream_goes_on_after_a_gap_and_ends_after_a_disconnection() {
    let (_deadline, [runtime, _]) = (deadline(), runtimes());
    runtime.block_on(async {
        let mut publisher = Publisher::from_blocking(publisher()).unwrap();
        let lossy = broadcast::Subscriber::options().lossy(true);
        let mut subscriber = Subscriber::connect_with(&lossy, publisher.address()).await.unwrap();
        (0..1000).for_each(|number| publisher.try_send(&message(number, 1000)).unwrap());
        let Some(Err(Error::Lagged { missed })) = subscriber.next().await else { panic!("there was no gap") };
        assert_eq!(subscriber.next().await.unwrap().unwrap(), message(missed, 1000));
        publisher.disconnect(publisher.subscribers()[0].id);
        assert_fails!(subscriber.next().await.unwrap(), Error::Disconnected);
        assert!(subscriber.next().await.is_none());

        let never_accepts = Listener::bind_unique().unwrap();
        let hasty = lossy.timeout(Duration::from_millis(10));
        assert_fails!(Subscriber::connect_with(&hasty, never_accepts.address()).await, Error::TimedOut);
    });
}

#[test]
fn ends_and_their_futures_can_move_between_threads() {
    fn is_shareable<T: Send + Sync>() {}
    is_shareable::<(broadcast::PublisherHandle, broadcast::SubscriberHandle, shmpipe::ShutdownHandle)>();
    let (_deadline, [_, runtime]) = (deadline(), runtimes());
    let publisher = publisher();
    let subscriber = connect(publisher.address().to_string(), false);
    let received = runtime.block_on(runtime.spawn(async move {
        let (mut publisher, mut subscriber) =
            (Publisher::from_blocking(publisher)?, Subscriber::from_blocking(subscriber)?);
        publisher.wait_for_subscribers(1).await?;
        publisher.send(b"moved").await?;
        subscriber.recv().await
    }));
    assert_eq!(received.unwrap().unwrap(), b"moved");
}
