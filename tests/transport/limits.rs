//! Each stated limit is enforced with a clear refusal.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use shmpipe::Error;

use crate::face::{Face, Setup, assert_mentions};
use crate::raw::Raw;

suite!(
    a_ring_over_the_limit_is_refused_and_both_sides_learn_why,
    too_many_silent_clients_push_out_the_oldest,
    a_client_that_stays_silent_is_timed_out,
);

fn a_ring_over_the_limit_is_refused_and_both_sides_learn_why(setup: Setup) {
    let door = setup.side_with(|side| side.max_peer_capacity(Setup::RING)).listen();
    let mut greedy = setup.side_with(|side| side.inbox_capacity(2 * Setup::RING)).connect(door.address());
    let _modest = setup.side().connect(door.address());
    door.accept();
    assert_mentions(door.take_error(), &["131072", "max_peer_capacity"]);
    assert_mentions(greedy.recv(), &["refused", "131072", "max_peer_capacity"]);
}

fn too_many_silent_clients_push_out_the_oldest(setup: Setup) {
    let door = setup.side_with(|side| side.max_pending_handshakes(3)).listen();
    let silent: Vec<_> = (0..100).map(|_| Raw::connect(&door.address())).collect();
    let _client = setup.side().connect(door.address());
    door.accept();
    silent[..97].iter().for_each(|client| assert!(client.refusal().contains("more than 3 handshakes")));
}

fn a_client_that_stays_silent_is_timed_out(setup: Setup) {
    let side = setup.side_with(|side| side.handshake_timeout(Duration::from_millis(20)));
    let door = side.listen();
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(door.try_accept(), Error::Closed));
        assert!(Raw::connect(&door.address()).refusal().contains("no hello came within 20ms"));
        side.context.close();
    });
}

#[test]
fn a_full_write_queue_gives_the_message_back_and_recovers() {
    let _deadline = crate::support::deadline();
    let side = Setup::TOKEN.side_with(|side| side.max_queued_bytes(300_000));
    let (here, there) = crate::callback::pair(&side.context);
    let (done, written) = mpsc::channel();
    here.write(vec![1; 400_000], move |result, _| done.send(result).unwrap()).unwrap();
    let refused = here.write(vec![2; 10], |_, _| unreachable!()).unwrap_err();
    assert!(refused.to_string().contains("limit of 300000"));
    let mut there = Face::Callback(there);
    assert_eq!(there.recv().unwrap().len(), 400_000);
    written.recv().unwrap().unwrap();
    here.write(refused.message, |_, _| {}).unwrap();
    assert_eq!(there.recv().unwrap(), [2; 10]);
}
