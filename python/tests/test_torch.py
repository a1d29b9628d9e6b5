"""Tensors and DataLoader. torch is too large for the usual set-up: docs/torch.md says how to run these."""

import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import weakref

import numpy as np
import pytest
from support import DEADLINE, finish, open_descriptors, run

import shmpipe
import shmpipe.multiprocessing as mp

torch = pytest.importorskip("torch", reason="NOT RUN: torch is not installed; see docs/torch.md")
DataLoader = torch.utils.data.DataLoader
FORK = mp.get_context("fork")


def from_a_child(start, make):
    """What `make` returns in a child, which has exited before it is received."""
    queue = mp.Queue()
    finish(start(FORK, lambda: queue.put(make())))
    return queue.get_nowait()


def through_a_pipe(message):
    here, there = mp.Pipe()
    here.send(message)
    return there.recv()


def raw(tensor):
    return tensor.untyped_storage().tolist()


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_every_dtype_stride_and_offset_arrives(start):
    dtypes = {value for value in vars(torch).values() if isinstance(value, torch.dtype)}
    dtypes = sorted(
        (dtype for dtype in dtypes if not str(dtype).startswith(("torch.qi", "torch.qu"))), key=str
    )
    assert {torch.bfloat16, torch.bool, torch.complex64, torch.float8_e5m2} <= set(dtypes)

    def make():
        wholes = [(torch.arange(24 * dtype.itemsize) % 2).byte().view(dtype).view(4, 6) for dtype in dtypes]
        return [
            view
            for whole in wholes
            for view in (whole, whole.T, whole[1:, 2::3], whole[2, 3], whole[:0], whole[1].expand(3, 6))
        ]

    def describe(tensor):
        return tensor.dtype, tensor.shape, tensor.stride(), tensor.storage_offset(), raw(tensor)

    assert list(map(describe, from_a_child(start, make))) == list(map(describe, make()))


def test_lazy_conjugates_and_empty_tensors_arrive():
    numbers = torch.tensor([1 + 2j, 3 - 4j])
    for tensor in (numbers.conj(), numbers.conj().imag, torch.empty(0, 3)):
        assert torch.equal(through_a_pipe(tensor), tensor)


def add_one(tensor):
    tensor.add_(1)


def add_one_to_next(receive):
    add_one(receive())


@pytest.mark.parametrize("library", [mp, shmpipe], ids=["drop-in", "top level"])
def test_sending_moves_the_storage_with_all_its_views(library, start):
    (here, there), queue = library.Pipe(), library.Queue()
    for send, receive in [(here.send, there.recv), (queue.put, queue.get)]:
        child = start(FORK, add_one_to_next, receive)
        whole = torch.zeros(6)
        unsent = whole[3:]
        assert not whole.is_shared()
        send(whole[2:4])
        finish(child)
        assert whole.tolist() == [0, 0, 1, 1, 0, 0]
        assert unsent.tolist() == [1, 0, 0] and unsent.is_shared()


@pytest.mark.parametrize("make_pool", [mp.Pool, shmpipe.Pool], ids=["drop-in", "top level"])
def test_a_job_writes_to_the_callers_tensor(make_pool):
    with make_pool(2) as pool:
        tensor = torch.zeros(4, 3)
        list(pool.map(add_one, list(tensor)))
        assert tensor.sum() == 12
        assert [result.tolist() for result in pool.map(torch.ones, [1, 2])] == [[1], [1, 1]]


def test_views_of_one_storage_stay_so_even_across_messages(start):
    queue = mp.Queue()

    def send():
        whole = torch.zeros(4)
        queue.put((whole[:2], whole.view(torch.int32)))
        queue.put(whole.untyped_storage())
        queue.put(whole[1:])

    finish(start(FORK, send))
    (head, integers), storage, tail = queue.get(), queue.get(), queue.get()
    assert {view.untyped_storage()._cdata for view in (head, integers, tail)} == {storage._cdata}
    tail[0] = 5
    assert head.tolist() == [0, 5]


class Special(torch.Tensor):
    pass


