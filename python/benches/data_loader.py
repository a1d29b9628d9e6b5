"""torch's DataLoader with two workers: the time for a batch that is read once, by context."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from harness import Work, main
from torch.utils.data import DataLoader, Dataset

import shmpipe.multiprocessing as mp

WARM_UP_BATCHES = 12


class Samples(Dataset[Any]):
    """One sample over and over, so that the loader's own work is all there is to time."""

    def __init__(self, sample: object) -> None:
        self.sample = sample

    def __len__(self) -> int:
        return 1 << 24

    def __getitem__(self, _: int) -> object:
        return self.sample


def read(batch: Any) -> None:
    for tensor in batch.values():
        tensor.numpy().max()


def load(sample: Callable[[], object], batch_size: int, context: object) -> float:
    batches = iter(DataLoader(Samples(sample()), batch_size, num_workers=2, multiprocessing_context=context))
    for _ in range(WARM_UP_BATCHES):
        next(batches)
    count, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < 0.6:
        read(next(batches))
        count += 1
    return elapsed / count


def work(sample: Callable[[], object], batch_size: int, target: float) -> Work:
    measure = partial(load, sample, batch_size)
    return Work(partial(measure, mp.get_context()), {"the default context": (partial(measure, None), target)})


def dozen() -> object:
    return {f"field{number}": torch.ones(16) for number in range(12)}


WORKS = {
    "small-by-8": work(dozen, 8, 8),
    "small-by-32": work(dozen, 32, 8),
    "images": work(lambda: {"image": torch.ones(3, 224, 224), "label": 7}, 32, 2.5),
}

if __name__ == "__main__":
    main(__doc__, WORKS)
