//! Races on a name, hostile names, and a `/dev/shm` that is full, emptied or squatted on.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown, symlink};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::stat::Mode;
use shmpipe::Error;
use shmpipe::named::{self, Array, Directory, Options, SharedDict};

use crate::scratch::{Scratch, assert_refused, options_in, own_dev_shm, refusal};
use crate::support::{isolated, role, wait_until};

#[test]
fn a_name_attached_while_it_is_created_or_replaced_is_whole_even_if_the_writer_is_killed() {
    let writer = role("writer", |path| {
        for round in (1..=200u32).cycle() {
            let elements = vec![round; 100 * round as usize];
            options_in(path).replace(true).create_from("a", &[elements.len()], &elements).unwrap();
        }
    });
    let scratch = Scratch::in_memory();
    let mut seen = std::collections::HashSet::new();
    for turn in 1..=5 {
        let mut writers = [writer.spawn(scratch.text()), writer.spawn(scratch.text())];
        wait_until("many versions were seen", || {
            for _ in 0..20 {
                let array = match scratch.options().attach::<u32>("a") {
                    Err(Error::NotFound(_)) if seen.is_empty() => continue,
                    array => array.unwrap(),
                };
                assert!(array.to_vec().iter().all(|&round| 100 * round as usize == array.len()));
                seen.insert(array.file_id());
            }
            seen.len() > 20 * turn
        });
        writers.iter_mut().for_each(|writer| writer.kill());
    }
    wait_until("the daemon removes the drafts", || scratch.unfinished() == 0);
    assert_eq!(scratch.names(), ["a"]);
}

#[test]
fn of_processes_that_race_to_create_a_name_one_wins() {
    let racer = role("racer", |path| {
        let me = std::process::id();
        for name in 0..50 {
            match options_in(path).create_from(&name.to_string(), &[1], &[me]) {
                Ok(_) => fs::write(format!("{path}/won-{name}-{me}"), "").unwrap(),
                Err(error) => assert!(matches!(error, Error::AlreadyExists(_)), "{error}"),
            }
        }
    });
    let scratch = Scratch::in_memory();
    [(); 3].map(|()| racer.spawn(scratch.text())).into_iter().for_each(|racer| racer.join());
    for name in 0..50 {
        let winner = scratch.options().attach::<u32>(&name.to_string()).unwrap().get(&[0]).unwrap();
        fs::remove_file(scratch.path().join(format!("won-{name}-{winner}"))).unwrap();
    }
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 50 + 1);
}

#[test]
fn a_name_cannot_leave_its_directory() {
    let scratch = Scratch::in_memory();
    let inner = options_in(&format!("{}/inner", scratch.text()));
    let outside = scratch.options().create_from("outside", &[1], &[7u8]).unwrap();
    for name in ["", ".", "..", "../outside", "/etc/passwd", "a/b", "a\0b", ".shmpipe-0", &"x".repeat(251)] {
        for result in [
            inner.create::<u8>(name, &[1]).map(drop),
            inner.attach_raw(name).map(drop),
            inner.create_dict(name).map(drop),
            scratch.directory().remove(name),
        ] {
            assert!(
                matches!(result, Err(Error::InvalidInput(_) | Error::TooLarge { .. })),
                "{name:?}: {result:?}"
            );
        }
    }
    for name in ["a..b", "-rf *", "line\nbreak", "星", &"x".repeat(250)] {
        inner.create::<u8>(name, &[1]).unwrap();
        inner.create_dict(name).unwrap();
    }

    symlink(outside.path(), scratch.path().join("inner/link.npy")).unwrap();
    assert_refused(inner.attach_raw("link"), "symbolic link");
    assert_refused(inner.create::<u8>("link", &[1]), "already exists");
    inner.clone().replace(true).create_from("link", &[1], &[1u8]).unwrap();
    assert_eq!(scratch.options().attach::<u8>("outside").unwrap().to_vec(), [7]);

    nix::unistd::mkfifo(&scratch.path().join("fifo.npy"), Mode::S_IRWXU).unwrap();
    assert_refused(scratch.options().read_only(true).attach_raw("fifo"), "not a regular file");
    assert_eq!(scratch.names(), ["fifo", "outside"]);
}

#[test]
fn a_full_dev_shm_gives_the_size_needed_the_size_free_and_the_remedy() {
    isolated(|| {
        if !own_dev_shm("8m") {
            return;
        }
        let memory = Options::new().directory(Directory::memory());
        let first = memory.create::<u8>("first", &[6 << 20]).unwrap();
        let message = refusal(memory.create::<u8>("second", &[4 << 20]));
        assert!(message.starts_with("cannot allocate 4 MiB in /dev/shm (2 MiB free)"), "{message}");
        assert!(message.contains("--shm-size") && message.contains("SHMPIPE_DIR"), "{message}");

        let dict = memory.create_dict("dict").unwrap();
        dict.insert("key", b"old").unwrap();
        assert!(matches!(dict.insert("key", &vec![1; 4 << 20]), Err(Error::Exhausted { .. })));
        assert_eq!(crate::scratch::bytes_at(&dict, "key"), b"old");

        // The space was reserved, so with none left every page can still be touched.
        assert!(fs::write("/dev/shm/filler", vec![0; 4 << 20]).is_err());
        first.write(0, &vec![1; 6 << 20]).unwrap();
    });
}

#[test]
fn a_limit_on_file_size_is_an_error_and_not_a_signal() {
    isolated(|| {
        let scratch = Scratch::in_memory();
        setrlimit(Resource::RLIMIT_FSIZE, 1 << 30, 1 << 30).unwrap();
        assert_refused(scratch.options().create::<u8>("a", &[1 << 30]), "ulimit -f");
    });
}

#[test]
fn when_the_directory_is_emptied_mappings_keep_working_and_a_later_attach_names_the_cause() {
    for scratch in [Scratch::in_memory(), Scratch::on_disk()] {
        let options = scratch.options().temporary(true);
        let (array, dict) = (options.create::<u8>("a", &[9]).unwrap(), options.create_dict("d").unwrap());
        fs::remove_dir_all(scratch.path()).unwrap();

        array.set(&[8], 1).unwrap();
        assert_eq!(array.get(&[8]).unwrap(), 1);
        assert_refused(options.attach_raw("a"), "someone has removed it");
        assert_refused(dict.insert(1, b""), "someone has removed it");
        options.create::<u8>("a", &[9]).unwrap();
        assert!(scratch.directory().list().unwrap()[0].temporary);
    }
}

#[test]
fn the_directory_in_dev_shm_is_used_only_if_it_is_private() {
    isolated(|| {
        if !own_dev_shm("1m") {
            return;
        }
        Directory::memory().set_default();
        let path = Directory::memory().path().to_owned();
        let refused = |words| {
            assert_refused(Array::<u8>::create("a", &[1]), words);
            assert_refused(Array::<u8>::attach("a"), words);
            assert_refused(SharedDict::attach("a"), words);
            assert_refused(named::list(), words);
            assert_refused(shmpipe::cleanup::sweep(), words);
        };
        fs::create_dir("/dev/shm/elsewhere").unwrap();
        symlink("/dev/shm/elsewhere", &path).unwrap();
        refused("symbolic link");
        fs::remove_file(&path).unwrap();

        Array::<u8>::create("a", &[1]).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o700);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o777)).unwrap();
        refused("open to other users");
        chown(&path, Some(12345), None).unwrap();
        refused("belongs to user 12345");
    });
}
