"""Puts samples that have time stamps on an even grid."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import BLOCK_ROWS, DAY_S, Channel, check_pauses
from edge.formats.spool import Reader

_ON_GRID = 1e-3  # A stamp within this share of a step from a grid point is that point.
_STRAY_ROWS, _STRAY_S = 5, 10.0  # So few rows at one end, this far from the rest, are no part of the signal.
# A clock that shows no hours, or only twelve, starts again after these times.
_CLOCK_TURNS_S = (3600, 43_200)
_CROWDED = 0.5  # Rows stamped closer than this share of the mean step came in one packet.
_LONGEST_PACKET_S = 2.0  # Bursts further apart than this are real bursts, and not packets.
_INSTANT = 0.02  # Rows within this share of the mean step are a packet, however rare the packets are.
_STEADY_PACKETS = 5  # This many in a row must be late to show that packets were lost, not just held up.
_LEAST_SPARSE_SAMPLES, _SLOWEST_HZ = 10, 3.0  # A column with fewer or rarer cells holds events.


class Grid(NamedTuple):
    """Evenly spaced times, in the unit of the stamps."""

    start: float
    step: float
    length: int
    bridge: float  # A longer wait between two stamps is a gap.
    even: bool = False  # Row `n` is grid point `n`.
    sparse: bool = False  # An empty cell is no lost sample, because the signal is slower than the table.


def unwrapped(stamps: Channel, per_second: float, is_clock: bool) -> Channel:
    """Stamps that go on counting where a clock starts again, as at midnight."""
    rows, turns = [0], [0.0]
    for first in range(0, stamps.length - 1, BLOCK_ROWS):
        back_s = -np.diff(stamps.read(first, first + BLOCK_ROWS + 1)) / per_second
        least_s = DAY_S / 2 if is_clock else DAY_S - _STRAY_S
        turn_s = np.where((back_s > least_s) & (back_s <= DAY_S), DAY_S, 0)
        for period_s in _CLOCK_TURNS_S if is_clock else ():
            turn_s[(back_s <= period_s) & (back_s > period_s - _STRAY_S)] = period_s
        rows += (first + 1 + np.flatnonzero(turn_s)).tolist()
        turns += (turn_s[turn_s > 0] * per_second).tolist()
    return _with_jumps(stamps, stamps.read, rows, turns) if len(rows) > 1 else stamps


def _with_jumps(like: Channel, base: Reader, rows: list[int], jumps: list[float]) -> Channel:
    """Stamps from `base`, to which each jump is added from its row on. `rows` must begin with 0."""
    firsts, sums = np.array(rows), np.cumsum(jumps)

    def read(start: int, stop: int) -> Floats:
        passed = np.searchsorted(firsts, np.arange(start, stop), "right")
        return np.asarray(base(start, stop) + sums[passed - 1])

    return replace(like, fetch=read)


def usable_rows(stamps: Channel, per_second: float) -> range:
    """All rows but the few at either end whose stamps are missing, or far from the others'."""
    if stamps.length < 10 * _STRAY_ROWS:
        return range(stamps.length)
    usual = float(np.median(np.diff(stamps.read(_STRAY_ROWS, 10 * _STRAY_ROWS))))
    reach = max(_STRAY_S * per_second, 100 * usual)

    def strays(steps: Floats) -> int:
        odd = np.flatnonzero(~((steps >= 0) & (steps < reach)))
        # A row with no time further in is a fault, not a stray.
        return 0 if not len(odd) or np.isnan(steps[1:]).any() else int(odd[-1]) + 1

    head, tail = stamps.read(0, _STRAY_ROWS + 1), stamps.read(stamps.length - _STRAY_ROWS - 1, stamps.length)
    return range(strays(np.diff(head)), stamps.length - strays(np.diff(tail)[::-1]))


