use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::thread;

use mio::{Events, Interest, Poll, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout};
use shmpipe::mio::{Connection, Outgoing, Receiver, Sender};
use shmpipe::{Error, Wake};

use crate::support::{deadline, isolated, open_descriptors, role, unique_name};
use crate::{echo_messages, pattern, strict};

fn is_readable(fd: impl AsFd, timeout: PollTimeout) -> bool {
    nix::poll::poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], timeout).unwrap() == 1
}

/// Repeats `call` as a level-triggered loop would.
fn select<H: AsFd, T>(
    half: &mut H,
    mut call: impl FnMut(&mut H) -> shmpipe::Result<T>,
) -> shmpipe::Result<T> {
    loop {
        is_readable(&*half, PollTimeout::NONE);
        match call(half) {
            Err(Error::WouldBlock) => {}
            result => return result,
        }
    }
}

fn message(index: u64) -> Vec<u8> {
    pattern(index, [0, 1, 64, 5000, 70_000][index as usize % 5])
}

#[test]
fn a_poll_drives_a_listener_and_a_stream_by_the_flags_of_its_events() {
    let peer = role("peer", echo_messages);
    let (_deadline, name) = (deadline(), unique_name());
    let mut listener = strict(Wake::Token).listen(&name).unwrap();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(8));
    poll.registry().register(&mut listener, Token(0), Interest::READABLE).unwrap();
    let peer = peer.spawn(&name);

    let (sent, mut written, mut received, mut stream) = (pattern(1, 3 << 20), 0, Vec::new(), None);
    'events: loop {
        poll.poll(&mut events, None).unwrap();
        for event in &events {
            if event.token() == Token(0) {
                let Ok(accepted) = listener.try_accept() else { continue };
                let stream = stream.insert(Connection::from_blocking(accepted).unwrap());
                poll.registry().register(stream, Token(1), Interest::READABLE | Interest::WRITABLE).unwrap();
                continue;
            }
            let stream = stream.as_mut().unwrap();
            while event.is_writable() && written < sent.len() {
                match stream.write(&sent[written..]) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    count => written += count.unwrap(),
                }
                if written == sent.len() {
                    stream.shutdown(std::net::Shutdown::Write).unwrap();
                }
            }
            if event.is_readable() {
                match stream.read_to_end(&mut received) {
                    Ok(_) => break 'events,
                    Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
                }
            }
        }
    }
    assert!(received == sent);
    peer.join();
}

#[test]
fn halves_on_two_threads_take_one_message_for_each_level_triggered_wake_up() {
    let peer = role("peer", echo_messages);
    let (_deadline, name) = (deadline(), unique_name());
    let listener = strict(Wake::Token).listen(&name).unwrap();
    let peer = peer.spawn(&name);
    let (sender, receiver) = listener.accept().unwrap().split();
    let (mut sender, mut receiver) =
        (Sender::from_blocking(sender).unwrap(), Receiver::from_blocking(receiver).unwrap());
    let sending = thread::spawn(move || {
        for index in 0..500 {
            let mut outgoing = Outgoing::new(message(index));
            select(&mut sender, |sender| sender.try_send_outgoing(&mut outgoing)).unwrap();
        }
    });
    for index in 0..500 {
        assert!(select(&mut receiver, Receiver::try_recv).unwrap() == message(index));
    }
    assert!(matches!(select(&mut receiver, Receiver::try_recv), Err(Error::Closed)));
    sending.join().unwrap();
    peer.join();
}

#[test]
fn both_halves_register_in_one_poll_and_a_sender_hears_of_the_accept() {
    let _deadline = deadline();
    let listener = strict(Wake::Eventfd).listen(unique_name()).unwrap();
    let (mut sender, mut receiver) =
        Connection::connect_in(&strict(Wake::Token), listener.address()).unwrap().split();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(8));
    poll.registry().register(&mut sender, Token(0), Interest::WRITABLE).unwrap();
    poll.registry().register(&mut receiver, Token(1), Interest::READABLE).unwrap();
    assert!(matches!(sender.try_send(b"early"), Err(Error::WouldBlock)));
    poll.poll(&mut events, None).unwrap();

    let mut server = listener.accept().unwrap();
    // The receiver takes the hello off the socket, and the sender must still be told.
    assert!(matches!(receiver.try_recv(), Err(Error::WouldBlock)));
    poll.poll(&mut events, None).unwrap();
    assert!(events.iter().any(|event| event.token() == Token(0) && event.is_writable()));
    sender.try_send(b"now").unwrap();
    assert_eq!(server.recv().unwrap(), b"now");
}

