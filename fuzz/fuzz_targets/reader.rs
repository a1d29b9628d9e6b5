//! A connection whose rings hold arbitrary bytes: no panic, no hang, no message over the limit, and
//! nothing more after a protocol error.
#![no_main]

use std::io::Read;
use std::time::Duration;

use shmpipe::{Connection, Error};
use shmpipe_fuzz::{MAX_MESSAGE, Memory, Result, Unstructured, context, without_leaks};

// Offsets in a ring's header.
const PRODUCER_CURSOR: u64 = 128;
const CONSUMER_CURSOR: u64 = 384;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| without_leaks(|| run(&mut Unstructured::new(bytes))));

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let (mut victim, mut peer) = context().pair().unwrap();
    let segments: Vec<Memory> = victim.to_fds().unwrap().into_iter().skip(1).map(Memory::new).collect();
    let [header, data, outbox_header, _] = &segments[..] else { panic!("an end has two rings") };
    let start: u64 = input.arbitrary()?;
    for cursor in [PRODUCER_CURSOR, CONSUMER_CURSOR] {
        header.write(cursor, &start.to_ne_bytes());
    }
    let mut has_failed = false;
    while !input.is_empty() {
        match input.int_in_range(0..=7)? {
            0 => input.choose(&segments)?.scribble(input)?,
            1 => {
                let field = 128 * input.int_in_range(1..=4)? + 4 * input.int_in_range(0..=3)?;
                input.choose(&[header, outbox_header])?.write(field, input.bytes(4)?);
            }
            // A frame that is nearly right gets much further than noise.
            2 => {
                let (cursor, kind) = (header.word(PRODUCER_CURSOR), input.int_in_range(0..=6)?);
                let len = u64::from(input.arbitrary::<u16>()?);
                data.write(cursor, &(kind | len << 8).to_le_bytes());
                let payload = input.int_in_range(0..=64)?;
                data.write(cursor.wrapping_add(8), input.bytes(payload)?);
                let published = *input.choose(&[8, 8 + len.next_multiple_of(8), 8 + len, 1])?;
                header.write(PRODUCER_CURSOR, &cursor.wrapping_add(published).to_ne_bytes());
            }
            3 => drop(peer.send_timeout(&vec![7; input.int_in_range(0..=MAX_MESSAGE)?], Duration::ZERO)),
            4 => drop(victim.send_timeout(&vec![7; input.int_in_range(0..=MAX_MESSAGE)?], Duration::ZERO)),
            5 => drop(peer.try_recv()),
            _ => match receive(&mut victim, input)? {
                Ok(len) => assert!(len <= MAX_MESSAGE && !has_failed, "{len} bytes; failed: {has_failed}"),
                Err(error) => has_failed |= matches!(error, Error::Protocol(_)),
            },
        }
    }
    // A stream's read cannot be told not to wait, so the peer hangs up first.
    drop(peer);
    let mut piece = vec![0; 1 + start as u8 as usize];
    let mut total = 0;
    while let Ok(len @ 1..) = victim.read(&mut piece) {
        total += len;
        assert!(total <= shmpipe_fuzz::CAPACITY, "more bytes than the ring holds");
    }
    Ok(())
}

/// The length of the next message.
fn receive(victim: &mut Connection, input: &mut Unstructured<'_>) -> Result<shmpipe::Result<usize>> {
    Ok(match input.int_in_range(0..=2)? {
        0 => victim.try_recv().map(|message| message.len()),
        1 => victim.try_recv_in_place().map(|message| message.to_vec().len()),
        _ => victim.wait_for_message(Some(Duration::ZERO)).map(|()| 0),
    })
}
