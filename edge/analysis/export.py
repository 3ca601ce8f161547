"""Exports a recording for other programs, with the beats and the breathing that hindsight finds in it."""

import gzip
import math
import re
import struct
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.analysis import hindsight
from edge.analysis.marks import ReferenceBeats
from edge.analysis.scans import find_scans
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats import bids
from edge.formats.record import Channel, Note, Recording, Times, clock_difference, gaps_of
from edge.formats.registry import unreadable, write_channels
from edge.formats.roles import telling_name
from edge.formats.staging import staged
from edge.gate.settings import GateSettings

ANNOTATOR = "gate"  # This annotator has the live beats and pulses, which are no reference.
CARDIAC_ROLES = ("ppg", "ecg", "pad")  # BIDS means a pulse by `cardiac`, so that comes first
MOST_TRIMMED_S = 5.0  # So much may be cut from one signal, so that it begins and ends with the others.
# This much is kept around a run, because models of the response to a breath reach so far.
RUN_MARGIN_S = 60.0
SYNC_WIDTH_S = 0.01  # Only the edge of the scanner's signal is known.
MOST_CHANNELS = 16  # A recording with more is an EEG, whose channels do not belong in a physio file.
_ENDINGS = {"wfdb": ".hea", "edf": ".edf", "csv": ".csv"}
_EVENT_KINDS = ("heartbeat", "marker")
_DESCRIPTIONS = {
    "pad_clean": "The pad, without its baseline and the scanner's noise.",
    "pad_breath": "The breathing that the pad shows, rising on breathing in.",
    "beats": "1 at each heartbeat, as found with hindsight.",
    "nothing": "0, since no breathing was recorded.",
    "trigger": "1 at each of the scanner's syncs in this run.",
    "timestamp": "The time from the start of the scan.",
    "gate_out": "padgate's trigger output: 1 while a pulse is active.",
}
Span = tuple[float, float]  # It is a start and a stop, in seconds.


class Run(NamedTuple):
    """One run of the scanner, in the recording's time."""

    start_s: float
    syncs_s: Floats
    origin: str  # This says in words how its start was found.
    known: bool = True  # The start is exact enough to align the volumes by.
    kept_s: Span = (0.0, math.inf)  # This stretch is exported.
    stretch: float = 1.0  # The scanner counts so many seconds in one of the recording's.

    def scan_s(self, time_s: Times) -> Times:
        """A time of the recording, as the scanner counts it from the start of this run."""
        return (time_s - self.start_s) * self.stretch


def runs_of(record: Recording, by_any_sign: bool = False) -> list[Run]:
    """A run for each scan that has syncs. Without one, the whole recording is one run.

    With `by_any_sign`, the scans that only noise or markers show are taken instead of that.
    """
    syncs_s = record.times_of("sync")
    if record.scan_start_s is not None:
        return [Run(record.scan_start_s, syncs_s, "the StartTime of the file that was exported")]
    if not len(syncs_s):
        origin = "unknown: it counts from the start of the {} instead"
        runs = [
            _cut_out(Run(it.start_s, syncs_s, origin.format(f"scan's {it.found_from}"), False), it.stop_s)
            for it in (find_scans(record) if by_any_sign else ())
        ]
        return runs or [Run(0.0, syncs_s, origin.format("recording"), False)]
    trains = [scan.syncs_s for scan in find_scans(record, levels={}) if len(scan.syncs_s)] or [syncs_s]
    runs = [Run(float(train[0]), train, "the first of the run's syncs") for train in trains]
    return [_cut_out(run, run.syncs_s[-1]) for run in runs] if runs[1:] else runs


def _cut_out(run: Run, stop_s: float) -> Run:
    return run._replace(kept_s=(max(0.0, run.start_s - RUN_MARGIN_S), stop_s + RUN_MARGIN_S))


