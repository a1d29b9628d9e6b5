//! Several processes paint one large named array, chunk by chunk, and the first checks the result.
//!
//! `cargo run --release --features ndarray --example paint -- [SIDE] [PAINTERS]`
//!
//! The volume takes 4 × SIDE³ bytes. Set `SHMPIPE_DIR` to keep it on disk.

use std::error::Error;
use std::process::{self, Command};
use std::time::Instant;

use ndarray::{Ix3, s};
use shmpipe::named::{Array, Options};

const CHUNK: usize = 64;

type Outcome = Result<(), Box<dyn Error>>;

fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--painter", name, index, painters] => paint(name, index.parse()?, painters.parse()?),
        [] => direct(200, 4),
        [side] => direct(side.parse()?, 4),
        [side, painters] => direct(side.parse()?, painters.parse()?),
        _ => Err("usage: paint [SIDE] [PAINTERS]".into()),
    }
}

/// Never zero, so that a voxel that nobody painted shows.
fn colour(x: usize, y: usize, z: usize) -> u32 {
    ((x * 31 + y) * 31 + z) as u32 | 1 << 31
}

fn direct(side: usize, painters: usize) -> Outcome {
    if painters == 0 {
        return Err("it takes at least one painter".into());
    }
    let name = format!("paint-{}", process::id());
    // Temporary, so that not even `kill -9` leaves it behind.
    let volume = Options::new().temporary(true).create::<u32>(&name, &[side; 3])?;
    println!("painting {} in {}", volume.layout(), volume.path().display());

    let (start, program) = (Instant::now(), std::env::current_exe()?);
    let spawn = |index: usize| {
        Command::new(&program).args(["--painter", &name, &index.to_string(), &painters.to_string()]).spawn()
    };
    for mut painter in (0..painters).map(spawn).collect::<Result<Vec<_>, _>>()? {
        if !painter.wait()?.success() {
            return Err("a painter failed".into());
        }
    }
    println!("{painters} processes took {:.0?}", start.elapsed());

    // SAFETY: the painters have exited.
    let view = unsafe { volume.view()? }.into_dimensionality::<Ix3>()?;
    match view.indexed_iter().filter(|&((x, y, z), &voxel)| voxel != colour(x, y, z)).count() {
        0 => println!("all {} voxels are right", volume.len()),
        wrong => return Err(format!("{wrong} voxels are wrong").into()),
    }
    Ok(())
}

/// Paints every `painters`-th chunk, starting with chunk `index`.
fn paint(name: &str, index: usize, painters: usize) -> Outcome {
    let mut volume = Array::<u32>::attach(name)?;
    let side = volume.shape()[0];
    // SAFETY: each chunk has one painter, and nobody reads before all have exited.
    let mut view = unsafe { volume.view_mut()? }.into_dimensionality::<Ix3>()?;
    let span = |chunk: usize| chunk * CHUNK..side.min((chunk + 1) * CHUNK);
    let per_side = side.div_ceil(CHUNK);
    for (i, j, k) in
        ndarray::indices((per_side, per_side, per_side)).into_iter().skip(index).step_by(painters)
    {
        for ((x, y, z), voxel) in view.slice_mut(s![span(i), span(j), span(k)]).indexed_iter_mut() {
            *voxel = colour(i * CHUNK + x, j * CHUNK + y, k * CHUNK + z);
        }
    }
    Ok(())
}
