//! Forked children, which inherit the objects under test. Use them inside `support::isolated`.

use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};

use crate::support::wait_until;

/// A timeout that is meant to run out.
pub const MOMENT: Duration = Duration::from_millis(5);

/// Killed when it is dropped.
pub struct Child(pub Pid);

pub fn fork(body: impl FnOnce()) -> Child {
    // SAFETY: the only other thread of an isolated test is the runner's, which waits and holds no lock.
    match unsafe { nix::unistd::fork() }.unwrap() {
        ForkResult::Parent { child } => Child(child),
        ForkResult::Child => {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
            let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
            // SAFETY: ends the child without running the parent's exit handlers.
            unsafe { libc::_exit(failed.into()) }
        }
    }
}

pub fn hang() -> ! {
    loop {
        thread::park();
    }
}

impl Child {
    #[track_caller]
    pub fn join(self) {
        let mut status = WaitStatus::StillAlive;
        wait_until("the child exits", || {
            status = waitpid(self.0, Some(WaitPidFlag::WNOHANG)).unwrap();
            status != WaitStatus::StillAlive
        });
        let pid = self.0;
        std::mem::forget(self);
        assert_eq!(status, WaitStatus::Exited(pid, 0));
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(self) {}

    pub fn wait_until_asleep(&self) {
        wait_until("the child sleeps", || {
            let stat = fs::read_to_string(format!("/proc/{}/stat", self.0)).unwrap();
            stat.rsplit(") ").next().unwrap().starts_with('S')
        });
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
        let _ = waitpid(self.0, None);
    }
}

/// Runs `body` in a child that any system call but `exit` kills.
pub fn without_system_calls(prepare: impl FnOnce(), body: impl FnOnce()) {
    fork(|| {
        prepare();
        let statement = |code: u32, k, jt| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut filter = [
            statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            statement(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_exit_group as u32, 1),
            statement(libc::BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
            statement(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        nix::sys::prctl::set_no_new_privs().unwrap();
        // SAFETY: the program is valid for the call.
        if unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) } != 0 {
            crate::support::skip("seccomp filters are not available");
        }
        body();
    })
    .join();
}

/// The files that a daemon opens after it has closed all descriptors. They get the old numbers.
pub struct DaemonFiles(Vec<fs::File>);

impl DaemonFiles {
    /// Call it in a forked child.
    pub fn after_closing_all() -> Self {
        // SAFETY: only the library under test owns any of them, and the child ends without unwinding.
        (3..1024).for_each(|fd| _ = unsafe { libc::close(fd) });
        Self((0..32).map(|_| tempfile::tempfile().unwrap()).collect())
    }

    /// Fails if one was closed, written or locked.
    #[track_caller]
    pub fn assert_untouched(self) {
        for file in self.0.into_iter().map(std::mem::ManuallyDrop::new) {
            let info =
                fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).expect("it is closed");
            assert!(file.metadata().unwrap().len() == 0 && !info.contains("lock:"), "{info}");
        }
    }
}
