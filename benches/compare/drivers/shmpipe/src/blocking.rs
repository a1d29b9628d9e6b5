//! The blocking calls: copying, or in place.

use anyhow::Result;
use harness::{Blocking, Job, Link, payload};
use shmpipe::{Connection, Listener};

pub struct Calls<const IN_PLACE: bool>;

pub struct End<const IN_PLACE: bool> {
    connection: Connection,
    size: usize,
}

impl<const IN_PLACE: bool> Blocking for Calls<IN_PLACE> {
    type Link = End<IN_PLACE>;

    fn prepare(_: &Job) -> Result<Self> {
        Ok(Self)
    }

    fn listen(self, job: &Job) -> Result<impl FnMut() -> Result<Self::Link>> {
        let listener = Listener::bind(job.name.as_str())?;
        Ok(move || Ok(End { connection: listener.accept()?, size: job.size }))
    }

    fn connect(&mut self, job: &Job) -> Result<Self::Link> {
        Ok(End { connection: Connection::connect(job.name.as_str())?, size: job.size })
    }
}

impl<const IN_PLACE: bool> Link for End<IN_PLACE> {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        if !IN_PLACE {
            return Ok(self.connection.send(message)?);
        }
        let mut reservation = self.connection.reserve(self.size)?;
        // SAFETY: that many bytes are reserved, and the peer is this program, which leaves them alone.
        let place = unsafe { std::slice::from_raw_parts_mut(reservation.as_mut_ptr().cast(), self.size) };
        payload::write_in_place(place, message);
        reservation.commit();
        Ok(())
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        if !IN_PLACE {
            return Ok(self.connection.recv_into(message)?);
        }
        let received = self.connection.recv_in_place()?;
        // SAFETY: the peer is this program, which keeps to the protocol.
        payload::read_in_place(unsafe { received.as_slice() }, self.size, message)
    }

    fn send_batch(&mut self, messages: &[Vec<u8>]) -> Result<()> {
        Ok(self.connection.send_batch(messages)?)
    }
}
