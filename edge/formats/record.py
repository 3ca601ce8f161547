"""A recording as every command sees it, whatever its format, and the limits on what it may hold."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray

from edge import schema
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.files import printable
from edge.formats.spool import Reader, Spool
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.messages import Event, StreamInfo
from edge.sensors import SENSORS

Timed = TypeVar("Timed", bound=Beat | Health | Trigger)
Times = TypeVar("Times", float, Floats)
_TIMES = ("time_s", "beat_s", "decided_s", "ready_s", "pulse_s", "edge_s")
BLOCK_ROWS = 2**16  # A block takes half a megabyte a channel.
DAY_S = 86_400
SAME_MARK_S = 0.05  # CMRR's logs list many triggers twice, up to 25 ms apart
# The kinds of notes. A `beat` was found live or in a replay, and a `heartbeat` with hindsight.
# A `sync` is the scanner's signal at a volume, and `vendor` a trigger by the scanner's own detector.
BEAT_KINDS = ("beat", "pulse", "withheld")
_ENGINE_KINDS = ("test", "settings", "relearn", "new_patient", "alarm", "recovered")
KINDS = (*BEAT_KINDS, "heartbeat", "gap", "marker", "sync", "vendor", *_ENGINE_KINDS)


class Header(Struct, frozen=True):
    padgate: str  # This version wrote the file.
    started: str  # This is the wall-clock time of the engine's zero.
    board: str
    virtual: bool
    streams: tuple[StreamInfo, ...]
    settings: dict[str, Any]


@dataclass
class Live:
    header: Header
    zero_s: float  # The record's zero lies here on the engine's timebase.
    first_rows: dict[str, int]  # Each stream begins at this row, as the engine counts them.
    beats: list[Beat] = field(default_factory=list)  # The beats are timed from the record's zero.
    triggers: list[Trigger] = field(default_factory=list)  # The triggers are too.
    events: list[Event] = field(default_factory=list)  # The events keep the engine's timebase.

    @property
    def started(self) -> datetime:
        return datetime.fromisoformat(self.header.started) + timedelta(seconds=self.zero_s)

    @property
    def gate(self) -> GateSettings:
        return self.gate_at(-math.inf)

    @property
    def detect(self) -> DetectSettings:
        return schema.build(DetectSettings, self.header.settings.get("detect", {}), "the recorded [detect]")

    def gate_at(self, time_s: float) -> GateSettings:
        return schema.build(GateSettings, self.settings_at(time_s).get("gate", {}), "the recorded [gate]")

    def settings_at(self, time_s: float) -> dict[str, Any]:
        """The header's settings, with the changes up to this time of the record."""
        settings = deepcopy(self.header.settings)
        for event in self.events:
            if event.kind == "settings" and event.time_s - self.zero_s <= time_s:
                put_values(settings, event.values)
        return settings


def put_values(settings: dict[str, Any], values: dict[str, Any]) -> None:
    """Write values with dotted keys into their tables."""
    for key, value in values.items():
        table, _, name = key.partition(".")
        settings.setdefault(table, {})[name] = value


def shifted(event: Timed, by_s: float) -> Timed:
    if not by_s:
        return event
    times = {name: value + by_s for name in _TIMES if (value := getattr(event, name, None)) is not None}
    return replace(event, **times)


