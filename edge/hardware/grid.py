"""Puts samples on the timebase's uniform grid, where row `n` lies at `n / rate_hz`."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edge.dsp.decimate import antialias_taps
from edge.hardware.clock import ClockFit

Sink: TypeAlias = Callable[[int, Sequence[float]], None]  # takes a row's index and its values
MAX_BRIDGE_S = 0.025  # a longer hole is left a gap; this one is short beside a QRS
RAIL = 0.999  # of full scale


class RowOutlet(Protocol):
    """Gathers rows, and says when they are wanted."""

    rate_hz: float

    @property
    def hurried_s(self) -> float:
        """From this time on, a pulse may wait for each row."""

    @property
    def wanted_s(self) -> float:
        """Flush with the first row that comes at this time or later."""

    def put(self, row: int, values: Sequence[float]) -> None: ...

    def flush(self, now_s: float) -> None: ...


class Interpolator:
    """Interpolates a channel whose samples each carry their own time."""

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
    """Filters a sound card's frames against aliasing, but only at the frame nearest to each grid time.

    That frame is at most 11 µs off. The error is the same on both channels, so the canceller does not see it.
    """

    def __init__(self, fit: ClockFit, channels: int, columns: list[int], rate_hz: float, sink: Sink) -> None:
        """A frame has `channels` values, and a row has those in `columns`."""
        self._fit, self._columns = fit, columns
        self._rate_hz = rate_hz
        self._sink = sink
        taps = antialias_taps(round(1 / fit.period_s) / rate_hz)
        self._length, self._channels = len(taps), channels
        # Frames stay interleaved as they came, so a row is one product: zeros skip the other channel.
        self._taps = np.kron(taps, np.eye(channels)[columns]).astype(np.float32)
        self._samples = np.zeros(16 * len(taps) * channels, np.float32)
        self._memory = self._samples.data.cast("B")
        self._fill = len(taps)
        self._count = 0  # frames so far
        self._first = 0  # since the last loss
        self._row = 0
        self._railed: dict[int, range] = {}  # by channel, the frames at which its output is spoiled

    def restart(self) -> None:
        """An unknown number of frames was lost. No row is made up for their time."""
        self._fit.restart()
        self._first = self._count

    def add(self, data: bytes, arrived_s: float) -> None:
        """`data` holds interleaved float32 frames, up to eight filter lengths of them."""
        length, fit, channels = self._length, self._fit, self._channels
        size = 4 * channels
        frames = len(data) // size
        if (self._fill + frames) * size > len(self._memory):
            kept = self._samples[(self._fill - 2 * length) * channels : self._fill * channels]
            self._samples[: len(kept)], self._fill = kept, 2 * length
        self._memory[self._fill * size : (self._fill + frames) * size] = data
        # A float's top byte shows whether it is past half of full scale, at a tenth of numpy's cost.
        if 0x3F in (tops := data[3::4]) or 0xBF in tops:
            self._mark_rails(np.frombuffer(data, np.float32).reshape(-1, channels).T[self._columns])
        self._fill += frames
        self._count += frames
        fit.observe(self._count - 1, arrived_s)
        if not fit.settled:
            return
        oldest = max(self._first, self._count - frames - length // 2)
        while (frame := round(fit.count_at(self._row / self._rate_hz))) < self._count:
            if frame < oldest:  # the fit has stepped over lost frames
                self._row = int(fit.time_of(oldest) * self._rate_hz) + 1
                continue
            stop = self._fill - (self._count - 1 - frame)
            values = self._taps.dot(self._samples[(stop - length) * channels : stop * channels]).tolist()
            for channel, spoiled in self._railed.items():
                if frame in spoiled:
                    values[channel] = math.copysign(math.inf, values[channel])
            self._sink(self._row, values)
            self._row += 1

    def _mark_rails(self, block: NDArray[np.float32]) -> None:
        for channel, levels in enumerate(np.abs(block) >= RAIL):
            if len(railed := np.flatnonzero(levels)):
                start, stop = self._count + int(railed[0]), self._count + int(railed[-1]) + self._length // 4
                last = self._railed.get(channel, range(0))
                self._railed[channel] = range(last.start if last.stop > self._count else start, stop)