def run_of_image(record: Recording, image: Path) -> Run:
    """The run that a BIDS sidecar or a DICOM file belongs to, found by the scanner's clock."""
    if not (clock := record.clock):
        raise RecordError(f"{record.path} does not state the scanner's clock; give --run a number")
    with unreadable(image):
        clock_s, repetition_s, volumes = _acquisition(image)
    start_s = clock_difference(clock_s, clock.start_s) / clock.stretch
    if not -RUN_MARGIN_S < start_s < record.seconds:
        raise RecordError(
            f"{image} began {start_s:.0f} s after {record.path}, which lasts {record.seconds:.0f} s; "
            "check that they belong together"
        )
    # Syncs are more exact than the clock, so a run that they show is taken as it is.
    for run in runs_of(record):
        if len(run.syncs_s) and abs(run.start_s - start_s) < max(repetition_s, 1.0) / 2:
            return run
    syncs_s = start_s + repetition_s / clock.stretch * np.arange(volumes)
    run = Run(start_s, syncs_s, "the scanner's clock, in the log and in the image", stretch=clock.stretch)
    return _cut_out(run, syncs_s[-1] if volumes else math.inf)


def _acquisition(image: Path) -> tuple[float, float, int]:
    """When a run began, in seconds since midnight; its repetition time; and its volumes, or 0."""
    if image.name.endswith((".json", ".nii", ".nii.gz")):
        stem = re.sub(r"\.(json|nii|nii\.gz)$", "", image.name)
        facts, volumes, earlier = bids.load_sidecar(image.with_name(f"{stem}.json")), 0, 0
        stamp = facts.get("acquisitiontime") or str(facts.get("acquisitiondatetime", "")).partition("T")[2]
        repetition_s = float(facts.get("repetitiontime", 0))
        for nifti in filter(Path.is_file, (image.with_name(stem + end) for end in (".nii", ".nii.gz"))):
            with (gzip.open if nifti.suffix == ".gz" else open)(nifti, "rb") as file:
                header_size, volumes = struct.unpack("<i44xh", file.read(50))  # NIfTI-1's dim[4]
            volumes *= header_size == 348
    else:
        import pydicom

        with warnings.catch_warnings(action="ignore"):
            facts = {e.keyword: e.value for e in pydicom.dcmread(image, stop_before_pixels=True).iterall()}
        digits = facts.get("AcquisitionTime") or str(facts.get("AcquisitionDateTime", ""))[8:]
        stamp = f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"
        repetition_s = float(facts.get("RepetitionTime") or 0) / 1e3
        volumes = int(facts.get("NumberOfTemporalPositions") or 0)
        earlier = int(facts.get("AcquisitionNumber") or 1) - 1  # Siemens counts a run's volumes by it
    if not (parts := re.match(r"(\d+):(\d+):(\d+\.?\d*)", str(stamp))):
        raise RecordError(f"{image} states no AcquisitionTime; give a DICOM file of the run instead")
    clock_s = 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3])
    return clock_s - earlier * repetition_s, repetition_s, volumes if repetition_s else 0


