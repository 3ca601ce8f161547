"""Keeps long signals on disk, and fetches the rows that are asked for."""

import os
import tempfile
import threading
import weakref
from array import array
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import IO

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError

Reader = Callable[[int, int], Floats]
PAGE_SAMPLES = 2**19  # A page holds so many samples of all channels together.
_SEEKING = threading.Lock()  # The streams of a recording share one position in its file.


class Pieces:
    """Rows that lie scattered in a binary file. Those that no piece holds read as NaN."""

    def __init__(self, file: IO[bytes], width: int, dtype: str) -> None:
        self.width, self.length = width, 0
        self._dtype = np.dtype(dtype)
        self._file = os.fdopen(os.dup(file.fileno()), file.mode, buffering=0)
        weakref.finalize(self, self._file.close)
        self._firsts, self._counts, self._offsets = array("q"), array("q"), array("q")

    def add(self, first: int, count: int, offset: int) -> None:
        """Note that `count` rows from `first` on lie at `offset`. Add pieces in the order of their rows."""
        self._firsts.append(first)
        self._counts.append(count)
        self._offsets.append(offset)
        self.length = first + count

    @property
    def first(self) -> int:
        return self._firsts[0] if self._firsts else 0

    def rows(self, start: int, stop: int) -> Floats:
        stop = max(start, min(stop, self.length))
        rows = np.full((stop - start, self.width), np.nan)
        row_bytes = self.width * self._dtype.itemsize
        for n in range(max(0, bisect_right(self._firsts, start) - 1), bisect_right(self._firsts, stop)):
            first = self._firsts[n]
            a, b = max(start, first), min(stop, first + self._counts[n])
            if a < b:
                with _SEEKING:
                    self._file.seek(self._offsets[n] + (a - first) * row_bytes)
                    raw = self._file.read((b - a) * row_bytes)
                if len(raw) < (b - a) * row_bytes:
                    raise RecordError("the recording shrank while it was read; try again")
                rows[a - start : b - start] = np.frombuffer(raw, self._dtype).reshape(-1, self.width)
        return rows

    def column(self, index: int, zero_row: int = 0) -> Reader:
        """A reader of one column, whose first sample is the row `zero_row`."""

        def read(start: int, stop: int) -> Floats:
            # A page at a time: a long stretch of one column must not cost the memory of them all.
            first, last = start + zero_row, min(stop + zero_row, self.length)
            step = max(1, PAGE_SAMPLES // self.width)
            parts = [self.rows(a, min(a + step, last))[:, index].copy() for a in range(first, last, step)]
            return np.concatenate(parts) if parts else np.empty(0)

        return read


class Spool(Pieces):
    """Numbers parsed from text, in a nameless temporary file."""

    def __init__(self, width: int) -> None:
        with tempfile.TemporaryFile() as file:
            super().__init__(file, width, "f8")

    def append(self, rows: Floats) -> None:
        if not len(rows):
            return
        try:
            with open(self._file.fileno(), "ab", closefd=False) as file:
                file.write(np.ascontiguousarray(rows, np.float64).data)
        except OSError as error:
            raise RecordError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a folder with room"
            ) from None
        self.add(self.length, len(rows), self.length * self.width * self._dtype.itemsize)


def paged(
    load: Callable[[int, int], Sequence[Floats]], frames: int, per_frame: Sequence[int], page_frames: int = 0
) -> list[Reader]:
    """A reader for each channel, which caches pages of all channels, since `load` is slow to call."""
    size = page_frames or max(1, PAGE_SAMPLES // sum(per_frame))

    @lru_cache(maxsize=2)
    def page(n: int) -> Sequence[Floats]:
        return load(n * size, min(frames, (n + 1) * size))

    def reader(index: int) -> Reader:
        step = size * per_frame[index]

        def read(start: int, stop: int) -> Floats:
            pages = range(start // step, (stop - 1) // step + 1)
            parts = [page(n)[index][max(0, start - n * step) : stop - n * step].copy() for n in pages]
            return np.concatenate(parts)

        return read

    return [reader(index) for index in range(len(per_frame))]
