//! Peers, and ways to see what the kernel holds.

use std::fs;

use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Gid, Uid, geteuid, setgid, setuid};
use shmpipe::{Buffer, Connection, Listener};

use crate::children::{Child, fork};

pub const MIB: usize = 1 << 20;

/// Runs each function as two isolated tests, one for each strategy.
macro_rules! under_both_strategies {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn with_descriptors() {
                crate::support::isolated(super::$name);
            }

            #[test]
            fn with_named_files() {
                crate::support::isolated(|| {
                    shmpipe::buffer::set_strategy(shmpipe::buffer::Strategy::NamedFiles);
                    super::$name();
                });
            }
        }
    )*};
}

/// A child on an ordinary connection. It inherits the buffers that exist now, so start it first.
pub fn peer(body: impl FnOnce(Connection)) -> (Child, Connection) {
    let listener = Listener::bind_unique().unwrap();
    let address = listener.address().to_string();
    let child = fork(|| body(Connection::connect(address.as_str()).unwrap()));
    (child, listener.accept().unwrap())
}

#[track_caller]
pub fn send(connection: &mut Connection, buffer: &Buffer) {
    connection.send_with(b"buffer", &[buffer.clone().into()]).unwrap();
}

#[track_caller]
pub fn receive(connection: &mut Connection) -> Buffer {
    connection.recv().unwrap();
    let [attachment] = connection.take_attachments().try_into().unwrap();
    attachment.try_into().unwrap()
}

pub fn filled(len: usize, byte: u8) -> Buffer {
    let buffer = Buffer::for_overwrite(len).unwrap();
    buffer.fill(byte);
    buffer
}

#[track_caller]
pub fn assert_filled(buffer: &Buffer, byte: u8) {
    assert!(buffer.to_vec() == vec![byte; buffer.len()], "the buffer is not all {byte}");
}

/// Whether the next buffer of this size takes the place at `address`.
pub fn is_reused(address: *mut u8, len: usize) -> bool {
    Buffer::new(len).unwrap().as_ptr() == address
}

/// How many bytes of a mapped range have memory behind them, in any process.
pub fn resident(start: *mut u8, len: usize) -> usize {
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap() as usize;
    let skip = start.align_offset(page);
    let mut pages = vec![0u8; (len - skip) / page];
    // SAFETY: `pages` has a byte for each page, and the range is only looked at.
    let result =
        unsafe { libc::mincore(start.wrapping_add(skip).cast(), pages.len() * page, pages.as_mut_ptr()) };
    assert_eq!(result, 0, "the range is not mapped");
    pages.iter().filter(|&page| page & 1 == 1).count() * page
}

/// How many different arenas this process maps.
pub fn arenas() -> usize {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let lines = maps.lines().filter(|line| line.contains("shmpipe-arena") || line.contains(".arena"));
    lines.map(|line| line.split_whitespace().nth(4)).collect::<std::collections::BTreeSet<_>>().len()
}

/// Also gives up root, for whom descriptors in flight are not limited.
pub fn limit_descriptors(limit: u64) {
    crate::support::share_the_user(libc::LOCK_EX);
    setrlimit(Resource::RLIMIT_NOFILE, limit, limit).unwrap();
    if geteuid().is_root() {
        // Descriptors in flight are counted by user, so each test has its own.
        let id = 2_000_000 + std::process::id();
        if setgid(Gid::from_raw(id)).and_then(|()| setuid(Uid::from_raw(id))).is_err() {
            crate::support::skip("cannot give up root, so descriptors in flight are not limited");
        }
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL).unwrap();
    }
}

/// Opens files until no descriptor is left.
pub fn use_up_descriptors() -> Vec<fs::File> {
    std::iter::from_fn(|| fs::File::open("/dev/null").ok()).collect()
}
