"""Small operations on traces that the removal's parts share."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats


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


def filled(rows: Floats) -> Floats:
    """With a straight line across each gap, and zero for a lead that is all gap."""
    missing = np.isnan(rows)
    if not missing.any():
        return rows
    whole, at = np.zeros_like(rows), np.arange(len(rows))
    for lead in np.flatnonzero(~missing.all(axis=0)):
        known = ~missing[:, lead]
        whole[:, lead] = np.interp(at, at[known], rows[known, lead])
    return whole


def levelled(rows: Floats) -> Floats:
    """Less the straight line that fits each lead best."""
    line = np.linspace(-1, 1, len(rows))[:, None]
    return np.asarray(rows - rows.mean(axis=0) - line * (line * rows).sum(axis=0) / (line**2).sum())


def taper(length: int, rise: int, fall: int) -> Floats:
    """A column of ones that rises from zero and falls back to it in straight lines."""
    at = np.arange(length)
    return np.minimum(1.0, np.minimum(at / max(rise, 1), at[::-1] / max(fall, 1)))[:, None]


def summits(values: Floats, reach: int, least: float) -> NDArray[np.intp]:
    """Where `values` is above `least`, and the greatest within `reach` rows on either side."""
    around = sliding_window_view(np.pad(values, reach, constant_values=-np.inf), 2 * reach + 1)
    high = np.flatnonzero(values > least)
    return np.asarray(high[around[high].argmax(axis=1) == reach], dtype=np.intp)


def foot(wave: Floats, steepest: int, level: float) -> float:
    """Where the tangent at the steepest row meets `level`."""
    slope = float(np.gradient(wave)[steepest])
    return steepest - (float(wave[steepest]) - level) / slope if slope > 0 else np.nan


def match(rows: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """For `shape` begun at each row: its correlation with the rows, and its size in them.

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
    """1 for the same shape at the same size, over the leads that have no gap; slope and level aside."""
    whole = ~np.isnan(rows).any(axis=0)
    a, b = levelled(rows[:, whole]), levelled(shape[:, whole])
    return float(ratio(2 * (a * b).sum(), (a * a + b * b).sum()))


def ratio(above: Floats, below: Floats) -> Floats:
    """The quotient, or zero where there is nothing to divide by."""
    quotient: Floats = np.divide(
        above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0
    )
    return quotient