@dataclass(frozen=True)
class Channel:
    """One signal that starts at the record's zero. NaN marks a gap, an infinity a clipped sample."""

    name: str  # It is spelt as in the file.
    rate_hz: float
    length: int
    fetch: Reader  # It gives the samples on demand, and is only asked for one or more that exist.
    unit: str = ""

    @classmethod
    def of(cls, name: str, rate_hz: float, samples: ArrayLike, unit: str = "") -> Self:
        """A channel of samples that are in memory."""
        values = np.asarray(samples, dtype=np.float64)
        return cls(name, rate_hz, len(values), lambda start, stop: values[start:stop], unit)

    @property
    def seconds(self) -> float:
        return self.length / self.rate_hz

    def read(self, start: int, stop: int) -> Floats:
        """Samples `start` up to `stop`, or up to the end of the channel if that comes first."""
        stop = min(stop, self.length)
        return self.fetch(start, stop) if start < stop else np.empty(0)

    def all(self) -> Floats:
        return self.read(0, self.length)

    def padded(self, start: int, stop: int) -> Floats:
        """Samples `start` up to `stop`, with NaN for those before the first or after the last."""
        samples = np.full(stop - start, np.nan)
        first, last = max(start, 0), min(stop, self.length)
        if first < last:
            samples[first - start : last - start] = self.read(first, last)
        return samples

    def blocks(self) -> Iterator[Floats]:
        """All samples, a piece at a time."""
        for start in range(0, self.length, BLOCK_ROWS):
            yield self.read(start, start + BLOCK_ROWS)

    def stored(self) -> "Channel":
        """A copy in a temporary file, for a channel whose samples take long to compute."""
        spool = Spool(1)
        for block in self.blocks():
            spool.append(block)
        return Channel(self.name, self.rate_hz, self.length, spool.column(0), self.unit)

    def shifted(self, samples: int) -> "Channel":
        """The channel later by so many samples, after a gap. A negative count drops its first samples."""
        length = max(0, self.length + samples)
        return Channel(
            self.name, self.rate_hz, length, lambda a, b: self.padded(a - samples, b - samples), self.unit
        )

    def at_rate(self, rate_hz: float) -> "Channel":
        """The channel at another rate. It is only interpolated, so a much lower rate would alias."""
        if rate_hz == self.rate_hz:
            return self

        def read(start: int, stop: int) -> Floats:
            places = np.minimum(np.arange(start, stop) * self.rate_hz / rate_hz, self.length - 1)
            first, last = int(places[0]), math.ceil(places[-1]) + 1
            return np.asarray(np.interp(places, np.arange(first, last), self.read(first, last)))

        return Channel(self.name, rate_hz, math.ceil(self.seconds * rate_hz - 1e-6), read, self.unit)


class Note(NamedTuple):
    """Something that happened during a recording."""

    time_s: float
    kind: str  # It is one of KINDS.
    text: str = ""
    duration_s: float = 0.0

    @property
    def worded(self) -> str:
        """The kind and the text on one line, for formats that keep nothing more of a note."""
        return printable(f"{self.kind} {self.text}").strip()


class Clock(NamedTuple):
    """The scanner's clock, by which its images are timed, as a log states it."""

    start_s: float  # The recording's zero lies this long after midnight.
    stretch: float = 1.0  # The clock counts so many seconds in one second of the recording.


@dataclass(eq=False)
class Recording:
    path: Path
    channels: list[Channel]
    roles: dict[str, Channel] = field(default_factory=dict)  # The keys are the names in edge.channels.
    warnings: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)  # They are in order of time.
    scan_start_s: float | None = None  # Some files state when their scan began.
    live: Live | None = None  # Only padgate's own recordings have this.
    scanner: str = ""  # A scanner's log names its maker here.
    preferred: dict[str, tuple[str, ...]] = field(default_factory=dict)  # A format may prefer some names.
    sync: Channel | None = None  # This is the scanner's sync line, whose edges are among the notes.
    clock: Clock | None = None
    partly_marked: set[str] = field(default_factory=set)  # The log may lack triggers of these channels.
    patient: int = 0  # Patients count from 1 if the file holds several.
    offset_s: float = 0.0  # This patient's part begins so long after the file's start.

    @property
    def seconds(self) -> float:
        return max(channel.seconds for channel in self.channels)

    @property
    def stem(self) -> str:
        return stem_of(self.path)

    @property
    def patient_suffix(self) -> str:
        """What tells the names of this patient's results from those of others in the same file."""
        return f"-patient-{self.patient}" if self.patient else ""

    @property
    def title(self) -> str:
        """The file, and the patient if it holds several."""
        return f"{self.path}, patient {self.patient}" if self.patient else str(self.path)

    @property
    def listing(self) -> str:
        """The channels' names, for a message."""
        return ", ".join(channel.name for channel in self.channels[:16])

    def need(self, role: str) -> Channel:
        """The channel with this role, or an error that says how to name one."""
        if role not in self.roles:
            raise RecordError(
                f"{self.path} has no {role} channel, only {self.listing}; pick one with --channel {role}=NAME"
            )
        return self.roles[role]

    def times_of(self, kind: str) -> Floats:
        """When the notes of one kind happened."""
        return np.array([note.time_s for note in self.notes if note.kind == kind], dtype=np.float64)

    def vendor_marks(self, role: str) -> Floats:
        """When the scanner's own detector fired on `ecg` or `ppg`. Marks that name no signal serve both."""
        names = ("", role, *SENSORS[role].aliases)
        marks = [note for note in self.notes if note.kind == "vendor"]
        return apart([n.time_s for n in marks if n.text.lower().rstrip("0123456789") in names], SAME_MARK_S)