def by_packets(path: Path, stamps: Channel, per_second: float, rate_hz: float | None) -> Channel | None:
    """Even stamps for rows that were stamped a packet at a time, or too coarsely; None for other rows.

    A straight line through the packets' last stamps gives the step. A packet can be late but never early,
    so where all later ones lie above that line, packets were lost, and the stamps jump.
    """
    steps = np.diff(_checked(path, stamps, 0))
    if len(steps) < _STEADY_PACKETS:
        return None
    apart = float(np.mean(np.minimum(steps, _LONGEST_PACKET_S * per_second)))
    if (within := np.quantile(steps, 0.4)) >= _CROWDED * apart:
        return None
    ends, times = [], []
    for row in range(0, stamps.length - 1, BLOCK_ROWS):
        block = _checked(path, stamps, row)
        ends.append(row + (last := np.flatnonzero(np.diff(block) > apart)))
        times.append(block[last])
    longest = per_second * (_STRAY_S if within < _INSTANT * apart else _LONGEST_PACKET_S)
    rows, arrivals = np.concatenate(ends), np.concatenate(times)
    if len(rows) < _STEADY_PACKETS or (period := np.median(np.diff(arrivals))) > longest:
        return None
    arrivals = arrivals - arrivals[0]
    lag = max(1, min(len(rows) // 8, 10))
    step = float(np.median((arrivals[lag:] - arrivals[:-lag]) / (rows[lag:] - rows[:-lag])))
    size = float(np.median(np.diff(rows)))
    floor = np.minimum.accumulate((arrivals - rows * step)[::-1])[::-1]
    rises = np.diff(floor, prepend=floor[0])
    rises[1 - _STEADY_PACKETS :] = 0
    # Coarse stamps make packets of unequal size, and these are no more exact than their own step.
    lost = np.where(rises > 0.75 * period + step, np.maximum(1, np.rint(rises / (size * step))) * size, 0)
    counts = rows + np.cumsum(lost)
    step, offset = np.polyfit(counts, arrivals, 1)
    error = np.std(arrivals - offset - step * counts) / (np.std(counts) * math.sqrt(len(counts)))
    for round_hz in filter(None, (rate_hz, round(per_second / step))):
        if abs(per_second / round_hz - step) < max(4 * error, 2e-4 * step):
            step = per_second / round_hz
            break
    gaps = np.flatnonzero(lost)
    places, jumps = [0, *(rows[gaps - 1] + 1)], [0, *(lost[gaps] * step)]
    return _with_jumps(stamps, lambda a, b: np.arange(a, b, dtype=np.float64) * float(step), places, jumps)


def find_grid(path: Path, stamps: Channel, per_second: float) -> Grid:
    """The grid that the stamps follow, give or take their rounding."""
    if stamps.length < 2:
        raise RecordError(f"{path} has one row, which gives no rate; check that it is complete")
    steps = np.diff(_checked(path, stamps, 0))
    if not np.median(steps):
        raise RecordError(f"{path}: most rows repeat the time before; save more decimals, or give --rate")
    longest = 1.5 * float(np.quantile(steps, 0.95, method="lower"))
    total, count, pause = 0.0, 0, (0.0, 0)
    for row in range(0, stamps.length - 1, BLOCK_ROWS):
        steps = np.diff(_checked(path, stamps, row))
        total, count = total + float(steps[steps <= longest].sum()), count + int((steps <= longest).sum())
        pause = max(pause, (float(steps.max()), row + int(steps.argmax()) + 2))
    start, end = float(stamps.read(0, 1)[0]), float(stamps.read(stamps.length - 1, stamps.length)[0])
    step = total / count
    fix = f"fix the time in data row {pause[1]}, or split the file there, or give --rate"
    check_pauses(path, total / per_second, (end - start) / per_second, fix)
    if total < min(_LONGEST_PACKET_S * per_second, _INSTANT * (end - start)):
        raise RecordError(f"{path} is stamped a packet at a time, and has too few to time them; give --rate")
    # A whole number of hertz, if the stamps' rounding can hide the difference.
    if (whole := round(per_second / step)) and abs(per_second / whole - step) * count < 0.5 * step:
        step = per_second / whole
    even = count == stamps.length - 1 and all(
        np.abs(block - start - step * (n * BLOCK_ROWS + np.arange(len(block)))).max() <= longest
        for n, block in enumerate(stamps.blocks())
    )
    length = stamps.length if even else math.floor((end - start) / step + _ON_GRID) + 1
    return Grid(start, step, length, max(longest, 2.5 * step), even)


def _checked(path: Path, stamps: Channel, row: int) -> Floats:
    times = stamps.read(row, row + BLOCK_ROWS + 1)
    if len(missing := np.flatnonzero(~np.isfinite(times))):
        raise RecordError(f"{path}: data row {row + missing[0] + 1} has no time; fix it, or give --rate")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        raise RecordError(
            f"{path}: time runs back from {times[back[0]]:.12g} to {times[back[0] + 1]:.12g} in data row "
            f"{row + back[0] + 2}; split the file there, or give --rate"
        )
    return times


def own_grid(grid: Grid, values: Reader, rate_hz: float) -> Grid:
    """The slower grid of a column that has empty cells between its samples; for any other, `grid`."""
    filled = np.flatnonzero(~np.isnan(values(0, BLOCK_ROWS)))
    if len(filled) < _LEAST_SPARSE_SAMPLES:
        return grid
    least, usual, most = np.quantile(waits := np.diff(filled), (0.1, 0.5, 0.9), method="nearest")
    if most == 1 or most > least + 1 or usual > rate_hz / _SLOWEST_HZ or (least == 1 and waits.mean() < 1.2):
        return grid
    stride = int(usual if least == most else least)
    step = stride * grid.step
    return Grid(grid.start, step, -(-grid.length // stride), 1.5 * most * grid.step, sparse=True)


def on_grid(grid: Grid, stamps: Channel, values: Reader) -> Reader:
    """Values at the grid's points: interpolated between near stamps, and NaN between far ones."""
    if grid.even:
        return values

    def stamp(row: int) -> float:
        return float(stamps.read(row, row + 1)[0])

    def read(start: int, stop: int) -> Floats:
        points, rows = np.arange(start, stop, dtype=np.float64), range(stamps.length)
        first = max(0, bisect_left(rows, grid.start + start * grid.step - grid.bridge, key=stamp) - 1)
        last = bisect_right(rows, grid.start + points[-1] * grid.step + grid.bridge, key=stamp) + 1
        places, samples = (stamps.read(first, last) - grid.start) / grid.step, values(first, last)
        if grid.sparse:
            places, samples = places[~np.isnan(samples)], samples[~np.isnan(samples)]
        if not len(places):
            return points * np.nan
        places = np.where(np.abs(places - np.rint(places)) < _ON_GRID, np.rint(places), places)
        fenced = np.concatenate(([-np.inf], places, [np.inf]))
        wait = fenced[np.searchsorted(fenced, points)] - fenced[np.searchsorted(fenced, points, "right") - 1]
        return np.where(wait <= grid.bridge / grid.step, np.interp(points, places, samples), np.nan)

    return read
