//! What the ping-pong can run over.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// One cache line each way, whatever the size: the hardware's limit
    Floor,
    /// send and recv_into
    Blocking,
    /// Callbacks, woken by tokens
    Reactor,
    /// Callbacks, woken by eventfd and epoll
    Eventfd,
    /// A Unix stream socket
    Unix,
    /// TCP on the loopback interface
    Tcp,
}
