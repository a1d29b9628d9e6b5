//! What only the callback API has.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use shmpipe::{Address, Context, Error, callback};

use crate::face::{Face, Setup, echo_role, numbered};
use crate::support::wait_until;

suite!([token = Setup::TOKEN, eventfd = Setup::EVENTFD] [
    queued_operations_finish_in_order_on_the_reactors_thread,
    writes_from_many_threads_keep_each_threads_order,
    the_callers_buffers_come_back,
    a_close_fails_what_is_queued_and_what_comes_later,
    callbacks_run_even_after_the_context_was_joined,
    dropping_the_last_handle_closes,
    a_half_close_waits_for_queued_writes,
    a_client_that_waits_before_accept_gets_the_first_message,
    a_panicking_callback_stops_nothing_else,
    a_callback_can_drop_its_connection_and_join_its_context,
]);

pub fn pair(context: &Context) -> (callback::Connection, callback::Connection) {
    let listener = context.listen(Address::unique()).unwrap();
    let client = context.connect(listener.address()).unwrap().into_callback().unwrap();
    (client, listener.accept().unwrap().into_callback().unwrap())
}

fn on_reactor_thread() -> bool {
    thread::current().name() == Some("shmpipe-reactor")
}

fn queued_operations_finish_in_order_on_the_reactors_thread(setup: Setup) {
    let echo = echo_role(setup);
    let door = setup.side().listen();
    let _child = echo.spawn(door.address());
    let Face::Callback(peer) = door.accept() else { unreachable!() };
    let ((read, reads), (wrote, writes)) = (mpsc::channel(), mpsc::channel());
    for number in 0..500 {
        let (read, wrote) = (read.clone(), wrote.clone());
        peer.read(move |echo| {
            read.send((number, echo.unwrap() == numbered(6, number) && on_reactor_thread())).unwrap()
        });
        let written = move |result: shmpipe::Result<()>, _| {
            wrote.send((number, result.is_ok() && on_reactor_thread())).unwrap()
        };
        peer.write(numbered(6, number), written).unwrap();
    }
    drop((read, wrote));
    for finished in [reads, writes] {
        assert!(finished.iter().eq((0..500).map(|number| (number, true))));
    }
}

fn writes_from_many_threads_keep_each_threads_order(setup: Setup) {
    let (here, there) = pair(&setup.side().context);
    let (mut there, mut next) = (Face::Callback(there), [0; 4]);
    thread::scope(|scope| {
        for writer in 0..4 {
            let here = &here;
            let message = move |number| [&[writer][..], &numbered(writer.into(), number)].concat();
            scope.spawn(move || (0..100).for_each(|number| here.write(message(number), |_, _| {}).unwrap()));
        }
        for _ in 0..400 {
            let message = there.recv().unwrap();
            let number = &mut next[usize::from(message[0])];
            assert!(message[1..] == numbered(message[0].into(), *number));
            *number += 1;
        }
    });
}

fn the_callers_buffers_come_back(setup: Setup) {
    let (here, there) = pair(&setup.side().context);
    let (message, buffer) = (b"mine".to_vec(), Vec::with_capacity(64));
    let addresses = [message.as_ptr() as usize, buffer.as_ptr() as usize];
    let ((wrote, written), (read, received)) = (mpsc::channel(), mpsc::channel());
    there.read_into(buffer, move |_, buffer| read.send(buffer).unwrap());
    here.write(message, move |_, message| wrote.send(message).unwrap()).unwrap();
    let (message, buffer) = (written.recv().unwrap(), received.recv().unwrap());
    assert_eq!([message.as_ptr() as usize, buffer.as_ptr() as usize], addresses);
    assert_eq!(buffer, b"mine");
}

