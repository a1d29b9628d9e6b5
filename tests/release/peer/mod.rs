//! A program written against 0.1.0, which is built against both that release and today's crate.
//!
//! Two copies run the same act in step, and take turns to lead.

mod face;
mod handover;
mod messages;

use std::time::Duration;

use shmpipe::buffer::{Strategy, set_strategy};
use shmpipe::{Backing, Connection, Context, Wake};

use self::face::Face;

/// The arguments are `listen` or `connect`, an address, a [`Face`], an act, and `lead` or `follow`.
#[allow(dead_code, reason = "the entry point of the release's build")]
fn main() {
    run(&std::env::args().nth(1).unwrap());
}

/// Plays one part, as described at [`main`], with a space between the arguments.
pub fn run(arguments: &str) {
    let [side, address, face, act, turn] = arguments.split(' ').collect::<Vec<_>>()[..] else {
        panic!("bad arguments: {arguments}");
    };
    let leads = turn == "lead";
    let context = context(face, act, leads);
    let listener = (side == "listen").then(|| context.listen(address).unwrap());
    let open = || match &listener {
        Some(listener) => listener.accept().unwrap(),
        None => connect(&context, address),
    };
    let open_face = || Face::new(face, open());
    match act {
        "talk" | "files" => messages::talk(&mut open_face(), leads),
        "half-close" => messages::half_close(open_face(), leads),
        "close" => messages::close(open_face(), leads),
        "death" => messages::death(open_face(), leads),
        "limit" => messages::limit(open_face(), leads),
        "crowd" => messages::crowd(open_face, listener.is_some()),
        "pair" => messages::talk(&mut Face::new(face, handover::pair(&context, &mut open(), leads)), leads),
        "pair-buffers" => handover::pair_buffers(&context, &mut open(), leads),
        "pair-close" => messages::close(Face::new(face, handover::pair(&context, &mut open(), leads)), leads),
        "pair-death" => messages::death(Face::new(face, handover::pair(&context, &mut open(), leads)), leads),
        "locks" => handover::locks(&mut open(), leads),
        "dead-holder" => handover::dead_holder(&mut open(), leads),
        "queue" => handover::queue(&mut open(), leads),
        "packed" => handover::packed(&mut open(), leads),
        "parts" => handover::ring_and_trigger(&mut open(), leads),
        _ => panic!("no act is called {act}"),
    }
}

fn context(face: &str, act: &str, leads: bool) -> Context {
    let builder = Context::builder().wake(if face == "eventfd" { Wake::Eventfd } else { Wake::Token });
    let builder = match act {
        // The periodic checks would hide a lost wake-up.
        "talk" | "pair" => builder.check_interval(Duration::MAX),
        "limit" if !leads => builder.max_message_size(messages::LIMIT as u64),
        "files" => {
            set_strategy(Strategy::NamedFiles);
            builder.backing(Backing::TmpFile)
        }
        _ => builder,
    };
    builder.build().unwrap()
}

fn connect(context: &Context, address: &str) -> Connection {
    loop {
        match context.connect(address) {
            Err(shmpipe::Error::NotFound(_)) => std::thread::sleep(Duration::from_millis(1)),
            connected => return connected.unwrap(),
        }
    }
}
