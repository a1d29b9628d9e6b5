//! Version 1 of the wire format, byte for byte. Every later release must pass these as they are.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use shmpipe::ring::Ring;
use shmpipe::{Connection, Error, Listener};

use crate::raw::Raw;

const HELLO: &[u8; 256] = include_bytes!("../fixtures/wire/hello-v1.bin");
const LINE: u64 = std::mem::align_of::<crossbeam_utils::CachePadded<u8>>() as u64;
const PRODUCER_CURSOR: u64 = LINE;
const PRODUCER_HOLDER: u64 = 2 * LINE + 8;
pub const CONSUMER_WAITER: u64 = 4 * LINE;
pub const CONSUMER_EVENTS: u64 = 4 * LINE + 4;

/// A server, and the header and data of its inbox and of its outbox.
pub fn accepted_by_hand() -> (Connection, Raw, [File; 2], [File; 2]) {
    let listener = Listener::bind_unique().unwrap();
    let (client, outbox) =
        (Raw::connect(&listener.address()), Ring::new(64 << 10).unwrap().to_fds().unwrap());
    client.send(HELLO, &outbox);
    let server = listener.accept().unwrap();
    let (answer, inbox) = client.receive();
    assert_eq!(answer, HELLO);
    (server, client, <[OwnedFd; 2]>::try_from(inbox).unwrap().map(File::from), outbox.map(File::from))
}

pub fn frame(kind: u8, len: u64, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&(u64::from(kind) | len << 8).to_le_bytes()[..], payload].concat();
    frame.resize(frame.len().next_multiple_of(8), 0);
    frame
}

pub fn publish([header, data]: &[File; 2], bytes: &[u8]) {
    data.write_all_at(bytes, 0).unwrap();
    header.write_all_at(&(bytes.len() as u64).to_ne_bytes(), PRODUCER_CURSOR).unwrap();
}

#[test]
fn frames_written_by_hand_are_read() {
    let (mut server, _client, inbox, _) = accepted_by_hand();
    let whole = frame(1, 5, b"whole");
    let aborted = [frame(2, 100, b""), frame(3, 4, b"void"), frame(5, 0, b"")].concat();
    let chunked = [frame(2, 13, b""), frame(3, 3, b"in "), frame(3, 10, b"two chunks")].concat();
    publish(&inbox, &[whole, aborted, chunked].concat());
    inbox[0].write_all_at(&1u64.to_ne_bytes(), PRODUCER_HOLDER).unwrap();
    inbox[0].write_all_at(&1000u32.to_ne_bytes(), CONSUMER_EVENTS).unwrap();
    assert_eq!(server.try_recv().unwrap(), b"whole");
    assert_eq!(server.try_recv().unwrap(), b"in two chunks");
    assert_fails!(server.try_recv(), Error::Closed);
}

#[test]
fn a_sent_message_has_the_documented_bytes() {
    let (mut server, _client, _, [header, data]) = accepted_by_hand();
    server.send(b"hello").unwrap();
    let (mut format, mut cursor, mut bytes) = ([0; 8], [0; 8], [0; 16]);
    header.read_exact_at(&mut format, 0).unwrap();
    header.read_exact_at(&mut cursor, PRODUCER_CURSOR).unwrap();
    data.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!((&format, u64::from_ne_bytes(cursor)), (b"shmring1", 16));
    assert_eq!(&bytes, b"\x01\x05\0\0\0\0\0\0hello\0\0\0");
}
