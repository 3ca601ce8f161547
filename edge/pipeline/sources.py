"""Every stream's detector, and the breathing that a belt or the pad gives."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from edge.channels import BEAT_SOURCES, Stream
from edge.detect.breath.events import Breath
from edge.detect.breath.modulation import Modulation
from edge.detect.breath.source import LEAST_RATE_HZ, BreathOptions, BreathSource
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Block
from edge.gate.settings import GateSettings

Event = Beat | Health | Breath
Spares = dict[tuple[object, ...], Source]  # unused sources, by name and the settings that bear on them
TRACE_S = 20.0
PIECE_S = 5.0  # of the pad at a time, so that the trace still holds a beat when its size is taken


class Trace(NamedTuple):
    """A derived signal for display. Row `n` of the ring lies at `start_s + n / rate_hz`."""

    channels: tuple[str, ...]
    rate_hz: float
    start_s: float
    ring: RingBuffer


def breath_stream(streams: Mapping[str, Stream], gate: GateSettings) -> Stream | None:
    names = ("resp", "pad") if gate.breath_source == "auto" else (gate.breath_source,)
    return next((streams[n] for n in names if n in streams and streams[n].rate_hz >= LEAST_RATE_HZ), None)


class Sources:
    def __init__(
        self,
        streams: Mapping[str, Stream],
        rows: Mapping[str, int],
        gate: GateSettings,
        detect: DetectSettings,
        spares: Spares | None = None,
    ) -> None:
        self.spares = spares or {}
        self._streams = streams
        self.rows = dict(rows)  # each stream's next
        self.detect = detect
        self.sources: dict[str, Source] = {}
        self.traces: dict[str, Trace] = {}
        self._breath: BreathSource | None = None
        self._modulation: Modulation | None = None
        for name in streams:
            if name in BEAT_SOURCES:
                self._start(name)
        self.configure(gate)

    def redetect(self, detect: DetectSettings, everything: bool = False) -> list[str]:
        """Start afresh the sources that the change bears on, or `everything`; return their names."""
        old, self.detect = self.detect, detect
        changed = [
            name for name in self.sources if everything or old.bearing_on(name) != detect.bearing_on(name)
        ]
        for name in changed:
            self._start(name)
        return changed

    def prepare(self, detect: DetectSettings, afresh: bool) -> Iterator[None]:
        """Making them all at once would hold the live loop up for a millisecond."""
        for name in self.sources:
            if (bearing := detect.bearing_on(name)) != self.detect.bearing_on(name) or afresh:
                self.spares[name, bearing] = Source(self._streams[name], detect)
                yield

    def _start(self, name: str) -> None:
        spare = self.spares.pop((name, self.detect.bearing_on(name)), None)
        source = spare or Source(self._streams[name], self.detect)
        source.start_s = self.rows[name] / self._streams[name].rate_hz
        self.sources[name] = source
        if name == "pad":
            ring = RingBuffer(round(TRACE_S * source.rate_hz))
            self.traces["pad_clean"] = Trace(("pad_clean",), source.rate_hz, source.start_s, ring)
            if self._modulation:  # it read the old trace; `configure` makes both anew
                self._breath = self._modulation = None

    def configure(self, gate: GateSettings) -> bool:
        """True when breathing has to be learned afresh."""
        stream = breath_stream(self._streams, gate)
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

    def relearn(self) -> None:
        for source in self.sources.values():
            source.relearn()
        if self._breath:
            self._breath.relearn(self._breath.options)

    def push(self, blocks: Mapping[str, Block]) -> list[Event]:
        """Take each stream's next rows; return what they showed, in order of time."""
        events: list[Event] = []
        for name, block in blocks.items():
            if name not in self.rows or name == "pad":
                continue
            self.rows[name] += len(block)
            if source := self.sources.get(name):
                events += source.push(block)
            elif self._breath and self._breath.name == name:
                events += self._breath.push(block)
        if pad := self.sources.get("pad"):  # last, since the other sensors may vouch for its beats
            for event in events:
                if isinstance(event, Beat) and not event.reason:
                    pad.witness(event)
            self._push_pad(blocks.get("pad", ()), events)
        return in_order(events) if len(events) > 1 else events

    def reached_s(self) -> tuple[float, float]:
        """The earliest and the latest time that a stream with a detector has got to."""
        names = [*self.sources, *([self._breath.name] if self._breath else [])]
        times_s = [self.rows[name] / self._streams[name].rate_hz for name in names]
        return min(times_s), max(times_s)

    def _push_pad(self, block: Block, events: list[Event]) -> None:
        pad, rate_hz, ring = self.sources["pad"], self._streams["pad"].rate_hz, self.traces["pad_clean"].ring
        most = int(PIECE_S * rate_hz)
        for start in range(0, len(block), most):
            piece = block[start : start + most]
            self.rows["pad"] += len(piece)
            found = pad.push(piece)
            events += found
            ring.extend(pad.cleaned)
            if self._breath and self._modulation:
                for event in found:
                    if isinstance(event, Beat) and not event.reason:
                        self._modulation.see(event)
                events += self._breath.push(piece)


def time_of(event: Event) -> float:
    return event.decided_s if isinstance(event, Beat) else event.time_s


def in_order(events: list[Event]) -> list[Event]:
    """By time; ties go by source, so that the order never depends on the blocks."""
    return sorted(events, key=_place)


def _place(event: Event) -> tuple[float, str]:
    return time_of(event), "" if isinstance(event, Breath) else event.source
