//! Limits on descriptors, mappings and file sizes.

use nix::sys::resource::{Resource, setrlimit};
use shmpipe::{Buffer, Error};

use crate::scratch::assert_refused;
use crate::support::{isolated, open_descriptors, shared_mappings};
use crate::tools::{
    MIB, arenas, assert_filled, filled, limit_descriptors, peer, receive, send, use_up_descriptors,
};

#[test]
fn four_thousand_buffers_are_shared_under_a_limit_of_1024_descriptors() {
    isolated(|| {
        limit_descriptors(1024);
        let (child, mut connection) = peer(|mut connection| {
            let before = (open_descriptors(), shared_mappings());
            let buffers: Vec<Buffer> = (0..4000).map(|_| receive(&mut connection)).collect();
            buffers.iter().enumerate().for_each(|(index, buffer)| assert_filled(buffer, index as u8));
            assert!(open_descriptors() <= before.0 + 2 && shared_mappings() <= before.1 + 8);
        });
        let buffers: Vec<Buffer> = (0..4000).map(|index| filled(4096, index as u8)).collect();
        buffers.iter().for_each(|buffer| send(&mut connection, buffer));
        child.join();
    });
}

#[test]
fn arenas_grow_far_more_slowly_than_buffers() {
    isolated(|| {
        let tiny: Vec<Buffer> = (0..100_000).map(|_| Buffer::new(8).unwrap()).collect();
        assert!(arenas() <= 5, "{} arenas", arenas());
        drop(tiny);
        shmpipe::buffer::trim();
        let _large: Vec<Buffer> = (0..100).map(|_| Buffer::new(10 * MIB).unwrap()).collect();
        assert!(arenas() <= 6, "{} arenas", arenas());
    });
}

#[test]
fn at_the_descriptor_limit_both_sides_name_it_and_lose_nothing() {
    isolated(|| {
        limit_descriptors(64);
        let (child, mut connection) = peer(|mut connection| {
            connection.send(b"ready").unwrap();
            let mut files = use_up_descriptors();
            // Each step of joining an arena fails in its turn.
            while let Err(error) = connection.recv() {
                assert!(error.to_string().contains("RLIMIT_NOFILE"), "{error}");
                files.pop().unwrap();
            }
            assert_filled(&connection.take_attachments().remove(0).try_into().unwrap(), 1);
        });
        connection.recv().unwrap();
        let (heap, files) = (Buffer::from(vec![1; 100]), use_up_descriptors());
        assert_refused(connection.send_with(b"", &[heap.clone().into()]), "RLIMIT_NOFILE");
        drop(files);
        heap.share().unwrap();
        let files = use_up_descriptors();
        assert_refused(connection.send_with(b"", &[heap.clone().into()]), "RLIMIT_NOFILE");
        drop(files);
        send(&mut connection, &heap);
        child.join();
    });
}

#[test]
fn a_file_size_limit_is_an_error_and_not_a_signal() {
    isolated(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 8 << 20, 8 << 20).unwrap();
        assert_filled(&filled(MIB, 1), 1);
        assert_refused(Buffer::new(16 * MIB), "ulimit -f");
        assert!(matches!(Buffer::from(vec![0; 16 * MIB]).freeze(), Err(Error::TooLarge { .. })));
    });
}
