"""The last minute of signals, beats and pulses, and the trend of the last five."""

import math
from collections import deque

import numpy as np

from edge.detect.events import Beat
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats
from edge.gate.events import Trigger
from edge.messages import Event, Samples, Status

KEPT_S = 60.0
LEAST_QUALITY = 0.75  # at the bottom of its trend
TREND_S = 300
_KEPT_MARKS = 1000  # a minute of three sources at 250 bpm, and some to spare


class ScopeSignal:
    """One channel by time. Whatever never arrived reads as NaN."""

    def __init__(self, rate_hz: float, origin_s: float) -> None:
        self.rate_hz = rate_hz
        self._origin_s = origin_s
        self._ring = RingBuffer(math.ceil(KEPT_S * rate_hz))

    @property
    def end_s(self) -> float:
        return self._origin_s + self._ring.count / self.rate_hz

    def add(self, start_s: float, values: Floats) -> None:
        ahead = round((start_s - self.end_s) * self.rate_hz)
        if ahead > 0:
            self._ring.write(np.full(ahead, np.nan))
        self._ring.write(values[max(0, -ahead) :])

    def envelope(self, edges_s: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest sample between each two edges, so that no narrow peak is lost.

        Each span reaches back to the sample before it, which joins it to its neighbour.
        """
        edges = np.ceil((edges_s - self._origin_s) * self.rate_hz - 1e-6).astype(np.intp)
        first, stop = int(edges[0]) - 1, int(edges[-1]) + 1
        values = np.full(stop - first, np.nan)
        start = max(first, self._ring.oldest)
        held = self._ring.read(start, stop)[:, 0]
        values[start - first : start - first + len(held)] = held
        edges -= first
        before = values[edges[:-1] - 1]
        low, high = np.fmin.reduceat(values, edges)[:-1], np.fmax.reduceat(values, edges)[:-1]
        before[np.isnan(low)] = np.nan
        return np.fmin(low, before), np.fmax(high, before)


class History:
    def __init__(self) -> None:
        self.signals: dict[str, ScopeSignal] = {}
        self.beats: deque[Beat] = deque(maxlen=_KEPT_MARKS)
        self.triggers: deque[Trigger] = deque(maxlen=_KEPT_MARKS)
        self.markers: deque[Event] = deque(maxlen=_KEPT_MARKS)
        self.now_s = 0.0  # the right edge of the traces

    def add_samples(self, samples: Samples) -> None:
        rows = samples.array()
        for column, name in enumerate(samples.channels):
            self.add(name, samples.rate_hz, samples.start_s, rows[:, column])

    def add(self, name: str, rate_hz: float, start_s: float, values: Floats) -> None:
        signal = self.signals.get(name)
        if signal is None or signal.rate_hz != rate_hz or start_s - signal.end_s > KEPT_S:
            signal = self.signals[name] = ScopeSignal(rate_hz, start_s)
        signal.add(start_s, values)


class Trend:
    """The heart rate and the quality of the source in use, once a second; NaN while it is not locked."""

    def __init__(self) -> None:
        self.rates_bpm = deque([math.nan] * TREND_S, maxlen=TREND_S)
        self.qualities = deque([math.nan] * TREND_S, maxlen=TREND_S)
        self._second: int | None = None

    def add(self, status: Status) -> None:
        health, second = status.sources.get(status.gate.source), int(status.time_s)
        locked = health is not None and health.state == "locked"
        steps, self._second = 1 if self._second is None else min(second - self._second, TREND_S), second
        if steps > 0:
            gap = [math.nan] * (steps - 1)
            self.rates_bpm += [*gap, (locked and status.gate.heart_rate_bpm) or math.nan]
            quality = max(LEAST_QUALITY, health.quality) if health and locked else math.nan
            self.qualities += [*gap, (quality - LEAST_QUALITY) / (1 - LEAST_QUALITY)]

    def range_bpm(self) -> tuple[int, int]:
        """Round numbers about the rates, far enough apart for a steady one to look steady."""
        known = [rate for rate in self.rates_bpm if not math.isnan(rate)] or [70.0]
        return 10 * math.floor(min(known) / 10 - 0.5), 10 * math.ceil(max(known) / 10 + 0.5)

    def rate_shares(self) -> list[float]:
        low, high = self.range_bpm()
        return [(rate - low) / (high - low) for rate in self.rates_bpm]


def line_time_s(trigger: Trigger) -> float:
    """When the line went active, or would have."""
    return trigger.pulse_s if trigger.edge_s is None else trigger.edge_s
