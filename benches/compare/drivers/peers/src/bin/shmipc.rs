//! shmipc on a single-threaded tokio runtime, with the eventfd wake-up that it recommends.

use std::os::unix::net::SocketAddr;

use anyhow::{Result, ensure};
use harness::{Client, Job, SharedState, Transport, Trips};
use shmipc::Listener;
use shmipc::config::{Config, SizePercentPair};
use shmipc::session::{SessionManager, SessionManagerConfig};
use shmipc::stream::Stream;
use shmipc::transport::{DefaultUnixConnect, DefaultUnixListen};
use tokio::runtime::{Builder, Runtime};

struct Shmipc {
    address: SocketAddr,
    config: Config,
}

struct Session {
    stream: Stream,
    _manager: SessionManager<DefaultUnixConnect>,
    runtime: Runtime,
}

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

async fn send(stream: &mut Stream, message: &[u8]) -> Result<()> {
    stream.write_bytes(message)?;
    Ok(stream.flush(false).await?)
}

/// Reads slice by slice: `read_exact_bytes` would copy a message of several slices twice.
async fn recv(stream: &mut Stream, mut message: &mut [u8]) -> Result<()> {
    while !message.is_empty() {
        let chunk = stream.read_chunk().await?;
        let (filled, rest) = message.split_at_mut(chunk.len());
        filled.copy_from_slice(&chunk);
        message = rest;
    }
    stream.release_read_and_reuse();
    Ok(())
}

impl Transport for Shmipc {
    type Client = Session;

    fn prepare(job: &Job) -> Result<Self> {
        let mut config = Config::new().with_v4_eventfd();
        // A message fits one slice, and the pool never runs out, which would divert it to the socket.
        let size = u32::try_from(job.size)?.max(4096);
        config.buffer_slice_sizes = vec![SizePercentPair { size, percent: 100 }];
        config.share_memory_buffer_cap = size.saturating_mul(6).max(1 << 20);
        Ok(Self { address: SocketAddr::from_pathname(std::env::temp_dir().join(&job.name))?, config })
    }

    fn serve(self, job: &Job, shared: &'static SharedState) -> Result<()> {
        let mut message = vec![0; job.size];
        let runtime = runtime()?;
        let mut listener = runtime.block_on(Listener::new(DefaultUnixListen, self.address, self.config))?;
        shared.listening();
        // A spawned task is woken without the trip through the I/O driver that `block_on`'s future takes.
        runtime.block_on(runtime.spawn(async move {
            let mut stream = listener.accept().await?;
            loop {
                recv(&mut stream, &mut message).await?;
                shared.message_arrived();
                send(&mut stream, &message).await?;
            }
        }))?
    }

    fn connect(&mut self, _: &Job) -> Result<Session> {
        let runtime = runtime()?;
        let config = SessionManagerConfig::new().with_config(self.config.clone());
        let manager =
            runtime.block_on(SessionManager::new(config, DefaultUnixConnect, self.address.clone()))?;
        Ok(Session { stream: manager.get_stream()?, _manager: manager, runtime })
    }
}

impl Client for Session {
    fn run(&mut self, mut trips: Box<Trips>) -> Result<Box<Trips>> {
        let mut stream = self.stream.clone();
        self.runtime.block_on(self.runtime.spawn(async move {
            while trips.begin() {
                send(&mut stream, &trips.request).await?;
                recv(&mut stream, &mut trips.reply).await?;
                trips.end()?;
            }
            ensure!(!stream.fallback_state(), "shmipc fell back to its socket");
            Ok(trips)
        }))?
    }
}

fn main() -> Result<()> {
    harness::run::<Shmipc>(&Job::from_args()?)
}
