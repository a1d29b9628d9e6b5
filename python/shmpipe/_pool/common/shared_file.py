"""A file with no name, whose words a pool's processes change atomically."""

import errno
import os
import tempfile
from typing import Any

from ..._descriptor import Descriptor
from ..._native import Words, memfd_create

_WORD_BYTES = 8


class SharedFile:
    """It takes memory only where it is written."""

    def __init__(self, count: int, file: Descriptor | None = None) -> None:
        self._file = file or _create()
        if file is None:
            self.grow(count)
        else:
            self.remap()

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedFile, (self.count, self._file)

    def grow(self, count: int) -> None:
        """Only the process that made the file may call it. The others then `remap`."""
        try:
            os.ftruncate(self._file.fileno(), count * _WORD_BYTES)
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
            need = f"the pool needs a file size limit (RLIMIT_FSIZE) of {count * _WORD_BYTES:,} bytes"
            raise OSError(errno.EFBIG, f"{need}; raise it with ulimit -f") from None
        self.remap()

    def remap(self) -> None:
        count = os.fstat(self._file.fileno()).st_size // _WORD_BYTES
        self.words, self.count = Words(self._file.fileno(), count), count


def _create() -> Descriptor:
    try:
        file: Descriptor = memfd_create()
        return file
    except OSError:
        with tempfile.TemporaryFile() as fallback:
            return Descriptor(os.dup(fallback.fileno()))
