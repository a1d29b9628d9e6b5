"""A pipeline: an I/O worker loads chunks into a SharedDict while compute workers grid those already loaded.

python examples/pipeline.py
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import shmpipe

CHUNKS = 24
SAMPLES = 100_000
CELLS = 256


class Imager:
    def __init__(self, chunks: shmpipe.SharedDict) -> None:
        self.chunks = chunks
        # State that is costly to make or to send. The workers start with it.
        self.taper = np.outer(np.hanning(CELLS), np.hanning(CELLS))

    def load(self, path: Path) -> None:
        self.chunks[path.name] = np.load(path)

    def grid(self, name: str, loaded: shmpipe.Event) -> NDArray[np.float64]:
        shmpipe.Pool.current().await_events(loaded)
        u, v, value = self.chunks[name]
        cells = (u * CELLS).astype(int) * CELLS + (v * CELLS).astype(int)
        grid = shmpipe.empty((CELLS, CELLS))
        np.multiply(np.bincount(cells, value, CELLS**2).reshape(grid.shape), self.taper, out=grid)
        del self.chunks[name]
        return grid


def make_image(paths: list[Path], serial: bool) -> NDArray[np.float64]:
    chunks = shmpipe.SharedDict.create(f"pipeline-{os.getpid()}", temporary=True)
    imager = Imager(chunks)
    with shmpipe.Pool(io_workers=1, serial=serial) as pool:
        pool.register(imager)
        for path in paths:
            loaded = shmpipe.Event()
            pool.run_job(f"load:{path.name}", imager.load, (path,), io=0, event=loaded, collect_result=False)
            pool.run_job(f"grid:{path.name}", imager.grid, (path.name, loaded))
        grids = pool.await_results("grid:*", progress=None if serial else "Gridding")
    chunks.delete()
    return np.asarray(sum(grids))


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        paths = [Path(directory, f"chunk-{number}.npy") for number in range(CHUNKS)]
        for number, path in enumerate(paths):
            np.save(path, np.random.default_rng(number).random((3, SAMPLES)))
        image, reference = make_image(paths, serial=False), make_image(paths, serial=True)
    assert image.any() and np.array_equal(image, reference)
    print(f"gridded {CHUNKS} chunks; the image equals the serial one")


if __name__ == "__main__":
    main()
