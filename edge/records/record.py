"""A recording as every command sees it, whatever its format."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from edge.dsp.types import Floats
from edge.errors import RecordError

BLOCK_ROWS = 2**16  # half a megabyte a channel


@dataclass(frozen=True)
class Channel:
    """One signal that starts at the record's zero. NaN marks a gap, an infinity a clipped sample."""

    name: str  # as the file has it
    rate_hz: float
    length: int
    read: Callable[[int, int], Floats]  # samples `start` up to `stop`, on demand; short at the end
    unit: str = ""

    @classmethod
    def of(cls, name: str, rate_hz: float, samples: ArrayLike, unit: str = "") -> Self:
        """A channel of samples that are in memory."""
        values = np.asarray(samples, dtype=np.float64)
        return cls(name, rate_hz, len(values), lambda start, stop: values[start:stop], unit)

    @property
    def seconds(self) -> float:
        return self.length / self.rate_hz

    def all(self) -> Floats:
        return self.read(0, self.length)

    def padded(self, start: int, stop: int) -> Floats:
        """As `read`, with NaN for what lies before the first sample or after the last."""
        samples = np.full(stop - start, np.nan)
        first, last = max(start, 0), min(stop, self.length)
        if first < last:
            samples[first - start : last - start] = self.read(first, last)
        return samples

    def blocks(self) -> Iterator[Floats]:
        """All samples, a piece at a time."""
        for start in range(0, self.length, BLOCK_ROWS):
            yield self.read(start, min(start + BLOCK_ROWS, self.length))

    def at_rate(self, rate_hz: float) -> "Channel":
        """Linearly interpolated, so only for a rate that is about the same or higher."""
        if rate_hz == self.rate_hz:
            return self
        length = math.ceil(self.seconds * rate_hz - 1e-6)

        def read(start: int, stop: int) -> Floats:
            places = np.minimum(np.arange(start, min(stop, length)) * self.rate_hz / rate_hz, self.length - 1)
            if not len(places):
                return np.empty(0)
            first, last = int(places[0]), math.ceil(places[-1]) + 1
            return np.asarray(np.interp(places, np.arange(first, last), self.read(first, last)))

        return Channel(self.name, rate_hz, length, read, self.unit)


class Note(NamedTuple):
    """Something that happened during a recording."""

    time_s: float
    kind: str  # beat, pulse, withheld, gap, marker, sync, or another kind of the engine's events
    text: str = ""
    duration_s: float = 0.0


@dataclass
class Record:
    path: Path
    channels: list[Channel]
    roles: dict[str, Channel] = field(default_factory=dict)  # by the names in edge.channels
    warnings: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)  # in order of time

    @property
    def seconds(self) -> float:
        return max(channel.seconds for channel in self.channels)

    @property
    def stem(self) -> str:
        return stem_of(self.path)

    def need(self, role: str) -> Channel:
        """The channel with this role, or an error that says how to name one."""
        if role not in self.roles:
            names = ", ".join(channel.name for channel in self.channels[:16])
            raise RecordError(
                f"{self.path} has no {role} channel (it has {names}); pick one with --channel {role}=NAME"
            )
        return self.roles[role]

    def times_of(self, kind: str) -> Floats:
        """When the notes of one kind happened."""
        return np.array([note.time_s for note in self.notes if note.kind == kind], dtype=np.float64)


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
    """All at the rate of the fastest."""
    rate_hz = max(channel.rate_hz for channel in channels)
    return [channel.at_rate(rate_hz) for channel in channels]
