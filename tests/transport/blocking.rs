//! What only the blocking API has.

use std::io::{ErrorKind, IoSlice, Read, Seek, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use shmpipe::{Address, Attachment, Connection, Error, Listener};

use crate::face::{Setup, assert_mentions, echo_role, numbered, pattern};
use crate::support::{PATIENCE, Process, deadline, isolated};

const SHORT: Duration = Duration::from_millis(5);

/// A connection to an echoing process.
fn echoing() -> (Connection, Process) {
    let echo = echo_role(Setup::BLOCKING);
    let listener = Setup::BLOCKING.side().context.listen(Address::unique()).unwrap();
    let child = echo.spawn(listener.address());
    (listener.accept().unwrap(), child)
}

/// Both ends in this process, for tests that must order each step.
pub fn local() -> (Connection, Connection) {
    let context = Setup::BLOCKING.side().context;
    let listener = context.listen(Address::unique()).unwrap();
    (context.connect(listener.address()).unwrap(), listener.accept().unwrap())
}

#[test]
fn try_and_timeout_forms_report_an_empty_ring() {
    let (mut here, mut there) = local();
    let mut buffer = b"kept".to_vec();
    assert_fails!(there.try_recv(), Error::WouldBlock);
    assert_fails!(there.try_recv_in_place(), Error::WouldBlock);
    assert_fails!(there.recv_timeout(Duration::ZERO), Error::TimedOut);
    assert_fails!(there.recv_into_timeout(&mut buffer, SHORT), Error::TimedOut);
    assert_fails!(there.wait_for_message(Some(SHORT)), Error::TimedOut);
    assert_eq!(buffer, b"kept");
    here.try_send(b"").unwrap();
    here.send_timeout(b"second", Duration::MAX).unwrap();
    there.wait_for_message(None).unwrap();
    assert_eq!(there.recv_timeout(Duration::MAX).unwrap(), b"");
    there.try_recv_into(&mut buffer).unwrap();
    assert_eq!(buffer, b"second");
}

/// A client that is accepted before its hello has come waits aside, where the next could overtake it.
#[test]
fn one_threads_connections_are_accepted_in_order() {
    const CLIENTS: u8 = 8;
    const ROUNDS: usize = 100;
    let listener = Listener::bind_unique().unwrap();
    let address = listener.address();
    let clients = thread::spawn(move || {
        for _ in 0..ROUNDS {
            let clients = Vec::from_iter((0..CLIENTS).map(|_| Connection::connect(&address).unwrap()));
            let numbers = clients.into_iter().map(|mut client| client.recv().unwrap()[0]);
            assert_eq!(Vec::from_iter(numbers), Vec::from_iter(0..CLIENTS));
        }
    });
    for number in (0..CLIENTS).cycle().take(ROUNDS * usize::from(CLIENTS)) {
        listener.accept_timeout(PATIENCE).unwrap().send(&[number]).unwrap();
    }
    clients.join().unwrap();
}

#[test]
fn a_send_before_accept_waits_for_it() {
    let listener = Listener::bind_unique().unwrap();
    assert_fails!(listener.try_accept(), Error::WouldBlock);
    assert_fails!(listener.accept_timeout(SHORT), Error::TimedOut);
    let mut client = Connection::connect(listener.address()).unwrap();
    assert_fails!(client.try_send(b"early"), Error::WouldBlock);
    assert_fails!(client.send_timeout(b"early", SHORT), Error::TimedOut);
    let mut server = listener.incoming().next().unwrap().unwrap();
    client.try_send(b"now").unwrap();
    assert_eq!(server.recv().unwrap(), b"now");
}

#[test]
fn try_send_refuses_what_could_never_fit_at_once() {
    let (mut here, mut there) = local();
    assert_mentions(here.try_send(&vec![0; Setup::RING - 7]), &["ring", "send takes any size"]);
    here.try_send(&pattern(1, Setup::RING - 8)).unwrap();
    assert_fails!(here.try_send(b""), Error::WouldBlock);
    assert!(there.recv().unwrap() == pattern(1, Setup::RING - 8));
}

#[test]
fn a_vectored_send_is_one_message() {
    let (_deadline, (mut peer, _child)) = (deadline(), echoing());
    for lens in [&[][..], &[0, 0], &[3, 0, 5], &[20_000, 1, 0, 70_000, 16_384, 9]] {
        let parts: Vec<_> = lens.iter().map(|&len| pattern(len as u64, len)).collect();
        peer.send_vectored(&parts.iter().map(|part| IoSlice::new(part)).collect::<Vec<_>>()).unwrap();
        assert!(peer.recv().unwrap() == parts.concat());
    }
}

#[test]
fn a_batch_arrives_as_separate_messages_while_another_thread_receives() {
    let (_deadline, (peer, child)) = (deadline(), echoing());
    let (mut sender, mut receiver) = peer.split();
    let batch: Vec<_> = (0..300).map(|number| numbered(4, number)).collect();
    thread::scope(|scope| {
        let batch = &batch;
        scope.spawn(move || sender.send_batch(batch).unwrap());
        batch.iter().for_each(|message| assert!(receiver.recv().unwrap() == *message));
    });
    assert_fails!(receiver.recv(), Error::Closed);
    child.join();
}

#[test]
fn a_batch_with_one_message_over_the_limit_sends_none() {
    let context = Setup::BLOCKING.side_with(|side| side.max_message_size(4)).context;
    let (mut here, mut there) = context.pair().unwrap();
    assert_fails!(here.send_batch(&["ok", "too long"]), Error::TooLarge { .. });
    assert_fails!(there.try_recv(), Error::WouldBlock);
}

#[test]
fn messages_are_reserved_and_read_in_place() {
    let (_deadline, (mut peer, _child)) = (deadline(), echoing());
    for (round, len) in [0, 5, 10_000, 50_000, 50_000, 12].into_iter().enumerate() {
        let expected = pattern(round as u64, len);
        peer.reserve(9).unwrap().write_at(0, b"cancelled").unwrap();
        let mut reservation = peer.reserve(len + 100).unwrap();
        reservation.truncate(len);
        assert_mentions(reservation.write_at(len, b"x"), &["do not fit"]);
        // SAFETY: the peer is this test, and keeps to the protocol.
        unsafe { reservation.as_mut_slice() }.copy_from_slice(&expected);
        reservation.commit();

        let message = peer.recv_in_place().unwrap();
        let mut tail = vec![0; len / 2];
        message.read_at(len - len / 2, &mut tail).unwrap();
        assert_mentions(message.read_at(usize::MAX, &mut [0]), &["do not fit"]);
        // SAFETY: as above.
        let in_place = unsafe { message.as_slice() };
        assert!(in_place == expected && message.to_vec() == expected && expected.ends_with(&tail));
    }
}

#[test]
fn a_byte_stream_ignores_message_boundaries_and_ends_at_a_close() {
    let (_deadline, (peer, _child)) = (deadline(), echoing());
    let (mut sender, mut receiver) = peer.split();
    let sent = pattern(5, 1 << 20);
    let (mut received, mut rng) = (Vec::new(), fastrand::Rng::with_seed(5));
    thread::scope(|scope| {
        let sent = &sent;
        scope.spawn(move || {
            sender.write_all(&sent[..300_001]).unwrap();
            sender.send(b"").unwrap();
            sender.send(&sent[300_001..]).unwrap();
        });
        let mut block = [0; 30_000];
        while let len @ 1.. = receiver.read(&mut block[..rng.usize(1..30_000)]).unwrap() {
            received.extend_from_slice(&block[..len]);
        }
    });
    assert!(received == sent);
}

#[test]
fn a_byte_stream_reports_a_dead_peer_as_an_error() {
    let (_deadline, (mut peer, mut child)) = (deadline(), echoing());
    child.kill();
    assert_eq!(peer.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn recv_returns_the_rest_of_a_partly_read_message() {
    let (mut here, mut there) = local();
    here.send(b"head and tail").unwrap();
    there.read_exact(&mut [0; 9]).unwrap();
    assert_eq!(there.recv().unwrap(), b"tail");
}

#[test]
fn closing_the_receiving_direction_fails_the_peers_sends() {
    let (mut here, mut there) = local();
    there.shutdown(Shutdown::Read).unwrap();
    assert_fails!(here.send(b"unwanted"), Error::Closed);
    assert_fails!(there.recv(), Error::Closed);
    there.send(b"still talking").unwrap();
    assert_eq!(here.recv().unwrap(), b"still talking");
}

#[test]
fn only_halves_of_one_connection_join() {
    let (here, there) = local();
    let ((here_sender, here_receiver), (mut there_sender, there_receiver)) = (here.split(), there.split());
    let (here_sender, _there_receiver) = Connection::unsplit(here_sender, there_receiver).unwrap_err();
    there_sender.send(b"whole again").unwrap();
    assert_eq!(Connection::unsplit(here_sender, here_receiver).unwrap().recv().unwrap(), b"whole again");
}

#[test]
fn descriptors_stay_with_their_messages_when_the_socket_backs_up() {
    let _deadline = deadline();
    let (mut here, mut there) = local();
    let sending = thread::spawn(move || {
        for number in 0..600u32 {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&number.to_le_bytes()).unwrap();
            here.send_with(&number.to_le_bytes(), &[Attachment::Fd(file.into())]).unwrap();
            here.send(b"plain").unwrap();
        }
    });
    for _ in 0..600 {
        let message = there.recv().unwrap();
        let Some(Attachment::Fd(fd)) = there.take_attachments().pop() else { panic!("no descriptor") };
        let (mut file, mut contents) = (fs::File::from(fd), Vec::new());
        file.rewind().and_then(|()| file.read_to_end(&mut contents)).unwrap();
        assert_eq!(contents, message);
        assert_eq!(there.recv().unwrap(), b"plain");
        assert!(there.take_attachments().is_empty());
    }
    sending.join().unwrap();
}

#[test]
fn an_interrupt_check_ends_waits_and_loses_nothing() {
    static INTERRUPT: AtomicBool = AtomicBool::new(true);
    let _deadline = deadline();
    let side =
        Setup::BLOCKING.side_with(|side| side.check_interval(SHORT).interrupt(|| INTERRUPT.load(Relaxed)));
    let listener = side.context.listen(Address::unique()).unwrap();
    assert_fails!(listener.accept(), Error::Interrupted);
    let (mut here, mut there) = side.context.pair().unwrap();
    assert_fails!(here.send(&vec![0; 2 * Setup::RING]), Error::Interrupted);
    assert_fails!(there.recv(), Error::Interrupted);
    INTERRUPT.store(false, Relaxed);
    here.send(b"after").unwrap();
    assert_eq!(there.recv().unwrap(), b"after");
}

#[test]
fn the_blocking_api_starts_no_thread() {
    isolated(|| {
        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        let (mut here, mut there) = local();
        here.send(b"hello").unwrap();
        there.recv().unwrap();
        assert_eq!(threads(), before);
    });
}

#[test]
fn a_half_close_before_the_hello_is_read_wakes_the_server() {
    let _deadline = deadline();
    let context = Setup::BLOCKING.side_with(|side| side.check_interval(Duration::MAX)).context;
    let listener = context.listen(Address::unique()).unwrap();
    let client = context.connect(listener.address()).unwrap();
    let mut server = listener.accept().unwrap();
    assert_fails!(server.try_recv(), Error::WouldBlock);
    client.shutdown(Shutdown::Write).unwrap();
    assert_fails!(server.recv(), Error::Closed);
}

#[test]
fn an_aborted_message_gives_its_memory_back() {
    isolated(|| {
        let context = Setup::BLOCKING.side_with(|side| side.inbox_capacity(1 << 20)).context;
        let ((mut here, mut there), message) = (context.pair().unwrap(), vec![1; 2 << 20]);
        let before = crate::allocations::live_bytes();
        assert_fails!(here.send_timeout(&message, SHORT), Error::TimedOut);
        assert_fails!(there.try_recv(), Error::WouldBlock);
        here.send(b"next").unwrap();
        assert_eq!(there.recv().unwrap(), b"next");
        assert!(crate::allocations::live_bytes() < before + 100_000);
    });
}
