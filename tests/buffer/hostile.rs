//! Lists of attachments and arenas that a peer has damaged.

use std::fs::File;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{setsockopt, sockopt};
use shmpipe::buffer::{pack, trim, unpack};
use shmpipe::sync::{GetOptions, Item, PutOptions, Queue};
use shmpipe::{Attachment, Buffer, Error, FrozenBuffer};

use crate::scratch::assert_refused;
use crate::support::{isolated, open_descriptors};
use crate::tools::{MIB, arenas, assert_filled, filled, peer, receive, send};

fn unsealed(contents: &[u8], len: u64) -> OwnedFd {
    let mut file = File::from(memfd_create(c"unsealed", MFdFlags::MFD_CLOEXEC).unwrap());
    file.write_all(contents).unwrap();
    file.set_len(len).unwrap();
    file.into()
}

/// Reads and writes all that was received.
fn touch(attachments: Vec<Attachment>) {
    for attachment in attachments {
        match attachment {
            Attachment::Buffer(buffer) => buffer.write_at(0, &buffer.to_vec()).unwrap(),
            Attachment::Frozen(frozen) => drop(frozen.to_vec()),
            _ => {}
        }
    }
}

#[test]
fn wrong_descriptors_are_refused_and_closed() {
    isolated(|| {
        let before = open_descriptors();
        let (bytes, mut fds) = pack(&[filled(100, 1).into()]).unwrap();
        let (arena, mut header) = (File::from(fds.remove(0)), [0; 64]);
        arena.read_exact_at(&mut header, 0).unwrap();
        let len = arena.metadata().unwrap().len();
        assert_refused(unpack(&bytes, vec![unsealed(&header, len)]), "two different files");
        drop(arena);
        trim();

        let pipe = || OwnedFd::from(std::io::pipe().unwrap().0);
        assert_refused(unpack(&bytes, vec![]), "too few descriptors");
        assert_refused(unpack(&bytes, vec![pipe()]), "not a file in shared memory");
        assert_refused(unpack(&bytes, vec![unsealed(b"", 8)]), "too short");
        assert_refused(unpack(&bytes, vec![unsealed(&header, 4096)]), "too short");
        assert_refused(unpack(&bytes, vec![unsealed(b"", len)]), "another version");
        assert_refused(unpack(&bytes, vec![unsealed(&header, len)]), "neither sealed nor");

        let (bytes, mut fds) = pack(&[FrozenBuffer::copy_from_slice(b"ice").unwrap().into()]).unwrap();
        assert!(File::from(fds[0].try_clone().unwrap()).write_at(b"x", 0).is_err());
        assert_refused(unpack(&bytes, vec![unsealed(b"ice", 3)]), "not sealed against writing");
        fds.push(pipe());
        assert_refused(unpack(&bytes, fds), "too many descriptors");
        assert_eq!((open_descriptors(), arenas()), (before, 0));
    });
}

#[test]
fn damaged_lists_are_errors_or_stay_within_bounds() {
    isolated(|| {
        let mut random = fastrand::Rng::with_seed(2);
        let frozen = FrozenBuffer::copy_from_slice(b"ice").unwrap();
        let mut refused = 0;
        for _ in 0..2000 {
            let attachments = [filled(100, 1).into(), frozen.clone().into(), filled(5000, 2).into()];
            let (mut bytes, fds) = pack(&attachments).unwrap();
            let at = random.usize(..bytes.len());
            match random.u8(..4) {
                0 => bytes.truncate(at),
                1 => bytes[at] = random.u8(..),
                _ => bytes[at] ^= 1 << random.u8(..8),
            }
            match unpack(&bytes, fds) {
                Ok(attachments) => touch(attachments),
                Err(Error::Protocol(_)) => refused += 1,
                Err(error) => panic!("{error}"),
            }
        }
        assert!(refused > 1000);
    });
}

#[test]
fn a_scribbled_table_harms_neither_side() {
    isolated(|| {
        let (child, mut connection) = peer(|mut connection| {
            let _held = receive(&mut connection);
            connection.send(b"holding").unwrap();
            connection.recv().unwrap();
            trim();
        });
        let own = filled(MIB, 7);
        send(&mut connection, &own);
        connection.recv().unwrap();
        let table = File::from(pack(&[own.clone().into()]).unwrap().1.remove(0));
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..2000 {
            // The counters, the first blocks, and the start of the first slots.
            let word = [8, 16, 12304, 16408, 20512][random.usize(..5)] + random.u64(..12);
            let value = [random.u64(..4), random.u64(..4) << 32 | random.u64(..3), random.u64(..)][round % 3];
            table.write_all_at(&value.to_ne_bytes(), word * 8).unwrap();
            let buffer = Buffer::new(5000).unwrap();
            buffer.fill(1);
            if let Ok((bytes, fds)) = pack(&[buffer.into()]) {
                unpack(&bytes, fds).into_iter().for_each(touch);
            }
        }
        assert_filled(&own, 7);
        connection.send(b"tidy up").unwrap();
        child.join();
    });
}

#[test]
fn files_larger_than_the_machine_could_fill_are_not_mapped() {
    isolated(|| {
        let huge = |start: &[u8]| {
            let mut file = File::from(memfd_create(c"huge", MFdFlags::MFD_ALLOW_SEALING).unwrap());
            file.write_all(start).unwrap();
            file.set_len(1 << 46).unwrap();
            let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_WRITE;
            fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).unwrap();
            vec![OwnedFd::from(file)]
        };
        let ((bytes, mut fds), mut header) = (pack(&[filled(100, 1).into()]).unwrap(), [0; 32]);
        File::from(fds.remove(0)).read_exact_at(&mut header, 0).unwrap();
        trim();
        assert_refused(unpack(&bytes, huge(&header)), "over the limit");
        let (bytes, _) = pack(&[FrozenBuffer::copy_from_slice(b"ice").unwrap().into()]).unwrap();
        assert_refused(unpack(&bytes, huge(b"ice")), "over the limit");
    });
}

/// A socket whose last close waits for an hour, and what must stay open meanwhile.
fn lingering() -> (OwnedFd, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    stream.set_nonblocking(true).unwrap();
    while stream.write(&[0; 1 << 16]).is_ok() {}
    setsockopt(&stream, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 3600 }).unwrap();
    (stream.into(), listener)
}

#[test]
fn a_descriptor_that_is_slow_to_close_holds_nobody_up() {
    isolated(|| {
        let frozen = FrozenBuffer::copy_from_slice(b"ice").unwrap();
        for attachments in [vec![frozen.into()], vec![filled(1, 1).into()], vec![]] {
            let (socket, _listener) = lingering();
            assert!(matches!(unpack(&pack(&attachments).unwrap().0, vec![socket]), Err(Error::Protocol(_))));
        }
        let queue = Queue::new().unwrap();
        let unopened = || queue.get_with(&mut Item::default(), GetOptions::new().without_attachments());
        for get in [&unopened as &dyn Fn() -> shmpipe::Result<()>, &|| queue.get().map(drop)] {
            let (socket, _listener) = lingering();
            queue.put_with(b"", PutOptions::new().attachments(&[socket.into()])).unwrap();
            get().unwrap();
        }
    });
}
