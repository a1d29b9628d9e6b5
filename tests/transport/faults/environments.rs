//! Containers, sandboxes and old kernels.

use std::fs;
use std::process::{Command, Stdio};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use nix::mount::{MsFlags, mount};
use shmpipe::{Context, Error};

use crate::face::{Setup, assert_mentions, linger, numbered};
use crate::support::{Process, Role, role, skip};

suite!(
    a_small_or_missing_dev_shm_hurts_only_the_tmpfile_backing,
    peers_in_other_namespaces_talk,
    refused_flags_and_system_calls_have_fallbacks,
);

/// Starts a role in new namespaces, or says that it cannot.
fn unshared(role: &Role, argument: impl ToString, namespaces: &[&str]) -> Option<Process> {
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args((!nix::unistd::geteuid().is_root()).then_some("--map-root-user"));
        command.args(namespaces).arg("--kill-child").stdout(Stdio::null());
        command
    };
    if !unshare().arg("true").status().is_ok_and(|status| status.success()) {
        skip("this user cannot make namespaces");
        return None;
    }
    let inner = role.command(argument);
    let environment = inner.get_envs().filter_map(|(key, value)| Some((key, value?)));
    Some(Process::spawn(unshare().arg(inner.get_program()).args(inner.get_args()).envs(environment)))
}

fn mount_tmpfs(at: &str, size: &str) {
    mount(Some("tmpfs"), at, Some("tmpfs"), MsFlags::empty(), Some(size)).unwrap();
}

fn a_small_or_missing_dev_shm_hurts_only_the_tmpfile_backing(setup: Setup) {
    let contained = role("contained", |addresses| {
        let (address, lenient) = addresses.split_once(' ').unwrap();
        mount_tmpfs("/dev/shm", "size=64m");
        let large = |setup: Setup| setup.side_with(|side| side.inbox_capacity(128 << 20));
        assert_mentions(
            large(setup.tmpfile()).try_connect(address),
            &["128 MiB", "64 MiB free", "--shm-size"],
        );
        large(setup).connect(address).echo();
        // The two sides' /dev/shm differ, which passed descriptors do not mind.
        setup.tmpfile().side().connect(lenient).echo();
        mount_tmpfs("/dev", "size=1m");
        assert_mentions(setup.tmpfile().side().context.probe(), &["/dev/shm", "No such file"]);
        setup.side().connect(address).echo();
    });
    let door = setup.side().listen();
    let lenient = setup.tmpfile().side().listen();
    let Some(child) = unshared(&contained, format!("{} {}", door.address(), lenient.address()), &["--mount"])
    else {
        return;
    };
    for door in [&door, &lenient, &door] {
        let mut peer = door.accept();
        (0..10).for_each(|number| peer.assert_echoes(&numbered(12, number)));
    }
    child.join();
}

#[test]
fn a_killed_process_leaves_nothing_in_dev_shm() {
    let holder = role("holder", |address| {
        let _peer = Setup::TOKEN.tmpfile().side().connect(address);
        linger();
    });
    let contained = role("contained", |_| {
        mount_tmpfs("/dev/shm", "size=64m");
        let free = || nix::sys::statvfs::statvfs("/dev/shm").unwrap().blocks_free();
        let (before, door) = (free(), Setup::BLOCKING.tmpfile().side().listen());
        let (mut child, peer) = (holder.spawn(door.address()), door.accept());
        assert!(free() < before);
        child.kill();
        drop(peer);
        crate::support::wait_until("the memory is back", || free() == before);
        assert_eq!(fs::read_dir("/dev/shm").unwrap().count(), 0);
    });
    unshared(&contained, "", &["--mount"]).into_iter().for_each(Process::join);
}

