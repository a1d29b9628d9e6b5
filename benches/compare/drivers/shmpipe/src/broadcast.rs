//! Broadcast, and the connections that it is measured against.

use anyhow::Result;
use harness::fan_out::{Publish, Subscribe};
use harness::{Blocking, Job, Link};
use shmpipe::broadcast::{Publisher, Subscriber};
use shmpipe::{Connection, Listener};

/// One ring for all.
pub struct Broadcast<T>(T);

impl Publish for Broadcast<Publisher> {
    type Subscriber = Broadcast<Subscriber>;

    fn bind(job: &Job) -> Result<Self> {
        Ok(Self(Publisher::bind(job.name.as_str())?))
    }

    fn admit(&mut self, job: &Job) -> Result<()> {
        Ok(self.0.wait_for_subscribers(job.subscribers, None)?)
    }

    fn send(&mut self, message: &[u8]) -> Result<()> {
        Ok(self.0.send(message)?)
    }
}

impl Subscribe for Broadcast<Subscriber> {
    fn connect(job: &Job) -> Result<Self> {
        Ok(Self(Subscriber::connect(job.name.as_str())?))
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        Ok(self.0.recv_into(message)?)
    }
}

/// A connection for each receiver.
pub struct Connections(Listener, Vec<Connection>);

pub struct Client(Connection);

impl Publish for Connections {
    type Subscriber = Client;

    fn bind(job: &Job) -> Result<Self> {
        Ok(Self(Listener::bind(job.name.as_str())?, Vec::new()))
    }

    fn admit(&mut self, job: &Job) -> Result<()> {
        self.1 = self.0.incoming().take(job.subscribers).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn send(&mut self, message: &[u8]) -> Result<()> {
        Ok(self.1.iter_mut().try_for_each(|connection| connection.send(message))?)
    }
}

impl Subscribe for Client {
    fn connect(job: &Job) -> Result<Self> {
        Ok(Self(Connection::connect(job.name.as_str())?))
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        Ok(self.0.recv_into(message)?)
    }
}

/// Requests by broadcast, and replies over a connection.
pub struct WithReplies;

pub enum End {
    Client(Box<Publisher>, Connection),
    Server(Box<Subscriber>, Connection),
}

impl Blocking for WithReplies {
    type Link = End;

    fn prepare(_: &Job) -> Result<Self> {
        Ok(Self)
    }

    fn listen(self, job: &Job) -> Result<impl FnMut() -> Result<End>> {
        let listener = Listener::bind(job.name.as_str())?;
        Ok(move || {
            let replies = listener.accept()?;
            Ok(End::Server(Subscriber::connect(format!("{}-requests", job.name))?.into(), replies))
        })
    }

    fn connect(&mut self, job: &Job) -> Result<End> {
        let requests = Publisher::bind(format!("{}-requests", job.name))?;
        let replies = Connection::connect(job.name.as_str())?;
        requests.wait_for_subscribers(1, None)?;
        Ok(End::Client(Box::new(requests), replies))
    }
}

impl Link for End {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        Ok(match self {
            Self::Client(requests, _) => requests.send(message),
            Self::Server(_, replies) => replies.send(message),
        }?)
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        Ok(match self {
            Self::Client(_, replies) => replies.recv_into(message),
            Self::Server(requests, _) => requests.recv_into(message),
        }?)
    }
}