#[test]
fn an_idle_descriptor_is_quiet_until_the_peer_is_killed() {
    let peer = role("peer", echo_messages);
    let (_deadline, name) = (deadline(), unique_name());
    let listener = strict(Wake::Token).listen(&name).unwrap();
    let mut peer = peer.spawn(&name);
    let mut connection = Connection::from_blocking(listener.accept().unwrap()).unwrap();
    connection.try_send(b"ping").unwrap();
    select(&mut connection, Connection::try_recv).unwrap();
    // The ring that announced the answer may still be on its way.
    let wake_ups = (0..10).take_while(|_| {
        assert!(matches!(connection.try_peek(), Err(Error::WouldBlock)));
        is_readable(&connection, PollTimeout::from(50u8))
    });
    assert!(wake_ups.count() <= 2);
    peer.kill();
    assert!(matches!(select(&mut connection, Connection::try_recv), Err(Error::PeerDied)));
    assert!(is_readable(&connection, PollTimeout::ZERO));
}

#[test]
fn blocking_calls_mix_with_polling_and_lose_nothing() {
    let _deadline = deadline();
    let (mut client, server) = strict(Wake::Token).pair().unwrap();
    let (sender, receiver) = Connection::from_blocking(server).unwrap().into_blocking().split();
    let mut receiver = Receiver::from_blocking(receiver).unwrap();
    assert!(matches!(receiver.try_peek(), Err(Error::WouldBlock)));
    assert!(!is_readable(&receiver, PollTimeout::ZERO));
    let timeout = std::time::Duration::from_millis(1);
    assert!(matches!(receiver.as_blocking().recv_timeout(timeout), Err(Error::TimedOut)));
    client.send_batch(&[b"one", b"two"]).unwrap();
    assert_eq!(select(&mut receiver, Receiver::try_recv).unwrap(), b"one");
    let mut server = shmpipe::Connection::unsplit(sender, receiver.into_blocking()).unwrap();
    assert_eq!(server.recv().unwrap(), b"two");
}

#[test]
fn an_outgoing_message_starts_over_after_another_overtakes_it() {
    let _deadline = deadline();
    let (client, server) = strict(Wake::Token).pair().unwrap();
    let (mut client, mut server) =
        (Connection::from_blocking(client).unwrap(), Connection::from_blocking(server).unwrap());
    let mut large = Outgoing::new(pattern(2, 100_000));
    assert!(matches!(client.try_send_outgoing(&mut large), Err(Error::WouldBlock)));
    assert!(matches!(server.try_recv(), Err(Error::WouldBlock)));
    client.try_send(b"urgent").unwrap();
    assert_eq!(server.try_recv().unwrap(), b"urgent");
    while let Err(error) = client.try_send_outgoing(&mut large) {
        assert!(matches!((error, server.try_recv()), (Error::WouldBlock, Err(Error::WouldBlock))));
    }
    assert!(server.try_recv().unwrap() == large.into_inner());
}

#[test]
fn a_polled_connection_costs_three_descriptors_and_returns_them() {
    isolated(|| {
        let listener = shmpipe::Listener::bind_unique().unwrap();
        let at_first = open_descriptors();
        let (client, server) = (shmpipe::Connection::connect(listener.address()), listener.accept());
        let blocking = open_descriptors();
        let server = Connection::from_blocking(server.unwrap()).unwrap();
        assert_eq!(open_descriptors(), blocking + 3);
        drop((client, server));
        assert_eq!(open_descriptors(), at_first);
    });
}

#[test]
fn a_half_close_by_another_copy_of_an_end_leaves_this_ones_wait_in_place() {
    let (_deadline, context) = (deadline(), strict(Wake::Token));
    let (mut here, there) = context.pair().unwrap();
    let copy = context.connection_from_fds(there.to_fds().unwrap()).unwrap();
    let mut there = Connection::from_blocking(there).unwrap();
    while is_readable(&there, PollTimeout::ZERO) {
        assert!(matches!(there.try_recv(), Err(Error::WouldBlock)));
    }
    copy.shutdown(std::net::Shutdown::Write).unwrap();
    here.send(b"answer").unwrap();
    assert_eq!(select(&mut there, Connection::try_recv).unwrap(), b"answer");
}

#[test]
fn a_sender_is_woken_when_its_route_is_lost_and_nudges_fill_its_socket() {
    const MESSAGES: usize = 300;
    let peer = role("peer", |name| {
        let mut server = strict(Wake::Token).connect(name).unwrap();
        // These stay unread, at the head of the sender's socket.
        server
            .send_with(b"", &[shmpipe::Attachment::Fd(std::fs::File::open("/dev/null").unwrap().into())])
            .unwrap();
        // With no descriptor to spare it can take no route.
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, 3, 3).unwrap();
        for _ in 0..MESSAGES {
            thread::sleep(std::time::Duration::from_micros(500));
            server.recv().unwrap();
        }
    });
    let (_deadline, name) = (deadline(), unique_name());
    let context =
        shmpipe::Context::builder().check_interval(std::time::Duration::from_millis(1)).build().unwrap();
    let (listener, peer) = (context.listen(&name).unwrap(), peer.spawn(&name));
    let (sender, mut receiver) = listener.accept().unwrap().split();
    receiver.wait_for_message(None).unwrap();
    let mut sender = Sender::from_blocking(sender).unwrap();
    (0..MESSAGES).for_each(|_| select(&mut sender, |sender| sender.try_send(&[0; 10_000])).unwrap());
    peer.join();
}
