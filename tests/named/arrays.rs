//! Creating, attaching, listing and unlinking.

use shmpipe::Error;
use shmpipe::named::{self, Array, Bool, Directory, Dtype, Element, Kind, Layout, Options, Order};

use crate::scratch::{Scratch, assert_refused, options_in};
use crate::support::{Process, isolated, open_descriptors, role, shared_mappings, unique_name};

#[test]
fn another_process_finds_an_array_by_name_and_both_see_the_same_memory() {
    let doubler = role("doubler", |name| {
        let array = Array::<i64>::attach(name).unwrap();
        assert_eq!((array.shape(), array.order()), (&[2, 3][..], Order::C));
        array.write(0, &array.to_vec().iter().map(|x| 2 * x).collect::<Vec<_>>()).unwrap();
    });
    let name = unique_name();
    let array = Options::new().temporary(true).create_from(&name, &[2, 3], &[1i64, 2, 3, 4, 5, 6]).unwrap();
    assert_eq!(array.as_ptr() as usize % 64, 0);
    doubler.spawn(&name).join();
    assert_eq!(array.to_vec(), [2, 4, 6, 8, 10, 12]);
    assert!(named::list().unwrap().iter().any(|entry| entry.name == name && entry.temporary));

    named::unlink(&name).unwrap();
    assert!(matches!(Array::<i64>::attach(&name), Err(Error::NotFound(_))));
    assert!(matches!(named::unlink(&name), Err(Error::NotFound(_))));
    assert_eq!(array.get(&[1, 2]).unwrap(), 12);
}

#[test]
fn a_name_outlives_its_creator_in_the_directory_chosen_for_all() {
    let creator = role("creator", |_| Array::<u8>::create("kept", &[3]).unwrap().set(&[1], 9).unwrap());
    let chooser = role("chooser", |path| {
        Directory::at(path).unwrap().set_default();
        assert_eq!(Array::<u8>::attach("kept").unwrap().to_vec(), [0, 9, 0]);
    });
    let scratch = Scratch::on_disk();
    let nested = scratch.path().join("made/on/demand");
    Process::spawn(creator.command("").env("SHMPIPE_DIR", &nested)).join();
    assert_eq!(Directory::at(&nested).unwrap().sweep().unwrap(), 0);
    chooser.spawn(nested.display()).join();
}

#[test]
fn a_name_in_use_is_replaced_only_on_request() {
    let scratch = Scratch::in_memory();
    let old = scratch.options().create_from("a", &[1], &[1u8]).unwrap();
    assert!(matches!(scratch.options().create::<u8>("a", &[1]), Err(Error::AlreadyExists(_))));
    let new = scratch.options().replace(true).create_from("a", &[2], &[2.0f32, 3.0]).unwrap();
    assert_eq!(scratch.options().attach_raw("a").unwrap().file_id(), new.file_id());
    assert_ne!(old.file_id(), new.file_id());
    assert_eq!(old.to_vec(), [1]);
}

#[test]
fn indices_follow_the_order_and_stay_inside_the_array() {
    let scratch = Scratch::in_memory();
    let elements: Vec<u16> = (0..24).collect();
    let c = scratch.options().create_from("c", &[2, 3, 4], &elements).unwrap();
    let fortran = scratch.options().order(Order::Fortran).create_from("f", &[2, 3, 4], &elements).unwrap();
    assert_eq!((c.get(&[1, 0, 2]).unwrap(), fortran.get(&[1, 0, 2]).unwrap()), (14, 13));
    assert_refused(c.get(&[0, 3, 0]), "outside the shape");
    assert_refused(c.get(&[0, 0]), "outside the shape");
    assert_refused(c.write(23, &[1, 2]), "outside the array");
    assert_refused(c.read(usize::MAX, &mut [0]), "outside the array");
    assert_refused(scratch.options().create_from("short", &[5], &elements), "10 bytes, not 48");
    assert_eq!(scratch.names(), ["c", "f"]);
}

#[test]
fn arrays_may_be_empty_or_hold_a_single_value() {
    let scratch = Scratch::in_memory();
    scratch.options().create::<f64>("empty", &[3, 0]).unwrap();
    assert!(scratch.options().attach::<f64>("empty").unwrap().is_empty());
    scratch.options().create_from("one", &[], &[Bool::from(true)]).unwrap();
    assert!(bool::from(scratch.options().attach::<Bool>("one").unwrap().get(&[]).unwrap()));
}

