"""A data loader: workers fill batches in shared memory, and the parent reads them in place.

    python examples/data_loader.py [fork | spawn | forkserver]

The batches add up to far more than a container's 64 MiB /dev/shm, and the parent keeps more arrays than
the usual limit of 1,024 descriptors. Neither limit matters.
"""

import multiprocessing
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import shmpipe

WORKERS = 2
BATCHES = 1200
IMAGES = (16, 3, 128, 128)

Batch = tuple[int, NDArray[np.uint8], NDArray[np.int64]]


def fill_batches(numbers: range, batches: shmpipe.Queue[Any]) -> None:
    for number in numbers:
        images, labels = shmpipe.empty(IMAGES, np.uint8), shmpipe.empty(IMAGES[0], np.int64)
        labels[:] = np.random.default_rng(number).integers(10, size=len(labels))
        images[:] = labels[:, None, None, None]  # A real loader would decode files into it.
        batches.put((number, images, labels))


def load(start_method: str) -> Iterator[Batch]:
    context: Any = multiprocessing.get_context(start_method)
    batches = shmpipe.Queue[Any](maxsize=8)
    for first in range(WORKERS):
        context.Process(
            target=fill_batches, args=(range(first, BATCHES, WORKERS), batches), daemon=True
        ).start()
    for _ in range(BATCHES):
        yield batches.get(timeout=60)


def main(start_method: str = "spawn") -> None:
    all_labels, image_bytes = {}, 0
    for number, images, labels in load(start_method):
        assert shmpipe.is_shared(images) and (images.max(axis=(1, 2, 3)) == labels).all()
        all_labels[number] = labels
        image_bytes += images.nbytes
    for number, labels in all_labels.items():
        assert (labels == np.random.default_rng(number).integers(10, size=len(labels))).all()
    print(f"read {len(all_labels)} batches in place, {image_bytes >> 20} MiB in all")


if __name__ == "__main__":
    main(*sys.argv[1:2])
