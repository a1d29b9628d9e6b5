//! Chains of callbacks on the reactor's thread, shaped like those of the TensorPipe driver.

use std::mem::take;
use std::sync::mpsc;

use anyhow::Result;
use harness::{Client, Job, SharedState, Transport, Trips, or_exit};
use shmpipe::Error;
use shmpipe::callback::{Connection, Listener};

pub struct Callbacks;

pub struct End(Connection);

impl Transport for Callbacks {
    type Client = End;

    fn prepare(_: &Job) -> Result<Self> {
        Ok(Self)
    }

    fn serve(self, job: &Job, shared: &'static SharedState) -> Result<()> {
        accept(shmpipe::Listener::bind(job.name.as_str())?.into_callback()?, job.size, shared);
        shared.listening();
        loop {
            std::thread::park();
        }
    }

    fn connect(&mut self, job: &Job) -> Result<End> {
        Ok(End(shmpipe::Connection::connect(job.name.as_str())?.into_callback()?))
    }
}

fn accept(listener: Listener, size: usize, shared: &'static SharedState) {
    listener.clone().accept(move |connection| {
        echo(or_exit(connection), vec![0; size], shared);
        accept(listener, size, shared);
    });
}

fn echo(connection: Connection, buffer: Vec<u8>, shared: &'static SharedState) {
    let writer = connection.clone();
    connection.clone().read_into(buffer, move |read, message| {
        if matches!(read, Err(Error::Closed)) {
            return;
        }
        or_exit(read);
        shared.message_arrived();
        let queued = writer.write(message, move |written, buffer| {
            or_exit(written);
            echo(connection, buffer, shared);
        });
        or_exit(queued.map_err(Error::from));
    });
}

struct Series {
    connection: Connection,
    trips: Box<Trips>,
    over: mpsc::SyncSender<Box<Trips>>,
}

impl Series {
    fn send(mut self: Box<Self>) {
        let connection = self.connection.clone();
        if !self.trips.begin() {
            return or_exit(self.over.send(self.trips));
        }
        let queued = connection.write(take(&mut self.trips.request), move |written, request| {
            or_exit(written);
            self.trips.request = request;
            self.receive();
        });
        or_exit(queued.map_err(Error::from));
    }

    fn receive(mut self: Box<Self>) {
        self.connection.clone().read_into(take(&mut self.trips.reply), move |read, reply| {
            or_exit(read);
            self.trips.reply = reply;
            or_exit(self.trips.end());
            self.send();
        });
    }
}

impl Client for End {
    fn run(&mut self, trips: Box<Trips>) -> Result<Box<Trips>> {
        let (over, finished) = mpsc::sync_channel(1);
        Box::new(Series { connection: self.0.clone(), trips, over }).send();
        Ok(finished.recv()?)
    }
}
