//! Limits on descriptors, mappings, file sizes and memory.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::mount::{MsFlags, mount};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, setrlimit};
use shmpipe::buffer::pack;
use shmpipe::named::Options;
use shmpipe::sync::{Lock, Queue};
use shmpipe::{Buffer, Error, FrozenBuffer};

use crate::children::fork;
use crate::scratch::{Scratch, assert_refused, own_dev_shm};
use crate::support::{isolated, open_descriptors, shared_mappings, skip};
use crate::tools::{
    MIB, arenas, assert_filled, filled, limit_descriptors, peer, receive, resident, send, use_up_descriptors,
};

#[test]
fn four_thousand_buffers_are_shared_under_a_limit_of_1024_descriptors() {
    isolated(|| {
        limit_descriptors(1024);
        let (child, mut connection) = peer(|mut connection| {
            let before = (open_descriptors(), shared_mappings());
            let buffers: Vec<Buffer> = (0..4000).map(|_| receive(&mut connection)).collect();
            buffers.iter().enumerate().for_each(|(index, buffer)| assert_filled(buffer, index as u8));
            assert!(open_descriptors() <= before.0 + 2 && shared_mappings() <= before.1 + 12);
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

#[test]
fn under_a_file_size_limit_buffers_still_share_arenas() {
    isolated(|| {
        for (limit, len) in [(64 * MIB, MIB), (MIB, 20_000)] {
            setrlimit(Resource::RLIMIT_FSIZE, limit as u64, limit as u64).unwrap();
            let buffers: Vec<Buffer> = (0..40).map(|_| Buffer::new(len).unwrap()).collect();
            assert!(arenas() <= 4, "{} arenas", arenas());
            drop((buffers, Buffer::new(limit / 4 * 3).unwrap()));
            shmpipe::buffer::trim();
        }
    });
}

/// Covers the cgroup file systems, for this thread, with ones that state a limit. False if it cannot.
fn pretend_memory_limit(bytes: usize) -> bool {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
    let fields = mounts.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let points: Vec<_> =
        fields.filter(|fields| fields[2].starts_with("cgroup")).map(|fields| fields[1]).collect();
    if points.is_empty() || !own_dev_shm("256m") {
        skip("it needs a cgroup file system, and a mount namespace");
        return false;
    }
    for point in points {
        mount(Some("tmpfs"), point, Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
        for (file, value) in
            [("max", bytes), ("swap.max", 0), ("limit_in_bytes", bytes), ("memsw.limit_in_bytes", bytes)]
        {
            fs::write(format!("{point}/memory.{file}"), value.to_string()).unwrap();
        }
    }
    true
}

#[test]
fn what_a_cgroups_memory_cannot_hold_is_refused() {
    isolated(|| {
        if !pretend_memory_limit(32 * MIB) {
            return;
        }
        let large = vec![0; 40 * MIB];
        assert_refused(Buffer::new(large.len()), "cgroup");
        assert_refused(FrozenBuffer::copy_from_slice(&large), "cgroup");
        assert_refused(Options::new().create::<u8>("large", &[large.len()]), "cgroup");
        assert_refused(Queue::new().unwrap().put(&large), "cgroup");

        // Freed memory that is kept for later buffers counts against the limit too.
        let (_keeps_the_arena, freed) = (filled(1, 1), filled(16 * MIB, 1));
        let start = freed.as_ptr();
        drop(freed);
        assert!(resident(start, 16 * MIB) <= 4 * MIB);
    });
}

#[test]
fn locking_all_memory_commits_only_what_was_handed_out() {
    isolated(|| {
        for flags in [MlockAllFlags::MCL_CURRENT, MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE] {
            let later = flags.contains(MlockAllFlags::MCL_FUTURE);
            fork(|| {
                let lock =
                    || mlockall(flags).inspect_err(|errno| skip(&format!("cannot lock memory ({errno})")));
                if later && lock().is_err() {
                    return;
                }
                let (queue, buffer) = (Queue::new().unwrap(), filled(100, 1));
                if !later && lock().is_err() {
                    return;
                }
                let arena = pack(&[buffer.into()]).unwrap().1.remove(0);
                for file in [arena, queue.to_fds().unwrap().remove(0)] {
                    let committed = fs::File::from(file).metadata().unwrap().blocks() as usize * 512;
                    assert!(committed < MIB, "{committed} bytes");
                }
            })
            .join();
        }
    });
}

#[test]
fn core_dumps_leave_out_arenas_queues_locks_and_named_arrays() {
    isolated(|| {
        let (scratch, queue) = (Scratch::in_memory(), Queue::new().unwrap());
        let _mapped =
            (filled(100, 1), Lock::new().unwrap(), scratch.options().create::<u8>("a", &[1]).unwrap());
        (0..2000).for_each(|_| queue.put(&[0; 1000]).unwrap());
        let (smaps, mut name, mut seen) = (fs::read_to_string("/proc/self/smaps").unwrap(), "", 0);
        for line in smaps.lines() {
            match line.strip_prefix("VmFlags:") {
                Some(flags) if flags.contains(" sh") => {
                    assert!(flags.contains(" dd"), "{name}");
                    seen += 1;
                }
                None if !line.split(' ').next().unwrap().ends_with(':') => name = line,
                _ => {}
            }
        }
        assert!(seen >= 7);
    });
}
