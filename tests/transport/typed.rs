//! Values as messages.

use serde::{Deserialize, Serialize};
use shmpipe::{Connection, Error, Listener};

use crate::face::{assert_mentions, pattern};
use crate::support::{deadline, role};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Request {
    Ping,
    Store { name: String, bytes: Vec<u8> },
}

#[test]
fn values_cross_between_processes() {
    let _deadline = deadline();
    let requests = [Request::Ping, Request::Store { name: "größe".into(), bytes: pattern(1, 100_000) }];
    let client = role("client", |address| {
        let (mut sender, mut answers) = Connection::connect(address).unwrap().into_typed::<Request, bool>();
        requests.iter().for_each(|request| sender.send(request).unwrap());
        assert!(answers.recv().unwrap());
    });
    let listener = Listener::bind_unique().unwrap();
    let child = client.spawn(listener.address());
    let (mut answers, mut receiver) = listener.accept().unwrap().into_typed::<bool, Request>();
    requests.iter().for_each(|request| assert_eq!(&receiver.recv().unwrap(), request));
    answers.try_send(&true).unwrap();
    assert_fails!(receiver.recv(), Error::Closed);
    child.join();
}

#[test]
fn a_message_of_another_type_is_an_error_and_the_next_follows() {
    let (mut here, there) = Connection::pair().unwrap();
    let (_, mut receiver) = there.into_typed::<(), Request>();
    here.send_batch(&[&[9][..], &[0, 0], &[0]]).unwrap();
    assert_mentions(receiver.recv(), &["is not a", "Request"]);
    assert_mentions(receiver.recv(), &["left over"]);
    assert_eq!(receiver.try_recv().unwrap(), Request::Ping);
}
