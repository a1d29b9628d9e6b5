//! iceoryx2's publish-subscribe, one service each way: polled, or woken by its events.

mod fan_out;
mod node;

use anyhow::{Context, Result, bail};
use harness::{Blocking, Job, Link, payload};
use iceoryx2::port::listener::Listener;
use iceoryx2::port::notifier::Notifier;
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::*;

struct Services<const SLEEPS: bool>;

struct Ports<const SLEEPS: bool> {
    publisher: Publisher<ipc::Service, [u8], ()>,
    subscriber: Subscriber<ipc::Service, [u8], ()>,
    notifier: Notifier<ipc::Service>,
    listener: Listener<ipc::Service>,
    size: usize,
    in_place: bool,
    _node: Node<ipc::Service>,
}

impl<const SLEEPS: bool> Ports<SLEEPS> {
    fn open(job: &Job, inbox: &str, outbox: &str) -> Result<Self> {
        let node = node::create(job)?;
        let data = |name: &str| -> Result<_> {
            let service = node.service_builder(&name.try_into()?).publish_subscribe::<[u8]>();
            // The least of everything, so that it scans and cycles through as little as it can.
            let service = service.max_publishers(1).max_subscribers(1).history_size(0);
            let service = service.subscriber_max_buffer_size(1).subscriber_max_borrowed_samples(1);
            // On a cache line of its own a large payload copies faster; a small one shares its header's.
            let alignment = Alignment::new(if job.size > 64 { 64 } else { 8 }).context("a power of two")?;
            Ok(service.payload_alignment(alignment).open_or_create()?)
        };
        let events = |name: &str| -> Result<_> {
            Ok(node.service_builder(&name.try_into()?).event().open_or_create()?)
        };
        Ok(Self {
            subscriber: data(inbox)?.subscriber_builder().create()?,
            listener: events(inbox)?.listener_builder().create()?,
            publisher: data(outbox)?.publisher_builder().initial_max_slice_len(job.size).create()?,
            notifier: events(outbox)?.notifier_builder().create()?,
            size: job.size,
            in_place: job.in_place,
            _node: node,
        })
    }
}

impl<const SLEEPS: bool> Blocking for Services<SLEEPS> {
    type Link = Ports<SLEEPS>;

    fn prepare(_: &Job) -> Result<Self> {
        Ok(Self)
    }

    fn listen(self, job: &Job) -> Result<impl FnMut() -> Result<Self::Link>> {
        let mut ports = Some(Ports::open(job, "requests", "replies")?);
        Ok(move || ports.take().context("this driver has one connection"))
    }

    fn connect(&mut self, job: &Job) -> Result<Self::Link> {
        Ports::open(job, "replies", "requests")
    }
}

impl<const SLEEPS: bool> Link for Ports<SLEEPS> {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        let mut loan = self.publisher.loan_slice_uninit(self.size)?;
        if self.in_place {
            payload::write_in_place(loan.payload_mut(), message);
        } else {
            loan.payload_mut().write_copy_of_slice(message);
        }
        // SAFETY: either branch wrote every byte.
        unsafe { loan.assume_init() }.send()?;
        if SLEEPS {
            self.notifier.notify()?;
        }
        Ok(())
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        let sample = loop {
            if SLEEPS {
                self.listener.blocking_wait(|_| ())?;
            }
            if let Some(sample) = self.subscriber.receive()? {
                break sample;
            }
        };
        if self.in_place {
            return payload::read_in_place(sample.payload(), self.size, message);
        }
        message.copy_from_slice(sample.payload());
        Ok(())
    }
}

fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.case.as_str() {
        "spinning" => harness::run::<Services<false>>(&job),
        "sleeping" => harness::run::<Services<true>>(&job),
        "fan-out-yielding" => harness::fan_out::run::<fan_out::Sender<false>>(&job),
        "fan-out-sleeping" => harness::fan_out::run::<fan_out::Sender<true>>(&job),
        other => {
            bail!("no case {other:?}: expected spinning, sleeping, fan-out-yielding or fan-out-sleeping")
        }
    }
}
