//! A shared dict's keys, values and limits.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown, symlink};

use shmpipe::Error;
use shmpipe::named::{Key, NewValue, Snapshot, Value};

use crate::scratch::{Scratch, assert_refused, bytes_at, options_in};
use crate::support::{role, skip};

fn each_kind() -> [NewValue<'static>; 3] {
    let inner = vec![("inner".into(), b"x".into())];
    [b"\x93NUMPY bytes".into(), NewValue::array(&[2], &[1u16, 2]).unwrap(), NewValue::Dict(inner)]
}

#[track_caller]
fn assert_is(found: Option<Value>, stored: &NewValue<'_>) {
    match (found.unwrap(), stored) {
        (Value::Bytes(found), NewValue::Bytes(stored)) => assert_eq!(found, *stored),
        (Value::Array(found), NewValue::Array(..)) => {
            assert_eq!(found.typed::<u16>().unwrap().to_vec(), [1, 2])
        }
        (Value::Dict(found), NewValue::Dict(_)) => assert_eq!(found.keys().unwrap(), ["inner".into()]),
        mismatch => panic!("{mismatch:?}"),
    }
}

#[test]
fn another_process_reads_and_writes_the_same_tree() {
    let worker = role("worker", |path| {
        let dict = options_in(path).attach_dict("d").unwrap();
        let Some(Value::Array(image)) = dict.subdict(3).get("image").unwrap() else { panic!() };
        image.typed::<f32>().unwrap().set(&[1, 1], 4.5).unwrap();
        dict.insert(true, &bytes_at(&dict, "note")).unwrap();
    });
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    dict.insert("note", "hello").unwrap();
    let image = dict.add_subdict(3).unwrap().add_array::<f32>("image", &[2, 2]).unwrap();
    worker.spawn(scratch.text()).join();
    assert_eq!((image.get(&[1, 1]).unwrap(), bytes_at(&dict, true)), (4.5, b"hello".to_vec()));
    assert_eq!(scratch.options().open(image.path()).unwrap().file_id(), image.file_id());
}

#[test]
fn any_key_holds_any_kind_of_value_and_comes_back_with_its_type() {
    let scratch = Scratch::on_disk();
    let texts =
        ["", ".", "..", "../x", "/", "\0", "%", "%2F", ".format", "1", "true", "h-0", "A", "a", "星\n"];
    let mut keys: Vec<Key> = texts.map(Key::from).into();
    keys.extend([197, 198, 199, 255, 256, 100_000].map(|len| "k".repeat(len).into()));
    keys.extend(["/".repeat(80).into(), 1.into(), (-1).into(), i128::MIN.into(), true.into(), false.into()]);
    keys.push(Key::from_encoded(format!("i-{}", "9".repeat(400))).unwrap());
    for value in each_kind() {
        let dict = scratch.options().replace(true).create_dict("d").unwrap();
        keys.iter().for_each(|key| dict.insert(key, value.clone()).unwrap());
        let listed = dict.keys().unwrap();
        assert!(listed.len() == keys.len() && keys.iter().all(|key| listed.contains(key)));
        keys.iter().for_each(|key| assert_is(dict.get(key).unwrap(), &value));
        dict.clear().unwrap();
        assert_eq!(fs::read_dir(dict.path()).unwrap().count(), 1);
    }
    assert_eq!((scratch.names(), scratch.unfinished()), (vec!["d".to_owned()], 0));
    for encoded in ["", "s", "i-", "i-01", "i--0", "i-1x", "b-maybe"] {
        assert_refused(Key::from_encoded(encoded), "not an encoded key");
    }
}

#[test]
fn keys_are_listed_in_order_however_many_there_are() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    let mut keys = vec![Key::from(false), true.into()];
    let huge = |sign| Key::from_encoded(format!("i-{sign}1{}", "0".repeat(50))).unwrap();
    keys.push(huge("-"));
    keys.extend((-1000..1000).map(Key::from).chain([huge(""), "a".into(), "b".into()]));
    dict.insert(0, NewValue::Dict(keys.iter().map(|key| (key.clone(), b"".into())).collect())).unwrap();
    assert_eq!(dict.subdict(0).keys().unwrap(), keys);
}