fn peers_in_other_namespaces_talk(setup: Setup) {
    let contained = role("contained", |argument| {
        let [name, domain, path] = argument.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            panic!("{argument}")
        };
        assert!(!Context::new().can_reach(domain));
        assert_mentions(setup.side().try_connect(name), &["network namespace", "socket path"]);
        let mut peer = setup.side().connect(path);
        assert_eq!(peer.peer_credentials().pid, None);
        peer.echo();
    });
    let (side, directory) = (setup.side(), tempfile::tempdir().unwrap());
    let (named, door) = (side.listen(), side.listen_at(directory.path().join("socket")).unwrap());
    let argument =
        format!("{} {} {}", named.address(), side.context.domain_descriptor().unwrap(), door.address());
    let namespaces = ["--mount", "--pid", "--net", "--ipc"];
    for killed in [false, true] {
        let Some(mut child) = unshared(&contained, &argument, &namespaces) else { return };
        let mut peer = door.accept();
        (0..10).for_each(|number| peer.assert_echoes(&numbered(13, number)));
        if killed {
            child.kill();
            assert_fails!(peer.recv(), Error::PeerDied);
        } else {
            drop(peer);
            child.join();
        }
    }
}

/// Makes a system call fail for this thread and its descendants, if its second argument has any of `bits`.
fn forbid(call: libc::c_long, bits: u32, errno: i32) {
    let step = |code: u32, jt, jf, k| sock_filter { code: code as u16, jt, jf, k };
    let second_argument = if cfg!(target_endian = "little") { 24 } else { 28 };
    let mut program = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 0, 3, call as u32),
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0, second_argument),
        step(BPF_JMP | BPF_JSET | BPF_K, 0, 1, bits),
        step(BPF_RET | BPF_K, 0, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(BPF_RET | BPF_K, 0, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the program is valid, and the kernel copies it.
    let installed =
        unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) };
    assert_eq!(installed, 0);
}

fn refused_flags_and_system_calls_have_fallbacks(setup: Setup) {
    let uses_memfds = || fs::read_to_string("/proc/self/maps").unwrap().contains("memfd:shmpipe");
    let echo = role("echo", |address| setup.side().connect(address).echo());
    let sandboxed = role("sandboxed", |no_memfd| {
        forbid(libc::SYS_mbind, u32::MAX, libc::EPERM);
        match no_memfd {
            "true" => forbid(libc::SYS_memfd_create, u32::MAX, libc::ENOSYS),
            _ => forbid(libc::SYS_memfd_create, libc::MFD_NOEXEC_SEAL, libc::EINVAL),
        }
        let door = setup.side().listen();
        let (_child, mut peer) = (echo.spawn(door.address()), door.accept());
        (0..10).for_each(|number| peer.assert_echoes(&numbered(14, number)));
        assert_eq!(uses_memfds(), no_memfd == "false");
    });
    sandboxed.spawn(false).join();
    sandboxed.spawn(true).join();
}

#[test]
fn an_unmapped_user_is_never_taken_for_our_own() {
    let server = role("server", |address| {
        let listener = shmpipe::Listener::bind(address).unwrap();
        let refusal = std::iter::repeat_with(|| {
            assert_fails!(listener.accept_timeout(std::time::Duration::from_millis(10)), Error::TimedOut);
            listener.take_error()
        });
        assert!(refusal.flatten().next().unwrap().to_string().contains("does not map"));
        // Its own processes can prove who they are, where the kernel has pidfds for sockets.
        match shmpipe::Connection::connect(address) {
            Ok(_own) => drop(listener.accept().unwrap()),
            Err(why) => skip(&format!("Linux before 6.5 refuses the namespace's own clients too: {why}")),
        }
    });
    let stranger = role("stranger", |address| {
        assert!(super::drop_root());
        let context = Context::builder().allow_any_user().build().unwrap();
        crate::support::wait_until("the server listens", || {
            context
                .connect(address)
                .is_ok_and(|mut server| matches!(server.send(b"let me in"), Err(Error::Refused(_))))
        });
    });
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be two users");
    }
    for namespace in [&["--user"][..], &["--user", "--map-user=65534"]] {
        let address = shmpipe::Address::unique();
        let Some(server) = unshared(&server, &address, namespace) else { return };
        stranger.spawn(&address).join();
        server.join();
    }
}
