//! Messages that say which they are, and publishers whose rings they soon fill.

use shmpipe::broadcast::{Publisher, Subscriber};
use shmpipe::{Address, Context, ContextBuilder, Error, ToAddress};

pub const RING: usize = 64 << 10;

macro_rules! assert_fails {
    ($result:expr, $error:pat $(if $guard:expr)?) => {
        match $result {
            Err($error) $(if $guard)? => {}
            other => panic!("{:?}, not {}", other.map(drop), stringify!($error)),
        }
    };
}

pub fn small_ring() -> ContextBuilder {
    Context::builder().inbox_capacity(RING)
}

pub fn publisher() -> Publisher {
    Publisher::bind_in(&small_ring().build().unwrap(), Address::unique()).unwrap()
}

pub fn subscribe(publisher: &Publisher) -> Subscriber {
    Subscriber::connect(publisher.address()).unwrap()
}

pub fn connect(address: impl ToAddress, lossy: bool) -> Subscriber {
    Subscriber::options().lossy(lossy).connect(address).unwrap()
}

/// `len` bytes in which every word depends on `number`, and the first is `number`.
pub fn message(number: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let step = number.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    // Built from a short period, since unoptimised code would take longer over this than over the ring.
    let period: Vec<u8> =
        (0..31u64).flat_map(|word| number.wrapping_add(word.wrapping_mul(step)).to_le_bytes()).collect();
    bytes.chunks_mut(period.len()).for_each(|chunk| chunk.copy_from_slice(&period[..chunk.len()]));
    bytes
}

/// Message `number` of a stream that has sizes of every kind.
pub fn mixed(number: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number);
    let most = [64, 64, 64, 1000, 1000, 1000, RING / 4, RING / 2, 3 * RING][rng.usize(..9)];
    message(number, rng.usize(8..most))
}

/// The number of a message from [`mixed`], once it is known to be whole.
#[track_caller]
pub fn check_mixed(bytes: &[u8]) -> u64 {
    let number = u64::from_le_bytes(*bytes.first_chunk().expect("a message is too short"));
    assert!(bytes == mixed(number), "message {number} is torn");
    number
}

/// Sends `len` bytes at a time until the ring is full, and returns how many messages that took.
pub fn fill(publisher: &mut Publisher, len: usize) -> u64 {
    let is_full = |&number: &u64| match publisher.try_send(&message(number, len)) {
        Err(Error::WouldBlock) => true,
        sent => sent.map(|()| false).unwrap(),
    };
    (0..RING as u64).find(is_full).expect("nothing holds the publisher back")
}
