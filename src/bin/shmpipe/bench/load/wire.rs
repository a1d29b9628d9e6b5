//! A call over either transport, each with its defaults.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use clap::ValueEnum;
use shmpipe::{Connection, Listener};

use crate::result::Result;

pub const CALL: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Transport {
    Unix,
    Shmpipe,
}

pub enum Server {
    Unix(UnixListener),
    Shmpipe(Listener),
}

pub enum Wire {
    Unix(UnixStream),
    Shmpipe(Box<Connection>),
}

impl Transport {
    pub fn listen(self, name: &str) -> Result<Server> {
        Ok(match self {
            Self::Unix => Server::Unix(UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?),
            Self::Shmpipe => Server::Shmpipe(Listener::bind(name)?),
        })
    }

    pub fn connect(self, name: &str) -> Result<Wire> {
        Ok(match self {
            Self::Unix => Wire::Unix(UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?),
            Self::Shmpipe => Wire::Shmpipe(Connection::connect(name)?.into()),
        })
    }
}

impl Server {
    pub fn accept(&self) -> Result<Wire> {
        Ok(match self {
            Self::Unix(listener) => Wire::Unix(listener.accept()?.0),
            Self::Shmpipe(listener) => Wire::Shmpipe(listener.accept()?.into()),
        })
    }
}

impl Wire {
    pub fn send(&mut self, message: &[u8]) -> Result {
        match self {
            Self::Unix(socket) => Ok(socket.write_all(message)?),
            Self::Shmpipe(connection) => Ok(connection.send(message)?),
        }
    }

    /// `buffer` has [`CALL`] bytes.
    pub fn receive(&mut self, buffer: &mut Vec<u8>) -> Result {
        match self {
            Self::Unix(socket) => Ok(socket.read_exact(buffer)?),
            Self::Shmpipe(connection) => Ok(connection.recv_into(buffer)?),
        }
    }

    /// One round trip, with a check of its answer.
    pub fn call(&mut self, number: u8, buffer: &mut Vec<u8>) -> Result {
        self.send(&[number; CALL])?;
        self.receive(buffer)?;
        if buffer[..] == [number; CALL] { Ok(()) } else { Err("an answer differs from its call".into()) }
    }
}
