"""Tells from the last seconds of raw samples whether a channel is overdriven.

A file does not say where its rails were, but a clipped signal keeps returning to exactly the same
extremes. So does a generator's square wave, which is told apart by having nothing in between.
"""

import math
from collections import deque
from itertools import chain
from typing import NamedTuple

import numpy as np

TICK_S = 0.125
CYCLE_S = 2.5  # longer than the interval at 30 beats a minute
CYCLE_TICKS = round(CYCLE_S / TICK_S)
SECOND_TICKS = round(1 / TICK_S)
OVERDRIVEN = 0.4  # a signal may spend this share of a second at the rails, or more if one tip is longer
HYSTERESIS = 0.3  # the share must fall by this much to end the fault
CLIPPING = 0.15  # from this share on, the operator is told that the tips are clipped
LEAST_SHARE = 0.05  # a rail counts if the signal spends this share there
SQUARE_SHARE = 0.8  # a square wave spends at least this share at its two levels
SQUARE_EDGES = 10 * CYCLE_S  # as many edges as a square wave of 5 Hz has


class _Tick(NamedTuple):
    samples: list[float]
    low: float
    high: float
    at_low: int
    at_high: int


class Rails:
    def __init__(self, rate_hz: float, tip_s: float) -> None:
        self.tick_samples = round(TICK_S * rate_hz)
        self.clipping = self.overdriven = self.square = False
        self._most = max(OVERDRIVEN, tip_s)
        self._ticks: deque[_Tick] = deque(maxlen=CYCLE_TICKS)

    def see(self, samples: list[float], least_swing: float, held: int) -> None:
        """Take a tick's samples. A swing under `least_swing` is a flickering last bit, not clipping.

        Where every value is repeated `held` times, so is each extreme, and that does not count.
        """
        if not samples:
            self.clipping = self.overdriven = self.square = False
            self._ticks.clear()
            return
        low, high, at_low, at_high = math.inf, -math.inf, 0, 0
        for sample in samples:
            if sample <= low:
                low, at_low = sample, 1 if sample < low else at_low + 1
            if sample >= high:
                high, at_high = sample, 1 if sample > high else at_high + 1
        tick = _Tick(samples, low, high, max(1, at_low - held), max(1, at_high - held))
        self._ticks.append(tick)
        if not self.overdriven and tick.at_low + tick.at_high <= max(4, self.tick_samples / 10):
            self.clipping = self.square = False
        elif self.overdriven:
            lately = sum(self._shares(SECOND_TICKS // 2, 0.0))
            self.overdriven = lately > self._most - HYSTERESIS or self._at_both(SECOND_TICKS, 0.0)
            self.square = self._is_square()
        else:
            both_rails = self._at_both(1, least_swing) or self._at_both(SECOND_TICKS, least_swing)
            share = sum(self._shares(SECOND_TICKS, least_swing))
            self.clipping, self.overdriven = share > CLIPPING, both_rails or share > self._most
            self.square = self.overdriven and self._is_square()

    @property
    def marked(self) -> bool:
        """The converter itself has lately reported its rail."""
        return any(math.isinf(tick.low) or math.isinf(tick.high) for tick in self._ticks)

    def spans(self, x: float) -> bool:
        """Whether `x` lies strictly between the recent extremes."""
        return any(tick.low < x for tick in self._ticks) and any(x < tick.high for tick in self._ticks)

    def _at_both(self, count: int, least_swing: float) -> bool:
        shares = self._shares(count, least_swing)
        return min(shares) > max(LEAST_SHARE, 1.5 / (count * self.tick_samples)) and sum(shares) > OVERDRIVEN

    def _shares(self, count: int, least_swing: float) -> tuple[float, float]:
        """How much of the last `count` ticks repeated their lowest value, and their highest."""
        ticks = list(self._ticks)[-count:]
        low, high = min(tick.low for tick in ticks), max(tick.high for tick in ticks)
        if high - low <= least_swing:
            return 0.0, 0.0
        at_low = sum(tick.at_low for tick in ticks if tick.low == low)
        at_high = sum(tick.at_high for tick in ticks if tick.high == high)
        return (at_low - 1) / (count * self.tick_samples), (at_high - 1) / (count * self.tick_samples)

    def _is_square(self) -> bool:
        if self.marked or sum(self._shares(CYCLE_TICKS, 0.0)) < SQUARE_SHARE:
            return False
        samples = np.array(list(chain.from_iterable(tick.samples for tick in self._ticks)))
        steps = np.abs(np.diff(samples))
        swing = np.ptp(samples)
        edges = np.count_nonzero(steps > 0.45 * swing)
        return bool(2 <= edges <= 2 * SQUARE_EDGES and np.count_nonzero(steps > 0.02 * swing) <= 2 * edges)
