"""What the console draws: the last minute of signals and events, the cleaned ECG, and longer trends."""

import math
from collections import deque

import numpy as np

from edge.detect.events import Beat
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats
from edge.errors import PadgateError
from edge.gate.events import Trigger
from edge.magnet.live import LiveCleaner
from edge.messages import Event, Samples, Status

KEPT_S = 60.0
LEAST_QUALITY = 0.75  # this lies at the bottom of the quality's trend
TREND_S = 300
_KEPT_MARKS = 1000  # a minute of three sources at 250 bpm, and some to spare
CLEANED = "ecg_clean"
BASELINE_S = 30.0
_LONGEST_GAP_S = 5.0  # more lost samples than this tell the cleaner nothing new
_SUMMARIES = {"outside": "ECG baseline taken", "learning": "ECG cleaner learning"}


class ScopeSignal:
    """One channel, addressed by time. Whatever never arrived reads as NaN."""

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
        """Round limits for the plot, which lie far enough apart for a steady rate to look steady."""
        known = [rate for rate in self.rates_bpm if not math.isnan(rate)] or [70.0]
        return 10 * math.floor(min(known) / 10 - 0.5), 10 * math.ceil(max(known) / 10 + 0.5)

    def rate_shares(self) -> list[float]:
        low, high = self.range_bpm()
        return [(rate - low) / (high - low) for rate in self.rates_bpm]


def line_time_s(trigger: Trigger) -> float:
    """When the line went active, or would have."""
    return trigger.pulse_s if trigger.edge_s is None else trigger.edge_s


class Cleaning:
    """Makes the ECG trace without its MHD. That is for the screen alone, and has no part in any pulse."""

    def __init__(self) -> None:
        self.failure = ""  # why the last baseline was refused, until the operator has seen it
        self._cleaner: LiveCleaner | None = None
        self._rate_hz = 0.0
        self._next_s: float | None = None

    @property
    def started(self) -> bool:
        return self._cleaner is not None

    @property
    def baseline_left_s(self) -> float | None:
        """None unless a baseline is being taken."""
        if self._cleaner is None or self._cleaner.state != "baseline":
            return None
        return max(0.0, BASELINE_S - self._cleaner.baseline_s)

    @property
    def summary(self) -> str:
        """Words for the title bar, for the time between the baseline and the first processed trace."""
        return _SUMMARIES.get(self._cleaner.state, "") if self._cleaner else ""

    def begin(self, rate_hz: float, leads: int, from_s: float = 0.0) -> None:
        """Rows before `from_s` are left out."""
        self._cleaner, self._rate_hz, self._next_s = LiveCleaner(rate_hz, leads), rate_hz, from_s or None
        self._cleaner.begin_baseline()
        self.failure = ""

    def finish(self) -> None:
        if self._cleaner is None or self.baseline_left_s is None:
            return
        try:
            self._cleaner.end_baseline()
        except PadgateError as error:
            self._cleaner, self.failure = None, f"no ECG baseline was taken: {error}"

    def take(self, samples: Samples, history: History) -> None:
        if samples.channels[0] != "ecg":
            return
        if cleaner := self._cleaner:
            self._feed(cleaner, samples.start_s, samples.array(), history)
        if not (cleaner and cleaner.processed):
            history.signals.pop(CLEANED, None)
        if self.baseline_left_s == 0:
            self.finish()

    def _feed(self, cleaner: LiveCleaner, start_s: float, rows: Floats, history: History) -> None:
        """Each row goes in once and in order, though a reconnection repeats some and loses others."""
        next_s = start_s if self._next_s is None else self._next_s
        ahead = round((start_s - next_s) * self._rate_hz)
        if ahead > 0:
            lost = np.full((min(ahead, round(_LONGEST_GAP_S * self._rate_hz)), rows.shape[1]), np.nan)
            self._push(cleaner, next_s, lost, history)
        if len(fresh := rows[max(0, -ahead) :]):
            self._push(cleaner, max(start_s, next_s), fresh, history)

    def _push(self, cleaner: LiveCleaner, start_s: float, rows: Floats, history: History) -> None:
        cleaned = cleaner.push(rows)
        self._next_s = start_s + len(rows) / self._rate_hz
        if cleaner.processed:  # drawn at its own time, under the raw beats that it came from
            history.add(CLEANED, self._rate_hz, start_s - cleaner.delay_s, cleaned[:, 0])
