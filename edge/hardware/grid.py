"""Puts samples on the timebase's uniform grid, where row `n` lies at `n / rate_hz`."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from edge.dsp.decimate import antialias_taps
from edge.hardware.clock import ClockFit

Sink: TypeAlias = Callable[[int, Sequence[float]], None]  # takes a row's index and its values
MAX_BRIDGE_S = 0.025  # a longer hole is left a gap; this one is short beside a QRS
RAIL = 0.999  # of full scale


class Interpolator:
    """For a channel whose samples each carry their own time."""

    def __init__(self, rate_hz: float, sink: Sink) -> None:
        self._rate_hz = rate_hz
        self._sink = sink
        self._time_s = -math.inf
        self._value = 0.0

    def add(self, time_s: float, value: float) -> None:
        span_s = time_s - self._time_s
        if span_s <= 0:
            return
        if span_s <= MAX_BRIDGE_S:
            slope = (value - self._value) / span_s
            for row in range(int(self._time_s * self._rate_hz) + 1, int(time_s * self._rate_hz) + 1):
                if math.isfinite(slope):
                    self._sink(row, (value - slope * (time_s - row / self._rate_hz),))
                else:
                    self._sink(row, (value if math.isinf(value) else self._value,))
        self._time_s, self._value = time_s, value


class AudioDecimator:
    """For a sound card: the anti-alias filter, worked out only at the frame nearest each grid time.

    That is at most 11 µs off, and alike on both channels, so the canceller does not see it.
    """

    def __init__(self, fit: ClockFit, channels: int, rate_hz: float, sink: Sink) -> None:
        self._fit = fit
        self._rate_hz = rate_hz
        self._sink = sink
        self._taps = antialias_taps(round(1 / fit.period_s) / rate_hz).astype(np.float32)
        self._frames = np.zeros((16 * len(self._taps), channels), np.float32)
        self._fill = len(self._taps)
        self._count = 0  # frames so far
        self._row = 0
        self._railed = [-1] * channels  # the last frame of each channel's last block at the rail

    def add(self, block: NDArray[np.float32], arrived_s: float) -> None:
        """`block` may be up to eight filter lengths long."""
        length, fit = len(self._taps), self._fit
        if self._fill + len(block) > len(self._frames):
            self._frames[: 2 * length] = self._frames[self._fill - 2 * length : self._fill]
            self._fill = 2 * length
        self._frames[self._fill : self._fill + len(block)] = block
        self._fill += len(block)
        first, self._count = self._count, self._count + len(block)
        if (size := np.abs(block)).max() >= RAIL:
            for channel in np.flatnonzero(size.max(axis=0) >= RAIL).tolist():
                self._railed[channel] = self._count
        fit.observe(self._count - 1, arrived_s)
        if not fit.settled:
            return
        # A step of the fit can put the next row further back than the frames that are kept.
        self._row = max(self._row, int(fit.time_of(first - length // 2) * self._rate_hz) + 1)
        while (frame := round(fit.count_at(self._row / self._rate_hz))) < self._count:
            stop = self._fill - (self._count - 1 - frame)
            values = np.dot(self._taps, self._frames[stop - length : stop]).tolist()
            for channel, railed in enumerate(self._railed):
                if railed > frame - length // 4:  # the filter's main lobe
                    values[channel] = math.copysign(math.inf, values[channel])
            self._sink(self._row, values)
            self._row += 1
