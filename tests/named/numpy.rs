//! Both ways against real numpy.

use std::process::Command;

use shmpipe::named::{Bool, Dtype, Element, Layout, Order};

use crate::scratch::{Scratch, assert_refused};
use crate::support::{Process, skip};

/// Runs a script in the scratch directory. False if there is no numpy.
fn python(scratch: &Scratch, script: &str) -> bool {
    let interpreter = std::env::var_os("SHMPIPE_TEST_PYTHON").unwrap_or("python3".into());
    if !Command::new(&interpreter).args(["-c", "import numpy"]).output().is_ok_and(|run| run.status.success())
    {
        skip("no numpy; set SHMPIPE_TEST_PYTHON to an interpreter that has it");
        return false;
    }
    let script = format!("import os, sys, numpy as np\nos.chdir(sys.argv[1])\n{script}");
    let mut command = Command::new(interpreter);
    command.args(["-W", "ignore", "-c", &script, scratch.text()]);
    assert!(Process::spawn(&mut command).wait().success());
    true
}

#[test]
fn numpy_maps_our_arrays_and_we_see_its_writes() {
    fn create<T: Element>(scratch: &Scratch, convert: fn(u8) -> T) {
        let elements = [0, 1, 1, 0, 1, 0].map(convert);
        scratch.options().create_from(&T::dtype().to_string(), &[2, 3], &elements).unwrap();
    }
    let scratch = Scratch::in_memory();
    create(&scratch, |x| Bool::from(x == 1));
    create(&scratch, |x| x as i8);
    macro_rules! each {
        ($($type:ty)*) => { $(create(&scratch, <$type>::from);)* };
    }
    each!(u8 u16 u32 u64 i16 i32 i64 f32 f64);
    let fortran =
        scratch.options().order(Order::Fortran).create_from("f", &[2, 3], &[1, 2, 3, 4, 5, 6]).unwrap();
    scratch.options().create_from("scalar", &[], &[2.5f64]).unwrap();
    scratch.options().create::<u8>("empty", &[0, 4]).unwrap();
    let wide: Vec<_> = (0..5000).map(|i| format!("('field{i}', 'u1')")).collect();
    for (name, descr) in
        [("wide", format!("[{}]", wide.join(","))), ("greek", "[('λ', 'f4', (2,))]".to_owned())]
    {
        let layout = Layout::new(descr.parse().unwrap(), &[2], Order::C).unwrap();
        scratch.options().create_raw(name, &layout, None).unwrap();
    }
    let script = "
for name in 'bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64'.split():
    a = np.load(name + '.npy', mmap_mode='r+')
    assert a.dtype == name and a.flags.c_contiguous and a.tolist() == [[0, 1, 1], [0, 1, 0]], name
f = np.load('f.npy', mmap_mode='r+')
assert f.flags.f_contiguous and f.tolist() == [[1, 3, 5], [2, 4, 6]]
f[1, 1] = 40
assert np.load('scalar.npy')[()] == 2.5 and np.load('empty.npy').shape == (0, 4)
assert np.load('wide.npy', max_header_size=10**6).dtype.names[-1] == 'field4999'
assert np.load('greek.npy', mmap_mode='r')['λ'].shape == (2, 2)";
    if python(&scratch, script) {
        assert_eq!(fortran.get(&[1, 1]).unwrap(), 40);
    }
}

