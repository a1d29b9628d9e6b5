//! A process that closes all its descriptors, or gives up root, as a daemon does.

use nix::unistd::geteuid;
use shmpipe::buffer::{pack, trim, unpack};
use shmpipe::named::Options;
use shmpipe::sync::{PutOptions, Queue};
use shmpipe::{Buffer, Connection, FrozenBuffer};

use crate::children::{DaemonFiles, fork};
use crate::scratch::{Scratch, assert_refused};
use crate::support::{isolated, skip};
use crate::tools::{assert_filled, filled, limit_descriptors, receive, send};

#[test]
fn buffers_stay_whole_and_sending_them_says_why_it_fails() {
    isolated(|| {
        let inherited = filled(100, 1);
        fork(move || {
            let (own, frozen) = (filled(100, 2), FrozenBuffer::copy_from_slice(b"ice").unwrap());
            let queue = Queue::new().unwrap();
            queue.put_with(b"", PutOptions::new().attachments(&[frozen.clone().into()])).unwrap();
            let files = DaemonFiles::after_closing_all();

            for (buffer, byte) in [(inherited, 1), (own, 2)] {
                assert_refused(pack(&[buffer.clone().into()]), "has closed it");
                assert_refused(buffer.to_ticket(), "has closed it");
                fork(|| assert_filled(&buffer, byte)).join();
            }
            assert_eq!(&frozen[..], b"ice");
            assert_refused(pack(&[frozen.into()]), "has closed it");
            assert_refused(queue.get(), "has closed it");

            let (bytes, fds) = pack(&[filled(100, 3).into()]).unwrap();
            assert_filled(&unpack(&bytes, fds).unwrap().remove(0).try_into().unwrap(), 3);
            drop(queue);
            trim();
            files.assert_untouched();
        })
        .join();
    });
}

#[test]
fn temporary_names_stay_while_their_owner_lives() {
    isolated(|| {
        for scratch in [Scratch::in_memory(), Scratch::on_disk()] {
            let options: Options = scratch.options().temporary(true);
            fork(|| {
                options.create::<u8>("first", &[1]).unwrap();
                let files = DaemonFiles::after_closing_all();
                shmpipe::named::Directory::at(scratch.path()).unwrap().sweep().unwrap();
                options.create::<u8>("second", &[1]).unwrap();
                options.attach::<u8>("first").unwrap();
                files.assert_untouched();
            })
            .join();
        }
    });
}

#[test]
fn a_worker_that_gave_up_root_trades_buffers_and_is_told_why_a_ticket_fails() {
    isolated(|| {
        if !geteuid().is_root() {
            return skip("it needs root");
        }
        let (mut here, mut there) = Connection::pair().unwrap();
        let worker = fork(|| {
            limit_descriptors(1024);
            let error = Buffer::from_ticket(&there.recv().unwrap()).unwrap_err();
            assert_eq!(error.kind(), std::io::ErrorKind::PermissionDenied);
            assert!(error.to_string().contains("changed its user"), "{error}");
            let roots = receive(&mut there);
            send(&mut there, &roots);
            send(&mut there, &filled(100, 2));
        });
        let own = filled(100, 1);
        here.send(&own.to_ticket().unwrap()).unwrap();
        send(&mut here, &own);
        assert_eq!(receive(&mut here).as_ptr(), own.as_ptr());
        assert_filled(&receive(&mut here), 2);
        worker.join();
    });
}
