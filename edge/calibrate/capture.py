"""What a measurement works on: raw traces and the engine's events, on one timebase."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from edge import messages as m
from edge.detect.events import Beat, Health
from edge.dsp.decimate import Decimator, antialias_delay
from edge.dsp.types import Floats
from edge.engine.client import Client
from edge.errors import PadgateError
from edge.formats.record import BLOCK_ROWS, Channel
from edge.gate.events import Trigger
from edge.hardware.settings import GRID_RATE_HZ

MOST_S = 600.0  # no more of a recording is read for one measurement


class Refusal(PadgateError):
    """The data cannot support an answer."""


@dataclass(frozen=True)
class RawTrace:
    """One channel. NaN is a lost sample, an infinity a clipped one."""

    samples: Floats
    rate_hz: float
    start_s: float = 0.0
    filter_delay_ms: float = 0.0  # the samples lag the input by this much
    unit: str = ""

    @classmethod
    def of(cls, channel: Channel, start_s: float = 0.0, stop_s: float = MOST_S) -> Self:
        """A stretch of a recording's channel, brought down to about the engine's rate."""
        factor = max(1, int(channel.rate_hz / GRID_RATE_HZ))
        push = Decimator(factor).push if factor > 1 else np.asarray
        first, last = int(start_s * channel.rate_hz), min(channel.length, int(stop_s * channel.rate_hz))
        blocks = (channel.read(row, min(row + BLOCK_ROWS, last)) for row in range(first, last, BLOCK_ROWS))
        samples = np.concatenate([np.zeros(0), *(push(block[:, None])[:, 0] for block in blocks)])
        delay_rows = antialias_delay(factor) if factor > 1 else 0.0
        return cls(
            samples, channel.rate_hz / factor, (first - delay_rows) / channel.rate_hz, 0.0, channel.unit
        )

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(len(self.samples)) / self.rate_hz

    @property
    def clipped(self) -> bool:
        return bool(np.isinf(self.samples).any())

    def between(self, start_s: float, stop_s: float) -> "RawTrace":
        start, stop = (max(0, math.ceil((at_s - self.start_s) * self.rate_hz)) for at_s in (start_s, stop_s))
        first_s = self.start_s + start / self.rate_hz
        return replace(self, samples=self.samples[start:stop], start_s=first_s)

    def at(self, times_s: Floats) -> Floats:
        """The samples interpolated at these times. They are NaN where a sample is lost or clipped."""
        if not len(self.samples):
            return np.full(np.shape(times_s), np.nan)
        known = np.where(np.isfinite(self.samples), self.samples, np.nan)
        return np.asarray(np.interp(times_s, self.times_s, known, np.nan, np.nan))

    def bridged(self) -> Floats:
        """The samples with a straight line across all that is lost or clipped."""
        rows = np.flatnonzero(np.isfinite(self.samples))
        if not len(rows):
            return np.zeros(len(self.samples))
        return np.asarray(np.interp(np.arange(len(self.samples)), rows, self.samples[rows]))


@dataclass
class Measurement:
    start_s: float
    stop_s: float
    traces: dict[str, RawTrace] = field(default_factory=dict)
    triggers: list[Trigger] = field(default_factory=list)
    beats: list[Beat] = field(default_factory=list)  # those that each source found while it was locked
    health: dict[str, Health] = field(default_factory=dict)  # each source's, at the end

    def trace(self, name: str) -> RawTrace:
        if name not in self.traces:
            raise Refusal(f"{name} sent no samples; see `padgate status`")
        return self.traces[name]

    @property
    def edges_s(self) -> Floats:
        """When the line went active."""
        return np.array([t.pulse_s if t.edge_s is None else t.edge_s for t in self.triggers if not t.reason])


class Listener:
    """Collects an engine's telemetry from `past_s` before now, and keeps the last `keep_s` of it."""

    def __init__(self, client: Client, keep_s: float, past_s: float) -> None:
        self._client, self._keep_s = client, keep_s
        self._samples: dict[tuple[str, ...], deque[m.Samples]] = defaultdict(deque)
        self.triggers: deque[Trigger] = deque()
        self._beats: deque[Beat] = deque()
        self.status = client.ask(m.Subscribe(history_s=past_s))
        self._start_s, self._opened_s = self.status.time_s - past_s, self.status.time_s

    def wait(self, seconds: float, done: Callable[[], bool] = lambda: False) -> None:
        """Listen for `seconds` of the engine's clock, or until `done`."""
        end_s = self.status.time_s + seconds
        while self.status.time_s < end_s and not done():
            match message := self._client.receive():
                case m.Status():
                    if message.patient != self.status.patient:
                        raise Refusal("a new patient was started during the measurement; run it again")
                    self.status = message
                    self._forget(message.time_s - self._keep_s)
                case m.Samples():
                    self._samples[message.channels].append(message)
                case m.Triggered(trigger=trigger):
                    self.triggers.append(trigger)
                case m.Event(kind="new_patient" | "relearn") if message.time_s < self._opened_s:
                    self._beats.clear()  # they may be another patient's, or on another wave
                case m.BeatFound(beat=beat) if self.status.sources[beat.source].state == "locked":
                    self._beats.append(beat)

    def capture(self) -> Measurement:
        infos = {info.channels: info for info in self.status.streams}
        traces = {}
        for channels, messages in self._samples.items():
            if messages:
                info = infos.get(channels)
                delay_ms, unit = (info.filter_delay_ms, info.unit) if info else (0.0, "")
                for name, samples in zip(channels, _joined(messages).T, strict=True):
                    traces[name] = RawTrace(samples, messages[0].rate_hz, messages[0].start_s, delay_ms, unit)
        events = list(self.triggers), list(self._beats)
        return Measurement(self._start_s, self.status.time_s, traces, *events, self.status.sources)

    def _forget(self, before_s: float) -> None:
        self._start_s = max(self._start_s, before_s)
        for messages in self._samples.values():
            while messages and messages[0].start_s < before_s:
                messages.popleft()
        for events in (self.triggers, self._beats):
            while events and events[0].decided_s < before_s:
                events.popleft()


def _joined(messages: Sequence[m.Samples]) -> Floats:
    """The rows of one stream, with NaN where the listener fell behind."""
    first = messages[0]
    blocks = [(round((each.start_s - first.start_s) * first.rate_hz), each.array()) for each in messages]
    rows = np.full((max(at + len(block) for at, block in blocks), len(first.channels)), np.nan)
    for at, block in blocks:
        if at >= 0:
            rows[at : at + len(block)] = block
    return rows
