//! Both sides of the ping-pong, over each kind of channel.

use std::io::{Read, Write};
use std::sync::mpsc;
use std::time::Duration;

use shmpipe::{Connection, callback};

use super::floor::Floor;
use super::meter::{LAST, Meter};
use crate::result::Result;

pub trait Socket: Read + Write {}
impl<T: Read + Write> Socket for T {}

pub enum Channel {
    Floor(Floor),
    Blocking(Box<Connection>),
    Callback(callback::Connection),
    Socket(Box<dyn Socket>),
}

impl Channel {
    /// Sends and awaits messages for one round.
    pub fn measure(&mut self, mut meter: Meter) -> Result<Vec<Duration>> {
        let mut buffer = meter.buffer();
        if let Self::Callback(connection) = self {
            let (done, outcome) = mpsc::channel();
            Box::new(Pinger { connection: connection.clone(), meter, done }).ping(buffer);
            return outcome.recv()?;
        }
        loop {
            meter.depart(&mut buffer);
            self.send(&buffer)?;
            self.receive(&mut buffer)?;
            if !meter.arrive(&buffer)? {
                return Ok(meter.into_samples());
            }
        }
    }

    /// Returns each message of one round.
    pub fn echo(&mut self, mut buffer: Vec<u8>) -> Result {
        if let Self::Callback(connection) = self {
            let (done, outcome) = mpsc::channel();
            Box::new(Echoer { connection: connection.clone(), done }).listen(buffer);
            return outcome.recv()?;
        }
        loop {
            self.receive(&mut buffer)?;
            self.send(&buffer)?;
            if buffer.first() == Some(&LAST) {
                return Ok(());
            }
        }
    }

    #[inline]
    fn send(&mut self, message: &[u8]) -> Result {
        match self {
            Self::Floor(floor) => floor.send(message),
            Self::Blocking(connection) => Ok(connection.send(message)?),
            Self::Socket(socket) => Ok(socket.write_all(message)?),
            Self::Callback(_) => Err("a callback connection cannot block".into()),
        }
    }

    #[inline]
    fn receive(&mut self, buffer: &mut Vec<u8>) -> Result {
        match self {
            Self::Floor(floor) => floor.receive(buffer),
            Self::Blocking(connection) => Ok(connection.recv_into(buffer)?),
            Self::Socket(socket) => Ok(socket.read_exact(buffer)?),
            Self::Callback(_) => Err("a callback connection cannot block".into()),
        }
    }
}

struct Pinger {
    connection: callback::Connection,
    meter: Meter,
    done: mpsc::Sender<Result<Vec<Duration>>>,
}

impl Pinger {
    fn ping(mut self: Box<Self>, mut buffer: Vec<u8>) {
        let connection = self.connection.clone();
        self.meter.depart(&mut buffer);
        // A refused write would drop `done`, which the waiting thread reports.
        let _ = connection.write(buffer, move |written, buffer| match written {
            Ok(()) => self.connection.clone().read_into(buffer, move |read, buffer| self.pong(read, buffer)),
            Err(error) => drop(self.done.send(Err(error.into()))),
        });
    }

    fn pong(mut self: Box<Self>, read: shmpipe::Result<()>, buffer: Vec<u8>) {
        match read.map_err(Into::into).and_then(|()| self.meter.arrive(&buffer)) {
            Ok(true) => self.ping(buffer),
            over => {
                let Self { meter, done, .. } = *self;
                let _ = done.send(over.map(|_| meter.into_samples()));
            }
        }
    }
}

struct Echoer {
    connection: callback::Connection,
    done: mpsc::Sender<Result>,
}

impl Echoer {
    fn listen(self: Box<Self>, buffer: Vec<u8>) {
        let (reader, writer) = (self.connection.clone(), self.connection.clone());
        reader.read_into(buffer, move |read, buffer| match read {
            Ok(()) => drop(writer.write(buffer, move |written, buffer| self.answered(written, buffer))),
            Err(error) => drop(self.done.send(Err(error.into()))),
        });
    }

    fn answered(self: Box<Self>, written: shmpipe::Result<()>, buffer: Vec<u8>) {
        match written {
            Ok(()) if buffer.first() != Some(&LAST) => self.listen(buffer),
            over => drop(self.done.send(over.map_err(Into::into))),
        }
    }
}
