"""Runs a recording through the pipeline as fast as it goes, and writes the tables of its beats."""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import convert
from msgspec.structs import replace

from edge import schema
from edge.channels import BEAT_SOURCES, PARTNERS, Stream, grouped
from edge.conditions import Verdict
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.engine.settings import Settings, load_board
from edge.errors import RecordError, SettingsError
from edge.formats.record import BLOCK_ROWS, Channel, Recording, shifted
from edge.formats.staging import staged
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.messages import Event
from edge.pipeline import Pipeline
from edge.sensors import SENSORS

SLICE_S = 5.0
RATES_HZ = (100.0, 1e6)
ENDED = "ended"  # This is the reason for a beat whose pulse was due after the last sample.
_TABLES = ("gate", "detect")
TRIGGERS_ENDING, BEATS_ENDING = ".triggers.csv", ".beats.csv"
# Columns are only ever added, at the end.
_COLUMNS = "beat_s,pulse_s,decided_s,source,label,quality,predicted"


def replay(
    record: Recording,
    gate: GateSettings,
    detect: DetectSettings | None = None,
    channels: Iterable[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Beat | Health | Trigger]:
    """All that the pipeline makes of `channels` (default: those that `gate` needs), in order of time.

    Without `detect`, one of padgate's own recordings is detected as it was live.
    """
    pinned = {"gate", "detect"} if detect else {"gate"}
    detect = detect or (record.live.detect if record.live else DetectSettings())
    return Replay(record, gate, detect, channels, pinned).events(progress)


def needed_channels(record: Recording, gate: GateSettings) -> list[str]:
    """The roles to replay. Only the chosen source runs, unless the engine ran them all when it recorded."""
    sources = [role for role in BEAT_SOURCES if role in record.roles]
    if gate.mode != "respiratory" and (gate.source != "auto" or not sources):
        record.need("pad" if gate.source == "auto" else gate.source)
    roles = set(sources if record.live or gate.source == "auto" else [gate.source])
    if gate.mode != "cardiac":
        from_pad = gate.breath_source == "pad" or (
            gate.breath_source == "auto" and "resp" not in record.roles
        )
        breath = "pad" if from_pad and ("pad" in record.roles or gate.breath_source == "pad") else "resp"
        record.need(breath)
        roles.add(breath)
    if record.live:
        roles.add("resp")
    if gate.counts_from_r and gate.offset_ms(gate.source) is None:
        roles.add("ecg")  # Only it can tell where R lies.
    roles |= {PARTNERS[role] for role in roles if role in PARTNERS}
    return [role for role in record.roles if role in roles]


class Replay:
    """One replay. It makes recorded changes again at the same rows, except to `pinned` keys or tables."""

    def __init__(
        self,
        record: Recording,
        gate: GateSettings,
        detect: DetectSettings,
        channels: Iterable[str] | None = None,
        pinned: Container[str] = (),
    ) -> None:
        self._gate, self._detect, self._pinned, live = gate, detect, pinned, record.live
        self._channels = {role: _fit(record, role) for role in channels or needed_channels(record, gate)}
        # With the engine's own timebase and latencies, even the rounding errors are those of the live run.
        self._zero_s = live.zero_s if live else 0
        latencies_s = {s.channels[0]: s.latency_ms / 1e3 for s in live.header.streams} if live else {}
        self._streams = [
            Stream(group, self._channels[group[0]].rate_hz, latencies_s.get(group[0], 0.0))
            for group in grouped(self._channels)
        ]
        self._rows = self._rows_at(0) | {
            name: row for name, row in (live.first_rows if live else {}).items() if name in self._channels
        }
        self._changes = [event for event in live.events if event.rows] if live else []
        self.seconds = max(channel.seconds for channel in self._channels.values())
        self.pipeline = Pipeline(self._streams, gate, detect, dict(self._rows))

    def events(self, progress: Callable[[float], None] | None = None) -> Iterator[Beat | Health | Trigger]:
        """What the pipeline reports, in order of time. `progress` is told the seconds done."""
        slice_s = min(SLICE_S, BLOCK_ROWS / max(stream.rate_hz for stream in self._streams))
        changes = self._changes[::-1]
        for n in range(1, math.ceil(self.seconds / slice_s) + 1):
            done_s = min(self.seconds, n * slice_s)
            stops = self._rows_at(done_s)
            while changes and any(changes[-1].rows.get(name, 0) <= row for name, row in stops.items()):
                change = changes.pop()
                yield from self._run_to({name: change.rows.get(name, 0) for name in stops})
                self._apply(change)
            yield from self._run_to(stops)
            if progress:
                progress(done_s)

    def unsent(self) -> Iterator[Trigger]:
        """The beats that still wait when `events` has ended."""
        while self.pipeline.gate.next_due_s < math.inf:
            trigger = shifted(self.pipeline.gate.pop(), -self._zero_s)
            yield replace(trigger, reason=trigger.reason or ENDED)

    def seconds_by_verdict(self) -> Counter[Verdict]:
        return _seconds_by_verdict(self.pipeline.verdicts, self._zero_s + self.seconds)

    def _rows_at(self, time_s: float) -> dict[str, int]:
        return {s.name: math.ceil((self._zero_s + time_s) * s.rate_hz - 1e-4) for s in self._streams}

    def _run_to(self, stops: dict[str, int]) -> Iterator[Beat | Health | Trigger]:
        blocks = {}
        for stream in self._streams:
            start, stop = self._rows[stream.name], stops[stream.name]
            if stop > start:
                zero = round(self._zero_s * stream.rate_hz)
                columns = [self._channels[role].padded(start - zero, stop - zero) for role in stream.channels]
                blocks[stream.name], self._rows[stream.name] = np.column_stack(columns), stop
        for event in self.pipeline.run(blocks):
            yield shifted(event, -self._zero_s)

    def _apply(self, change: Event) -> None:
        if change.kind == "settings":
            tables: dict[str, dict[str, object]] = {"gate": {}, "detect": {}}
            for key, value in change.values.items():
                table, _, name = key.partition(".")
                absent = key == "gate.source" and value not in (*self._channels, "auto")
                if table in tables and table not in self._pinned and key not in self._pinned and not absent:
                    tables[table][name] = value
            self._gate = schema.changed(self._gate, tables["gate"])
            self._detect = schema.changed(self._detect, tables["detect"])
            self.pipeline.configure(self._gate, self._detect)
            if change.values.get("gate.armed"):
                self.pipeline.gate.accept()
        elif change.kind == "new_patient":
            self.pipeline.new_patient()
        elif change.kind == "relearn" and change.text == "restart":
            old = self.pipeline
            self.pipeline = Pipeline(self._streams, self._gate, self._detect, dict(self._rows))
            self.pipeline.verdicts, self.pipeline.met = old.verdicts, old.met
            self.pipeline.gate.phase.resume()
        elif change.kind == "relearn" and change.text == "after test pulses":
            self.pipeline.afresh()
        elif change.kind == "relearn":
            self.pipeline.relearn()


def live_seconds_by_verdict(record: Recording) -> Counter[Verdict]:
    """As `Replay.seconds_by_verdict`, for what the box showed while it made one of its own recordings."""
    events, zero_s = (record.live.events, record.live.zero_s) if record.live else ([], 0.0)
    shown = [
        (e.time_s, convert({**e.values, "text": e.text}, Verdict)) for e in events if e.kind == "verdict"
    ]
    return _seconds_by_verdict(shown, zero_s + record.seconds)


def _seconds_by_verdict(changes: Sequence[tuple[float, Verdict]], end_s: float) -> Counter[Verdict]:
    """For how long the box showed each verdict, in the words that it first had."""
    firsts, seconds = dict[str, Verdict](), Counter[Verdict]()
    for (start_s, verdict), (stop_s, _) in pairwise([*changes, (end_s, Verdict())]):
        seconds[firsts.setdefault(verdict.code, verdict)] += round(stop_s - start_s)
    return +seconds


def _fit(record: Recording, role: str) -> Channel:
    channel = record.need(role)
    least_hz = SENSORS[role].least_rate_hz if role in SENSORS else RATES_HZ[0]
    if not 0.999 * least_hz <= channel.rate_hz <= RATES_HZ[1]:
        raise RecordError(
            f"{record.path}: {channel.name} has {channel.rate_hz:g} Hz, and {role} needs {least_hz:g} Hz "
            "to 1 MHz; check the time unit or --rate, or record at another rate"
        )
    factor = math.ceil(0.999 * RATES_HZ[0] / channel.rate_hz)
    # The signal is made one sample late, so that interpolation uses no sample from the future.
    return channel.shifted(1).at_rate(factor * channel.rate_hz) if factor > 1 else channel


class ReplayPlan:
    """The settings of a replay: the user's, over the recording's own, over the defaults.

    `values` has dotted keys, and is checked before any recording is opened.
    """

    def __init__(self, board: str | None, values: Mapping[str, Any]) -> None:
        self.given = bool(board or values)
        self._board = load_board(board) if board else None
        self._values = {"gate.armed": True} | {key.strip().lower(): value for key, value in values.items()}
        self.names_source = bool(board) or "gate.source" in self._values
        self.source: str = schema.changed(self._board or Settings(), self._values).gate.source
        for key in self._values:
            if key.partition(".")[0] not in _TABLES:
                raise SettingsError(f"{key} has no effect on a replay; set keys of [gate] and [detect] only")

    def settings(self, record: Recording) -> Settings:
        if self._board:
            return schema.changed(self._board, self._values)
        if record.live:
            return schema.changed(Settings(gate=record.live.gate, detect=record.live.detect), self._values)
        fitted = [role for role in BEAT_SOURCES if role in record.roles]
        # A scanner logs the noise of unused ECG leads too; its triggers show which sensor was on.
        first = next(
            iter([role for role in fitted if record.scanner and len(record.vendor_marks(role))] + fitted),
            "pad",
        )
        return schema.changed(Settings(), {"gate.source": first} | self._values)

    def start(self, record: Recording) -> Replay:
        settings = self.settings(record)
        return Replay(record, settings.gate, settings.detect, pinned=_TABLES if self._board else self._values)


def write_tables(folder: Path, name: str, triggers: Iterable[Trigger], force: bool = False) -> Counter[str]:
    """Write a table of the pulses sent and one of every beat, and return how often each reason came."""
    fates: Counter[str] = Counter()
    with (
        staged(folder, force) as scratch,
        (scratch / (name + TRIGGERS_ENDING)).open("w") as sent,
        (scratch / (name + BEATS_ENDING)).open("w") as beats,
    ):
        print(_COLUMNS, file=sent)
        print(f"{_COLUMNS},reason", file=beats)
        for t in triggers:
            pulse = "" if t.reason else f"{t.pulse_s:.6f}"
            row = f"{t.beat_s:.6f},{pulse},{t.decided_s:.6f},{t.source},{t.label}"
            row += f",{t.quality:.4f},{t.predicted:d}"
            print(f"{row},{t.reason}", file=beats)
            if not t.reason:
                print(row, file=sent)
            fates[t.reason] += 1
    return fates
