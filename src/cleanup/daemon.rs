//! The daemon that sweeps one directory until nothing in it is held.

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::errno::Errno;

use super::names::ShortName;
use super::state_dir::StateDir;
use super::sweep::sweep;
use crate::sys::files::{Access, Detached, Dir, is_locked, lock_alone, unlock};

const PID_FILE: &CStr = c"daemon";
const PAUSE: Duration = Duration::from_millis(200);
/// Keeps the daemon's share of a core flat, however many files there are.
const PAUSE_PER_FILE: Duration = Duration::from_millis(2);

pub(super) fn is_running(state: &StateDir) -> bool {
    state.files.open_file(PID_FILE, Access::Read).and_then(is_locked) == Ok(true)
}

/// Sweeps, and starts a daemon. The caller already holds a file there, or the daemon would exit at once.
pub(super) fn start(state: &StateDir) -> nix::Result<()> {
    sweep(&state.names, &state.files);
    // A description of its own: whoever lists a shared one moves the other's position in it.
    let files = state.files.subdir(c".")?;
    let dirs = [&state.names, &files];
    Detached { title: c"shmpipe-cleanup", dirs, prepare: lock_pid_file, started: write_pid, run }.start()?;
    if is_running(state) { Ok(()) } else { Err(Errno::ESRCH) }
}

/// Of several daemons that start at once, one gets the lock.
fn lock_pid_file([_, files]: [&Dir; 2]) -> Option<File> {
    let pid_file =
        files.create_file(PID_FILE).or_else(|_| files.open_file(PID_FILE, Access::ReadWrite)).ok()?;
    lock_alone(&pid_file).ok()?.then_some(pid_file)
}

fn write_pid(pid_file: &File, pid: i32) {
    // Padded, so that it covers its predecessor's.
    let _ = pid_file.write_at(ShortName::new(format_args!("{pid:>10}\n")).as_c_str().to_bytes(), 0);
}

fn run([names, files]: [&Dir; 2], pid_file: &File) {
    loop {
        let held = sweep(names, files).held;
        if held > 0 {
            std::thread::sleep(PAUSE + PAUSE_PER_FILE * held.min(5000) as u32);
            continue;
        }
        // A process adds its file and then looks for a daemon; the daemon unlocks its file and then
        // looks for files. So at least one of them sees the other.
        if unlock(pid_file).is_err() || sweep(names, files).held == 0 || lock_alone(pid_file) != Ok(true) {
            return;
        }
    }
}
