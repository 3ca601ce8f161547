"""Samples go in, and triggers come out. The engine, replay, the bench and calibration all run this code.

The pipeline owns no clock, thread or device. `run` is for recorded samples. The engine has to wait for
each edge, so it calls `feed` with new samples, and `gate.release` when a pulse is due.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from edge.channels import BEAT_SOURCES, Stream
from edge.conditions import Condition, Verdict, verdict_of
from edge.detect.breath.events import Breath
from edge.detect.breath.modulation import Modulation
from edge.detect.breath.source import LEAST_RATE_HZ, BreathOptions, BreathSource
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Block
from edge.errors import SettingsError
from edge.gate.events import GateStatus, Trigger
from edge.gate.gate import Gate
from edge.gate.settings import GateSettings
from edge.gate.status import conditions_of, status_of

Event = Beat | Health | Breath
VERDICT_EVERY_S = 1.0  # `run` also notes the verdict whenever a source changes its state
RAGGED_S = 0.25  # a stream that trails the others by more than this has ended, and is not waited for
TRACE_S = 20.0
PIECE_S = 5.0  # the pad is taken in such pieces, so that its trace still holds a beat when that is measured


class Trace(NamedTuple):
    """A signal for display. Row `n` of the ring lies at `start_s + n / rate_hz`."""

    channels: tuple[str, ...]
    rate_hz: float
    start_s: float
    ring: RingBuffer


class Pipeline:
    """A source of beats for each sensor, a source of breaths, and the gate that judges what they find."""

    def __init__(
        self,
        streams: Sequence[Stream],
        gate: GateSettings,
        detect: DetectSettings,
        start_rows: Mapping[str, int] | None = None,
    ) -> None:
        """`start_rows` gives the index of each stream's first row, where that is not zero."""
        self.streams = {stream.name: stream for stream in streams}
        self._check(gate)
        self.rows = dict.fromkeys(self.streams, 0) | dict(start_rows or {})  # each stream's next row
        self.sources: dict[str, Source] = {}
        self.traces: dict[str, Trace] = {}
        self._detect = detect
        self._prepared: dict[tuple[object, ...], Source] = {}  # by name and the settings that bear on them
        self._early: list[Event] = []  # `run` holds these back until the other streams have come as far
        self._start_all(gate)
        self.gate = Gate(gate, self.sources, self._reached_s()[0])
        # `run` keeps each change of the verdict with its time, and the last condition of each code.
        self.verdicts: list[tuple[float, Verdict]] = []
        self.met: dict[str, Condition] = {}
        self._judged_s = -math.inf

    def run(self, blocks: Mapping[str, Block]) -> list[Beat | Health | Trigger]:
        """Take blocks that span the same time, by stream name, and return all that happened, in order."""
        gate, events = self.gate, in_order(self._early + self.detect(blocks))
        least_s, most_s = self._reached_s()
        end_s = max(least_s, most_s - RAGGED_S)
        self._early = [event for event in events if time_of(event) >= end_s]
        happened: list[Beat | Health | Trigger] = []
        for event in events[: len(events) - len(self._early)]:
            happened += gate.release_before(time_of(event))
            gate.see(event)
            if not isinstance(event, Breath):
                happened.append(event)
            changed = isinstance(event, Health) and gate.since_s[event.source] == event.time_s
            if changed or gate.now_s >= self._judged_s + VERDICT_EVERY_S:
                self._note_verdict()
        return happened + gate.release_before(end_s)

    def feed(self, blocks: Mapping[str, Block]) -> list[Event]:
        """Show the gate what each stream's next rows hold. Pulses wait there until they are released."""
        events = self.detect(blocks)
        for event in events:
            self.gate.see(event)
        return events

    def detect(self, blocks: Mapping[str, Block]) -> list[Event]:
        """Pass each stream's next rows to its source, and return what they found, in order of time."""
        events: list[Event] = []
        for name, block in blocks.items():
            if name not in self.rows or name == "pad":
                continue
            self.rows[name] += len(block)
            if source := self.sources.get(name):
                events += source.push(block)
            elif self._breath and self._breath.name == name:
                events += self._breath.push(block)
        if pad := self.sources.get("pad"):  # it comes last, since the other sensors may vouch for its beats
            for event in events:
                if isinstance(event, Beat) and not event.reason:
                    pad.witness(event)
            self._detect_pad(pad, blocks.get("pad", ()), events)
        return in_order(events) if len(events) > 1 else events

    def conditions(self) -> list[Condition]:
        """Everything about the signals that bears on whether to scan."""
        return conditions_of(self.gate) + [Condition("bench")] * self._detect.generator

    def status(self, conditions: Sequence[Condition] | None = None) -> GateStatus:
        """The engine passes the `conditions` of the whole box, so that `caution` covers its devices too."""
        return status_of(self.gate, self.conditions() if conditions is None else conditions)

    def configure(self, gate: GateSettings, detect: DetectSettings) -> None:
        """Change settings between blocks. Refused settings change nothing."""
        self._check(gate)
        changed, self._detect = self._affected_by(detect), detect
        for name in changed:
            self._start(name)
            self.gate.restart(name)
        if self._configure_breath(gate):
            self.gate.see(Breath(self.gate.now_s, "learning"))
        self.gate.configure(gate)

    def prepare(self, detect: DetectSettings, every_source: bool) -> Iterator[None]:
        """Make the sources for a coming change one by one, since all at once would take a millisecond."""
        for name in self.sources if every_source else self._affected_by(detect):
            self._prepared[name, detect.bearing_on(name)] = Source(self.streams[name], detect)
            yield

    def relearn(self) -> None:
        for source in self.sources.values():
            source.relearn()
        if self._breath:
            self._breath.relearn(self._breath.options)

    def afresh(self) -> None:
        """Replace every source of beats, because the inputs have carried something other than the patient."""
        for name in self.sources:
            self._start(name)
            self.gate.restart(name)
        self._configure_breath(self.gate.settings)

    def new_patient(self) -> None:
        """Forget all that was learned and counted."""
        self._start_all(self.gate.settings)
        self._early = []
        self.gate.new_patient()

    def breath_stream(self, gate: GateSettings) -> Stream | None:
        names = ("resp", "pad") if gate.breath_source == "auto" else (gate.breath_source,)
        fitted = (self.streams[name] for name in names if name in self.streams)
        return next((stream for stream in fitted if stream.rate_hz >= LEAST_RATE_HZ), None)

    def _check(self, gate: GateSettings) -> None:
        fitted = [name for name in BEAT_SOURCES if name in self.streams]
        has_beats = gate.source in fitted or (fitted and gate.source == "auto")
        if not has_beats and gate.mode != "respiratory":
            fix = f"use one of {', '.join(fitted)}" if fitted else "fit a pad, an ECG or a PPG"
            raise SettingsError(f"gate.source = {gate.source!r} has no channel; {fix}")
        if gate.mode != "cardiac" and not self.breath_stream(gate):
            wanted = "resp or pad" if gate.breath_source == "auto" else gate.breath_source
            raise SettingsError(
                f"gate.mode = {gate.mode!r} needs breathing from a {wanted} channel, and there is none; "
                "add one, or use mode cardiac"
            )

    def _affected_by(self, detect: DetectSettings) -> list[str]:
        return [name for name in self.sources if detect.bearing_on(name) != self._detect.bearing_on(name)]

    def _start_all(self, gate: GateSettings) -> None:
        self._breath: BreathSource | None = None
        self._modulation: Modulation | None = None
        for name in self.streams:
            if name in BEAT_SOURCES:
                self._start(name)
        self._configure_breath(gate)

    def _start(self, name: str) -> None:
        prepared = self._prepared.pop((name, self._detect.bearing_on(name)), None)
        source = self.sources[name] = prepared or Source(self.streams[name], self._detect)
        source.start_s = self.rows[name] / self.streams[name].rate_hz
        if name == "pad":
            ring = RingBuffer(round(TRACE_S * source.rate_hz))
            self.traces["pad_clean"] = Trace(("pad_clean",), source.rate_hz, source.start_s, ring)
            if self._modulation:  # it reads the old trace, so `_configure_breath` has to make both anew
                self._breath = self._modulation = None

    def _configure_breath(self, gate: GateSettings) -> bool:
        """Returns True when the breathing has to be learned afresh."""
        stream = self.breath_stream(gate)
        if stream is None:
            self._breath = self._modulation = None
            self.traces.pop("breath", None)
            return True
        on_pad = stream.name == "pad"
        sign = {"rising": 1, "falling": -1, "auto": 0 if on_pad else 1}[gate.breath_polarity]
        options = BreathOptions(sign, gate.pad_highpass_hz if on_pad else 0.0)
        breath = self._breath
        afresh = breath is None or (breath.name, breath.options) != (stream.name, options)
        if breath is None or breath.name != stream.name:
            clean = self.traces["pad_clean"] if on_pad else None
            self._modulation = Modulation(clean.ring, clean.rate_hz, clean.start_s) if clean else None
            breath = self._breath = BreathSource(stream, options, self.rows[stream.name], self._modulation)
            self.traces["breath"] = Trace(
                ("breath", "breath_window"), breath.rate_hz, breath.start_s, breath.trace
            )
        elif afresh:
            breath.relearn(options)
        breath.share = gate.breath_window_percent / 100
        breath.inspiration = gate.mode == "end-inspiration"
        return afresh

    def _detect_pad(self, pad: Source, block: Block, events: list[Event]) -> None:
        most = int(PIECE_S * self.streams["pad"].rate_hz)
        for start in range(0, len(block), most):
            piece = block[start : start + most]
            self.rows["pad"] += len(piece)
            found = pad.push(piece)
            events += found
            self.traces["pad_clean"].ring.extend(pad.cleaned)
            if self._breath and self._modulation:
                for event in found:
                    if isinstance(event, Beat) and not event.reason:
                        self._modulation.see(event)
                events += self._breath.push(piece)

    def _reached_s(self) -> tuple[float, float]:
        """The earliest and the latest time that a stream with a detector has reached."""
        names = [*self.sources, *([self._breath.name] if self._breath else [])]
        times_s = [self.rows[name] / self.streams[name].rate_hz for name in names]
        return min(times_s), max(times_s)

    def _note_verdict(self) -> None:
        self._judged_s, conditions = self.gate.now_s, self.conditions()
        self.met |= {condition.code: condition for condition in conditions}
        verdict = verdict_of(conditions + [Condition("disarmed")] * (not self.gate.settings.armed))
        if not self.verdicts or verdict.code != self.verdicts[-1][1].code:
            self.verdicts.append((self._judged_s, verdict))


def time_of(event: Event) -> float:
    return event.decided_s if isinstance(event, Beat) else event.time_s


def in_order(events: list[Event]) -> list[Event]:
    """Sort by time. Ties go by source, so that the order never depends on how the blocks were cut."""
    return sorted(events, key=lambda event: (time_of(event), getattr(event, "source", "")))
