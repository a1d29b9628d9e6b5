//! A listener and a client that get arbitrary records and descriptors: no panic, no hang, no leaked
//! descriptor, no failed accept, and the next honest client is served.
#![no_main]

use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::eventfd::EventFd;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use shmpipe::reactor::Reactor;
use shmpipe::ring::Ring;
use shmpipe::{Address, Connection, Error};
use shmpipe_fuzz::{CAPACITY, Memory, Result, Unstructured, context, without_leaks};

const RECORD: usize = 256;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| without_leaks(|| {
    let (input, address) = (&mut Unstructured::new(bytes), Address::unique());
    if input.arbitrary()? { against_a_listener(input, &address) } else { against_a_client(input, &address) }
}));

fn raw(address: &Address) -> SocketAddr {
    SocketAddr::from_abstract_name(address.as_name().unwrap()).unwrap()
}

fn against_a_listener(input: &mut Unstructured<'_>, address: &Address) -> Result<()> {
    let context = context();
    let listener = context.listen(address.clone()).unwrap();
    let socket = UnixStream::connect_addr(&raw(address)).unwrap();
    let mut accepted = None;
    converse(input, socket, || match listener.try_accept() {
        Ok(connection) => accepted = Some(connection),
        Err(Error::WouldBlock) => accepted.iter_mut().for_each(exercise),
        Err(error) => panic!("a client made accept fail: {error}"),
    });

    let mut honest = context.connect(address.clone()).unwrap();
    listener.try_accept().unwrap().try_send(b"served").unwrap();
    assert_eq!(honest.try_recv().unwrap(), b"served");
    Ok(())
}

fn against_a_client(input: &mut Unstructured<'_>, address: &Address) -> Result<()> {
    let listener = UnixListener::bind_addr(&raw(address)).unwrap();
    let mut client = context().connect(address.clone()).unwrap();
    converse(input, listener.accept().unwrap().0, || exercise(&mut client));
    Ok(())
}

/// Sends records and hangs up, with turns for the victim in between and at the end.
fn converse(input: &mut Unstructured<'_>, socket: UnixStream, mut turn: impl FnMut()) {
    for _ in 0..8 {
        if input.is_empty() || send_record(input, &socket).is_err() {
            break;
        }
        if input.arbitrary().unwrap_or(true) {
            turn();
        }
    }
    turn();
    drop(socket);
    turn();
}

fn exercise(connection: &mut Connection) {
    let _ = (connection.try_send(b"ping"), connection.try_recv());
}

fn send_record(input: &mut Unstructured<'_>, socket: &UnixStream) -> Result<()> {
    let kind: u64 = input.int_in_range(0..=8)?;
    let words = [1 | kind << 32, input.arbitrary()?, input.arbitrary()?].map(u64::to_le_bytes);
    let mut record = [b"shmpipe\0", words.as_flattened()].concat();
    record.resize(RECORD, 0);
    for _ in 0..input.int_in_range(0..=3)? {
        record[usize::from(input.arbitrary::<u8>()?)] = input.arbitrary()?;
    }
    if input.ratio(1, 8)? {
        record.resize(input.int_in_range(1..=2 * RECORD)?, 0);
    }
    let mut fds = Vec::new();
    for _ in 0..input.int_in_range(0..=3)? {
        fds.extend(descriptors(input)?);
    }
    let numbers: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    let flags = if input.ratio(1, 16)? { flags | MsgFlags::MSG_OOB } else { flags };
    // It fails once the victim has hung up.
    let rights = [ControlMessage::ScmRights(&numbers)];
    let _ = sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&record)], &rights, flags, None);
    Ok(())
}

fn descriptors(input: &mut Unstructured<'_>) -> Result<Vec<OwnedFd>> {
    Ok(match input.int_in_range(0..=4)? {
        0 => {
            let ring = Ring::new(CAPACITY << input.int_in_range(0..=2)?).unwrap();
            let [header, _] = ring.to_fds().unwrap().map(Memory::new);
            for _ in 0..input.int_in_range(0..=3)? {
                header.write(
                    128 * input.int_in_range(0..=4)? + 4 * input.int_in_range(0..=3)?,
                    input.bytes(4)?,
                );
            }
            ring.to_fds().unwrap().into()
        }
        1 => Reactor::new().unwrap().trigger(1.into()).unwrap().to_fds().unwrap().into(),
        2 => {
            let file = std::fs::File::from(memfd_create(c"fuzz", MFdFlags::MFD_ALLOW_SEALING).unwrap());
            let mark = *input.choose(&[&b""[..], b"shmring1", b"shmtokn1"])?;
            std::io::Write::write_all(&mut &file, mark).unwrap();
            file.set_len(*input.choose(&[0, 8, 640, 4095, 4096, 8192, 12288, 33024, 1 << 40])?).unwrap();
            let seals = SealFlag::from_bits_truncate(input.int_in_range(0..=31)?);
            fcntl(&file, FcntlArg::F_ADD_SEALS(seals)).unwrap();
            vec![file.into()]
        }
        3 => vec![EventFd::new().unwrap().into()],
        _ => vec![std::io::pipe().unwrap().1.into()],
    })
}
