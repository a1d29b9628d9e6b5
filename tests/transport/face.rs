//! One blocking interface over both APIs, so that one suite covers them.

use std::net::Shutdown;
use std::sync::mpsc;

use shmpipe::{
    Address, Backing, Connection, Context, ContextBuilder, Credentials, Error, Listener, Result, ToAddress,
    Wake, callback,
};

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub callbacks: bool,
    pub wake: Wake,
    pub backing: Backing,
}

impl Setup {
    pub const BLOCKING: Self = Self { callbacks: false, wake: Wake::Token, backing: Backing::Memfd };
    pub const TOKEN: Self = Self { callbacks: true, ..Self::BLOCKING };
    pub const EVENTFD: Self = Self { wake: Wake::Eventfd, ..Self::TOKEN };
    pub const ALL_WAITS: [Self; 3] = [Self::BLOCKING, Self::TOKEN, Self::EVENTFD];
    /// Small, so that messages wrap around it and fill it.
    pub const RING: usize = 64 << 10;

    pub const fn tmpfile(self) -> Self {
        Self { backing: Backing::TmpFile, ..self }
    }

    pub fn side(self) -> Side {
        self.side_with(|builder| builder)
    }

    pub fn side_with(self, adjust: impl FnOnce(ContextBuilder) -> ContextBuilder) -> Side {
        let builder = Context::builder().wake(self.wake).backing(self.backing).inbox_capacity(Self::RING);
        Side { context: adjust(builder).build().unwrap(), callbacks: self.callbacks }
    }
}

/// Makes a test of each `fn(Setup)` for each way of waiting, or for each of the listed setups.
macro_rules! suite {
    ($($test:ident),* $(,)?) => {
        suite!([blocking = Setup::BLOCKING, token = Setup::TOKEN, eventfd = Setup::EVENTFD] [$($test),*]);
    };
    ([$($name:ident = $setup:expr),*] $tests:tt) => { $(suite!(@one $name, $setup, $tests);)* };
    (@one $name:ident, $setup:expr, [$($test:ident),* $(,)?]) => {
        mod $name {
            use super::*;
            $(#[test]
            fn $test() {
                let _deadline = crate::support::deadline();
                super::$test($setup);
            })*
        }
    };
}

#[track_caller]
pub fn assert_mentions<T>(result: Result<T>, words: &[&str]) -> Error {
    let Err(error) = result else { panic!("no error, though one about {words:?} was due") };
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} not all in: {error}");
    error
}

macro_rules! assert_fails {
    ($result:expr, $error:pat) => {
        match $result {
            Err($error) => {}
            Err(other) => panic!("expected {}, got {other:?}", stringify!($error)),
            Ok(_) => panic!("expected {}, got a success", stringify!($error)),
        }
    };
}

/// Bytes that depend on `seed`, so that a torn, swapped or stale message shows.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut block = vec![0; len.min(4099)];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(len.div_ceil(4099));
    bytes.truncate(len);
    bytes
}

/// Message `number` of the stream `seed`: its number, then a body from empty to thrice the ring.
pub fn numbered(seed: u64, number: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed << 32 ^ number);
    let most = [0, 64, 64, 4096, 3 * Setup::RING][rng.usize(..5)];
    [&number.to_le_bytes()[..], &pattern(rng.u64(..), rng.usize(..=most))].concat()
}

pub struct Side {
    pub context: Context,
    callbacks: bool,
}

impl Side {
    pub fn listen(&self) -> Door {
        self.listen_at(Address::unique()).unwrap()
    }

    pub fn listen_at(&self, address: impl ToAddress) -> Result<Door> {
        let listener = self.context.listen(address)?;
        Ok(if self.callbacks { Door::Callback(listener.into_callback()?) } else { Door::Blocking(listener) })
    }

    pub fn try_connect(&self, address: impl ToAddress) -> Result<Face> {
        let connection = self.context.connect(address)?;
        Ok(if self.callbacks {
            Face::Callback(connection.into_callback()?)
        } else {
            Face::Blocking(connection.into())
        })
    }

    pub fn connect(&self, address: impl ToAddress) -> Face {
        self.try_connect(address).unwrap()
    }
}

fn outcome<T>(start: impl FnOnce(mpsc::Sender<T>)) -> T {
    let (done, outcome) = mpsc::channel();
    start(done);
    outcome.recv().expect("the callback was dropped without running")
}

pub enum Door {
    Blocking(Listener),
    Callback(callback::Listener),
}

impl Door {
    pub fn address(&self) -> Address {
        match self {
            Self::Blocking(listener) => listener.address(),
            Self::Callback(listener) => listener.address(),
        }
    }

    pub fn try_accept(&self) -> Result<Face> {
        match self {
            Self::Blocking(listener) => Ok(Face::Blocking(listener.accept()?.into())),
            Self::Callback(listener) => {
                outcome(|done| listener.accept(move |accepted| drop(done.send(accepted)))).map(Face::Callback)
            }
        }
    }

    pub fn accept(&self) -> Face {
        self.try_accept().unwrap()
    }

    pub fn take_error(&self) -> Result<()> {
        match self {
            Self::Blocking(listener) => listener.take_error(),
            Self::Callback(listener) => listener.take_error(),
        }
        .map_or(Ok(()), Err)
    }
}

pub enum Face {
    Blocking(Box<Connection>),
    Callback(callback::Connection),
}

impl Face {
    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        match self {
            Self::Blocking(connection) => connection.send(message),
            Self::Callback(connection) => outcome(|done| {
                connection.write(message.to_vec(), move |result, _| drop(done.send(result))).unwrap()
            }),
        }
    }

    pub fn recv(&mut self) -> Result<Vec<u8>> {
        match self {
            Self::Blocking(connection) => connection.recv(),
            Self::Callback(connection) => {
                outcome(|done| connection.read(move |message| drop(done.send(message.map(<[u8]>::to_vec)))))
            }
        }
    }

    pub fn shutdown_write(&self) {
        match self {
            Self::Blocking(connection) => connection.shutdown(Shutdown::Write).unwrap(),
            Self::Callback(connection) => connection.shutdown_write(),
        }
    }

    pub fn peer_credentials(&self) -> Credentials {
        match self {
            Self::Blocking(connection) => connection.peer_credentials(),
            Self::Callback(connection) => connection.peer_credentials(),
        }
    }

    /// Returns each message until the peer closes.
    pub fn echo(&mut self) {
        loop {
            match self.recv() {
                Err(Error::Closed) => return,
                message => self.send(&message.unwrap()).unwrap(),
            }
        }
    }

    #[track_caller]
    pub fn assert_echoes(&mut self, message: &[u8]) {
        self.send(message).unwrap();
        assert!(self.recv().unwrap() == message, "the echo of {} bytes differs", message.len());
    }

    /// Sends until that fails.
    pub fn flood(&mut self) -> Result<()> {
        loop {
            self.send(&[7; 1000])?;
        }
    }
}

/// A role that connects to its argument and echoes.
pub fn echo_role(setup: Setup) -> crate::support::Role {
    crate::support::role("echo", |address| setup.side().connect(address).echo())
}

/// Waits to be killed.
pub fn linger() {
    std::thread::sleep(crate::support::PATIENCE);
}