#[test]
fn shapes_past_the_limits_are_refused_at_once() {
    let scratch = Scratch::in_memory();
    assert_refused(scratch.options().create::<u8>("a", &[1; 65]), "limit of 64");
    assert_refused(scratch.options().create::<u64>("a", &[usize::MAX / 4, 0, 4]), "too large");
    assert!(matches!(scratch.options().create::<u8>("a", &[1 << 55]), Err(Error::Exhausted { .. })));
    assert_eq!((scratch.names().len(), scratch.unfinished()), (0, 0));
}

#[test]
fn a_read_only_array_follows_the_writer_and_refuses_writes() {
    let scratch = Scratch::in_memory();
    let writer = scratch.options().create::<u32>("a", &[4]).unwrap();
    let mut reader = scratch.options().read_only(true).attach::<u32>("a").unwrap();
    writer.set(&[2], 5).unwrap();
    // SAFETY: nothing writes meanwhile.
    assert_eq!(unsafe { reader.as_slice() }.unwrap(), [0, 0, 5, 0]);
    assert_refused(reader.set(&[0], 1), "read-only");
    // SAFETY: it is refused.
    assert_refused(unsafe { reader.as_mut_slice() }, "read-only");
}

#[test]
fn an_element_type_that_lies_about_its_size_is_refused() {
    #[derive(Clone, Copy, Debug)]
    struct Wide(#[expect(dead_code)] u64);
    // SAFETY: one integer.
    unsafe impl Element for Wide {
        fn dtype() -> Dtype {
            u8::dtype()
        }
    }
    let scratch = Scratch::in_memory();
    scratch.options().create::<u8>("a", &[4]).unwrap();
    assert_refused(scratch.options().attach::<Wide>("a"), "has 8 bytes, not 1");
}

#[test]
fn a_listing_describes_arrays_dicts_and_damaged_files() {
    let scratch = Scratch::in_memory();
    let layout = Layout::new("<M8[ns]".parse().unwrap(), &[2, 5], Order::Fortran).unwrap();
    scratch.options().temporary(true).create_raw("a", &layout, None).unwrap();
    scratch.options().create_dict("b").unwrap().insert(1, &[0; 1000]).unwrap();
    for file in ["c.npy", "notes.txt", "words.dict"] {
        std::fs::write(scratch.path().join(file), "not an array at all").unwrap();
    }

    let [a, b, c] = &scratch.directory().list().unwrap()[..] else { panic!("{:?}", scratch.names()) };
    assert!(matches!(&a.kind, Kind::Array(found) if *found == layout) && a.temporary && a.size == 128 + 80);
    assert!(matches!(b.kind, Kind::Dict { version: 1, len: 1, .. }) && !b.temporary && b.size > 1000);
    assert!(matches!(&c.kind, Kind::Unreadable(error) if error.to_string().contains("not a .npy file")));

    ["a", "b", "c"].iter().for_each(|name| scratch.directory().remove(name).unwrap());
    assert_refused(scratch.directory().remove("words"), "nothing is named");
    assert!(scratch.names().is_empty() && scratch.path().join("words.dict").exists());
}

#[test]
fn names_that_come_and_go_leave_no_descriptor_mapping_or_record() {
    isolated(|| {
        let scratch = Scratch::in_memory();
        let options = options_in(scratch.text()).temporary(true).replace(true);
        options.create_dict("first").unwrap().delete().unwrap();
        let before = (open_descriptors(), shared_mappings());
        let held: Vec<_> =
            (0..300).map(|i| options.create::<u8>(&format!("a{}", i % 3), &[9]).unwrap()).collect();
        assert_eq!(open_descriptors(), before.0);
        drop(held);
        (0..3).for_each(|i| scratch.directory().unlink(&format!("a{i}")).unwrap());
        assert_eq!((open_descriptors(), shared_mappings(), scratch.unfinished()), (before.0, before.1, 0));
    });
}

#[cfg(feature = "ndarray")]
#[test]
fn ndarray_views_have_the_shape_and_order() {
    let scratch = Scratch::in_memory();
    let options = scratch.options().order(Order::Fortran);
    let mut array = options.create_from("f", &[2, 3], &[1, 2, 3, 4, 5, 6]).unwrap();
    assert_eq!(array.to_ndarray().unwrap(), ndarray::array![[1, 3, 5], [2, 4, 6]].into_dyn());
    // SAFETY: nothing else uses the array.
    unsafe { array.view_mut().unwrap()[[0, 2]] = 50 };
    assert_eq!(array.to_vec(), [1, 2, 3, 4, 50, 6]);
    let empty = options.create::<u8>("empty", &[0, 3]).unwrap();
    // SAFETY: as above.
    assert_eq!(unsafe { empty.view() }.unwrap().shape(), [0, 3]);
}