#[test]
fn we_attach_what_numpy_saves_in_every_version_and_element_type() {
    let scratch = Scratch::on_disk();
    let script = r#"
types = ['?', 'f2', 'g', 'c8', 'G', '>i4', 'S5', 'U3', 'V7', 'M8[ns]', 'm8[25us]', 'M8',
         [('a', 'u1'), ('b', '>f8', (2, 3))], [(('title', 'it\'s "é"\n'), 'i2'), ('in', [('x', 'U2')], 2)],
         [('λ', 'f4')], np.dtype([('a', 'u1'), ('b', 'f8')], align=True),
         [((b'it\'s \xff', 'a'), 'u1'), (((1.5, None, b''), 'b'), 'i2'), ((1-2j, 'c'), 'u1'), (({3}, 'd'), 'u1')]]
for i, dtype in enumerate(map(np.dtype, types)):
    data = bytes(n % 251 for n in range(6 * dtype.itemsize))
    np.save(f'type{i}', np.frombuffer(data, dtype).reshape(2, 3))
    with open(f'type{i}.npy', 'r+b') as file:
        file.seek(-len(data), 2)
        file.write(data)  # numpy does not save the padding between fields
    open(f'type{i}.size', 'w').write(str(dtype.itemsize))
for version in 1, 2, 3:
    with open(f'v{version}.npy', 'wb') as file:
        np.lib.format.write_array(file, np.asfortranarray(np.arange(6.0).reshape(2, 3)), (version, 0))
np.save('objects', np.array([{}]))
np.savez('archive', a=np.ones(3))"#;
    if !python(&scratch, script) {
        return;
    }
    for i in 0..17 {
        let array = scratch.options().attach_raw(&format!("type{i}")).unwrap();
        let size: usize =
            std::fs::read_to_string(array.path().with_extension("size")).unwrap().parse().unwrap();
        let mut bytes = vec![0; 6 * size];
        array.read_at(0, &mut bytes).unwrap();
        assert_eq!((array.dtype().size(), array.shape()), (size, &[2, 3][..]), "{}", array.dtype());
        assert!(bytes.iter().enumerate().all(|(n, &byte)| usize::from(byte) == n % 251));
        scratch.options().create_raw(&format!("copy{i}"), array.layout(), Some(&bytes)).unwrap();
    }
    for version in 1..=3 {
        let path = scratch.path().join(format!("v{version}.npy"));
        let array = scratch.options().open(path).unwrap().typed::<f64>().unwrap();
        assert_eq!((array.order(), array.get(&[1, 0]).unwrap()), (Order::Fortran, 3.0));
    }
    assert_refused(scratch.options().attach_raw("objects"), "Python objects");
    assert_refused(scratch.options().open(scratch.path().join("archive.npz")), ".npz archive");
    let script = "
for i in range(17):
    theirs, ours = (np.load(f'{name}{i}.npy', mmap_mode='r') for name in ('type', 'copy'))
    assert ours.dtype == theirs.dtype and (ours.view('u1') == theirs.view('u1')).all(), i";
    python(&scratch, script);
}

#[test]
fn a_record_type_matches_numpys_however_it_is_spelled() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    #[repr(C)]
    struct Star(u32, [f32; 2], [u8; 4]);
    // SAFETY: integers and floats, with no padding.
    unsafe impl Element for Star {
        fn dtype() -> Dtype {
            r#"[("id", "u4"), ['position', '=f4', 2], ('colour', [('rgba', 'u1', [4])], ())]"#.parse().unwrap()
        }
    }
    let scratch = Scratch::in_memory();
    let script = "
star = [('id', 'u4'), ('position', 'f4', 2), ('colour', [('rgba', 'u1', 4)])]
np.save('stars', np.array([(7, (0.5, 1.5), ((1, 2, 3, 4),))], star))";
    if python(&scratch, script) {
        let stars = scratch.options().attach::<Star>("stars").unwrap();
        assert_eq!(stars.to_vec(), [Star(7, [0.5, 1.5], [1, 2, 3, 4])]);
    }
}

#[test]
fn numpys_arrays_of_no_dimension_or_no_element_attach_and_none_that_is_cut_short_does() {
    let scratch = Scratch::in_memory();
    let script = "
np.save('scalar', np.float64(2.5))
np.save('empty', np.zeros((3, 0, 2), 'i4', order='F'))
np.save('no_bytes', np.zeros(3, []))
np.save('big_endian', np.arange(3, dtype='>u2'))
np.lib.format.open_memmap('sparse.npy', 'w+', 'u1', (1 << 20,))";
    if !python(&scratch, script) {
        return;
    }
    let options = scratch.options();
    assert_eq!(options.attach::<f64>("scalar").unwrap().get(&[]).unwrap(), 2.5);
    let empty = options.attach::<i32>("empty").unwrap();
    assert_eq!((empty.shape(), empty.to_vec()), (&[3, 0, 2][..], vec![]));
    assert_eq!(options.attach_raw("no_bytes").unwrap().layout().byte_len(), 0);
    assert_eq!(options.attach::<u8>("sparse").unwrap().get(&[(1 << 20) - 1]).unwrap(), 0);
    assert_refused(options.attach::<u16>("big_endian"), "big-endian uint16, a foreign byte order");

    let path = scratch.path().join("scalar.npy");
    let whole = std::fs::read(&path).unwrap();
    for len in 0..whole.len() {
        std::fs::write(&path, &whole[..len]).unwrap();
        assert_refused(options.attach_raw("scalar"), &format!("short: it has {len} bytes"));
    }
}
