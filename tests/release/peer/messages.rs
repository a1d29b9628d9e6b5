//! The acts on one connection.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use shmpipe::{Attachment, Buffer, Error, FrozenBuffer};

use super::face::Face;

pub const LIMIT: usize = 1000;
/// Long enough for the other side to stop spinning, and sleep.
pub const PAUSE: Duration = Duration::from_millis(3);

pub fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = (0..251).collect::<Vec<u8>>().repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

/// Every kind of message, first one way and then the other.
pub fn talk(face: &mut Face, leads: bool) {
    for sends in [leads, !leads] {
        sizes(face, sends);
        // The second time, the receiver knows the arena.
        (0..2).for_each(|_| attachments(face, sends));
        long_list(face, sends);
    }
}

fn sizes(face: &mut Face, sends: bool) {
    for len in [0, 1, 8, 4097, 100_000, 5 << 20] {
        // The pauses put the receiver to sleep on an empty ring, and the sender on a full one.
        if sends == (len < 1 << 20) {
            sleep(PAUSE);
        }
        if sends { face.send(&pattern(len)) } else { face.expect(&pattern(len)) }
    }
    for len in 0..200 {
        for sends in [sends, !sends] {
            if sends { face.send(&pattern(len)) } else { face.expect(&pattern(len)) }
        }
    }
}

fn attachments(face: &mut Face, sends: bool) {
    if sends {
        let (mut near, far) = UnixStream::pair().unwrap();
        let buffer = Buffer::copy_from_slice(&pattern(10_000)).unwrap();
        let frozen = FrozenBuffer::copy_from_slice(&pattern(5000)).unwrap();
        let all = vec![OwnedFd::from(far).into(), buffer.slice(100..).unwrap().into(), frozen.into()];
        face.send_with(b"three kinds", all).unwrap();

        let returned = Buffer::try_from(face.recv_with().unwrap().1.remove(0)).unwrap();
        assert_eq!(returned.as_ptr(), buffer.slice(100..).unwrap().as_ptr());
        assert_eq!(returned.slice(..7).unwrap().to_vec(), b"written");
        let mut greeting = [0; 5];
        near.read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, b"hello");
    } else {
        let (bytes, all) = face.recv_with().unwrap();
        let [fd, buffer, frozen] = <[Attachment; 3]>::try_from(all).unwrap();
        let buffer = Buffer::try_from(buffer).unwrap();
        assert_eq!(bytes, b"three kinds");
        assert_eq!(buffer.to_vec(), pattern(10_000)[100..]);
        assert_eq!(FrozenBuffer::try_from(frozen).unwrap()[..], pattern(5000));

        UnixStream::from(OwnedFd::try_from(fd).unwrap()).write_all(b"hello").unwrap();
        buffer.write_at(0, b"written").unwrap();
        face.send_with(b"", vec![buffer.into()]).unwrap();
    }
}

/// More attachments than their frame holds, whose memory the sender must not reuse while they are held.
fn long_list(face: &mut Face, sends: bool) {
    let buffers =
        |offset| (0..100).map(move |index: u8| Buffer::copy_from_slice(&[index + offset; 64]).unwrap());
    if sends {
        face.send_with(b"", buffers(0).map(Attachment::from).collect()).unwrap();
        face.expect(b"held");
        let _later: Vec<_> = buffers(100).collect();
        face.send(b"allocated");
        face.expect(b"checked");
    } else {
        let held = face.recv_with().unwrap().1;
        face.send(b"held");
        face.expect(b"allocated");
        let contents: Vec<_> =
            held.into_iter().map(|each| Buffer::try_from(each).unwrap().to_vec()).collect();
        assert_eq!(contents, (0..100).map(|index| [index; 64]).collect::<Vec<_>>());
        face.send(b"checked");
    }
}

/// The leader closes its direction at once, which for a client may be before it is accepted.
pub fn half_close(mut face: Face, leads: bool) {
    if leads {
        face.shutdown_write();
        face.expect(b"an answer");
    }
    assert!(matches!(face.recv_with(), Err(Error::Closed)));
    if !leads {
        face.send(b"an answer");
    }
}

pub fn close(mut face: Face, leads: bool) {
    if leads {
        last_words(&mut face);
    } else {
        assert!(matches!(hear_out(&mut face), Error::Closed));
    }
}

/// The leader ends without dropping anything.
pub fn death(mut face: Face, leads: bool) {
    if leads {
        last_words(&mut face);
        std::process::exit(0);
    }
    assert!(matches!(hear_out(&mut face), Error::PeerDied));
}

fn last_words(face: &mut Face) {
    face.expect(b"ready");
    face.send_with(b"last", vec![Buffer::copy_from_slice(b"words").unwrap().into()]).unwrap();
}

fn hear_out(face: &mut Face) -> Error {
    face.send(b"ready");
    let (bytes, mut attachments) = face.recv_with().unwrap();
    let end = face.recv_with().unwrap_err();
    assert_eq!(bytes, b"last");
    assert_eq!(Buffer::try_from(attachments.remove(0)).unwrap().to_vec(), b"words");
    end
}

/// The follower's context takes no message over [`LIMIT`], which the leader must learn.
pub fn limit(mut face: Face, leads: bool) {
    if leads {
        assert!(matches!(face.send_with(&pattern(LIMIT + 1), Vec::new()), Err(Error::TooLarge { .. })));
        face.send(&pattern(LIMIT));
    } else {
        face.expect(&pattern(LIMIT));
    }
}

/// Many connections between two processes, all open before the first is used.
pub fn crowd(open: impl Fn() -> Face, listens: bool) {
    let mut faces: Vec<_> = (0..40).map(|_| open()).collect();
    // No call waits for the last one's answer, as a listener of 0.1.0 can accept two clients out of order.
    for (index, face) in faces.iter_mut().enumerate().rev() {
        let message = if listens { face.recv_with().unwrap().0 } else { pattern(index) };
        face.send(&message);
    }
    if !listens {
        faces.iter_mut().enumerate().for_each(|(index, face)| face.expect(&pattern(index)));
    }
}
