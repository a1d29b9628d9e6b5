//! The acts in which the leader makes something, and hands it to the follower.

use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::Duration;

use shmpipe::buffer::{pack, unpack};
use shmpipe::reactor::{Reactor, Trigger};
use shmpipe::ring::Ring;
use shmpipe::sync::{
    Condition, Counter, Event, GetOptions, Handover, Item, Lock, PutOptions, Queue, RLock, Semaphore,
};
use shmpipe::{Attachment, Buffer, Connection, Context, Error, FrozenBuffer, Result};

use super::messages::{PAUSE, pattern};

fn give(link: &mut Connection, bytes: &[u8], fds: impl IntoIterator<Item = OwnedFd>) {
    link.send_with(bytes, &fds.into_iter().map(Attachment::from).collect::<Vec<_>>()).unwrap();
}

fn take(link: &mut Connection) -> (Vec<u8>, Vec<OwnedFd>) {
    let bytes = link.recv().unwrap();
    (bytes, link.take_attachments().into_iter().map(|each| each.try_into().unwrap()).collect())
}

fn number(bytes: Vec<u8>) -> u32 {
    u32::from_le_bytes(bytes.try_into().unwrap())
}

/// Returns once both sides have come here.
fn meet(link: &mut Connection) {
    link.send(b"here").unwrap();
    assert_eq!(link.recv().unwrap(), b"here");
}

fn shared<T: Handover>(link: &mut Connection, leads: bool, make: impl FnOnce() -> Result<T>) -> T {
    if leads {
        let object = make().unwrap();
        give(link, &object.key().to_le_bytes(), [object.as_fd().try_clone_to_owned().unwrap()]);
        object
    } else {
        let (key, mut fds) = take(link);
        T::from_fd(fds.remove(0), number(key)).unwrap()
    }
}

pub fn pair(context: &Context, link: &mut Connection, leads: bool) -> Connection {
    let end = if leads {
        let (here, there) = context.pair().unwrap();
        give(link, b"", there.to_fds().unwrap());
        here
    } else {
        context.connection_from_fds(take(link).1).unwrap()
    };
    meet(link);
    end
}

/// More buffers wait unread than today's sender gives leases of their own, and then many go to and fro.
pub fn pair_buffers(context: &Context, link: &mut Connection, leads: bool) {
    let mut end = pair(context, link, leads);
    let send = |end: &mut Connection, round: u8| {
        end.send_with(b"", &[Buffer::copy_from_slice(&[round]).unwrap().into()]).unwrap()
    };
    let receive = |end: &mut Connection, round: u8| {
        end.recv().unwrap();
        assert_eq!(Buffer::try_from(end.take_attachments().remove(0)).unwrap().to_vec(), [round]);
    };
    (0..30).for_each(|round| send(&mut end, round));
    meet(link);
    (0..30).for_each(|round| receive(&mut end, round));
    for round in 0..100 {
        send(&mut end, round);
        receive(&mut end, round);
    }
    meet(link);
}

pub fn locks(link: &mut Connection, leads: bool) {
    let (lock, rlock) = (shared(link, leads, Lock::new), shared(link, leads, RLock::new));
    let (event, condition) = (shared(link, leads, Event::new), shared(link, leads, Condition::new));
    let semaphore = shared(link, leads, || Semaphore::new(0));
    let counter = shared(link, leads, || Counter::new(2));

    for holds in [leads, !leads] {
        if holds {
            let guards = (lock.lock().unwrap(), rlock.lock().unwrap(), rlock.lock().unwrap());
            meet(link);
            meet(link);
            sleep(PAUSE);
            drop(guards);
            event.wait();
            event.clear();
            semaphore.acquire();
            let guard = lock.lock().unwrap();
            meet(link);
            drop(condition.wait(guard).unwrap());
        } else {
            meet(link);
            assert!(matches!(lock.try_lock(), Err(Error::WouldBlock)));
            assert!(matches!(rlock.lock_timeout(PAUSE), Err(Error::TimedOut)));
            meet(link);
            assert!(!lock.lock().unwrap().holder_died() && !rlock.lock().unwrap().holder_died());
            event.set();
            semaphore.release().unwrap();
            meet(link);
            let _guard = lock.lock().unwrap();
            assert!(condition.notify_one());
        }
        meet(link);
    }
    counter.decrement(1).unwrap();
    counter.wait();
    assert_eq!((semaphore.available(), event.is_set(), counter.value()), (0, false, 0));
}

