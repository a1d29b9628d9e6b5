//! `listen` and `connect`: standard input and output joined to a connection.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::mpsc;
use std::thread;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmpipe::{Address, Backing, Connection, Context, Receiver, Sender};

use crate::result::Result;

const BLOCK: usize = 128 << 10;
/// How often a quiet input looks whether the peer is still there.
const LOOK_MILLIS: u8 = 50;

#[derive(clap::Args)]
pub struct Endpoint {
    /// An abstract name, or the absolute path of a socket file
    pub name: Address,
    /// Also talk to this user id (default: your own and root)
    #[arg(long, value_name = "UID")]
    allow_user: Vec<u32>,
    /// Use, and accept, unsealed files in /dev/shm in place of memfds
    #[arg(long)]
    tmpfile: bool,
}

impl Endpoint {
    pub fn listen(self) -> Result {
        let connection = self.context()?.listen(&self.name)?.accept()?;
        relay(connection)
    }

    pub fn connect(self) -> Result {
        relay(self.context()?.connect(&self.name)?)
    }

    pub fn context(&self) -> Result<Context> {
        let builder =
            Context::builder().backing(if self.tmpfile { Backing::TmpFile } else { Backing::Memfd });
        Ok(self.allow_user.iter().fold(builder, |builder, &uid| builder.allow_user(uid)).build()?)
    }
}

fn relay(connection: Connection) -> Result {
    let (mut sender, receiver) = connection.split();
    let (done, upload_outcome) = mpsc::channel();
    thread::spawn(move || match upload(&mut sender) {
        Err(Failure::Input(error)) => {
            // Exiting without a close keeps the peer from taking a cut-off input for the whole.
            eprintln!("shmpipe: cannot read standard input: {error}");
            std::process::exit(1);
        }
        outcome => {
            // Before the report, on which the process may exit: the peer would take that for a death.
            drop(sender);
            let _ = done.send(outcome);
        }
    });
    // First, so that all that a dead peer did send is written out before the error.
    download(receiver)?;
    match upload_outcome.recv()? {
        Ok(()) => Ok(()),
        Err(Failure::Peer(error) | Failure::Input(error)) => Err(error.into()),
    }
}

enum Failure {
    Input(io::Error),
    Peer(io::Error),
}

fn upload(sender: &mut Sender) -> std::result::Result<(), Failure> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned().map_err(Failure::Input)?);
    let mut block = vec![0; BLOCK];
    loop {
        let ready =
            poll(&mut [PollFd::new(input.as_fd(), PollFlags::POLLIN)], PollTimeout::from(LOOK_MILLIS));
        if ready.unwrap_or(0) == 0 {
            match sender.write(&[]) {
                // The peer has left, and nothing of ours was lost.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                Err(error) => return Err(Failure::Peer(error)),
                Ok(_) => continue,
            }
        }
        match input.read(&mut block) {
            Ok(0) => return Ok(()),
            Ok(len) => sender.write_all(&block[..len]).map_err(Failure::Peer)?,
            Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {}
            Err(error) => return Err(Failure::Input(error)),
        }
    }
}

fn download(mut receiver: Receiver) -> Result {
    // Unbuffered, and with no search for line ends.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut block = vec![0; BLOCK];
    loop {
        match receiver.read(&mut block)? {
            0 => return Ok(()),
            len => output
                .write_all(&block[..len])
                .map_err(|error| format!("cannot write standard output: {error}"))?,
        }
    }
}
