//! Descriptors whose close would block.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use nix::sys::socket::{setsockopt, sockopt};
use shmpipe::ring::Ring;
use shmpipe::{Attachment, Connection, Listener};

use crate::raw::{self, Raw};
use crate::support::deadline;
use crate::wire::accepted_by_hand;

/// A socket whose last close waits for an hour, and its peer, which never reads.
fn lingering() -> (OwnedFd, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    socket.set_nonblocking(true).unwrap();
    while socket.write(&[0; 64 << 10]).is_ok() {}
    setsockopt(&socket, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 3600 }).unwrap();
    (socket.into(), listener.accept().unwrap().0)
}

/// The same, hidden in the queue of another socket.
fn nested() -> (OwnedFd, TcpStream) {
    let ((inner, reader), (sender, outer)) = (lingering(), UnixStream::pair().unwrap());
    Raw(sender).send(b"!", &[inner]);
    (outer.into(), reader)
}

const KINDS: [fn() -> (OwnedFd, TcpStream); 2] = [lingering, nested];

#[test]
fn one_from_a_refused_client_holds_up_no_accept() {
    let _deadline = deadline();
    for make in KINDS {
        let listener = Listener::bind_unique().unwrap();
        let header = || Ring::new(4096).unwrap().to_fds().unwrap().into_iter().take(1);
        let openings = [(raw::hello(), true), (raw::hello(), false), (b"junk".to_vec(), false)];
        let _readers = openings.map(|(bytes, with_header)| {
            let (slow, reader) = make();
            let fds = Vec::from_iter(header().filter(|_| with_header).chain([slow]));
            Raw::connect(&listener.address()).send(&bytes, &fds);
            reader
        });
        let _honest = Connection::connect(listener.address()).unwrap();
        listener.accept().unwrap();
        assert!(listener.take_error().is_some());
    }
}

#[test]
fn one_in_the_backlog_holds_up_no_close_of_the_listener() {
    let _deadline = deadline();
    let (listener, (slow, _reader)) = (Listener::bind_unique().unwrap(), lingering());
    let client = Raw::connect(&listener.address());
    client.send(&raw::hello(), &[slow]);
    drop(listener);
    assert!(client.refusal().contains("closed"));
}

#[test]
fn one_in_any_record_holds_up_no_connection() {
    let _deadline = deadline();
    for (make, kind) in KINDS
        .into_iter()
        .flat_map(|make| [raw::NUDGE, raw::EVENTFD_ROUTE, raw::DESCRIPTORS].map(|kind| (make, kind)))
    {
        let ((mut server, client, ..), (slow, _reader)) = (accepted_by_hand(), make());
        client.send(&raw::record(1, kind, 0, 0), &[slow]);
        assert_fails!(server.recv_timeout(std::time::Duration::from_millis(20)), shmpipe::Error::TimedOut);
    }
}

#[test]
fn one_that_is_attached_and_never_taken_holds_up_no_receive() {
    let _deadline = deadline();
    let ((mut here, mut there), (slow, _reader)) = (crate::blocking::local(), lingering());
    here.send_with(b"first", &[Attachment::Fd(slow)]).unwrap();
    here.send(b"second").unwrap();
    assert_eq!([there.recv().unwrap(), there.recv().unwrap()], [&b"first"[..], b"second"]);
}