/// The leader ends while it holds a lock.
pub fn dead_holder(link: &mut Connection, leads: bool) {
    let lock = shared(link, leads, Lock::new);
    let _guard = leads.then(|| lock.lock().unwrap());
    meet(link);
    if leads {
        std::process::exit(0);
    }
    assert!(lock.lock().unwrap().holder_died());
}

pub fn queue(link: &mut Connection, leads: bool) {
    let queue = if leads { Queue::bounded(4) } else { Queue::from_fds(take(link).1) }.unwrap();
    if leads {
        give(link, b"", queue.to_fds().unwrap());
    }
    let lengths = || (0..100).chain([100_000, 5 << 20]);
    for puts in [leads, !leads] {
        if puts {
            lengths().for_each(|len| queue.put(&pattern(len)).unwrap());
            queue.put_with(b"tagged", PutOptions::new().tag(7).attachments(&three_kinds())).unwrap();
            queue.join();
        } else {
            for len in lengths() {
                assert!(queue.get().unwrap() == pattern(len));
                queue.task_done().unwrap();
            }
            let mut item = Item::default();
            queue.get_with(&mut item, GetOptions::new()).unwrap();
            assert_eq!((&item.bytes[..], item.tag), (&b"tagged"[..], 7));
            check_three_kinds(item.attachments);
            queue.task_done().unwrap();
        }
        meet(link);
    }
    assert_eq!((queue.capacity(), queue.len(), queue.unfinished()), (Some(4), 0, 0));
}

fn three_kinds() -> Vec<Attachment> {
    vec![
        OwnedFd::from(std::fs::File::open("/dev/null").unwrap()).into(),
        Buffer::copy_from_slice(b"shared").unwrap().into(),
        FrozenBuffer::copy_from_slice(b"frozen").unwrap().into(),
    ]
}

fn check_three_kinds(attachments: Vec<Attachment>) {
    let [Attachment::Fd(_), Attachment::Buffer(buffer), Attachment::Frozen(frozen)] = &attachments[..] else {
        panic!("the wrong attachments came: {attachments:?}");
    };
    assert_eq!((&buffer.to_vec()[..], &frozen[..]), (&b"shared"[..], &b"frozen"[..]));
}

/// Buffers by way of `pack` and of a ticket.
pub fn packed(link: &mut Connection, leads: bool) {
    if leads {
        let (bytes, fds) = pack(&three_kinds()).unwrap();
        give(link, &bytes, fds);
        link.send(&Buffer::copy_from_slice(b"by ticket").unwrap().to_ticket().unwrap()).unwrap();
    } else {
        let (bytes, fds) = take(link);
        check_three_kinds(unpack(&bytes, fds).unwrap());
        assert_eq!(Buffer::from_ticket(&link.recv().unwrap()).unwrap().to_vec(), b"by ticket");
    }
    meet(link);
}

pub fn ring_and_trigger(link: &mut Connection, leads: bool) {
    if leads {
        let (ring, mut reactor) = (Ring::new(64 << 10).unwrap(), Reactor::new().unwrap());
        let (ran, runs) = mpsc::channel();
        let token = reactor.register(move || ran.send(()).unwrap()).unwrap();
        give(link, b"", ring.to_fds().unwrap());
        give(link, &u32::from(token).to_le_bytes(), reactor.trigger(token).unwrap().to_fds().unwrap());

        let mut consumer = ring.consumer().unwrap();
        consumer.wait_for_data(5, None).unwrap();
        assert_eq!(consumer.read(5).unwrap().to_vec(), b"bytes");
        while runs.try_recv().is_err() {
            reactor.poll(Some(Duration::from_secs(1))).unwrap();
        }
    } else {
        let mut producer = Ring::from_fds(take(link).1.try_into().unwrap()).unwrap().producer().unwrap();
        let (token, fds) = take(link);
        sleep(PAUSE);
        let mut reservation = producer.reserve(5).unwrap();
        reservation.write_at(0, b"bytes").unwrap();
        reservation.commit();
        sleep(PAUSE);
        Trigger::from_fds(fds.try_into().unwrap(), number(token).into()).unwrap().fire().unwrap();
    }
    meet(link);
}