class Export:
    """A recording, with what is derived from it. `notes` are its events, beats and pulses."""

    def __init__(
        self, record: Recording, notes: Sequence[Note], beats: ReferenceBeats | None, gate: GateSettings
    ) -> None:
        self._record, self._beats, self._width_s = record, beats, gate.width_ms / 1e3
        self._channels = {id(c): replace(c, name=telling_name(record, c)) for c in record.channels}
        self._roles = {role: self._channels[id(channel)] for role, channel in record.roles.items()}
        self._derived: list[Channel] = []
        if "pad" in record.roles and record.roles["pad"].rate_hz >= hindsight.LEAST_PAD_RATE_HZ:
            cleaned = beats.signal if beats and beats.signal and beats.role == "pad" else None
            cleaned = cleaned or hindsight.cleaned_pad(record).stored()
            self._derived = [cleaned, hindsight.pad_breathing(record.roles["pad"], cleaned, gate)]
            self._roles = {"resp": self._derived[1], **self._roles, "pad": cleaned}
        found = zip(beats.times_s.tolist(), beats.unsure.tolist(), strict=True) if beats else ()
        self._notes = sorted([*notes, *(Note(t, "heartbeat", "unsure" * unsure) for t, unsure in found)])

    def write(self, kind: str, folder: Path, name: str, force: bool = False) -> list[Path]:
        """Write WFDB, EDF+ or CSV, and return the files made."""
        name = re.sub(r"[^-\w]", "_", name, flags=re.ASCII) if kind == "wfdb" else name
        self._spare_recording([path := folder / (name + _ENDINGS[kind])])
        gaps = [gap for channel in self._channels.values() for gap in gaps_of(channel)]
        channels = [*self._channels.values(), *self._derived]
        return write_channels(path, channels, [*self._notes, *gaps], force, ANNOTATOR)

    def write_bids(self, runs: dict[str, Run], folder: Path, force: bool = False) -> list[Path]:
        """Write each run, whose key begins the names of its files, and return the files made."""
        with staged(folder, force) as scratch:
            for name, run in runs.items():
                self._write_run(scratch, name.removesuffix("_physio"), run)
            self._spare_recording(files := [folder / made.name for made in sorted(scratch.iterdir())])
        return files

    def _spare_recording(self, files: Sequence[Path]) -> None:
        if any(file.exists() and file.samefile(self._record.path) for file in files):
            raise RecordError(f"the export would replace {self._record.path} itself; choose another --out")

    def _write_run(self, folder: Path, name: str, run: Run) -> None:
        tables = self._tables()
        spans_s = _recorded_spans([[*table.values()] for table in tables.values()], run)
        pulses_s = [note.time_s for note in self._notes if note.kind == "pulse"]
        gated = self._record.live or any(note.kind in ("pulse", "withheld") for note in self._notes)
        for n, ((label, table), span_s) in enumerate(zip(tables.items(), spans_s, strict=True)):
            like = max(table.values(), key=lambda channel: channel.length)
            # PhysIO takes the second and third columns for what it does not find by name.
            columns = {key: channel for key, channel in table.items() if key in ("cardiac", "respiratory")}
            columns |= {"trigger": _square_wave("trigger", run.syncs_s, SYNC_WIDTH_S, like)} | table
            if gated and not n:
                columns["gate_out"] = _square_wave("gate_out", pulses_s, self._width_s, like)
            stem = f"{name}_recording-{label}" if len(tables) > 1 else name
            events = [note for note in self._notes if note.kind in _EVENT_KINDS and not n]
            if span_s[0] < span_s[1]:
                _write_table(folder / stem, columns, span_s, run, events)
        if self._beats and len(self._beats.times_s) and spans_s[0][0] < spans_s[0][1]:
            _write_table(folder / f"{name}_recording-beats", self._for_physio(run), spans_s[0], run, [])

    def _tables(self) -> dict[str, dict[str, Channel]]:
        """The columns for each rate, by their names in BIDS. Each table is labelled after its first."""
        cardiac = self._roles[self._beats.role] if self._beats else None
        named = {"cardiac": cardiac, "respiratory": self._roles.get("resp")}
        columns = {key: channel for key, channel in named.items() if channel}
        others = [c for c in self._record.channels if c is not self._record.sync and c.name != "gate_out"]
        if len(others) > MOST_CHANNELS:
            others = list(self._record.roles.values())
        for n, channel in enumerate([*(self._channels[id(other)] for other in others), *self._derived], 1):
            if all(channel is not other for other in named.values()):
                taken = channel.name in (*columns, *named, "trigger", "timestamp")
                columns[f"{channel.name}_{n}" if taken else channel.name] = channel
        by_rate: dict[float, dict[str, Channel]] = {}
        for key, channel in columns.items():
            by_rate.setdefault(channel.rate_hz, {})[key] = channel
        tables: dict[str, dict[str, Channel]] = {}
        for n, table in enumerate(by_rate.values(), 1):
            label = re.sub("[^A-Za-z0-9]", "", next(iter(table)))
            tables[label if label and label not in (*tables, "beats") else f"{label}{n}"] = table
        return tables

    def _for_physio(self, run: Run) -> dict[str, Channel]:
        """PhysIO takes a `cardiac` column of zeros and ones as the beats, and needs all three columns."""
        belt = self._roles.get("resp") or Channel.of("nothing", hindsight.SLOW_RATE_HZ, [])
        breath = hindsight.slowed(belt, self._record.seconds).at_rate(hindsight.RATE_HZ)
        # Each beat goes to the sample that is nearest to it.
        beats_s = [note.time_s - 0.5 / breath.rate_hz for note in self._notes if note.kind == "heartbeat"]
        trigger = _square_wave("trigger", run.syncs_s, 0, breath)
        return {
            "cardiac": _square_wave("beats", beats_s, 0, breath),
            "respiratory": breath,
            "trigger": trigger,
        }


