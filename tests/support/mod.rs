//! Real processes for tests, each with a deadline and none outliving its parent.
#![allow(dead_code, reason = "each test file uses a part")]

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Long enough that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(120);

const ROLE: &str = "SHMPIPE_TEST_ROLE";
const ARGUMENT: &str = "SHMPIPE_TEST_ARGUMENT";
/// Tells a role that ran to its end from a process that matched no test.
pub const ROLE_DONE: i32 = 42;

/// A part of the current test that runs in a process of its own.
pub struct Role {
    name: &'static str,
    test: String,
}

/// Declares a role. Call it first in the test, on the test's thread: [`Role::spawn`] runs the same
/// test again in a new process, where this call runs `body` with the argument and exits.
pub fn role(name: &'static str, body: impl FnOnce(&str)) -> Role {
    if env::var(ROLE).as_deref() == Ok(name) {
        body(&env::var(ARGUMENT).unwrap());
        std::process::exit(ROLE_DONE);
    }
    Role { name, test: thread::current().name().unwrap().to_owned() }
}

impl Role {
    pub fn command(&self, argument: impl ToString) -> Command {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([&self.test, "--exact", "--nocapture", "--include-ignored", "--test-threads=2"]);
        command.env(ROLE, self.name).env(ARGUMENT, argument.to_string()).stdout(std::process::Stdio::null());
        command
    }

    pub fn spawn(&self, argument: impl ToString) -> Process {
        Process::spawn(&mut self.command(argument))
    }
}

/// Runs the rest of a test in a process of its own, for tests that fork, count descriptors or set
/// limits. Declare roles before it.
pub fn isolated(body: impl FnOnce()) {
    let body = |_: &str| {
        share_the_user(libc::LOCK_SH);
        body();
    };
    role("isolated", body).spawn("").join();
}

/// The kernel counts descriptors in flight for each user, and only root can give a test a user of its own.
/// Otherwise a test that lowers the limit waits, with `LOCK_EX`, until no other isolated test runs.
pub fn share_the_user(lock: libc::c_int) {
    static PROGRAM: LazyLock<File> = LazyLock::new(|| File::open(env::current_exe().unwrap()).unwrap());
    if !nix::unistd::geteuid().is_root() {
        // SAFETY: the call takes any descriptor.
        assert_eq!(unsafe { libc::flock(PROGRAM.as_raw_fd(), lock) }, 0);
    }
}

/// A child that is killed when it is dropped, or when the thread that spawned it ends.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        // SAFETY: prctl is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        Self(command.spawn().unwrap())
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// `kill -9`, and waits until it is gone.
    pub fn kill(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the child exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    /// Waits until all its threads have slept through four check intervals.
    #[track_caller]
    pub fn wait_until_nothing_wakes_it(&self) {
        let sleeps_of = |thread: std::io::Result<fs::DirEntry>| {
            let status = fs::read_to_string(thread.ok()?.path().join("status")).ok()?;
            status
                .lines()
                .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?
                .trim()
                .parse::<u64>()
                .ok()
        };
        let sleeps =
            || fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().filter_map(sleeps_of).sum::<u64>();
        wait_until("nothing wakes the child", || {
            let before = sleeps();
            thread::sleep(Duration::from_millis(400));
            before > 0 && sleeps() == before
        });
    }

    /// Waits for a role, and fails unless it ran to its end.
    #[track_caller]
    pub fn join(mut self) {
        let status = self.wait();
        assert_eq!(status.code(), Some(ROLE_DONE), "the child failed: {status}");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Aborts the test process unless the returned guard is dropped within [`PATIENCE`].
#[must_use]
pub fn deadline() -> impl Drop {
    let (guard, dropped) = mpsc::channel::<()>();
    let test = thread::current().name().unwrap_or("a test").to_owned();
    thread::spawn(move || {
        if dropped.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ = writeln!(std::io::stderr(), "{test} hangs");
            std::process::abort();
        }
    });
    Box::new(guard)
}

/// Says, past the test runner's capture, that this machine cannot run the test.
pub fn skip(why: &str) {
    let _ = writeln!(std::io::stderr(), "\nSKIPPED {}: {why}", thread::current().name().unwrap_or("a test"));
}

pub fn unique_name() -> String {
    format!("shmpipe-test-{}", uuid::Uuid::new_v4())
}

pub fn open_descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Shared mappings only: the allocator and thread stacks come and go on their own.
pub fn shared_mappings() -> usize {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    maps.lines().filter(|line| line.split(' ').nth(1).is_some_and(|mode| mode.ends_with('s'))).count()
}