#[test]
fn byte_strings_of_any_length_come_back_whole() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    for len in [0, 1, 3777, 3778, 3779, 4087, 4088, 4089, 1 << 20] {
        let bytes: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
        for key in ["short".to_owned(), "l".repeat(300)] {
            dict.insert(key.as_str(), &bytes).unwrap();
            assert!(bytes_at(&dict, key) == bytes, "{len}");
        }
    }
}

#[test]
fn any_kind_replaces_any_other_but_not_through_get_or_insert() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    for (old, new) in each_kind().into_iter().flat_map(|old| each_kind().map(|new| (old.clone(), new))) {
        assert_is(Some(dict.get_or_insert("key", old.clone()).unwrap()), &old);
        assert_is(Some(dict.get_or_insert("key", new.clone()).unwrap()), &old);
        dict.insert("key", new.clone()).unwrap();
        assert_is(dict.get("key").unwrap(), &new);
        assert!(dict.remove("key").unwrap() && !dict.remove("key").unwrap());
        assert!(!dict.contains_key("key").unwrap());
    }
    assert_eq!(scratch.unfinished(), 0);
}

#[test]
fn a_handle_says_when_its_dict_is_gone() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    assert!(matches!(scratch.options().create_dict("d"), Err(Error::AlreadyExists(_))));
    let inner = dict.add_subdict("inner").unwrap();
    let array = inner.add_array::<u8>(0, &[1]).unwrap();
    inner.delete().unwrap();
    assert_refused(inner.insert(1, b""), "was removed");
    dict.insert("inner", b"now bytes").unwrap();
    assert_refused(inner.delete(), "another kind of value");
    assert!(matches!(dict.take("inner").unwrap(), Some(Snapshot::Bytes(bytes)) if bytes == b"now bytes"));
    dict.delete().unwrap();
    for result in [dict.check(), dict.get(1).map(drop), dict.insert(1, b""), dict.delete()] {
        assert_refused(result, "no dict named \"d\"");
    }
    array.set(&[0], 1).unwrap();
}

#[test]
fn nesting_has_a_limit_and_the_deepest_tree_can_be_read_and_removed() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    let deepest = (0..64).fold(dict.clone(), |dict, _| dict.add_subdict("k".repeat(190)).unwrap());
    deepest.add_array::<u8>("fits", &[1]).unwrap();
    assert_refused(deepest.add_subdict("too deep"), "at most 64 deep");
    assert_eq!(dict.snapshot().unwrap().len(), 1);
    dict.delete().unwrap();
    assert_eq!(scratch.unfinished(), 0);
}

#[test]
fn nothing_is_read_that_another_user_could_have_written() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    let inner = dict.add_subdict("inner").unwrap();
    inner.insert("key", b"value").unwrap();
    let file = inner.path().join("s-key");
    let chmod = |path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    let is_root = nix::unistd::geteuid().is_root();
    for (path, loose, tight) in
        [(dict.path(), 0o770, 0o700), (inner.path(), 0o707, 0o700), (&file, 0o620, 0o600)]
    {
        chmod(path, loose);
        assert_refused(inner.get("key"), "other users");
        assert_refused(dict.snapshot(), "other users");
        chmod(path, tight);
        if is_root {
            chown(path, Some(12345), None).unwrap();
            assert_refused(inner.get("key"), "belongs to user 12345");
            chown(path, Some(0), None).unwrap();
        }
    }
    if !is_root {
        skip("only root can give a file to another user; modes and links were tested");
    }
    symlink(&file, dict.path().join("s-link")).unwrap();
    assert_refused(dict.get("link"), "not a regular file");
    symlink(dict.path(), scratch.path().join("alias.dict")).unwrap();
    assert_refused(scratch.options().attach_dict("alias"), "symbolic link");
    assert_eq!(bytes_at(&inner, "key"), b"value");
}

#[test]
fn another_version_and_damage_are_named() {
    let scratch = Scratch::in_memory();
    let dict = scratch.options().create_dict("d").unwrap();
    dict.insert("key", b"value").unwrap();
    fs::write(dict.path().join("s-key"), "junk").unwrap();
    assert_refused(dict.get("key"), "is damaged");
    assert_refused(dict.take("key"), "is damaged");
    assert!(dict.contains_key("key").unwrap());
    fs::write(dict.path().join(".format"), "shmpipe-dict 2\n").unwrap();
    assert_refused(
        scratch.options().attach_dict("d"),
        "has format version 2, and this release knows version 1",
    );
    scratch.directory().remove("d").unwrap();
}
