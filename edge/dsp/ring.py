"""A preallocated ring of samples, addressed by their count since the start."""

import struct
from typing import Any

import numpy as np

from edge.dsp.types import Block, Floats, Row

_NUMBER = (float, int)


class Overrun(Exception):
    """The samples asked for have been overwritten."""

    def __init__(self, lost: int) -> None:
        super().__init__(f"{lost} samples were overwritten before they were read")
        self.lost = lost


class RingBuffer:
    """The newest `capacity` rows. Any number of readers each keep their own index."""

    def __init__(self, capacity: int, channels: int = 1) -> None:
        self.capacity = capacity
        self.count = 0  # rows ever written, and so the index of the next
        self._rows = np.full((capacity, channels), np.nan)
        # The live loop adds a row at a time, and numpy's indexing would cost several times more.
        self._buffer: Any = self._rows  # numpy's stubs call it a buffer only from Python 3.12
        self._format = f"{channels}d"
        self._row_bytes = self._rows.strides[0]

    @property
    def oldest(self) -> int:
        """The index of the oldest row still held."""
        return max(0, self.count - self.capacity)

    def append(self, row: Row | float) -> None:
        at = self.count % self.capacity * self._row_bytes
        if isinstance(row, _NUMBER):
            struct.pack_into(self._format, self._buffer, at, row)
        else:
            struct.pack_into(self._format, self._buffer, at, *row)
        self.count += 1

    def write(self, block: Block) -> None:
        kept = np.asarray(block, dtype=np.float64).reshape(-1, self._rows.shape[1])[-self.capacity :]
        self.count += len(block)
        at = (self.count - len(kept)) % self.capacity
        head = min(len(kept), self.capacity - at)
        self._rows[at : at + head] = kept[:head]
        self._rows[: len(kept) - head] = kept[head:]

    def read(self, start: int, stop: int | None = None) -> Floats:
        """A copy of rows `start` up to `stop`, or up to the newest."""
        if start < self.oldest:
            raise Overrun(self.oldest - start)
        length = max(0, (self.count if stop is None else min(stop, self.count)) - start)
        at = start % self.capacity
        if at + length <= self.capacity:
            return self._rows[at : at + length].copy()
        return np.concatenate((self._rows[at:], self._rows[: at + length - self.capacity]))

    def latest(self, length: int) -> Floats:
        """A copy of the newest `length` rows, or of all there are."""
        return self.read(max(self.oldest, self.count - length))
