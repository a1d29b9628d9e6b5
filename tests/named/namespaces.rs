//! User namespaces, in which all users that are not mapped look alike.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{ForkResult, fork, geteuid};

use crate::scratch::{Scratch, assert_refused, bytes_at};
use crate::support::{isolated, skip};

#[test]
fn an_unmapped_users_file_is_not_taken_for_our_own() {
    isolated(|| {
        if !geteuid().is_root() {
            return skip("it needs root");
        }
        let scratch = Scratch::in_memory();
        let dict = scratch.options().create_dict("d").unwrap();
        dict.insert("ours", b"ours").and_then(|()| dict.insert("planted", b"theirs")).unwrap();
        let planted = dict.path().join("s-planted");
        chown(&planted, Some(12345), None).unwrap();
        fs::set_permissions(&planted, fs::Permissions::from_mode(0o644)).unwrap();

        // SAFETY: the runner's other thread holds no lock. Only a process with one thread can unshare.
        let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else {
            let check = || match unshare(CloneFlags::CLONE_NEWUSER) {
                Ok(()) => {
                    let dict = scratch.options().read_only(true).attach_dict("d").unwrap();
                    assert_eq!(bytes_at(&dict, "ours"), b"ours");
                    assert_refused(dict.get("planted"), "does not map");
                }
                Err(errno) => skip(&format!("cannot make a user namespace ({errno})")),
            };
            // SAFETY: ends the child without running the parent's exit handlers.
            unsafe {
                libc::_exit(std::panic::catch_unwind(std::panic::AssertUnwindSafe(check)).is_err().into())
            }
        };
        assert_eq!(nix::sys::wait::waitpid(child, None), Ok(nix::sys::wait::WaitStatus::Exited(child, 0)));
    });
}
