//! What a connection is for, which each side says in its hello.

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Messages,
    Publisher,
    Subscriber,
    LossySubscriber,
}

impl Purpose {
    pub(super) fn from_byte(byte: u8) -> Result<Self> {
        let all = [Self::Messages, Self::Publisher, Self::Subscriber, Self::LossySubscriber];
        all.get(usize::from(byte))
            .copied()
            .ok_or_else(|| Error::Refused(format!("a hello for unknown purpose {byte}")))
    }

    /// Fails unless a side with this purpose can talk to one with `peer`.
    pub(in crate::transport) fn check_peer(self, peer: Self) -> Result<()> {
        use Purpose::{LossySubscriber, Messages, Publisher, Subscriber};
        match (self, peer) {
            (Messages, Messages) => Ok(()),
            (Publisher, Subscriber | LossySubscriber) | (Subscriber | LossySubscriber, Publisher) => Ok(()),
            (Publisher, _) | (_, Publisher) => {
                Err(Error::Refused("this address is a publisher's; use a Subscriber".into()))
            }
            _ => Err(Error::Refused("this address is not a publisher's; use a Connection".into())),
        }
    }

    /// The inbox's capacity and the largest message, given the context's. Those are the broadcast's own, whose
    /// connections carry only attachments and a few words.
    pub(in crate::transport) fn sizes(self, capacity: usize, max_message_size: u64) -> (usize, u64) {
        if self == Self::Messages { (capacity, max_message_size) } else { (256 << 10, 4096) }
    }
}