/// Queues a read and a write that cannot finish, and returns what their callbacks get.
fn stuck_operations(connection: &callback::Connection) -> impl FnOnce() + use<> {
    let (done, outcomes) = mpsc::channel();
    let also_done = done.clone();
    connection.read(move |message| done.send((message.map(drop), on_reactor_thread())).unwrap());
    let written = move |result, _| also_done.send((result, on_reactor_thread())).unwrap();
    connection.write(vec![0; 2 * Setup::RING], written).unwrap();
    move || {
        let outcomes: Vec<_> = outcomes.iter().collect();
        assert!(
            matches!(outcomes[..], [(Err(Error::Closed), true), (Err(Error::Closed), true)]),
            "{outcomes:?}"
        );
    }
}

fn a_close_fails_what_is_queued_and_what_comes_later(setup: Setup) {
    let (here, _there) = pair(&setup.side().context);
    let assert_closed = stuck_operations(&here);
    here.close();
    assert_closed();
    stuck_operations(&here)();
}

fn callbacks_run_even_after_the_context_was_joined(setup: Setup) {
    let context = setup.side().context;
    let (here, _there) = pair(&context);
    let listener = context.listen(Address::unique()).unwrap().into_callback().unwrap();
    let (done, accepted) = mpsc::channel();
    listener.accept(move |connection| done.send(connection).unwrap());
    let assert_closed = stuck_operations(&here);
    context.join();
    assert_fails!(accepted.try_recv().expect("join returned before the callback ran"), Error::Closed);
    assert_closed();
    stuck_operations(&here)();
}

fn dropping_the_last_handle_closes(setup: Setup) {
    let (here, there) = pair(&setup.side().context);
    let assert_closed = stuck_operations(&here.clone());
    drop(here);
    assert_closed();
    assert_fails!(Face::Callback(there).recv(), Error::Closed);
}

fn a_half_close_waits_for_queued_writes(setup: Setup) {
    let (here, there) = pair(&setup.side().context);
    (0..20).for_each(|number| here.write(numbered(7, number), |_, _| {}).unwrap());
    here.shutdown_write();
    let mut there = Face::Callback(there);
    (0..20).for_each(|number| assert!(there.recv().unwrap() == numbered(7, number)));
    assert_fails!(there.recv(), Error::Closed);
}

fn a_client_that_waits_before_accept_gets_the_first_message(setup: Setup) {
    let context = setup.side_with(|side| side.check_interval(Duration::MAX).spin(Duration::ZERO)).context;
    let listener = context.listen(Address::unique()).unwrap();
    for _ in 0..100 {
        let client = context.connect(listener.address()).unwrap().into_callback().unwrap();
        let (done, received) = mpsc::channel();
        client.read(move |message| done.send(message.is_ok()).unwrap());
        thread::yield_now();
        let mut server = listener.accept().unwrap();
        server.send(b"first").unwrap();
        assert!(received.recv().unwrap());
    }
}

fn a_panicking_callback_stops_nothing_else(setup: Setup) {
    let echo = echo_role(setup);
    let door = setup.side().listen();
    let _children = [echo.spawn(door.address()), echo.spawn(door.address())];
    let (Face::Callback(clumsy), mut other) = (door.accept(), door.accept()) else { unreachable!() };
    let fail = || std::panic::resume_unwind(Box::new("on purpose"));
    clumsy.write(b"first", move |_, _| fail()).unwrap();
    clumsy.read(move |_| fail());
    Face::Callback(clumsy).assert_echoes(b"second");
    other.assert_echoes(b"unharmed");
}

fn a_callback_can_drop_its_connection_and_join_its_context(setup: Setup) {
    let (context, other_context) = (setup.side().context, setup.side().context);
    let listener = other_context.listen(Address::unique()).unwrap();
    let here = context.connect(listener.address()).unwrap().into_callback().unwrap();
    let mut there = listener.accept().unwrap();
    let (done, finished) = mpsc::channel();
    here.clone().read(move |_| {
        drop(here);
        context.join();
        drop(context);
        done.send(nix::unistd::gettid()).unwrap();
    });
    there.send(b"go").unwrap();
    let reactor = format!("/proc/self/task/{}", finished.recv().unwrap());
    assert_fails!(there.recv(), Error::Closed);
    wait_until("the reactor's thread ends", || !std::path::Path::new(&reactor).exists());
}
