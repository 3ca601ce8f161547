"""Draws traces, trends, points and bars as rows of characters."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from edge.console.glyphs import Glyphs
from edge.console.history import ScopeSignal
from edge.dsp.types import Floats

_MARGIN = 0.1  # of the signal's swing, left free above and below
_LEAST_FILL = 0.5  # a trace smaller than this share of its lane is enlarged
_LEAST_SWING = 1e-4  # about one step of either converter, so that a flat line is drawn flat
_PIECES = 4
_LOOK_S = 0.2  # between two checks of the scale, which every frame does not need


class Scale:
    """A lane's range. It holds still while the trace fits, and one jolt cannot flatten the rest."""

    def __init__(self) -> None:
        self.low = self.high = 0.0
        self._looked_s = (0.0, 0.0)

    def follow(self, signal: ScopeSignal, start_s: float, stop_s: float) -> None:
        if max(abs(start_s - self._looked_s[0]), abs(stop_s - self._looked_s[1])) < _LOOK_S:
            return
        self._looked_s = (start_s, stop_s)
        lows, highs = signal.envelope(np.linspace(start_s, stop_s, _PIECES + 1))
        lows, highs = np.sort(lows[np.isfinite(lows)]), np.sort(highs[np.isfinite(highs)])[::-1]
        if not len(lows) or not len(highs):
            return
        # So that a jolt cannot set the scale, the extreme piece counts for at most one more usual swing.
        usual_low, usual_high = (ends[1 if len(ends) > 2 else 0] for ends in (lows, highs))
        swing = abs(usual_high - usual_low)
        low, high = float(max(lows[0], usual_low - swing)), float(min(highs[0], usual_high + swing))
        swing = max(high - low, _LEAST_SWING)
        if low < self.low or high > self.high or swing < _LEAST_FILL * (self.high - self.low):
            middle, reach = (low + high) / 2, (0.5 + _MARGIN) * swing
            self.low, self.high = middle - reach, middle + reach

    def share(self, values: Floats) -> Floats:
        """0 at the lane's foot and 1 at its top."""
        return (values - self.low) / ((self.high - self.low) or 1.0)


def trace(low: Floats, high: Floats, rows: int, glyphs: Glyphs) -> list[str]:
    """One stroke for each column of dots, from `low` to `high` (0 to 1). NaN leaves a gap."""
    count = rows * glyphs.dots_down
    levels = np.arange(count - 1, -1, -1)[:, None]
    foot, top = (np.clip(np.floor(ends * count), 0, count - 1) for ends in (low, high))
    return _characters((levels >= foot) & (levels <= top), glyphs)


def trend(shares: Iterable[float], width: int, rows: int, glyphs: Glyphs) -> list[str]:
    """A long series (0 to 1) in `width` cells, with the extremes of each column."""
    values = np.array(list(shares))
    starts = np.linspace(0, len(values), width * glyphs.dots_across, endpoint=False).astype(int)
    return trace(np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts), rows, glyphs)


def scatter(x: Floats, y: Floats, width: int, rows: int, glyphs: Glyphs) -> list[str]:
    """A dot for each point (0 to 1 on both axes)."""
    dots = np.zeros((rows * glyphs.dots_down, width * glyphs.dots_across), np.bool_)
    up, across = (np.clip(v * n, 0, n - 1).astype(int) for v, n in zip((y, x), dots.shape, strict=True))
    dots[-1 - up, across] = True
    return _characters(dots, glyphs)


def bars(counts: NDArray[np.intp], rows: int, glyphs: Glyphs) -> list[str]:
    """One column for each count. Any count above zero shows."""
    steps = " " + glyphs.halves[1:] + glyphs.solid
    full = len(steps) - 1
    heights = np.ceil(counts / max(1, counts.max()) * rows * full).astype(int)
    return ["".join(steps[n] for n in np.clip(heights - row * full, 0, full)) for row in range(rows)][::-1]


def _characters(dots: NDArray[np.bool_], glyphs: Glyphs) -> list[str]:
    bits, codes = _tables(glyphs)
    rows, width = len(dots) // glyphs.dots_down, dots.shape[1] // glyphs.dots_across
    cells = dots.reshape(rows, glyphs.dots_down, width, glyphs.dots_across)
    sums = np.zeros((rows, width), np.uint8)
    for (down, across), bit in np.ndenumerate(bits):
        sums += cells[:, down, :, across] * bit
    text = codes[sums].tobytes().decode("utf-32-le")
    return [text[row * width : (row + 1) * width] for row in range(rows)]


@cache
def _tables(glyphs: Glyphs) -> tuple[NDArray[np.uint8], NDArray[np.uint32]]:
    return np.array(glyphs.dot_bits, np.uint8), np.frombuffer(glyphs.cells.encode("utf-32-le"), "<u4")
