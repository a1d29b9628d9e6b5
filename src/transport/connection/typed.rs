//! Messages that are Rust values, encoded with [postcard](https://docs.rs/postcard).
//!
//! ```
//! let (here, there) = shmpipe::Connection::pair()?;
//! let (mut requests, _) = here.into_typed::<(String, u32), ()>();
//! let (_, mut inbox) = there.into_typed::<(), (String, u32)>();
//! requests.send(&("frame".to_owned(), 7))?;
//! assert_eq!(inbox.recv()?, ("frame".to_owned(), 7));
//! # Ok::<(), shmpipe::Error>(())
//! ```
//!
//! The encoding does not describe itself, so both sides must use the same types. It does not limit
//! nesting either: do not receive a recursive type from a peer that you distrust.

use std::any::type_name;
use std::marker::PhantomData;
use std::time::Duration;
use std::{fmt, mem};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Connection;
use crate::error::{Error, Result};

impl Connection {
    /// Splits the connection into halves that send values of type `S` and receive values of type `R`.
    pub fn into_typed<S: Serialize, R: DeserializeOwned>(self) -> (Sender<S>, Receiver<R>) {
        let (sender, receiver) = self.split();
        (
            Sender { bytes: sender, buffer: Vec::new(), values: PhantomData },
            Receiver { bytes: receiver, buffer: Vec::new(), values: PhantomData },
        )
    }
}

/// Replaces the contents of `buffer` with the encoding of `value`.
pub(crate) fn encode<T: Serialize>(value: &T, buffer: &mut Vec<u8>) -> Result<()> {
    buffer.clear();
    *buffer = postcard::to_extend(value, mem::take(buffer))
        .map_err(|cause| Error::InvalidInput(format!("cannot encode a {}: {cause}", type_name::<T>())))?;
    Ok(())
}

pub(crate) fn decode<T: DeserializeOwned>(message: &[u8]) -> Result<T> {
    let cause = match postcard::take_from_bytes(message) {
        Ok((value, [])) => return Ok(value),
        Ok((_, rest)) => format!("{} bytes are left over", rest.len()),
        Err(cause) => cause.to_string(),
    };
    Err(Error::InvalidData(format!("the message is not a {}: {cause}", type_name::<T>())))
}

/// Sends values. It behaves as a [`Sender`](crate::Sender) of bytes does.
pub struct Sender<T> {
    bytes: super::Sender,
    buffer: Vec<u8>,
    values: PhantomData<fn(T)>,
}

impl<T: Serialize> Sender<T> {
    /// Sends a value, waiting while the peer's ring is full.
    pub fn send(&mut self, value: &T) -> Result<()> {
        encode(value, &mut self.buffer)?;
        self.bytes.send(&self.buffer)
    }

    /// As [`send`](Self::send), giving up after `timeout`.
    pub fn send_timeout(&mut self, value: &T, timeout: Duration) -> Result<()> {
        encode(value, &mut self.buffer)?;
        self.bytes.send_timeout(&self.buffer, timeout)
    }

    /// As [`send`](Self::send), failing with [`Error::WouldBlock`] if there is no room now.
    pub fn try_send(&mut self, value: &T) -> Result<()> {
        encode(value, &mut self.buffer)?;
        self.bytes.try_send(&self.buffer)
    }
}

/// Receives values. A message that is not a `T` gives [`Error::InvalidData`], and the next can follow.
pub struct Receiver<T> {
    bytes: super::Receiver,
    buffer: Vec<u8>,
    values: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Receiver<T> {
    /// Waits for the next value.
    pub fn recv(&mut self) -> Result<T> {
        self.bytes.recv_into(&mut self.buffer)?;
        decode(&self.buffer)
    }

    /// As [`recv`](Self::recv), giving up after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<T> {
        self.bytes.recv_into_timeout(&mut self.buffer, timeout)?;
        decode(&self.buffer)
    }

    /// As [`recv`](Self::recv), failing with [`Error::WouldBlock`] if no whole value is there.
    pub fn try_recv(&mut self) -> Result<T> {
        self.bytes.try_recv_into(&mut self.buffer)?;
        decode(&self.buffer)
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes.fmt(f)
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes.fmt(f)
    }
}
