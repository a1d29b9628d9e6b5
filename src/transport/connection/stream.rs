//! A connection as a byte stream: message boundaries are ignored, and a close is the end of file.

use std::io::{self, IoSlice, Read, Write};

use super::{Connection, Receiver, Sender};
use crate::error::{Error, Result};
use crate::waiting::Deadline;

/// A clean close is the end of file; a death stays an error.
pub(crate) fn close_as_end_of_file(read: Result<usize>) -> io::Result<usize> {
    match read {
        Err(Error::Closed) => Ok(0),
        read => Ok(read?),
    }
}

impl Read for Receiver {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        close_as_end_of_file(self.block(Deadline::never(), |receiver| receiver.poll_read(buffer)))
    }
}

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        Ok(self.block(Deadline::never(), |sender| sender.poll_write(parts))?)
    }

    /// Does nothing: written bytes are in the peer's ring already.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.receiver.read(buffer)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sender.write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.sender.write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sender.flush()
    }
}
