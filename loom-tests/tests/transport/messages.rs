//! Frames in a ring of 32 bytes, where a chunk is 8 bytes.

use loom::thread;
use shmpipe_loom_tests::check;

use crate::error::{Error, Result};
use crate::frames::{AttachmentSink, HEADER, Progress, Reader, Writer, commit_message};
use crate::peers::{Ring, Sleeper, Wake};
use crate::ring::header::Role;
use crate::sys::mortal::check_each_lifetime;

const LARGER_THAN_THE_RING: &[u8; 33] = b"abcdefghijklmnopqrstuvwxyz0123456";
const TWO_CHUNKS: &[u8; 9] = b"ABCDEFGHI";

/// Keeps the attachments of the messages that were delivered.
#[derive(Default)]
struct Sink {
    pending: Vec<u8>,
    delivered: Vec<u8>,
}

impl AttachmentSink for Sink {
    fn arrived(&mut self, _position: u64, bytes: &[u8]) -> Result<()> {
        self.pending = bytes.to_vec();
        Ok(())
    }

    fn ended(&mut self, delivered: bool) {
        self.delivered.extend(self.pending.drain(..).filter(|_| delivered));
    }
}

fn ends() -> (Writer, Reader<Sink>) {
    let ring = Ring::new(32, 8);
    (
        Writer::new(ring.claimed(Role::Producer), 64),
        Reader::new(ring.claimed(Role::Consumer), 64, Sink::default()),
    )
}

fn send(writer: &mut Writer, message: &[u8]) {
    let mut progress = Progress::default();
    let step = |writer: &mut Writer| writer.write(&[message], &mut progress);
    Sleeper::new(Wake::Futex).block(writer, |writer| &mut writer.end, step).unwrap();
    writer.end.publish();
}

fn receive(reader: &mut Reader<Sink>) -> Result<Vec<u8>> {
    let mut message = Vec::new();
    Sleeper::new(Wake::Futex).block(reader, |reader| &mut reader.end, |reader| reader.read(&mut message))?;
    Ok(message)
}

#[test]
fn a_message_larger_than_the_ring_arrives_whole() {
    check(1, || {
        let (mut writer, mut reader) = ends();
        let peer = thread::spawn(move || send(&mut writer, LARGER_THAN_THE_RING));
        assert_eq!(receive(&mut reader).unwrap(), LARGER_THAN_THE_RING);
        peer.join().unwrap();
    });
}

#[test]
fn messages_keep_their_bounds_and_a_cancelled_one_is_never_seen() {
    check(2, || {
        let (mut writer, mut reader) = ends();
        let peer = thread::spawn(move || {
            for (message, commit) in [(b"void", false), (b"kept", true)] {
                writer.make_room(message.len()).unwrap();
                writer.end.data().write(writer.end.cursor().wrapping_add(HEADER as u64), message);
                if commit {
                    commit_message(&mut writer.end, message.len());
                }
            }
            send(&mut writer, b"");
            send(&mut writer, b"last");
        });
        for message in [&b"kept"[..], b"", b"last"] {
            assert_eq!(receive(&mut reader).unwrap(), message);
        }
        peer.join().unwrap();
    });
}

#[test]
fn a_message_given_up_midway_vanishes_with_its_attachments() {
    check(2, || {
        let (mut writer, mut reader) = ends();
        let peer = thread::spawn(move || {
            let mut progress = Progress::default();
            writer.write_attachments(b"fd", &mut progress, |_| Ok(())).unwrap();
            // One call looks at the reader once, so it cannot write more than the ring holds twice.
            let given_up = writer.write(&[&[0; 64][..]], &mut progress);
            assert!(matches!(given_up, Err(Error::WouldBlock)));
            send(&mut writer, b"next");
        });
        assert_eq!(receive(&mut reader).unwrap(), b"next");
        assert_eq!(reader.sink.delivered, b"");
        peer.join().unwrap();
    });
}

#[test]
fn a_stream_read_in_small_pieces_frees_no_byte_early() {
    check(2, || {
        let (mut writer, mut reader) = ends();
        let stream = &LARGER_THAN_THE_RING[..20];
        let peer = thread::spawn(move || {
            let (mut sleeper, mut rest) = (Sleeper::new(Wake::Futex), stream);
            while !rest.is_empty() {
                let step = |writer: &mut Writer| writer.write_some(&[rest]);
                rest = &rest[sleeper.block(&mut writer, |writer| &mut writer.end, step).unwrap()..];
            }
        });
        let (mut sleeper, mut received, mut piece) = (Sleeper::new(Wake::Futex), Vec::new(), [0; 7]);
        while received.len() < stream.len() {
            let step = |reader: &mut Reader<Sink>| reader.read_some(&mut piece);
            let len = sleeper.block(&mut reader, |reader| &mut reader.end, step).unwrap();
            received.extend_from_slice(&piece[..len]);
        }
        assert_eq!(received, stream);
        peer.join().unwrap();
    });
}

#[test]
fn a_writer_killed_at_any_step_delivers_a_whole_message_or_none() {
    check_each_lifetime(4, |lifetime| {
        let (mut writer, mut reader) = ends();
        let peer = thread::spawn(move || {
            let mut finished = false;
            lifetime.run(|| {
                let mut progress = Progress::default();
                finished =
                    writer.write(&[&TWO_CHUNKS[..]], &mut progress).map(|()| writer.end.publish()).is_ok();
            });
            finished
        });
        let mut message = Vec::new();
        let early = reader.read(&mut message);
        // The join stands for the hang-up, after which a receiver looks once more.
        let finished = peer.join().unwrap();
        match early.or_else(|_| reader.read(&mut message)) {
            Ok(()) => assert_eq!(message, TWO_CHUNKS),
            Err(error) => assert!(matches!(error, Error::WouldBlock) && !finished, "{error}"),
        }
    });
}
