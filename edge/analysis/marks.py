"""Finds a recording's reference beats, and reads lists of beats, pulses or intervals from users' files."""

import csv
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from edge.analysis.beats import offline_beats
from edge.analysis.hindsight import cleaned_pad
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.files import read_text
from edge.formats.delimited import EVENTS_HEADER
from edge.formats.record import Channel, Recording
from edge.formats.registry import is_recording, open_record, unreadable
from edge.formats.text import cells
from edge.formats.text.layout import NoRowsError
from edge.formats.text.table import read_table
from edge.gate.rhythm import LEAST_INTERVALS, STRIP_S
from edge.sensors import SENSORS

ANNOTATORS = ("atr", "qrs")  # Reference marks beside a record have these endings, in order of preference.
_TABLE_ENDINGS = (".csv", ".tsv", ".txt")
_FIDUCIALS = {"ecg": "R peaks", "ppg": "upstrokes", "pad": "first main waves"}  # The best comes first.
_MOST_UNSURE = 0.05  # A reference with a larger share of unsure beats gets a warning.
_LONGEST_INTERVAL_S = 10.0  # Bare numbers that lie further apart are not seconds.
INTERVALS_S = (0.1, 20.0)
LONGEST_STRIP_S = 30.0
_END_OF_FILE = "\x1a"  # Old Windows programs end a file with this.


class ReferenceBeats(NamedTuple):
    times_s: Floats
    origin: str  # This says in words where they come from.
    role: str = "ecg"  # They are this sensor's fiducials.
    warning: str = ""  # This says why figures against them may be wrong.
    unsure: NDArray[np.bool_] = np.empty(0, bool)  # Beats that were found offline each have this flag.
    signal: Channel | None = None  # They were found in this signal.

    def unsure_share(self, start_s: float, stop_s: float) -> float:
        """The share of the beats in a stretch that are unsure. It is infinite if the stretch has none."""
        first, stop = np.searchsorted(self.times_s, (start_s, stop_s))
        return float(self.unsure[first:stop].sum() / (stop - first)) if stop > first else math.inf


# These are worked out once for a recording, though every scan of it asks.
_FOUND: WeakKeyDictionary[Recording, dict[str, ReferenceBeats]] = WeakKeyDictionary()
_CLEANED: WeakKeyDictionary[Recording, Channel] = WeakKeyDictionary()


def signal_of(record: Recording, role: str) -> Channel:
    """The signal in which a sensor's beats show. For the pad, that is the cleaned one."""
    if role != "pad":
        return record.need(role)
    if record not in _CLEANED:
        _CLEANED[record] = cleaned_pad(record)
    return _CLEANED[record]


def find_reference(
    record: Recording | None, given: str | None, start_s: float = 0.0
) -> ReferenceBeats | None:
    """`given` is a sensor, an annotator such as `atr`, or a file.

    By default the reference is the marks beside the record, or else its surest beats from `start_s` on.
    """
    if record and given in _FIDUCIALS:
        return _found_offline(record, given, (start_s, math.inf))
    endings = [ending for ending in ([given] if given else ANNOTATORS) if ending.isalnum()]
    beside = [record.path.with_name(f"{record.stem}.{ending}") for ending in endings] if record else []
    path = next(filter(Path.is_file, [*beside, Path(given or "")]), None)
    if path and (path in beside or not is_recording(path)):
        return ReferenceBeats(read_marks(path, "beat", record), f"the marks in {path.name}")
    if path:
        other = open_record(path, source="ecg")
        found = find_reference(other, None, start_s) or _found_offline(other, "ecg", (0.0, math.inf))
        return found._replace(times_s=found.times_s - (record.offset_s if record else 0.0), signal=None)
    if given:
        raise RecordError(
            f"no reference {given!r}; give ecg, ppg, pad, an annotator such as atr, or a file of times"
        )
    return surest_beats(record, _FIDUCIALS, (start_s, math.inf)) if record else None


def surest_beats(
    record: Recording, roles: Iterable[str], span_s: tuple[float, float] = (0.0, math.inf)
) -> ReferenceBeats | None:
    """The offline beats of the first of `roles` that is sure within `span_s`, or else the least unsure."""
    doubtful = []
    for role in roles:
        if role in record.roles and record.roles[role].rate_hz >= 0.999 * SENSORS[role].least_rate_hz:
            if not (beats := _found_offline(record, role, span_s)).warning:
                return beats
            doubtful.append(beats)
    return min(doubtful, key=lambda beats: beats.unsure_share(*span_s), default=None)


def _found_offline(record: Recording, role: str, span_s: tuple[float, float]) -> ReferenceBeats:
    name, found = record.need(role).name, _FOUND.setdefault(record, {})
    if role not in found:
        if role == "pad":  # All of the cleaned pad is needed now, and often again.
            _CLEANED[record] = cleaned_pad(record).stored()
        times_s, unsure = offline_beats(signal := signal_of(record, role), role)
        origin = f"{_FIDUCIALS[role]} found offline in channel {name}"
        found[role] = ReferenceBeats(times_s, origin, role, "", unsure, signal)
    beats = found[role]
    if (share := beats.unsure_share(*span_s)) > 1:
        return beats._replace(warning=f"the reference found no beat in {name}")
    if share > _MOST_UNSURE:
        return beats._replace(
            warning=f"the reference is unsure of {100 * share:.0f} % of its beats in {name}"
        )
    return beats


