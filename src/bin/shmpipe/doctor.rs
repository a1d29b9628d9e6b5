//! `doctor`: what works on this machine, and what to change for what does not.

use std::fs;
use std::io::{self, Write};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use shmpipe::{Address, Backing, Context};

use crate::result::Result;

/// The data of both rings, each mapped twice, and the page with their headers.
const MAPPINGS_PER_CONNECTION: u64 = 5;

enum Finding {
    Fine(String),
    /// What was found, and what to change.
    Limited(String, &'static str),
    Broken(String, &'static str),
}

pub fn run() -> Result {
    let findings = [
        ("connections", connection()),
        ("memfd", memfd()),
        ("/dev/shm", dev_shm()),
        ("descriptors", descriptors()),
        ("mappings", mappings()),
        ("cores", cores()),
        ("NUMA", numa()),
    ];
    let mut out = io::stdout();
    for (topic, finding) in &findings {
        match finding {
            Finding::Fine(fact) => writeln!(out, "ok    {topic:<13}{fact}"),
            Finding::Limited(fact, advice) => writeln!(out, "note  {topic:<13}{fact}\n{:19}{advice}", ""),
            Finding::Broken(fact, advice) => writeln!(out, "FAIL  {topic:<13}{fact}\n{:19}{advice}", ""),
        }?;
    }
    if findings.iter().any(|(_, finding)| matches!(finding, Finding::Broken(..))) {
        return Err("connections do not work here".into());
    }
    Ok(())
}

fn connection() -> Finding {
    let exchange = || {
        let context = Context::new();
        let listener = context.listen(Address::unique())?;
        let mut client = context.connect(listener.address())?;
        let mut server = listener.try_accept()?;
        client.try_send(b"doctor")?;
        server.try_recv()
    };
    match exchange() {
        Ok(_) => Finding::Fine("a message crossed through shared memory".into()),
        Err(error) => {
            Finding::Broken(error.to_string(), "allow Unix sockets, and memfd_create or a writable /dev/shm")
        }
    }
}

fn memfd() -> Finding {
    let sealed = memfd_create(c"shmpipe-doctor", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)
        .and_then(|fd| fcntl(&fd, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK)));
    match sealed {
        Ok(_) => Finding::Fine("memfd_create and seals work".into()),
        Err(errno) => Finding::Limited(
            format!("no sealed memfds ({errno}), so rings come from /dev/shm"),
            "allow memfd_create in the sandbox, or choose Backing::TmpFile on the peers too",
        ),
    }
}

fn dev_shm() -> Finding {
    const ADVICE: &str =
        "named arrays and Backing::TmpFile need room there: mount a larger tmpfs (docker run --shm-size)";
    let usable = Context::builder().backing(Backing::TmpFile).build().and_then(|context| context.probe());
    match (usable, statvfs("/dev/shm")) {
        (Err(error), _) => Finding::Limited(error.to_string(), ADVICE),
        (_, Err(errno)) => Finding::Limited(format!("cannot read its size ({errno})"), ADVICE),
        (_, Ok(space)) => {
            let [free, all] = [space.blocks_available(), space.blocks()]
                .map(|blocks| (blocks * space.fragment_size()) >> 20);
            judged(free > 64, format!("{free} MiB free of {all} MiB"), ADVICE)
        }
    }
}

fn descriptors() -> Finding {
    const ADVICE: &str = "for more connections, raise it with ulimit -n";
    match getrlimit(Resource::RLIMIT_NOFILE) {
        Ok((soft, hard)) => judged(
            soft > 1024,
            format!("a limit of {soft} (hard limit {hard}); a connection takes 1 to 3"),
            ADVICE,
        ),
        Err(errno) => Finding::Limited(format!("cannot read the limit ({errno})"), ADVICE),
    }
}

fn mappings() -> Finding {
    const ADVICE: &str = "for more connections, raise it with sysctl vm.max_map_count";
    match fs::read_to_string("/proc/sys/vm/max_map_count")
        .ok()
        .and_then(|text| text.trim().parse::<u64>().ok())
    {
        Some(limit) => {
            let connections = limit / MAPPINGS_PER_CONNECTION;
            judged(
                connections >= 10_000,
                format!("a limit of {limit}, enough for under {connections} connections"),
                ADVICE,
            )
        }
        None => Finding::Limited("cannot read vm.max_map_count".into(), "mount /proc"),
    }
}

fn cores() -> Finding {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let advice =
        "peers that share a core must take turns; give each its own for round trips under a microsecond";
    judged(cores > 1, format!("{cores} for this process"), advice)
}

fn numa() -> Finding {
    let online = fs::read_to_string("/sys/devices/system/node/online").unwrap_or_default();
    match online.trim() {
        "" | "0" => Finding::Fine("one node".into()),
        nodes => Finding::Limited(
            format!("nodes {nodes}; each inbox goes on its receiver's node"),
            "for the lowest latency, keep both peers on one node (numactl --cpunodebind)",
        ),
    }
}

fn judged(fine: bool, fact: String, advice: &'static str) -> Finding {
    if fine { Finding::Fine(fact) } else { Finding::Limited(fact, advice) }
}