def _write_table(stem: Path, columns: dict[str, Channel], span_s: Span, run: Run, events: list[Note]) -> None:
    rate_hz = next(iter(columns.values())).rate_hz
    first, last = (math.ceil(time_s * rate_hz - 1e-6) for time_s in span_s)
    cut = {key: replace(channel.shifted(-first), length=last - first) for key, channel in columns.items()}

    def stamps(start: int, stop: int) -> Floats:
        return np.round(run.scan_s(np.arange(start + first, stop + first) / rate_hz), 6) + 0.0

    if events := [note for note in events if span_s[0] <= note.time_s < span_s[1]]:
        bids.write_events(stem, (note._replace(time_s=run.scan_s(note.time_s)) for note in events))
        cut["timestamp"] = Channel("timestamp", rate_hz, last - first, stamps, "s")  # The validator wants it.
    facts = {
        "SamplingFrequency": float(f"{rate_hz / run.stretch:.9g}"),
        "StartTime": float(stamps(0, 1)[0]),
        "StartTimeKnown": run.known,
        "StartTimeSource": run.origin,
    }
    bids.write_physio(stem, cut, facts, _DESCRIPTIONS)


def _recorded_spans(tables: list[list[Channel]], run: Run) -> list[Span]:
    """For each table, the stretch of the run to write, without the rows at either end that lack samples.

    PhysIO takes one StartTime for all tables. So all lose the same rows, unless that would cost a sync or
    more than a few seconds of another signal.
    """
    known = [[span for channel in table if (span := _recorded_span(channel, run))] for table in tables]
    if not (spans := [span for table in known for span in table]):
        raise RecordError("the recording has no samples in this run; check --run")
    starts_s, stops_s = zip(*spans, strict=True)
    latest_s = min([min(starts_s) + MOST_TRIMMED_S, *run.syncs_s[:1]])
    earliest_s = max([max(stops_s) - MOST_TRIMMED_S, *(run.syncs_s[-1:] + SYNC_WIDTH_S)])
    start_s = max([min(starts_s), *(time_s for time_s in starts_s if time_s <= latest_s)])
    stop_s = min([max(stops_s), *(time_s for time_s in stops_s if time_s >= earliest_s)])
    return [
        (max(start_s, min(own)[0]), min(stop_s, max(span[1] for span in own))) if own else (0.0, 0.0)
        for own in known
    ]


def _recorded_span(channel: Channel, run: Run) -> Span | None:
    start_s, stop_s = run.kept_s[0], min(run.kept_s[1], channel.seconds)
    for gap in gaps_of(channel):
        if gap.time_s <= start_s < gap.time_s + gap.duration_s:
            start_s = gap.time_s + gap.duration_s
        if gap.time_s < stop_s <= gap.time_s + gap.duration_s + 1e-9:
            stop_s = gap.time_s
    return (start_s, stop_s) if start_s < stop_s else None


def _square_wave(name: str, times_s: Floats | list[float], high_s: float, like: Channel) -> Channel:
    """High from the first sample at or after each time, for at least one sample."""
    rises = np.append(-np.inf, np.ceil(np.sort(times_s) * like.rate_hz - 1e-6))

    def read(start: int, stop: int) -> Floats:
        rows = np.arange(start, stop)
        since = rows - rises[np.searchsorted(rises, rows, "right") - 1]
        return np.asarray(since < max(1, round(high_s * like.rate_hz)), dtype=np.float64)

    return Channel(name, like.rate_hz, like.length, read)
