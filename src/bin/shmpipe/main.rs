//! The `shmpipe` command.

mod bench;
mod broadcast;
mod doctor;
mod names;
mod netcat;
mod result;

use std::process::ExitCode;

use clap::Parser;

/// Messages between processes on one Linux machine, over shared memory.
#[derive(Parser)]
#[command(name = "shmpipe", version)]
enum Command {
    /// Time round trips between two processes, beside the machine's floor and its sockets
    Bench(bench::Bench),
    /// Accept one client, and join it to standard input and output
    Listen(netcat::Endpoint),
    /// Connect to a listener, and join it to standard input and output
    Connect(netcat::Endpoint),
    /// Send each line of standard input to every subscriber
    Publish(broadcast::Publish),
    /// Write each of a publisher's messages to standard output, as a line
    Subscribe(broadcast::Subscribe),
    /// Say what works on this machine, and what to change for what does not
    Doctor,
    Ls(names::Ls),
    Rm(names::Rm),
    Gc(names::Gc),
    #[command(hide = true)]
    BenchPeer(bench::Peer),
    #[command(hide = true)]
    BenchLoadPeer(bench::LoadPeer),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Bench(bench) => bench.run(),
        Command::Listen(endpoint) => endpoint.listen(),
        Command::Connect(endpoint) => endpoint.connect(),
        Command::Publish(publish) => publish.run(),
        Command::Subscribe(subscribe) => subscribe.run(),
        Command::Doctor => doctor::run(),
        Command::Ls(ls) => ls.run().map_err(Into::into),
        Command::Rm(rm) => rm.run().map_err(Into::into),
        Command::Gc(gc) => gc.run().map_err(Into::into),
        Command::BenchPeer(peer) => peer.run(),
        Command::BenchLoadPeer(peer) => peer.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shmpipe: {error}");
            ExitCode::FAILURE
        }
    }
}
