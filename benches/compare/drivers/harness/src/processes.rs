//! Starts, pins and ends the processes of a measurement.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill, raise};
use nix::sys::wait::{WaitPidFlag, WaitStatus, wait, waitpid};
use nix::unistd::{ForkResult, Pid, alarm, fork, getpid, getppid};

use crate::job::Placement;
use crate::usage::now;
use crate::{Job, Transport, workloads};

/// What the processes of a measurement tell each other, beside the transport.
#[derive(Debug)]
pub struct SharedState {
    servers: AtomicUsize,
    clients: AtomicUsize,
    start: AtomicU64,
    pub(crate) wants_arrival: AtomicBool,
    pub(crate) arrival: AtomicU64,
}

impl SharedState {
    /// A server calls this once clients can connect.
    pub fn listening(&self) {
        self.servers.fetch_add(1, SeqCst);
    }

    /// A server calls this as it gets each message. Unless a client asked, it only reads a cached flag.
    pub fn message_arrived(&self) {
        if self.wants_arrival.load(SeqCst) {
            self.arrival.store(now(), SeqCst);
        }
    }

    /// Waits for all of `pairs` clients, and returns when the last one came.
    pub(crate) fn start_together(&self, pairs: usize) -> u64 {
        if self.clients.fetch_add(1, SeqCst) + 1 == pairs {
            self.start.store(now(), SeqCst);
        }
        wait_until(|| self.start.load(SeqCst) != 0);
        self.start.load(SeqCst)
    }
}

pub(crate) fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        std::thread::sleep(Duration::from_micros(500));
    }
}

/// A value in memory that stays shared across a fork.
///
/// # Safety
/// All zeroes must be a valid `T`, aligned to at most a page.
pub unsafe fn shared_zeroed<T>() -> Result<&'static T> {
    let len = NonZeroUsize::new(size_of::<T>()).context("nothing to share")?;
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a fresh mapping that is never unmapped; the caller vouches for its zeroes.
    Ok(unsafe {
        mmap_anonymous(None, len, access, MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE)?.cast().as_ref()
    })
}

/// Gives this process its deadline and its descriptors.
pub(crate) fn prepare(job: &Job) -> Result<()> {
    set_pdeathsig(Signal::SIGKILL)?;
    alarm::set(job.deadline.max(1));
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?)
}

/// Makes the job's measurement over `T`. The calling process must have one thread.
pub fn run<T: Transport>(job: &Job) -> Result<()> {
    prepare(job)?;
    let [client_cpus, server_cpus] = cpus(job.placement)?;
    // SAFETY: the state is all atomics.
    let shared: &SharedState = unsafe { shared_zeroed()? };

    let mut children = Vec::new();
    for pair in 0..job.pairs {
        let job = &Job { name: format!("{}-{pair}", job.name), ..job.clone() };
        let mut transport = Some(T::prepare(job)?);
        let mut take = || transport.take().expect("each child has its own copy");
        let server = spawn(&server_cpus, || take().serve(job, shared))?;
        let client = spawn(&client_cpus, || {
            wait_until(|| shared.servers.load(SeqCst) == job.pairs);
            let _still_open = workloads::measure(take(), job, shared, server)?;
            // Stopping tells the parent, and shows the server no close that it would take for a failure.
            Ok(raise(Signal::SIGSTOP)?)
        })?;
        children.extend([server, client]);
    }
    await_clients(job, job.pairs, children)
}

/// Waits until `clients` of the children have stopped themselves, and then ends them all.
pub(crate) fn await_clients(job: &Job, clients: usize, mut children: Vec<Pid>) -> Result<()> {
    let outcome = (0..clients).try_for_each(|_| match waitpid(None, Some(WaitPidFlag::WUNTRACED))? {
        WaitStatus::Stopped(..) => Ok(()),
        status => {
            children.retain(|&child| Some(child) != status.pid());
            bail!("a process of {} ended early: {status:?}", job.case)
        }
    });
    // All stop before any dies, so that none outlives its peer and complains.
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        children.iter().try_for_each(|&child| kill(child, signal))?;
    }
    while wait().is_ok() {}
    outcome
}

/// The CPUs of the clients, and those of the servers.
pub(crate) fn cpus(placement: Placement) -> Result<[CpuSet; 2]> {
    let allowed = sched_getaffinity(Pid::this())?;
    let usable: Vec<usize> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    ensure!(usable.len() > 1 || placement == Placement::Together, "this measurement needs two CPUs");
    let chosen = match placement {
        Placement::Apart => [&usable[..1], &usable[1..2]],
        Placement::Together => [&usable[..1]; 2],
        Placement::Free => [&usable[..2]; 2],
    };
    let mut sets = [CpuSet::new(); 2];
    for (set, cpus) in sets.iter_mut().zip(chosen) {
        cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    }
    Ok(sets)
}

/// Runs `work` in a child that dies with this process. Its threads inherit `cpus`.
pub(crate) fn spawn(cpus: &CpuSet, work: impl FnOnce() -> Result<()>) -> Result<Pid> {
    let parent = getpid();
    // SAFETY: the caller of `run` has one thread.
    if let ForkResult::Parent { child } = unsafe { fork()? } {
        return Ok(child);
    }
    let outcome = (|| {
        set_pdeathsig(Signal::SIGKILL)?;
        ensure!(getppid() == parent, "the parent is gone");
        sched_setaffinity(Pid::this(), cpus)?;
        work()
    })();
    or_exit(outcome);
    std::process::exit(0)
}

/// The value, or the end of the process: for callbacks, which have nobody to return an error to.
pub fn or_exit<T, E: Into<anyhow::Error>>(outcome: Result<T, E>) -> T {
    outcome.unwrap_or_else(|error| {
        eprintln!("{:#}", error.into());
        std::process::exit(1)
    })
}
