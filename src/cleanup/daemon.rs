//! The daemon that sweeps one directory until nothing in it is held.

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::errno::Errno;

use super::Ledger;
use super::claim::ShortName;
use super::sweep::sweep;
use crate::sys::files::{Access, Detached, Dir, is_locked, lock_alone, unlock};

const POST: &CStr = c"daemon";
const PAUSE: Duration = Duration::from_millis(200);
/// Keeps the daemon's share of a core flat, however many records there are.
const PAUSE_PER_RECORD: Duration = Duration::from_millis(2);

pub(super) fn is_running(ledger: &Ledger) -> bool {
    ledger.records.open_file(POST, Access::Read).and_then(is_locked) == Ok(true)
}

/// Sweeps, and starts a daemon. The caller already holds a record, or the daemon would exit at once.
pub(super) fn start(ledger: &Ledger) -> nix::Result<()> {
    sweep(&ledger.names, &ledger.records);
    // A description of its own: whoever lists a shared one moves the other's position in it.
    let records = ledger.records.subdir(c".")?;
    let dirs = [&ledger.names, &records];
    Detached { title: c"shmpipe-cleanup", dirs, prepare: take_post, started: write_pid, run }.start()?;
    if is_running(ledger) { Ok(()) } else { Err(Errno::ESRCH) }
}

/// Of several daemons that start at once, one gets the post.
fn take_post([_, records]: [&Dir; 2]) -> Option<File> {
    let post = records.create_file(POST).or_else(|_| records.open_file(POST, Access::ReadWrite)).ok()?;
    lock_alone(&post).ok()?.then_some(post)
}

fn write_pid(post: &File, pid: i32) {
    // Padded, so that it covers its predecessor's.
    let _ = post.write_at(ShortName::new(format_args!("{pid:>10}\n")).as_c_str().to_bytes(), 0);
}

fn run([names, records]: [&Dir; 2], post: &File) {
    loop {
        let held = sweep(names, records).held;
        if held > 0 {
            std::thread::sleep(PAUSE + PAUSE_PER_RECORD * held.min(5000) as u32);
            continue;
        }
        // A process adds its record and then looks for a daemon; the daemon leaves its post and then
        // looks for records. So at least one of them sees the other.
        if unlock(post).is_err() || sweep(names, records).held == 0 || lock_alone(post) != Ok(true) {
            return;
        }
    }
}
