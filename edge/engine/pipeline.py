"""Samples in, triggers out. Live, replay, demo, bench and calibration all run this.

It owns no clock, thread or device. `run` is for recorded samples. The live loop, which has to wait
for each edge, calls its parts: `feed`, `next_due_s`, `pop` and `count`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edge.channels import BEAT_SOURCES, Stream
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Block
from edge.errors import SettingsError
from edge.gate.events import GateStatus, Trigger
from edge.gate.gate import Gate
from edge.gate.settings import GateSettings

TRACE_S = 20.0


class Trace(NamedTuple):
    """A derived signal for display. Row `n` of the ring lies at `start_s + n / rate_hz`."""

    channels: tuple[str, ...]
    rate_hz: float
    start_s: float
    ring: RingBuffer


class Pipeline:
    def __init__(
        self,
        streams: Sequence[Stream],
        gate: GateSettings,
        detect: DetectSettings,
        start_rows: Mapping[str, int] | None = None,
    ) -> None:
        """`start_rows` gives the index of each stream's first row, where that is not zero."""
        self._streams = {stream.name: stream for stream in streams}
        self._rows = dict.fromkeys(self._streams, 0) | dict(start_rows or {})
        self._check(gate)
        self._detect = detect
        self._gate = Gate(gate)
        self._start_sources()

    def _start_sources(self) -> None:
        self._sources = {
            name: Source(stream, self._detect, self._rows[name])
            for name, stream in self._streams.items()
            if name in BEAT_SOURCES
        }
        self.health = {
            name: Health(name, source.start_s, "learning") for name, source in self._sources.items()
        }
        for health in self.health.values():
            self._gate.see(health)
        self.traces: dict[str, Trace] = {}
        if pad := self._sources.get("pad"):
            ring = RingBuffer(round(TRACE_S * pad.rate_hz))
            self.traces["pad_clean"] = Trace(("pad_clean",), pad.rate_hz, pad.start_s, ring)

    def _check(self, gate: GateSettings) -> None:
        fitted = [name for name in BEAT_SOURCES if name in self._streams]
        if gate.source not in fitted and not (fitted and gate.source == "auto"):
            raise SettingsError(f"gate.source = {gate.source!r} has no channel; use one of {fitted}")

    def configure(self, gate: GateSettings, detect: DetectSettings) -> None:
        """Change settings between blocks. Refused settings change nothing."""
        self._check(gate)
        self._gate.settings = gate
        if detect != self._detect:
            self._detect = detect
            self._start_sources()

    def relearn(self) -> None:
        for source in self._sources.values():
            source.relearn()

    def new_patient(self) -> None:
        """Forget all that was learned and counted."""
        self._gate = Gate(self._gate.settings)
        self._start_sources()

    def status(self) -> GateStatus:
        return self._gate.status()

    def run(self, blocks: Mapping[str, Block]) -> list[Beat | Health | Trigger]:
        """Take blocks that span the same time, by stream name; return all that happened, in order."""
        happened: list[Beat | Health | Trigger] = []
        for event in self._detect_in(blocks):
            happened += self._release(_time_of(event))
            self._see(event)
            happened.append(event)
        end_s = min(self._rows[name] / stream.rate_hz for name, stream in self._streams.items())
        return happened + self._release(end_s)

    def feed(self, blocks: Mapping[str, Block]) -> list[Beat | Health]:
        """Take each stream's next rows. Pulses stay waiting until they are popped."""
        events = self._detect_in(blocks)
        for event in events:
            self._see(event)
        return events

    @property
    def next_due_s(self) -> float:
        """When the next waiting beat is to be popped; infinite when there is none."""
        return self._gate.next_due_s

    def pop(self) -> Trigger:
        """The next waiting beat, with no reason if its pulse is to go out."""
        return self._gate.pop()

    def count(self, trigger: Trigger) -> None:
        """Report what became of a popped trigger; the caller may have withheld it after all."""
        self._gate.count(trigger)

    def _detect_in(self, blocks: Mapping[str, Block]) -> list[Beat | Health]:
        events: list[Beat | Health] = []
        for name, block in blocks.items():
            self._rows[name] += len(block)
            if source := self._sources.get(name):
                events += source.push(block)
                if name == "pad":
                    self.traces["pad_clean"].ring.write([(x,) for x in source.cleaned])
        return sorted(events, key=_time_of)

    def _see(self, event: Beat | Health) -> None:
        if isinstance(event, Health):
            self.health[event.source] = event
        self._gate.see(event)

    def _release(self, before_s: float) -> list[Trigger]:
        released = []
        while self.next_due_s < before_s:
            released.append(self.pop())
            self.count(released[-1])
        return released


def _time_of(event: Beat | Health) -> float:
    return event.decided_s if isinstance(event, Beat) else event.time_s
