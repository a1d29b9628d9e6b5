//! Settings, closing, and what a context can tell.

use std::time::Duration;
use std::{fs, thread};

use shmpipe::{Address, Context, Error};

use crate::face::{Setup, assert_mentions};
use crate::support::{deadline, isolated, role};

#[test]
fn bad_settings_name_their_fault() {
    for capacity in [0, 1, 2048, 100_000, 2 << 30, usize::MAX] {
        assert_mentions(
            Context::builder().inbox_capacity(capacity).build(),
            &["power of two", &capacity.to_string()],
        );
    }
    assert_mentions(Context::builder().spin(Duration::MAX).build(), &["spin"]);
    assert_mentions(Context::builder().check_interval(Duration::ZERO).build(), &["check_interval"]);
    assert_mentions(Context::builder().max_message_size(0).build(), &["max_message_size"]);
}

#[test]
fn closing_a_context_ends_the_calls_that_wait_in_it() {
    let _deadline = deadline();
    let context = Setup::BLOCKING.side_with(|side| side.check_interval(Duration::MAX)).context;
    let listener = context.listen(Address::unique()).unwrap();
    let mut outsider = Context::new().connect(listener.address()).unwrap();
    let (mut sender, mut receiver) = listener.accept().unwrap().split();
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(listener.accept(), Error::Closed));
        scope.spawn(|| assert_fails!(receiver.recv(), Error::Closed));
        scope.spawn(|| assert_fails!(sender.send(&vec![0; 8 << 20]), Error::Closed));
        outsider.wait_for_message(None).unwrap();
        context.close();
    });
    assert_fails!(outsider.recv(), Error::Closed);
    assert_fails!(context.listen(Address::unique()), Error::Closed);
    assert_fails!(context.pair(), Error::Closed);
}

#[test]
fn another_process_here_is_in_the_same_domain() {
    let remote = role("remote", |descriptor| assert!(Context::new().can_reach(descriptor)));
    let context = Context::new();
    context.probe().unwrap();
    remote.spawn(context.domain_descriptor().unwrap()).join();
    assert!(!context.can_reach("shmpipe/1/another-boot/net:[1]"));
}

#[test]
fn an_inbox_prefers_its_receivers_numa_node() {
    isolated(|| {
        let _ends = crate::blocking::local();
        let Ok(maps) = fs::read_to_string("/proc/self/numa_maps") else {
            return crate::support::skip("this kernel has no NUMA support");
        };
        assert!(maps.lines().any(|line| line.contains("shmpipe-data") && line.contains("prefer:")), "{maps}");
    });
}