def test_parameters_gradients_and_subclasses_keep_their_meaning(start):
    def make():
        frozen = torch.nn.Parameter(torch.ones(2), requires_grad=False)
        return (
            torch.nn.Linear(2, 1),
            frozen,
            torch.ones(2, requires_grad=True),
            torch.ones(2).as_subclass(Special),
        )

    model, frozen, leaf, special = from_a_child(start, make)
    assert type(model.weight) is type(frozen) is torch.nn.Parameter and type(leaf) is torch.Tensor
    assert model.weight.requires_grad and not frozen.requires_grad
    model(leaf).backward()
    assert model.weight.grad.tolist() == [[1, 1]] and torch.equal(leaf.grad, model.weight[0])
    assert type(special) is Special and special.is_shared()
    with pytest.raises(RuntimeError, match="non-leaf"):
        through_a_pipe(leaf * 2)


def test_other_devices_and_layouts_go_to_torchs_reducers():
    assert through_a_pipe(torch.empty(3, device="meta")).is_meta
    sparse = through_a_pipe(torch.eye(3).to_sparse())
    assert sparse.is_sparse and torch.equal(sparse.to_dense(), torch.eye(3))


@pytest.mark.parametrize("strategy", ["file_descriptor", "file_system"])
def test_a_tensor_that_torch_has_shared_stays_where_it_is(strategy, start, request):
    request.addfinalizer(lambda: torch.multiprocessing.set_sharing_strategy("file_descriptor"))
    torch.multiprocessing.set_sharing_strategy(strategy)
    queue, go = mp.Queue(), mp.Event()
    receiver = start(FORK, add_one_to_next, queue.get)
    tensor = torch.zeros(2).share_memory_()
    inheritor = start(FORK, lambda: (go.wait(), add_one(tensor)))
    queue.put(tensor)
    finish(receiver)
    go.set()
    finish(inheritor)
    assert tensor.tolist() == [2, 2]


def test_the_sender_of_a_tensor_that_torch_has_shared_may_exit_first(start):
    assert from_a_child(start, lambda: torch.ones(2).share_memory_()).tolist() == [1, 1]


def test_a_tensor_stays_shared_through_torchs_own_calls(start):
    tensor = through_a_pipe(torch.zeros(2))
    address = tensor.data_ptr()
    assert tensor.share_memory_().data_ptr() == address
    finish(start(multiprocessing.get_context("spawn"), add_one, tensor))
    assert tensor.tolist() == [1, 1] and tensor.data_ptr() == address
    assert not tensor.clone().is_shared()


def test_a_tensor_over_a_shared_array_stays_in_it():
    array = shmpipe.zeros(6, "float32")
    add_one(through_a_pipe(torch.from_numpy(array[2:4])))
    assert array.tolist() == [0, 0, 1, 1, 0, 0]


def test_an_earlier_numpy_view_is_not_left_dangling():
    tensor = torch.ones(1 << 24)
    view = tensor.numpy()
    through_a_pipe(tensor)
    assert view.sum() == 1 << 24


def test_tensors_take_no_descriptors_and_are_freed():
    through_a_pipe(torch.ones(1))
    gc.collect()
    before = open_descriptors()
    kept = through_a_pipe([torch.ones(4) for _ in range(2000)])
    assert open_descriptors() <= before + 4
    memory = weakref.ref(shmpipe._native.locate(kept[0].data_ptr())[0])
    del kept
    assert memory() is None


def test_a_reducer_of_the_programs_own_is_kept(monkeypatch):
    reducers = multiprocessing.reduction.ForkingPickler._extra_reducers
    monkeypatch.setitem(reducers, torch.Tensor, lambda tensor: (list, (tensor.tolist(),)))
    assert through_a_pipe(torch.ones(2)) == [1, 1]


class Mixed(torch.utils.data.Dataset):
    def __len__(self):
        return 37

    def __getitem__(self, index):
        tensors = [torch.rand(3, 2), torch.full((2,), index).bfloat16(), torch.empty(0)]
        return {
            "tensors": tensors,
            "array": np.arange(3) + index,
            "label": index,
            "weight": 0.5,
            "name": str(index),
        }


