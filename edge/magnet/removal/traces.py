"""Small operations on traces, which the removal, the analysis and the model share."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from edge.dsp.ring import RingBuffer
from edge.dsp.stats import peaks
from edge.dsp.types import Floats, Indices


def excerpt(ring: RingBuffer, start: int, stop: int) -> Floats:
    """Rows `start` up to `stop`, with NaN for those that the ring does not hold."""
    held = ring.read(max(start, ring.oldest), stop)
    rows = np.full((stop - start, held.shape[1]), np.nan)
    first = max(0, ring.oldest - start)
    rows[first : first + len(held)] = held
    return rows


def laid(shapes: Iterable[tuple[int, Floats]], start: int, stop: int, leads: int) -> Floats:
    """The sum, over rows `start` up to `stop`, of shapes that each begin at a row of their own."""
    total = np.zeros((stop - start, leads))
    for row, shape in shapes:
        first, last = max(start, row), min(stop, row + len(shape))
        if first < last:
            total[first - start : last - start] += shape[first - row : last - row]
    return total


def smooth(rows: Floats, sigma_rows: float) -> Floats:
    """A Gaussian low-pass without delay. The end rows stand in for those beyond them."""
    kernel = _gaussian(sigma_rows)
    reach = len(kernel) // 2
    padded = rows[np.clip(np.arange(-reach, len(rows) + reach), 0, len(rows) - 1)]
    return np.column_stack([np.convolve(lead, kernel, "valid") for lead in padded.T])


@lru_cache(maxsize=32)
def _gaussian(sigma_rows: float) -> Floats:
    reach = int(3 * sigma_rows) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_rows) ** 2)
    return np.asarray(kernel / kernel.sum(), dtype=np.float64)


def taper(length: int, rise: int, fall: int) -> Floats:
    """A column of ones that rises from zero and falls back to it in straight lines."""
    at = np.arange(length)
    return np.minimum(1.0, np.minimum(at / max(rise, 1), at[::-1] / max(fall, 1)))[:, None]


def peaks_above(values: Floats, reach: int, least: float) -> Indices:
    """The rows at which `values` exceeds `least`, and is the greatest within `reach` rows on either side."""
    return peaks(np.maximum(values, least), reach)


def foot(wave: Floats, steepest: int, level: float) -> float:
    """The fractional row at which the tangent through the steepest row meets `level`."""
    slope = float(np.gradient(wave)[steepest])
    return steepest - (float(wave[steepest]) - level) / slope if slope > 0 else np.nan


def match(rows: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """Slides `shape` along the rows, and returns its correlation with them and its size in them.

    A lead counts only where it has no gap, so that the others carry on without it.
    """
    cross, power, own = np.zeros((3, len(rows) - len(shape) + 1))
    box = np.ones(len(shape))
    for lead, wanted in zip(rows.T, shape.T, strict=True):
        if wanted.any():
            product = np.correlate(lead, wanted)
            whole = ~np.isnan(product)
            cross += np.where(whole, product, 0)
            power += np.where(whole, np.correlate(lead * lead, box), 0)
            own += whole * (wanted @ wanted)
    return ratio(cross, np.sqrt(power * own)), ratio(cross, own)


def sameness(rows: Floats, shape: Floats) -> float:
    """Is 1 for the same shape at the same size. Level, slope and leads with a gap are ignored."""
    whole = ~np.isnan(rows).any(axis=0)
    lines = np.linalg.qr(np.vander(np.arange(len(rows)), 2))[0]
    a, b = (x[:, whole] - lines @ (lines.T @ x[:, whole]) for x in (rows, shape))
    return float(ratio(2 * (a * b).sum(), (a * a + b * b).sum()))


def ratio(above: Floats, below: Floats) -> Floats:
    """The quotient, or zero where there is nothing to divide by."""
    quotient: Floats = np.divide(
        above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0
    )
    return quotient
