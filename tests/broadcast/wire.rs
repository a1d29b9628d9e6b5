//! The layout of `docs/wire-format.md`, which later releases must keep.

use shmpipe::FrozenBuffer;

use crate::hostile::mappings;
use crate::messages::{RING, connect, publisher};
use crate::support::isolated;

/// The word at `offset` of this process's segment called `name`.
fn word(name: &str, offset: usize) -> u64 {
    let (range, _, _) = mappings().into_iter().find(|mapping| mapping.2.starts_with(name)).unwrap();
    // SAFETY: the caller keeps the mapping alive, and it has at least a page.
    unsafe { ((range.start + offset) as *const u64).read_volatile() }
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn the_segments_hold_what_the_docs_say() {
    isolated(|| {
        let mut publisher = publisher();
        publisher.send(b"hello").unwrap();
        let mut subscriber = connect(publisher.address(), true);
        publisher.send_with(b"", &[FrozenBuffer::copy_from_slice(b"x").unwrap().into()]).unwrap();
        let frames = [0, 8, 16, 24].map(|offset| word("broadcast-data", offset));
        assert_eq!(frames, [1 | 5 << 8, u64::from_le_bytes(*b"hello\0\0\0"), 4, 1]);
        assert_eq!([0, 128].map(|offset| word("broadcast-header", offset)), [2, 32]);
        let status = || [0, 8, 16, 128, 256, 384].map(|offset| word("broadcast-status", offset));
        assert_eq!(status(), [16, 1, 0, 0, 0, 1]);
        subscriber.recv().unwrap();
        subscriber.ready_fd().unwrap();
        assert!(subscriber.try_recv().is_err());
        assert_eq!(status(), [32, 2, 1, 2, 0, 1]);

        (0..100).for_each(|_| publisher.send(&[0; 1016]).unwrap());
        let [floor, version] = [256, 264].map(|offset| word("broadcast-header", offset));
        let [position, number] =
            [272, 280].map(|offset| word("broadcast-header", offset + version as usize % 2 * 16));
        assert!(floor + RING as u64 >= 32 + 100 * 1024 && position >= floor);
        assert_eq!(position, 32 + (number - 2) * 1024);
    });
}
