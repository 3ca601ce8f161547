"""Brings a stream down to its working rate, and keeps raw samples beside it for the guard."""

from collections.abc import Iterable

import numpy as np

from edge.dsp.decimate import Decimator
from edge.dsp.types import Block, Floats, Row


class Intake:
    """Filtering would smear plateaus and jumps, so the guard is given the input rows themselves."""

    def __init__(self, factor: int, channels: int) -> None:
        self._factor = factor
        self._decimator = Decimator(factor) if factor > 1 else None
        self._held = np.full(channels, np.nan)  # each channel's newest finite sample
        self._skip = 0

    def push(self, block: Block) -> Iterable[tuple[Row, Row]]:
        """Pairs of a raw row and a filtered one. Undecimated, they are the same row."""
        if not self._decimator:
            rows = block.tolist() if isinstance(block, np.ndarray) else block
            return zip(rows, rows, strict=True)
        if not len(block):
            return ()
        samples = np.asarray(block, dtype=np.float64)
        raw = samples[self._skip :: self._factor]
        self._skip = (self._skip - len(samples)) % self._factor
        return zip(raw.tolist(), self._decimator.push(self._bridged(samples)).tolist(), strict=True)

    def _bridged(self, samples: Floats) -> Floats:
        """Gaps hold the last value, so that one lost sample does not spoil the filter's whole length."""
        finite = np.isfinite(samples)
        if not finite.all():
            newest = np.maximum.accumulate(finite * np.arange(1, len(samples) + 1)[:, None])
            samples = np.take_along_axis(np.vstack((self._held, samples)), newest, axis=0)
        self._held = samples[-1].copy()
        return samples