@pytest.mark.parametrize(("method", "persistent"), [("fork", False), ("fork", True), ("spawn", True)])
def test_a_data_loader_gives_the_default_contexts_batches(method, persistent):
    def epochs(context):
        torch.manual_seed(3)
        options = {"shuffle": True, "num_workers": 2, "persistent_workers": persistent}
        loader = DataLoader(Mixed(), 5, multiprocessing_context=context, **options)
        return [*loader, *loader]

    for ours, theirs in zip(epochs(mp.get_context(method)), epochs(None), strict=True):
        assert ours.pop("name") == theirs.pop("name")
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def collate_and_locate(samples):
    stacked = torch.utils.data.default_collate(samples)
    by_hand = samples[0].new(samples[0]._typed_storage()._new_shared(6))
    assert shmpipe.is_shared(stacked.numpy()) == shmpipe.is_shared(by_hand.numpy())
    return shmpipe.is_shared(stacked.numpy())


@pytest.mark.parametrize(
    "context", [FORK, mp.get_context("forkserver"), "fork"], ids=["fork", "server", "torch"]
)
def test_only_our_workers_collate_straight_into_our_memory(context, start):
    loader = DataLoader(
        torch.ones(2, 3), 2, num_workers=1, collate_fn=collate_and_locate, multiprocessing_context=context
    )
    assert list(loader) == [context != "fork"]
    if context in (FORK, "fork"):
        assert from_a_child(start, lambda: list(loader)) == [context != "fork"]


@pytest.mark.parametrize(
    "samples",
    [
        [torch.ones(2), torch.ones(3)],
        [torch.ones(2), torch.ones(2).double()],
        [torch.ones(2).int(), torch.ones(2)],
        [torch.ones(2, requires_grad=True)] * 2,
        [torch.ones(2).as_subclass(Special)] * 2,
        [torch.ones(3, 2).T, torch.zeros(2, 3)],
        [torch.ones(1, 2, 2, 2).contiguous(memory_format=torch.channels_last)[0]] * 2,
        [torch.tensor(1), torch.tensor(2)],
        [torch.eye(2).to_sparse()] * 2,
    ],
)
def test_an_unusual_batch_ends_as_with_the_default_context(samples):
    def outcome(context):
        # A failed loader that a forked worker collects raises there, and pytest's report of that imports.
        gc.collect()
        try:
            [batch] = DataLoader(samples, 2, num_workers=1, multiprocessing_context=context, timeout=DEADLINE)
        except (RuntimeError, TypeError) as error:
            return str(error).splitlines()[-1]
        return type(batch), batch.dtype, batch.stride(), batch.tolist()

    assert outcome(FORK) == outcome("fork")


def test_a_killed_worker_raises():
    batches = iter(DataLoader(range(1 << 20), num_workers=2, multiprocessing_context=FORK, timeout=DEADLINE))
    next(batches)
    with pytest.raises(RuntimeError, match=r"exited unexpectedly|killed by signal"):
        os.kill(batches._workers[0].pid, signal.SIGKILL)
        for _ in batches:
            pass


LIMITED = """
import resource, sys, torch
import shmpipe.multiprocessing as mp

resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
side, batch_size, count = map(int, sys.argv[2:])
samples = torch.arange(count * batch_size, dtype=torch.float).view(-1, 1, 1, 1).expand(-1, 3, side, side)
context = mp.get_context("fork") if sys.argv[1] == "ours" else "fork"
options = {"num_workers": 2, "multiprocessing_context": context, "timeout": 5}
kept = list(torch.utils.data.DataLoader(samples, batch_size, **options))
assert [batch[0, -1, -1, -1] for batch in kept] == list(range(0, count * batch_size, batch_size))
"""


def fails(*command):
    """The errors of a program, which must fail."""
    ran = subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE * 1.5)
    assert ran.returncode != 0
    return ran.stderr


def test_5000_batches_can_be_kept_under_the_usual_descriptor_limit():
    run(sys.executable, "-c", LIMITED, "ours", "2", "2", "5000")
    assert "open files" in fails(sys.executable, "-c", LIMITED, "default", "2", "2", "5000")


def test_large_batches_need_no_room_in_dev_shm():
    mount = 'mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$@"'
    small = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if subprocess.run([*small, "true"], capture_output=True).returncode:
        pytest.skip("NOT RUN: this user cannot make a mount namespace")
    run(*small, sys.executable, "-c", LIMITED, "ours", "224", "32", "10")
    errors = fails(*small, sys.executable, "-c", LIMITED, "default", "224", "32", "10")
    assert "shared memory" in errors or "No space" in errors
