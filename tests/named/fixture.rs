//! What the first release stored, which every later one must open. Never regenerate these files.

use std::fs;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use shmpipe::named::{Key, Order, Value};

use crate::scratch::{Scratch, bytes_at};

/// Git keeps neither owners nor private modes.
fn copy_privately(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            fs::DirBuilder::new().mode(0o700).create(&copy).unwrap();
            copy_privately(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), &copy).unwrap();
            fs::set_permissions(copy, fs::Permissions::from_mode(0o600)).unwrap();
        }
    }
}

#[test]
#[cfg(target_endian = "little")]
fn format_version_1_still_opens() {
    let scratch = Scratch::on_disk();
    copy_privately(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/named/v1"), scratch.path());

    let grid = scratch.options().attach::<f32>("grid").unwrap();
    assert_eq!((grid.shape(), grid.order()), (&[2, 3][..], Order::Fortran));
    assert_eq!(grid.to_vec(), [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]);

    let dict = scratch.options().attach_dict("survey").unwrap();
    let long = |letter: &str| Key::from(letter.repeat(300));
    assert_eq!(dict.keys().unwrap(), [true.into(), (-7).into(), "a/b%".into(), long("x"), long("y")]);
    assert_eq!(bytes_at(&dict, "a/b%"), b"escaped");
    assert_eq!(bytes_at(&dict, long("x")), b"hashed");
    assert_eq!(bytes_at(&dict.subdict(true), "inner"), b"nested");
    for (dict, key) in [(dict.clone(), Key::from(-7)), (dict.subdict(long("y")), long("z"))] {
        let Some(Value::Array(array)) = dict.get(key).unwrap() else { panic!() };
        assert_eq!(array.typed::<i16>().unwrap().to_vec(), [-1, 2]);
    }
}
