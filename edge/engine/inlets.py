"""Gathers the capture processes' samples into rows, and keeps each stream's last seconds."""

import math
import struct
from collections.abc import Sequence

from edge.channels import CHANNELS, Stream
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Row
from edge.engine.messages import HISTORY_S

# Channel number, row and value. Single precision is what listeners get, so a recording is exact.
SAMPLE = struct.Struct("<IQf")
PATIENCE_S = 0.1  # beyond a stream's latency; then its missing rows count as lost


class _Lane:
    """One channel's values that no row holds yet."""

    __slots__ = ("given_up", "next_row", "values")

    def __init__(self) -> None:
        self.values: list[float] = []
        self.next_row = 0
        self.given_up = True

    def lose_until(self, row: int) -> None:
        if row > self.next_row:
            self.values += [math.nan] * (row - self.next_row)
            self.next_row = row


class Inlets:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self.streams = streams
        self.rings = {
            s.name: RingBuffer(round((HISTORY_S + 5) * s.rate_hz), len(s.channels)) for s in streams
        }
        self._lanes = [_Lane() for _ in CHANNELS]
        self._groups = [
            (
                s.name,
                s.rate_hz,
                s.latency_s + PATIENCE_S,
                [self._lanes[CHANNELS.index(c)] for c in s.channels],
            )
            for s in streams
        ]

    @property
    def rows(self) -> dict[str, int]:
        """Each stream's next row."""
        return {name: ring.count for name, ring in self.rings.items()}

    def awaited(self, time_s: float) -> bool:
        """Whether the most urgent stream is running, and still owes its row at `time_s`."""
        _, rate_hz, _, lanes = self._groups[0]
        return not lanes[0].given_up and self.rings[self.streams[0].name].count <= time_s * rate_hz

    def take(self, data: bytes, now_s: float) -> dict[str, list[Row]]:
        """The rows that `data` completes, with NaN for all that was lost or is overdue."""
        for number, row, value in SAMPLE.iter_unpack(data):
            lane = self._lanes[number]
            if row > lane.next_row:
                lane.lose_until(row)
            # A channel that was given up trails its partner's rows; it is waited for again at once.
            lane.given_up = row < lane.next_row - 5 and lane.given_up
            if row == lane.next_row:
                lane.values.append(value)
                lane.next_row += 1
        blocks: dict[str, list[Row]] = {}
        for name, rate_hz, patience_s, lanes in self._groups:
            overdue = int((now_s - patience_s) * rate_hz)
            for lane in lanes:
                if lane.next_row < overdue:
                    lane.given_up = True
                if lane.given_up:  # a dead channel must not hold up its partner
                    lane.lose_until(max(overdue, *(other.next_row for other in lanes)))
            if rows := list(zip(*[lane.values for lane in lanes], strict=False)):
                for lane in lanes:
                    del lane.values[: len(rows)]
                if len(rows) == 1:
                    self.rings[name].append(rows[0])
                else:
                    self.rings[name].write(rows)
                blocks[name] = rows  # type: ignore[assignment]
        return blocks
