//! Buffers passed around while their holders are killed.

use std::time::Duration;

use shmpipe::Buffer;
use shmpipe::buffer::trim;

use crate::children::Child;
use crate::tools::{arenas, assert_filled, filled, peer, receive, send};

under_both_strategies!(no_holder_sees_new_contents_and_nothing_leaks);

/// Keeps a few buffers, checks them again and again, and sends some back.
fn holder() -> (Child, shmpipe::Connection) {
    peer(|mut connection| {
        let mut held: Vec<(Buffer, u8)> = Vec::new();
        loop {
            let buffer = receive(&mut connection);
            let byte = buffer.to_vec()[0];
            held.push((buffer, byte));
            held.iter().for_each(|(buffer, byte)| assert_filled(buffer, *byte));
            if held.len() > 4 {
                send(&mut connection, &held.swap_remove(usize::from(byte) % 5).0);
            }
            if byte % 16 == 0 {
                trim();
            }
        }
    })
}

fn no_holder_sees_new_contents_and_nothing_leaks() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut holders = [(); 3].map(|()| holder());
    for round in 0..4000 {
        let (_, connection) = &mut holders[random.usize(..3)];
        let returned = match connection.recv_timeout(Duration::ZERO) {
            Ok(_) => Buffer::try_from(connection.take_attachments().remove(0)).ok(),
            Err(shmpipe::Error::TimedOut) => None,
            Err(error) => panic!("a holder failed: {error}"),
        };
        let buffer = returned.unwrap_or_else(|| filled(random.usize(1..20_000), round as u8));
        assert_filled(&buffer, buffer.to_vec()[0]);
        for _ in 0..random.usize(1..3) {
            send(&mut holders[random.usize(..3)].1, &buffer);
        }
        if round % 100 == 99 {
            holders[random.usize(..3)] = holder();
        }
        if round % 8 == 0 {
            std::thread::yield_now();
        }
    }
    drop(holders);
    trim();
    assert_eq!(arenas(), 0, "some block is still counted");
}
