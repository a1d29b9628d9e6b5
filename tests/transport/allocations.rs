//! Counts this process's allocations. Only a test in a process of its own can rely on the counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;

use shmpipe::{Address, callback};

use crate::face::{Setup, echo_role};
use crate::support::isolated;

static CALLS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.fetch_add(1, Relaxed);
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller keeps `alloc`'s contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller keeps `dealloc`'s contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub fn live_bytes() -> usize {
    LIVE_BYTES.load(Relaxed)
}

suite!(a_message_in_a_reused_buffer_allocates_nothing);

const WARM_UP: usize = 200;
const COUNTED: usize = 1000;

fn a_message_in_a_reused_buffer_allocates_nothing(setup: Setup) {
    let echo = echo_role(setup);
    isolated(|| {
        let listener = setup.side().context.listen(Address::unique()).unwrap();
        for len in [8, 3 * Setup::RING] {
            let _child = echo.spawn(listener.address());
            let (mut peer, mut buffer) = (listener.accept().unwrap(), vec![1; len]);
            let mut counts = Vec::with_capacity(WARM_UP + COUNTED);
            if setup.callbacks {
                let (done, outcome) = mpsc::channel();
                Box::new(Loop { peer: peer.into_callback().unwrap(), counts, done }).go(buffer);
                counts = outcome.recv().unwrap();
            } else {
                for _ in 0..WARM_UP + COUNTED {
                    peer.send(&buffer).and_then(|()| peer.recv_into(&mut buffer)).unwrap();
                    counts.push(CALLS.load(Relaxed));
                }
            }
            // A queue may still grow once, when the first sleep or sweep comes late.
            let allocating = counts[WARM_UP..].windows(2).filter(|pair| pair[0] != pair[1]).count();
            assert!(allocating <= 4, "{allocating} of {COUNTED} round trips of {len} bytes allocated");
        }
    });
}

struct Loop {
    peer: callback::Connection,
    counts: Vec<usize>,
    done: mpsc::Sender<Vec<usize>>,
}

impl Loop {
    fn go(mut self: Box<Self>, buffer: Vec<u8>) {
        if self.counts.len() == WARM_UP + COUNTED {
            return self.done.send(self.counts).unwrap();
        }
        self.counts.push(CALLS.load(Relaxed));
        let (writer, reader) = (self.peer.clone(), self.peer.clone());
        writer
            .write(buffer, move |_, buffer| reader.read_into(buffer, move |_, buffer| self.go(buffer)))
            .unwrap();
    }
}
