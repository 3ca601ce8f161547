"""A recording as every command sees it, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from edge.dsp.types import Floats


@dataclass(frozen=True)
class Channel:
    """One signal that starts at the record's zero. NaN marks a gap."""

    name: str  # as the file has it
    rate_hz: float
    length: int
    read: Callable[[int, int], Floats]  # samples `start` up to `stop`, fetched on demand
    unit: str = ""

    def all(self) -> Floats:
        return self.read(0, self.length)


@dataclass
class Record:
    path: Path
    channels: list[Channel]
    roles: dict[str, Channel] = field(default_factory=dict)  # by the names in edge.channels
    warnings: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return max(channel.length / channel.rate_hz for channel in self.channels)
