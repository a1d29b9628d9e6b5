//! `publish` and `subscribe`: the lines of one standard input, on many standard outputs.

use std::fs::File;
use std::io::{self, BufRead, BufWriter, Write};
use std::os::fd::AsFd;

use shmpipe::Error;
use shmpipe::broadcast::{Publisher, Subscriber};

use crate::netcat::Endpoint;
use crate::result::Result;

#[derive(clap::Args)]
pub struct Publish {
    #[command(flatten)]
    endpoint: Endpoint,
    /// Read no input until this many subscribers have joined
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    subscribers: usize,
}

impl Publish {
    pub fn run(self) -> Result {
        let mut publisher = Publisher::bind_in(&self.endpoint.context()?, &self.endpoint.name)?;
        publisher.wait_for_subscribers(self.subscribers, None)?;
        for line in io::stdin().lock().split(b'\n') {
            let sent = match line {
                Ok(line) => publisher.send(&line).map_err(|error| error.to_string()),
                Err(error) => Err(format!("cannot read standard input: {error}")),
            };
            if let Err(error) = sent {
                // Exiting without a close keeps subscribers from taking a cut-off input for the whole.
                eprintln!("shmpipe: {error}");
                std::process::exit(1);
            }
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Subscribe {
    #[command(flatten)]
    endpoint: Endpoint,
    /// Miss lines in place of holding the publisher back, and say how many on standard error
    #[arg(long)]
    lossy: bool,
}

impl Subscribe {
    pub fn run(self) -> Result {
        let options = Subscriber::options().lossy(self.lossy).context(&self.endpoint.context()?);
        let mut subscriber = options.connect(&self.endpoint.name)?;
        let mut output =
            BufWriter::with_capacity(64 << 10, File::from(io::stdout().as_fd().try_clone_to_owned()?));
        let cannot_write = |error| format!("cannot write standard output: {error}");
        let mut line = Vec::new();
        loop {
            let mut received = subscriber.try_recv_into(&mut line);
            if received.is_err() {
                // Before any wait or report, so that a line shows as soon as it has come.
                output.flush().map_err(cannot_write)?;
            }
            if matches!(received, Err(Error::WouldBlock)) {
                received = subscriber.recv_into(&mut line);
            }
            match received {
                Ok(()) => {
                    output.write_all(&line).and_then(|()| output.write_all(b"\n")).map_err(cannot_write)?
                }
                Err(gap @ Error::Lagged { .. }) => eprintln!("shmpipe: {gap}"),
                Err(Error::Closed) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }
}
