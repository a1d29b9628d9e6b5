//! Headers as other programs write them, and files that are not what was asked for.

use std::fs;

use shmpipe::named::{Dtype, RawArray};

use crate::scratch::{Scratch, assert_refused};

const PLAIN: &str = "{'descr': '=u2', 'fortran_order': False, 'shape': (3,), }";

fn npy(version: u8, header: &str) -> Vec<u8> {
    let len = (header.len() as u32).to_le_bytes();
    let elements = [1u16, 2, 3].map(u16::to_ne_bytes).concat();
    [b"\x93NUMPY", &[version, 0][..], &len[..if version == 1 { 2 } else { 4 }], header.as_bytes(), &elements]
        .concat()
}

fn attach(scratch: &Scratch, file: &[u8]) -> shmpipe::Result<RawArray> {
    fs::write(scratch.path().join("a.npy"), file).unwrap();
    scratch.options().attach_raw("a")
}

#[test]
fn headers_are_read_however_they_are_spelled_and_padded() {
    let scratch = Scratch::in_memory();
    let spellings = [
        PLAIN,
        "{'descr': 'u2', 'fortran_order': False, 'shape': (3L,), }      \n",
        "{u'descr': u'=u2', u'fortran_order': False, u'shape': (3L, 1L)}\n",
        r#"{"shape":(3,),"fortran_order":True,"descr":"u2"}"#,
        " {\t'descr' : '=u2' ,\r\n 'fortran_order' : False , 'shape' : ( 1 , 3 , ) } \n\0\0\0",
    ];
    for (header, version) in spellings.iter().flat_map(|header| [1, 2, 3].map(|version| (header, version))) {
        let array = attach(&scratch, &npy(version, header)).unwrap();
        assert_eq!(array.typed::<u16>().unwrap().to_vec(), [1, 2, 3], "{header}");
    }
}

#[test]
fn misaligned_elements_can_be_copied_but_not_borrowed() {
    let scratch = Scratch::in_memory();
    let array = attach(&scratch, &npy(1, &format!("{PLAIN:61}"))).unwrap().typed::<u16>().unwrap();
    assert_eq!(array.get(&[2]).unwrap(), 3);
    // SAFETY: it is refused.
    assert_refused(unsafe { array.as_slice() }, "misaligned");
}

#[test]
fn a_wrong_type_or_byte_order_is_named() {
    let scratch = Scratch::in_memory();
    assert_refused(attach(&scratch, &npy(1, PLAIN)).unwrap().typed::<i16>(), "as int16: it holds uint16");
    let foreign = PLAIN.replace('=', if cfg!(target_endian = "little") { ">" } else { "<" });
    assert_refused(
        attach(&scratch, &npy(1, &foreign)).unwrap().typed::<u16>(),
        "-endian uint16, a foreign byte order",
    );
}

#[test]
fn each_kind_of_damage_is_named() {
    let scratch = Scratch::in_memory();
    let changed = |from: &str, to: &str| npy(2, &PLAIN.replace(from, to));
    let cases = [
        (b"1,2,3\n4,5,6\n7,8,9\n".to_vec(), "not a .npy file"),
        (b"PK\x03\x04 and the rest of an archive".to_vec(), ".npz archive"),
        (npy(4, PLAIN), "version 4.0"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff".to_vec(), "over the limit"),
        (changed("(3,)", "(4,)"), "the file is short: it has 75 bytes, and needs 77"),
        (changed("(3,)", "(-3,)"), "not a tuple of sizes"),
        (changed("(3,)", "(4294967296, 4294967296)"), "too large"),
        (changed("False", "0"), "neither True nor False"),
        (changed("'shape'", "'form'"), "no 'shape'"),
        (changed("'=u2'", "'=u3'"), "not a numpy element type"),
        (changed("'=u2'", "'|O'"), "Python objects"),
        (changed("'=u2'", "[('a', [('b', '|O')])]"), "Python objects"),
        (changed("'=u2'", "__import__('os')"), "not a Python literal"),
        (changed("'=u2'", &"[".repeat(100_000)), "not a Python literal"),
        (changed("}", ""), "ends too early"),
    ];
    for (file, words) in cases {
        assert_refused(attach(&scratch, &file), words);
    }
    let whole = npy(1, PLAIN);
    (0..whole.len()).for_each(|len| assert_refused(attach(&scratch, &whole[..len]), "the file is short"));
}

#[test]
fn whatever_attaches_after_random_damage_lies_inside_its_file() {
    let scratch = Scratch::in_memory();
    let original = npy(3, "{'descr': [(('é', 'a'), '<u1', (2,))], 'fortran_order': False, 'shape': (3,), }");
    let (mut random, mut attached) = (fastrand::Rng::with_seed(6), 0);
    for _ in 0..3000 {
        let mut file = original.clone();
        for _ in 0..random.usize(1..3) {
            let byte =
                if random.bool() { random.u8(..) } else { *random.choice(b"()[]{},:'\\0129L ").unwrap() };
            file[random.usize(..original.len())] = byte;
        }
        if let Ok(array) = attach(&scratch, &file) {
            let mut bytes = vec![0; array.layout().byte_len()];
            array.read_at(0, &mut bytes).unwrap();
            assert!(bytes.len() < file.len());
            attached += 1;
        }
    }
    assert!((1..1500).contains(&attached), "{attached}");
}

#[test]
fn a_type_is_refused_before_it_can_break_a_header() {
    for text in
        ["", "float32", "f4', 'shape': (9,), 'x': '", "[('a',)]", "U99999999999999999999", "O", "M8[s]]"]
    {
        assert_refused(text.parse::<Dtype>(), "cannot use the element type");
    }
}