def read_marks(
    path: Path, kind: str, record: Recording | None = None, rate_hz: float | None = None
) -> Floats:
    """The times of each `beat` or `pulse`, sorted, and counted from the start of the record's patient.

    Marks that count samples are at the record's rate, or else at `rate_hz`.
    """
    rate_hz = record.channels[0].rate_hz if record else rate_hz
    with unreadable(path):
        if path.suffix.lower() in _TABLE_ENDINGS:
            times = _from_table(path, kind, rate_hz)
        else:
            from edge.formats.physionet import read_beats

            times = read_beats(path, rate_hz)
    return np.sort(times[np.isfinite(times)]) - (record.offset_s if record else 0.0)


def _from_table(path: Path, kind: str, rate_hz: float | None) -> Floats:
    lines = read_text(path).splitlines()
    if lines[:1] == [",".join(EVENTS_HEADER)]:
        return np.array([float(row["time_s"]) for row in csv.DictReader(lines) if row["kind"] == kind])
    try:
        table = read_table(path)
    except NoRowsError:
        if len([line for line in lines if line.strip()]) == 1 and f"{kind}_s" in lines[0].lower():
            return np.empty(0)  # This is the table of a replay that sent nothing.
        raise
    if table.warnings:
        raise RecordError(f"{table.warnings[0].rpartition(';')[0]}; fix or remove it")
    names = [name.lower().replace(" ", "_") for name in table.layout.names]
    found: dict[str, tuple[int, str]] = {}
    for k, (name, unit) in enumerate(zip(names, table.layout.units, strict=True)):
        word, _, suffix = name.rpartition("_")
        word, unit = (word, suffix) if word and suffix in cells.SECONDS_PER else (name, unit.lower())
        word = "time" if cells.time_unit(name, "") is not None else word.removesuffix("_time")
        found.setdefault(word, (k, unit or cells.time_unit(name, "") or ""))
    word = next((w for w in (kind, "r", "r_peak", "time", "sample") if w in found), "")
    if not word and len(names) > 1:
        raise RecordError(f"{path} has no column of times; name one {kind}_s, time_s or time_ms")
    column, unit = found[word] if word else next(iter(found.values()))
    times = table.values.column(column)(0, table.values.length)
    if word == "sample":
        if not rate_hz:
            raise RecordError(f"{path} counts samples at an unknown rate; score it with its recording")
        return times / rate_hz
    usual = np.nanmedian(np.diff(times)) if len(times) > 1 else 0
    if unit not in cells.SECONDS_PER and usual > _LONGEST_INTERVAL_S:
        raise RecordError(f"the times in {path} are not seconds; name their column time_ms or sample")
    return times * cells.SECONDS_PER.get(unit, 1.0)


def read_strips(path: Path, warn: Callable[[str], None]) -> list[Floats]:
    """A strip of intervals from each line. Empty lines, `# ` lines and titles are passed over."""
    strips: list[Floats] = []
    for count, line in enumerate(read_text(path).rstrip(_END_OF_FILE + "\n").split("\n"), 1):
        place = f"{path}, line {count}"
        # A spreadsheet's #N/A is no comment: passing it over would shift every label after it.
        parts = [] if line.split()[:1] == ["#"] else _cells(line, place)
        if not any(parts):
            continue
        if not strips and all(cells.is_word(cell) for cell in parts if cell):
            warn(f"{place} holds no numbers, and is passed over")
            continue
        strip = np.array([_interval_s(cell, place) for cell in parts])
        if len(strip) < LEAST_INTERVALS:
            raise RecordError(
                f"{place} holds {len(strip)} of the {LEAST_INTERVALS} intervals that a strip needs at least; "
                f"put about {STRIP_S:g} s of them on each line"
            )
        if strip.sum() > LONGEST_STRIP_S:
            warn(f"{place} spans {strip.sum():.0f} s; its last {STRIP_S:g} s are used")
            strip = strip[-max(LEAST_INTERVALS, int((np.cumsum(strip[::-1]) <= STRIP_S).sum())) :]
        strips.append(strip)
    if not strips:
        raise RecordError(f"{path} holds no strips; write one a line, such as 0.81,0.79,0.83,...")
    return strips


def _cells(line: str, place: str) -> list[str]:
    """Commas separate only where nothing else does, since elsewhere they are decimal marks."""
    if re.fullmatch(r"\d+(?:[.,]\d+)?(?:\s+\d+(?:[.,]\d+)?)+", line := line.strip()):
        return line.split()
    try:
        parts = cells.split(line, next((mark for mark in ";\t|" if mark in line), ","))
    except csv.Error:
        raise RecordError(f"{place} is not a list of numbers; check that this is the right file") from None
    # A spreadsheet may have kept the whole line in one cell.
    return cells.split(parts[0], ",") if len(parts) == 1 and parts[0].count(",") > 1 else parts


def _interval_s(cell: str, place: str) -> float:
    try:
        value = cells.number(cell, "," if "," in cell else ".")
    except ValueError:
        value = np.nan
    if np.isnan(value):
        raise RecordError(
            f"{place}: {cell[:30]!r} is not an interval; write numbers alone, such as 0.81,0.79"
        )
    least_s, most_s = INTERVALS_S
    if not least_s <= value <= most_s:
        raise RecordError(
            f"{place}: {cell[:30]} is not between {least_s:g} and {most_s:g}; give intervals in seconds, "
            "with a point in decimals"
        )
    return value
