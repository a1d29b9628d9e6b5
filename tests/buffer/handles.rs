//! What a buffer does within one process.

use shmpipe::{Attachment, Buffer, Error, FrozenBuffer};

use crate::scratch::assert_refused;
use crate::support::isolated;
use crate::tools::{MIB, arenas, assert_filled, filled, resident};

under_both_strategies!(buffers_are_aligned_zeroed_and_never_overlap);

fn buffers_are_aligned_zeroed_and_never_overlap() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut live: Vec<(Buffer, u8)> = Vec::new();
    for round in 0..3000 {
        let most = 1 << random.usize(..17);
        let (buffer, byte) = (Buffer::new(random.usize(..most)).unwrap(), random.u8(1..));
        assert_eq!(buffer.as_ptr().addr() % 64, 0);
        assert_filled(&buffer, 0);
        buffer.fill(byte);
        live.push((buffer, byte));
        while live.len() > random.usize(..200) {
            let (buffer, byte) = live.swap_remove(random.usize(..live.len()));
            assert_filled(&buffer, byte);
        }
        if round % 500 == 0 {
            shmpipe::buffer::trim();
        }
    }
}

#[test]
fn every_handle_follows_a_move_from_the_heap() {
    let buffer = Buffer::from(b"0123456789".to_vec());
    let (clone, slice) = (buffer.clone(), buffer.slice(2..8).unwrap().slice(1..=2).unwrap());
    slice.write_at(0, b"x").unwrap();
    assert!(!buffer.is_shared());

    slice.share().unwrap();
    slice.write_at(1, b"y").unwrap();
    assert!(buffer.is_shared() && clone.is_shared());
    assert_eq!(clone.to_vec(), b"012xy56789");
    assert_eq!((buffer.as_ptr().addr() % 64, slice.as_ptr().addr() - buffer.as_ptr().addr()), (0, 3));
}

#[test]
fn no_write_is_lost_to_a_concurrent_move() {
    for _ in 0..50 {
        let buffer = Buffer::from(vec![0; 2000]);
        std::thread::scope(|scope| {
            scope.spawn(|| (0..2000).for_each(|offset| buffer.write_at(offset, &[1]).unwrap()));
            scope.spawn(|| buffer.share().unwrap());
            buffer.share().unwrap();
        });
        assert_filled(&buffer, 1);
    }
}

#[test]
fn only_a_sole_handle_on_the_heap_can_be_resized() {
    let mut buffer = Buffer::from(vec![1, 2, 3, 4]).slice(1..3).unwrap();
    buffer.resize(4).unwrap();
    assert_eq!(buffer.to_vec(), [2, 3, 0, 0]);
    assert!(matches!(buffer.resize(usize::MAX), Err(Error::TooLarge { .. })));
    let clone = buffer.clone();
    assert_refused(buffer.resize(1), "clones or slices");
    drop(clone);
    buffer.share().unwrap();
    assert_refused(buffer.resize(1), "a shared buffer cannot be resized");
    assert_eq!(buffer.to_vec(), [2, 3, 0, 0]);
}

#[test]
fn bad_ranges_and_sizes_are_errors() {
    for buffer in [Buffer::new(10).unwrap(), Buffer::from(vec![0; 10])] {
        assert_refused(buffer.slice(5..11), "5..11 are not within a buffer of 10 bytes");
        assert_refused(buffer.slice(11..), "not within");
        assert_refused(buffer.slice(..=usize::MAX), "not within");
        assert_refused(buffer.write_at(9, b"ab"), "not within");
        assert_refused(buffer.read_at(usize::MAX, &mut [0; 2]), "not within");
        assert!(buffer.slice(10..).unwrap().is_empty());
        assert_filled(&buffer, 0);
    }
    assert!(matches!(Buffer::new(usize::MAX), Err(Error::TooLarge { .. })));
    assert_refused(
        FrozenBuffer::try_from(Attachment::from(Buffer::new(0).unwrap())),
        "is a buffer, not a frozen",
    );
}

#[test]
fn a_pointer_range_leads_back_to_its_buffer() {
    isolated(|| {
        let (first, second) = (filled(128, 1), filled(128, 2));
        let start = first.as_ptr();
        assert!(Buffer::containing(start, 129).is_none());
        assert!(Buffer::containing(start, usize::MAX).is_none());
        assert_filled(&Buffer::containing(second.as_ptr(), 128).unwrap(), 2);

        let found = Buffer::containing(start.wrapping_add(100), 28).unwrap();
        drop(first);
        let _next = filled(128, 3);
        assert_filled(&found, 1);
        drop(found);
        assert!(Buffer::containing(start, 1).is_none());
    });
}

#[test]
fn a_frozen_copy_ignores_later_writes() {
    let bytes: Vec<u8> = (0..MIB + 5).map(|index| (index % 251) as u8).collect();
    let buffer = Buffer::copy_from_slice(&bytes).unwrap();
    let frozen = buffer.slice(3..).unwrap().freeze().unwrap();
    buffer.fill(0);
    assert!(frozen[..] == bytes[3..]);
    assert_eq!(frozen.slice(1..3).unwrap()[..], [4, 5]);
    assert!(FrozenBuffer::copy_from_slice(&[]).unwrap().is_empty());
}

#[test]
fn freed_memory_above_the_budget_goes_back_at_once_and_the_rest_on_trim() {
    isolated(|| {
        let large = Buffer::new(300 * MIB).unwrap();
        let (start, keeper) = (large.as_ptr(), filled(64, 7));
        (0..300).for_each(|mib| large.write_at(mib * MIB, &[1; 64 << 10]).unwrap());
        let before = resident(start, 300 * MIB);
        drop(large);
        assert!((1..before / 2).contains(&resident(start, 300 * MIB)));
        shmpipe::buffer::trim();
        assert_eq!(resident(start, 300 * MIB), 0);
        assert_filled(&keeper, 7);
        drop(keeper);
        shmpipe::buffer::trim();
        assert_eq!(arenas(), 0);
    });
}