@contextmanager
def optional(warnings: list[str], what: str = "it") -> Iterator[None]:
    """For a file beside the one that was asked for. If it cannot be read, that is only a warning."""
    try:
        yield
    except RecordError as error:
        warnings.append(f"{error} ({what} is left out)")


def apart(times_s: ArrayLike, least_s: float) -> Floats:
    """The times in order, without each that follows another within `least_s`."""
    ordered = np.sort(times_s)
    return np.asarray(ordered[np.diff(ordered, prepend=-np.inf) > least_s], np.float64)


def clock_difference(time: Times, since: float, day: float = DAY_S) -> Times:
    """How long after `since` a time of day lies. Either may be on the other side of midnight."""
    return (time - since + day / 2) % day - day / 2


def stem_of(path: Path) -> str:
    """A file's name without its ending; `.tsv.gz` is one ending."""
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def rows_of(channels: Sequence[Channel]) -> Iterator[Floats]:
    """Channels of one rate as blocks of rows, to the end of the longest."""
    length = max(channel.length for channel in channels)
    step = max(1024, BLOCK_ROWS // len(channels))
    for start in range(0, length, step):
        yield np.column_stack([channel.padded(start, min(start + step, length)) for channel in channels])


def at_one_rate(channels: Sequence[Channel]) -> list[Channel]:
    """The channels, interpolated to the rate of the fastest."""
    rate_hz = max(channel.rate_hz for channel in channels)
    return [channel.at_rate(rate_hz) for channel in channels]


def _extremes(channel: Channel) -> Iterator[tuple[float, float]]:
    """The least and the greatest finite sample so far, after each block that has any."""
    low, high = math.inf, -math.inf
    for block in channel.blocks():
        if len(finite := block[np.isfinite(block)]):
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
            yield low, high


def extent(channel: Channel) -> tuple[float, float]:
    """The least and the greatest finite sample. For a flat channel the range is widened, to scale by."""
    *_, (low, high) = (0.0, 0.0), *_extremes(channel)
    return (low, high) if low < high else (low - 1, high + 1)


def is_flat(channel: Channel) -> bool:
    """Whether the channel holds one value, or none, from end to end."""
    return all(low == high for low, high in _extremes(channel))


def _changes(channel: Channel, test: Callable[[Floats], NDArray[np.bool_]]) -> list[int]:
    """The start and the stop of each stretch of samples that pass `test`, as one flat list."""
    places, before = [], False
    for n, block in enumerate(channel.blocks()):
        holds = test(block)
        places += (n * BLOCK_ROWS + np.flatnonzero(np.diff(holds, prepend=before))).tolist()
        before = bool(holds[-1])
    return [*places, channel.length] if before else places


def onsets(channel: Channel) -> list[float]:
    """When the pulses of a two-level signal begin, be they high or low. Any other signal has none."""
    low, high = extent(channel)
    middle, thirds = (low + high) / 2, np.linspace(low, high, 4)
    lows, between, highs = np.sum([np.histogram(block, thirds)[0] for block in channel.blocks()], axis=0)
    if between > 0.1 * (lows + highs):
        return []
    sign = -1 if highs > 2 * lows else 1  # The line rests at its usual level.
    return [place / channel.rate_hz for place in _changes(channel, lambda x: sign * (x - middle) > 0)[::2]]


def gaps_of(channel: Channel) -> list[Note]:
    places, rate_hz = _changes(channel, np.isnan), channel.rate_hz
    spans = zip(places[::2], places[1::2], strict=True)
    return [Note(start / rate_hz, "gap", channel.name, (stop - start) / rate_hz) for start, stop in spans]


def clamped_rows(channels: Sequence[Channel]) -> Iterator[Floats]:
    """Blocks of rows as from `rows_of`, with each clipped sample at its channel's extreme."""
    lows, highs = np.transpose([extent(channel) for channel in channels])
    for rows in rows_of(channels):
        yield np.clip(rows, lows, highs)


def notes_of(triggers: Iterable[Trigger]) -> list[Note]:
    """A note for each beat, and one for its pulse or for the reason that it had none."""
    notes = []
    for trigger in triggers:
        if trigger.source == "test":
            notes.append(Note(trigger.pulse_s, "test"))
            continue
        if trigger.source != "breath":
            notes.append(Note(trigger.beat_s, "beat", trigger.label))
        if trigger.reason:
            notes.append(Note(trigger.pulse_s, "withheld", trigger.reason))
        else:
            notes.append(Note(trigger.pulse_s if trigger.edge_s is None else trigger.edge_s, "pulse"))
    return notes


def sent_times(triggers: Iterable[Trigger]) -> Floats:
    """When the line went active, except for test pulses."""
    return np.sort([note.time_s for note in notes_of(triggers) if note.kind == "pulse"])


MAX_BYTES = 64 * 2**30  # Twelve hours of stereo 48 kHz floats are 17 GB.
MAX_HELD_BYTES = 2**29  # This limit is for the formats that their library can only read whole.
MAX_CHANNELS = 512
MAX_SECONDS = 7 * 24 * 3600
MAX_SAMPLES = 2**35  # One channel holds a week at 48 kHz, gaps included.
RATES_HZ = (1e-3, 1e7)  # The top rate is for oscilloscopes.
MAX_LINE_CHARS = 2**16
MAX_PAUSES_S, MAX_PAUSES_SHARE = 600.0, 0.9  # Pauses over both of these are taken for a wrong time stamp.


def check_channels(path: Path, count: int) -> None:
    if count > MAX_CHANNELS:
        raise RecordError(f"{path} has {count} channels, over {MAX_CHANNELS}; keep only those that you need")


def check_rate(origin: Path | str, rate_hz: float) -> None:
    if not (math.isfinite(rate_hz) and RATES_HZ[0] <= rate_hz <= RATES_HZ[1]):
        raise RecordError(f"{origin}: a rate of {rate_hz:g} Hz is impossible here; use up to 10 MHz")


def check_length(path: Path, length: float, rate_hz: float) -> None:
    check_rate(path, rate_hz)
    if length / rate_hz > MAX_SECONDS or length > MAX_SAMPLES:
        raise RecordError(
            f"{path} spans {length / rate_hz / 3600:.0f} hours at {rate_hz:g} Hz, over the limit of 7 days "
            "or 34 billion samples; check its times, or split it"
        )


def check_held(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_HELD_BYTES:
        raise RecordError(
            f"{path} holds over {MAX_HELD_BYTES >> 20} MB, in a format that is read whole; split it"
        )


def check_pauses(path: Path, held_s: float, span_s: float, fix: str) -> None:
    """A gap takes as long to process as samples do, so one wrong stamp must not open a gap of days."""
    if span_s - held_s > max(MAX_PAUSES_S, MAX_PAUSES_SHARE * span_s):
        raise RecordError(f"{path} spreads {held_s:.0f} s of samples over {span_s:.0f} s; {fix}")
