//! The Rust side of the tests between languages; `test_languages.py` has the exchange.

use shmpipe::{Buffer, Connection, Error, FrozenBuffer, Listener};

fn main() -> shmpipe::Result<()> {
    let [_, side, address] = &std::env::args().collect::<Vec<_>>()[..] else {
        panic!("usage: peer SIDE ADDRESS")
    };
    if side == "listen" {
        let listener = Listener::bind(address)?;
        println!("listening");
        serve(listener.accept()?)
    } else {
        ask(Connection::connect(address)?)
    }
}

fn serve(mut connection: Connection) -> shmpipe::Result<()> {
    let message = connection.recv()?;
    let mut attachments = connection.take_attachments().into_iter();
    let numbers = Buffer::try_from(attachments.next().unwrap())?;
    numbers.write_at(0, &numbers.to_vec().iter().map(|number| number + 1).collect::<Vec<_>>())?;
    let reply = [Buffer::copy_from_slice(&message)?.into(), FrozenBuffer::copy_from_slice(&message)?.into()];
    connection.send_with(b"done", &reply)?;
    assert!(matches!(connection.recv(), Err(Error::Closed)));
    Ok(())
}

fn ask(mut connection: Connection) -> shmpipe::Result<()> {
    let numbers = Buffer::copy_from_slice(&[0, 1, 2, 3, 4, 5])?;
    connection.send_with(b"add one", &[numbers.slice(2..5)?.into()])?;
    assert_eq!(connection.recv()?, b"done");
    assert_eq!(numbers.to_vec(), [0, 1, 3, 4, 5, 5]);
    let copies = connection.take_attachments();
    assert_eq!(copies.len(), 2);
    for copy in copies {
        let bytes = match copy {
            shmpipe::Attachment::Frozen(frozen) => frozen.to_vec(),
            other => Buffer::try_from(other)?.to_vec(),
        };
        assert_eq!(bytes, b"add one");
    }
    Ok(())
}
