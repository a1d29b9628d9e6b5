//! The blocking and the callback face behind the same calls.

use std::net::Shutdown;
use std::sync::mpsc;

use shmpipe::{Attachment, Connection, Result, callback};

/// Named `blocking`, or `callback` or `eventfd` for the two ways to wake a reactor.
pub enum Face {
    Blocking(Box<Connection>),
    Callback(callback::Connection),
}

impl Face {
    pub fn new(name: &str, connection: Connection) -> Self {
        match name {
            "blocking" => Self::Blocking(Box::new(connection)),
            _ => Self::Callback(connection.into_callback().unwrap()),
        }
    }

    pub fn send_with(&mut self, bytes: &[u8], attachments: Vec<Attachment>) -> Result<()> {
        match self {
            Self::Blocking(connection) => connection.send_with(bytes, &attachments),
            Self::Callback(connection) => {
                let (done, result) = mpsc::channel();
                connection
                    .write_with(bytes.to_vec(), attachments, move |sent, _| done.send(sent).unwrap())?;
                result.recv().unwrap()
            }
        }
    }

    pub fn recv_with(&mut self) -> Result<(Vec<u8>, Vec<Attachment>)> {
        match self {
            Self::Blocking(connection) => Ok((connection.recv()?, connection.take_attachments())),
            Self::Callback(connection) => {
                let (done, result) = mpsc::channel();
                connection.read_with(move |read| {
                    done.send(read.map(|(bytes, attachments)| (bytes.to_vec(), attachments))).unwrap();
                });
                result.recv().unwrap()
            }
        }
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.send_with(bytes, Vec::new()).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, bytes: &[u8]) {
        assert!(self.recv_with().unwrap().0 == bytes, "a message of {} bytes came changed", bytes.len());
    }

    pub fn shutdown_write(&mut self) {
        match self {
            Self::Blocking(connection) => connection.shutdown(Shutdown::Write).unwrap(),
            Self::Callback(connection) => connection.shutdown_write(),
        }
    }
}
