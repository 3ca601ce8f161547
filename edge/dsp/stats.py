"""Statistics and peaks of short arrays, for the live loop. Each takes some tens of microseconds at most."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats, Indices

Numbers: TypeAlias = NDArray[np.number[Any]]
Values = TypeVar("Values", float, Floats)
TINY = 1e-200  # keeps a division off zero at any gain


def median(rows: Floats) -> Floats:
    """Over the first axis, in a fraction of the time that numpy's takes for so few."""
    rows = np.sort(rows, axis=0)
    return np.asarray((rows[len(rows) // 2] + rows[(len(rows) - 1) // 2]) / 2)


def quantile(values: Numbers, share: float = 0.5) -> float:
    """The nearest rank; numpy's own takes several times as long."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def smooth(values: Numbers, reach: int) -> Floats:
    """The mean over `reach` values to either side."""
    padded = np.concatenate((values[reach::-1], values, values[: -reach - 1 : -1]))
    sums = padded.cumsum()
    return np.asarray((sums[2 * reach + 1 :] - sums[: -2 * reach - 1]) / (2 * reach + 1))


def autocorrelation(values: Floats, lags: int) -> Floats:
    """Sums of products at lags 0 to `lags`."""
    return np.correlate(np.concatenate((values, np.zeros(lags))), values)


def correlation(rows: Floats, other: Floats) -> Floats:
    """Of one row, or of each of several, with `other`; about zero, not about the means."""
    return np.asarray(rows @ other / np.sqrt((rows * rows).sum(axis=-1) * (other @ other) + TINY))


def filtered(values: Floats, taps: Floats) -> Floats:
    """A causal FIR filter whose first outputs, which lack a past, are zero."""
    out = np.convolve(values, taps)[: len(values)]
    out[: len(taps) - 1] = 0.0
    return out


def around(values: Floats, marks: Indices, before: int, after: int) -> Floats:
    """A row for each mark, zero beyond the ends."""
    padded = np.concatenate(([0.0], values, [0.0]))
    return padded.take(marks[:, None] + np.arange(1 - before, 1 + after), mode="clip")


def slide(values: Floats, mean: Floats, before: int) -> Floats:
    """At each value, the sum of products with `mean` laid from `before` values earlier."""
    return np.correlate(np.concatenate((np.zeros(before), values, np.zeros(len(mean) - before - 1))), mean)


def local_maxima(values: Floats) -> Indices:
    """The indices that top both neighbours; of a plateau, the first."""
    inner = values[1:-1]
    return np.flatnonzero((inner > values[:-2]) & (inner >= values[2:])).astype(np.int64) + 1


def vertex(before: Values, at: Values, after: Values) -> Values:
    """How far after the middle sample the parabola through the three peaks: -0.5 to 0.5 samples."""
    bend = 2 * at - before - after
    if isinstance(bend, np.ndarray):
        return np.divide(after - before, 2 * bend, out=np.zeros(bend.shape), where=bend > 0).clip(-0.5, 0.5)
    return max(-0.5, min(0.5, (after - before) / (2 * bend))) if bend > 0 else 0.0


def refined(values: Floats, peaks: Indices) -> Floats:
    """Each of `peaks` as a fractional index."""
    return peaks + vertex(values[peaks - 1], values[peaks], values[peaks + 1])


def peaks(values: Floats, reach: int) -> Indices:
    """Where a value tops all within `reach` values."""
    tops = local_maxima(values)
    return np.asarray(tops[values[tops] >= around(values, tops, reach, reach + 1).max(axis=1)])
