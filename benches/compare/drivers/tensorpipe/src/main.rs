//! TensorPipe's shm transport, through `driver.cc`, timed by the same code as every other driver.

use std::ffi::{CString, c_char, c_void};

use anyhow::Result;
use harness::{Client, Job, SharedState, Transport, Trips, or_exit};

unsafe extern "C" {
    fn tensorpipe_listen(name: *const c_char, size: usize, shared: *const c_void);
    fn tensorpipe_connect(name: *const c_char) -> *mut c_void;
    fn tensorpipe_run(
        connection: *mut c_void,
        trips: *mut c_void,
        request: *const u8,
        reply: *mut u8,
        size: usize,
    );
    fn tensorpipe_close(connection: *mut c_void);
}

#[unsafe(no_mangle)]
extern "C" fn on_listening(shared: &SharedState) {
    shared.listening();
}

#[unsafe(no_mangle)]
extern "C" fn on_message(shared: &SharedState) {
    shared.message_arrived();
}

#[unsafe(no_mangle)]
extern "C" fn begin_trip(trips: &mut Trips) -> bool {
    trips.begin()
}

#[unsafe(no_mangle)]
extern "C" fn end_trip(trips: &mut Trips) {
    or_exit(trips.end());
}

struct TensorPipe(CString);

struct Connection(*mut c_void);

impl Transport for TensorPipe {
    type Client = Connection;

    fn prepare(job: &Job) -> Result<Self> {
        Ok(Self(CString::new(job.name.as_str())?))
    }

    fn serve(self, job: &Job, shared: &'static SharedState) -> Result<()> {
        // SAFETY: the name is a C string, and the shared state lives for ever.
        unsafe { tensorpipe_listen(self.0.as_ptr(), job.size, std::ptr::from_ref(shared).cast()) };
        loop {
            std::thread::park();
        }
    }

    fn connect(&mut self, _: &Job) -> Result<Connection> {
        // SAFETY: the name is a C string.
        Ok(Connection(unsafe { tensorpipe_connect(self.0.as_ptr()) }))
    }
}

impl Client for Connection {
    fn run(&mut self, mut trips: Box<Trips>) -> Result<Box<Trips>> {
        let (request, reply, size) = (trips.request.as_ptr(), trips.reply.as_mut_ptr(), trips.reply.len());
        // SAFETY: both buffers have `size` bytes and never move; the call returns after its last use of them.
        unsafe { tensorpipe_run(self.0, (&raw mut *trips).cast(), request, reply, size) };
        Ok(trips)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `tensorpipe_connect`, and is closed once.
        unsafe { tensorpipe_close(self.0) };
    }
}

fn main() -> Result<()> {
    harness::run::<TensorPipe>(&Job::from_args()?)
}
