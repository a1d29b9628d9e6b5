//! Names, paths, and what is wrong with them.

use std::fs;
use std::path::Path;

use shmpipe::{Address, Connection, Error, Listener, ToAddress};

use crate::face::assert_mentions;
use crate::support::unique_name;

#[test]
fn all_spellings_of_a_name_are_one_address() {
    let name = unique_name();
    let listener = Listener::bind(&name).unwrap();
    assert_eq!(listener.address().to_string(), format!("shm://{name}"));
    for spelling in [name.clone(), format!("@{name}"), format!("shm://{name}")] {
        assert_eq!(spelling.parse::<Address>().unwrap(), listener.address());
        Connection::connect(spelling).unwrap();
    }
}

#[test]
fn addresses_print_as_they_parse() {
    for text in ["/run/render.sock", "shm:///not/a/file", "shm://@at", "shm://naïve name"] {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
    }
}

#[test]
fn a_name_of_107_bytes_works_and_one_more_is_refused() {
    let longest = format!("{:x<107}", unique_name());
    let _listener = Listener::bind(&longest).unwrap();
    Connection::connect(&longest).unwrap();
    assert_mentions(Listener::bind(longest + "x"), &["too long", "108", "107"]);
}

#[test]
fn bad_addresses_name_their_fault() {
    for (text, fault) in
        [("", "empty"), ("@", "empty"), ("a\0b", "NUL"), ("./here", "absolute"), ("tcp://x", "scheme")]
    {
        assert!(matches!(assert_mentions(text.to_address(), &[fault]), Error::InvalidInput(_)));
    }
    assert_mentions(Path::new("relative").to_address(), &["absolute"]);
}

#[test]
fn a_name_is_in_use_until_its_listener_is_dropped() {
    let name = unique_name();
    assert!(matches!(
        assert_mentions(Connection::connect(&name), &["no listener", &name]),
        Error::NotFound(_)
    ));
    let listener = Listener::bind(&name).unwrap();
    assert!(matches!(assert_mentions(Listener::bind(&name), &["in use", &name]), Error::InUse(_)));
    let mut waiting = Connection::connect(&name).unwrap();
    drop(listener);
    assert_mentions(waiting.send(b"hello"), &["closed before it accepted"]);
    assert_fails!(Connection::connect(&name), Error::NotFound(_));
}

#[test]
fn a_socket_file_goes_with_its_listener_and_other_files_stay() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let listener = Listener::bind(&path).unwrap();
    Connection::connect(&path).unwrap();
    drop(listener);
    assert_mentions(Connection::connect(&path), &["no listener"]);
    fs::write(&path, "precious").unwrap();
    assert_mentions(Listener::bind(&path), &["not a socket"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
    assert_mentions(
        Listener::bind(directory.path().join("missing/socket")),
        &["missing/socket", "No such file"],
    );
}
