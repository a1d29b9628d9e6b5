//! One publisher and many subscribers, with nothing dropped.
//!
//! With more processes than cores a bare spin wastes whole time slices, so a subscriber that finds nothing
//! yields its core, as the library's own publisher does when a queue is full. Or else it sleeps for an event.

use anyhow::{Context, Result};
use harness::Job;
use harness::fan_out::{Publish, Subscribe};
use iceoryx2::port::backpressure_strategy::BackpressureStrategy;
use iceoryx2::port::listener::Listener;
use iceoryx2::port::notifier::Notifier;
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::{event, publish_subscribe};

struct Services {
    data: publish_subscribe::PortFactory<ipc::Service, [u8], ()>,
    events: event::PortFactory<ipc::Service>,
    _node: Node<ipc::Service>,
}

impl Services {
    fn open(job: &Job) -> Result<Self> {
        let (node, name) = (crate::node::create(job)?, "fan-out".try_into()?);
        let nodes = job.subscribers + 1;
        let data = node.service_builder(&name).publish_subscribe::<[u8]>().enable_safe_overflow(false);
        let data = data.max_publishers(1).max_subscribers(job.subscribers).max_nodes(nodes).history_size(0);
        let data = data.subscriber_max_buffer_size(job.queue).subscriber_max_borrowed_samples(1);
        let data = data.payload_alignment(Alignment::new(64).context("a power of two")?).open_or_create()?;
        let events = node.service_builder(&name).event().max_listeners(job.subscribers).max_nodes(nodes);
        Ok(Self { data, events: events.open_or_create()?, _node: node })
    }
}

pub struct Sender<const SLEEPS: bool> {
    publisher: Publisher<ipc::Service, [u8], ()>,
    notifier: Notifier<ipc::Service>,
    services: Services,
}

impl<const SLEEPS: bool> Publish for Sender<SLEEPS> {
    type Subscriber = Receiver<SLEEPS>;

    fn bind(job: &Job) -> Result<Self> {
        let services = Services::open(job)?;
        let publisher =
            services.data.publisher_builder().initial_max_slice_len(job.size).max_loaned_samples(1);
        let publisher =
            publisher.backpressure_strategy(BackpressureStrategy::RetryUntilDelivered).create()?;
        Ok(Self { publisher, notifier: services.events.notifier_builder().create()?, services })
    }

    fn admit(&mut self, job: &Job) -> Result<()> {
        while self.services.data.dynamic_config().number_of_subscribers() < job.subscribers {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(())
    }

    fn send(&mut self, message: &[u8]) -> Result<()> {
        self.publisher.loan_slice_uninit(message.len())?.write_from_slice(message).send()?;
        if SLEEPS {
            self.notifier.notify()?;
        }
        Ok(())
    }
}

pub struct Receiver<const SLEEPS: bool> {
    subscriber: Subscriber<ipc::Service, [u8], ()>,
    listener: Listener<ipc::Service>,
    _services: Services,
}

impl<const SLEEPS: bool> Subscribe for Receiver<SLEEPS> {
    fn connect(job: &Job) -> Result<Self> {
        let services = Services::open(job)?;
        let listener = services.events.listener_builder().create()?;
        Ok(Self { subscriber: services.data.subscriber_builder().create()?, listener, _services: services })
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        loop {
            if let Some(sample) = self.subscriber.receive()? {
                message.copy_from_slice(sample.payload());
                return Ok(());
            }
            if SLEEPS {
                // Bounded, since without that a run has been seen to hang.
                self.listener.timed_wait(|_| (), std::time::Duration::from_millis(10))?;
            } else {
                std::thread::yield_now();
            }
        }
    }
}
