//! A directory of names for one test.

use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::geteuid;
use shmpipe::named::{Directory, Options, SharedDict, Value};

use crate::support::skip;

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn in_memory() -> Self {
        Self(tempfile::tempdir_in("/dev/shm").unwrap())
    }

    pub fn on_disk() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The path, as an argument for a role.
    pub fn text(&self) -> &str {
        self.path().to_str().unwrap()
    }

    pub fn directory(&self) -> Directory {
        Directory::at(self.path()).unwrap()
    }

    pub fn options(&self) -> Options {
        options_in(self.text())
    }

    pub fn names(&self) -> Vec<String> {
        self.directory().list().unwrap().into_iter().map(|entry| entry.name).collect()
    }

    pub fn state_dir(&self) -> PathBuf {
        self.path().join(format!(".shmpipe-{}", geteuid()))
    }

    /// Drafts and claims, of all processes.
    pub fn unfinished(&self) -> usize {
        let records = fs::read_dir(self.state_dir()).unwrap().flatten();
        records.filter_map(|record| fs::read_dir(record.path()).ok()).map(Iterator::count).sum()
    }
}

pub fn options_in(path: &str) -> Options {
    Options::new().directory(Directory::at(path).unwrap())
}

/// The message of a call that must fail.
#[track_caller]
pub fn refusal<T: Debug>(result: shmpipe::Result<T>) -> String {
    result.unwrap_err().to_string()
}

#[track_caller]
pub fn assert_refused<T: Debug>(result: shmpipe::Result<T>, words: &str) {
    let message = refusal(result);
    assert!(message.contains(words), "{words:?} is not in: {message}");
}

#[track_caller]
pub fn bytes_at(dict: &SharedDict, key: impl Into<shmpipe::named::Key>) -> Vec<u8> {
    match dict.get(key).unwrap() {
        Some(Value::Bytes(bytes)) => bytes,
        other => panic!("not bytes: {other:?}"),
    }
}

/// Gives this thread, and the processes that it starts, a `/dev/shm` of their own. False if that is forbidden.
pub fn own_dev_shm(size: &str) -> bool {
    let none = None::<&str>;
    let mounted = unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| {
            mount(Some("tmpfs"), "/dev/shm", Some("tmpfs"), MsFlags::empty(), Some(&*format!("size={size}")))
        });
    mounted.map_err(|errno| skip(&format!("cannot mount a tmpfs ({errno})"))).is_ok()
}

/// Keeps a role alive until it is killed.
pub fn linger() -> ! {
    loop {
        std::thread::park();
    }
}
