//! Temporary names, and the daemon that removes them.

use std::fs;
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal, kill, killpg, signal};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getsid};

use crate::scratch::{Scratch, linger, options_in};
use crate::support::{Process, Role, isolated, role, wait_until};

/// Makes the permanent `kept`, the temporary dict `tree`, and last the temporary array `volume`.
pub fn creator() -> Role {
    role("creator", |path| {
        options_in(path).replace(true).create::<u8>("kept", &[1]).unwrap();
        let temporary = options_in(path).temporary(true);
        temporary.create_dict("tree").unwrap().add_subdict("a").unwrap().add_array::<u8>(1, &[9]).unwrap();
        temporary.create::<u8>("volume", &[1 << 20]).unwrap();
        linger()
    })
}

/// Starts a creator as the leader of a process group, and waits for its names.
fn start(creator: &Role, scratch: &Scratch) -> Process {
    let process = Process::spawn(creator.command(scratch.text()).process_group(0));
    wait_until("the names are made", || scratch.names() == ["kept", "tree", "volume"]);
    process
}

fn daemon(scratch: &Scratch) -> Pid {
    Pid::from_raw(fs::read_to_string(scratch.state_dir().join("daemon")).unwrap().trim().parse().unwrap())
}

fn has_exited(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

fn kill_daemon(scratch: &Scratch) {
    let daemon = daemon(scratch);
    kill(daemon, Signal::SIGKILL).unwrap();
    wait_until("the daemon is dead", || has_exited(daemon));
}

/// Kills a creator and its daemon.
pub fn abandon(creator: &Role, scratch: &Scratch) {
    let mut process = start(creator, scratch);
    kill_daemon(scratch);
    process.kill();
    assert_eq!(scratch.names().len(), 3);
}

#[test]
fn the_daemon_outlives_kill_9_of_the_group_removes_what_it_left_and_exits() {
    let creator = creator();
    for scratch in [Scratch::in_memory(), Scratch::on_disk()] {
        let process = start(&creator, &scratch);
        let (daemon, attached) = (daemon(&scratch), scratch.options().attach::<u8>("volume").unwrap());
        assert_eq!(scratch.directory().sweep().unwrap(), 0);

        killpg(Pid::from_raw(process.id() as i32), Signal::SIGKILL).unwrap();
        wait_until("the daemon exits", || has_exited(daemon));
        assert_eq!(scratch.names(), ["kept"]);
        assert_eq!(fs::read_dir(scratch.state_dir()).unwrap().count(), 1);
        attached.set(&[5], 1).unwrap();
    }
}

#[test]
fn if_the_daemon_is_killed_too_a_sweep_or_the_next_start_does_its_work() {
    let creator = creator();
    let scratch = Scratch::in_memory();
    abandon(&creator, &scratch);
    assert_eq!(scratch.directory().sweep().unwrap(), 2);
    assert_eq!(scratch.names(), ["kept"]);
    abandon(&creator, &scratch);
    scratch.options().create::<u8>("next", &[1]).unwrap();
    assert_eq!(scratch.names(), ["kept", "next"]);

    kill_daemon(&scratch);
    scratch.options().create::<u8>("restarts", &[1]).unwrap();
    assert!(!has_exited(daemon(&scratch)));
}

#[test]
fn a_dead_creators_name_is_free_at_once_and_a_replacement_is_not_removed() {
    let creator = creator();
    let scratch = Scratch::on_disk();
    let mut process = start(&creator, &scratch);
    fs::remove_file(scratch.path().join("volume.npy")).unwrap();
    fs::copy(scratch.path().join("kept.npy"), scratch.path().join("volume.npy")).unwrap();

    kill(daemon(&scratch), Signal::SIGSTOP).unwrap();
    process.kill();
    let created = scratch.options().create_dict("tree");
    kill(daemon(&scratch), Signal::SIGCONT).unwrap();
    assert!(created.unwrap().is_empty().unwrap());
    scratch.directory().sweep().unwrap();
    assert_eq!(scratch.names(), ["kept", "tree", "volume"]);
}

#[test]
fn a_forked_child_neither_keeps_nor_takes_its_parents_temporary_names() {
    let parent = role("parent", |path| {
        let temporary = options_in(path).temporary(true);
        temporary.create::<u8>("parent", &[1]).unwrap();
        // SAFETY: the test harness's other thread only waits.
        match unsafe { fork() }.unwrap() {
            ForkResult::Child => drop(temporary.create::<u8>("brief", &[1]).map(|_| std::process::exit(0))),
            ForkResult::Parent { child } => drop(waitpid(child, None)),
        }
        // SAFETY: as above.
        if unsafe { fork() }.unwrap().is_child() {
            temporary.create::<u8>("child", &[1]).unwrap();
            wait_until("the test is over", || !fs::exists(format!("{path}/child.npy")).unwrap());
            std::process::exit(0);
        }
        linger()
    });
    for scratch in [Scratch::in_memory(), Scratch::on_disk()] {
        let mut process = parent.spawn(scratch.text());
        wait_until("only the living have names", || scratch.names() == ["child", "parent"]);
        process.kill();
        wait_until("the parent's name goes", || scratch.names() == ["child"]);
    }
}

#[test]
fn the_daemon_holds_nothing_of_its_host_and_leaves_it_no_child() {
    isolated(|| {
        let (scratch, other) = (Scratch::in_memory(), Scratch::in_memory());
        let _mapped = other.options().create::<u8>("mapped", &[1 << 20]).unwrap();
        let _open = fs::File::open(other.path().join("mapped.npy")).unwrap();
        let _heap = std::hint::black_box(vec![1u8; 256 << 20]);
        scratch.options().create::<u8>("a", &[1]).unwrap();

        let daemon = daemon(&scratch);
        let read = |file| fs::read_to_string(format!("/proc/{daemon}/{file}")).unwrap();
        let pages: usize = read("statm").split(' ').next().unwrap().parse().unwrap();
        assert!(pages < 16 << 10, "{}", read("maps"));
        assert!(!read("maps").contains("/dev/shm"));
        assert_eq!(read("cmdline").trim_end_matches('\0'), "shmpipe-cleanup");
        assert_eq!(fs::read_link(format!("/proc/{daemon}/cwd")).unwrap().as_os_str(), "/");
        for fd in fs::read_dir(format!("/proc/{daemon}/fd")).unwrap() {
            let target = fs::read_link(fd.unwrap().path());
            assert!(target.iter().all(|target| target.starts_with(scratch.path())), "{target:?}");
        }
        assert_ne!(getsid(Some(daemon)), getsid(None));
        assert_eq!(waitpid(None, Some(WaitPidFlag::WNOHANG | WaitPidFlag::__WALL)), Err(Errno::ECHILD));
    });
}

#[test]
fn daemons_start_from_a_busy_threaded_host_that_ignores_sigchld() {
    isolated(|| {
        // SAFETY: no handler is installed.
        unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }.unwrap();
        let done = AtomicBool::new(false);
        let daemons = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    std::hint::black_box(vec![0u8; 5000]);
                }
            });
            let start = |_| {
                let scratch = Scratch::in_memory();
                scratch.options().create::<u8>("a", &[1]).unwrap();
                Some(daemon(&scratch)).filter(|&daemon| !has_exited(daemon))
            };
            let starters = [(); 2].map(|()| scope.spawn(move || (0..10).map(start).collect::<Vec<_>>()));
            let daemons = starters.map(|starter| starter.join());
            done.store(true, Relaxed);
            daemons.map(Result::unwrap).concat()
        });
        for daemon in daemons {
            wait_until("a daemon whose directory is gone exits", || has_exited(daemon.unwrap()));
        }
    });
}
