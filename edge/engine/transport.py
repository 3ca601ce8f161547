"""Carries samples from the capture processes to the loop, through one pipe.

An `Outlet` is the sending end. It passes rows on in batches, at times that every process knows, or row by
row from the time that the loop has put in `Demand`. `Inlets` is the receiving end.
"""

import math
import mmap
import os
import select
import struct
from collections.abc import Iterable, Sequence

from edge.channels import CHANNELS, Stream
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Row
from edge.engine.layout import TICK_PHASE_S
from edge.files import shared_file
from edge.messages import HISTORY_S

# A channel's number, a row and a value. Listeners get single precision too, so a recording is exact.
SAMPLE = struct.Struct("<IQf")
BATCH_S = 0.05
LEAD_S = 0.005  # a capture process passes a batch on this long before the loop looks for it
URGENT_LEAD_S = 0.001  # and it passes on the first urgent row this long before
PATIENCE_S = 0.1 + BATCH_S  # rows that are later than their stream's latency by this much count as lost
BACK_WITHIN_S = BATCH_S + 0.01  # a dead channel that comes back trails the gap that was filled in for it
_MOST_BYTES = select.PIPE_BUF - 2 * SAMPLE.size  # a larger write could be split by another process's


def next_wake_s(now_s: float, period_s: float) -> float:
    """The time of the loop's next tick, or of its next batch, which also falls on a tick."""
    return ((now_s - TICK_PHASE_S + 1e-6) // period_s + 1) * period_s + TICK_PHASE_S


class Demand:
    """Shared memory that holds, by channel number, the time from which the loop wants each row at once."""

    def __init__(self, handle: int | None = None) -> None:
        size = len(CHANNELS) * struct.calcsize("d")
        self.handle = shared_file(size) if handle is None else handle
        self.from_s = memoryview(mmap.mmap(self.handle, size)).cast("d")


class Outlet:
    """Gathers the rows of one or two channels until the loop wants them."""

    def __init__(self, handle: int, demand: Demand, channels: Sequence[str], rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._handle, self._from_s = handle, demand.from_s
        self._first, self._last = CHANNELS.index(channels[0]), CHANNELS.index(channels[-1])
        self._unsent = bytearray()
        self._batch_s = 0.0

    @property
    def urgent_s(self) -> float:
        return self._from_s[self._first]

    @property
    def wanted_s(self) -> float:
        first_s, last_s = self._from_s[self._first], self._from_s[self._last]  # either may be the source
        from_s = (first_s if first_s < last_s else last_s) - URGENT_LEAD_S
        return from_s if from_s < self._batch_s else self._batch_s

    def put(self, row: int, values: Sequence[float]) -> None:
        self._unsent += SAMPLE.pack(self._first, row, values[0])
        if len(values) > 1:
            self._unsent += SAMPLE.pack(self._last, row, values[1])
        if len(self._unsent) > _MOST_BYTES:
            self.flush(row / self.rate_hz)

    def flush(self, now_s: float) -> None:
        if now_s >= self._batch_s:
            self._batch_s = next_wake_s(now_s + LEAD_S, BATCH_S) - LEAD_S
        try:  # noqa: SIM105 (suppress costs more than the write)
            os.write(self._handle, self._unsent)
        except OSError:
            pass  # the engine is stalled, and will see the gap; or it is gone, and so is standard input
        self._unsent.clear()


class _Inlet:
    """The queue of one stream. Its channels may come from two chips, so a row may wait for one half."""

    def __init__(self, stream: Stream) -> None:
        self.name, self.rate_hz, self.patience_s = stream.name, stream.rate_hz, stream.latency_s + PATIENCE_S
        self.ring = RingBuffer(round((HISTORY_S + 5) * stream.rate_hz), len(stream.channels))
        self.count = 0  # the rows that the pipeline has taken
        self.unstored: list[Row] = []  # those of them that are not yet in the ring
        # Each channel has its queued values, the index of the row after them, and may count as dead.
        self.values: list[list[float]] = [[] for _ in stream.channels]
        self.next_rows = [0] * len(stream.channels)
        self.given_up = [True] * len(stream.channels)

    def lose_until(self, side: int, row: int) -> None:
        if (lost := row - self.next_rows[side]) > 0:
            self.values[side].extend([math.nan] * lost)
            self.next_rows[side] = row

    def give_up(self, now_s: float) -> None:
        overdue = int((now_s - self.patience_s) * self.rate_hz)
        for side, row in enumerate(self.next_rows):
            if row < overdue or self.given_up[side]:
                self.given_up[side] = True
                self.lose_until(side, max(overdue, *self.next_rows))  # it must not hold up its partner


class Inlets:
    """Joins the samples into rows for the pipeline, and keeps the last seconds for the listeners."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self.streams = streams
        self._inlets = {stream.name: _Inlet(stream) for stream in streams}
        self.rings = {name: inlet.ring for name, inlet in self._inlets.items()}
        self._check_s = 0.0  # when to look for overdue rows again
        self._places = {
            CHANNELS.index(name): (inlet, side)
            for inlet, stream in zip(self._inlets.values(), streams, strict=True)
            for side, name in enumerate(stream.channels)
        }

    @property
    def rows(self) -> dict[str, int]:
        """Each stream's next row for the pipeline."""
        return {name: inlet.count for name, inlet in self._inlets.items()}

    def queued(self, names: Iterable[str]) -> bool:
        """Whether one of these streams has a whole row to take."""
        for name in names:
            values = self._inlets[name].values
            if values[0] and values[-1]:
                return True
        return False

    def receive(self, data: bytes, now_s: float) -> None:
        """Queue the samples in `data`, with NaN for all that was lost or is overdue."""
        for number, row, value in SAMPLE.iter_unpack(data):
            inlet, side = self._places[number]
            if early := row - inlet.next_rows[side]:
                inlet.lose_until(side, row)
                if early < 0:
                    inlet.given_up[side] &= early < -BACK_WITHIN_S * inlet.rate_hz
                    continue
            inlet.values[side].append(value)
            inlet.next_rows[side] = row + 1
            inlet.given_up[side] = False
        if now_s >= self._check_s:
            self._check_s = now_s + BATCH_S / 2
            for inlet in self._inlets.values():
                inlet.give_up(now_s)
                if len(inlet.values) > 1 and True in inlet.given_up:
                    self._check_s = now_s

    def take(self, names: Sequence[str], span_s: float) -> tuple[dict[str, list[Row]], float]:
        """Take these streams' rows up to `span_s` after the oldest. Also returns the longest span taken."""
        waiting, until_s, taken_s = [], math.inf, 0.0
        for name in names:
            inlet = self._inlets[name]
            if inlet.values[0] and inlet.values[-1]:
                waiting.append(inlet)
                if (end_s := inlet.count / inlet.rate_hz + span_s) < until_s:
                    until_s = end_s
        blocks: dict[str, list[Row]] = {}
        for inlet in waiting:
            first, last = inlet.values[0], inlet.values[-1]
            if (most := math.ceil(until_s * inlet.rate_hz - 1e-6) - inlet.count) > 0:
                rows: list[Row] = list(zip(first[:most]) if first is last else zip(first[:most], last))  # noqa: B905
                del first[: len(rows)]
                if first is not last:
                    del last[: len(rows)]
                inlet.count += len(rows)
                inlet.unstored += rows
                blocks[inlet.name] = rows
                taken_s = max(taken_s, len(rows) / inlet.rate_hz)
        return blocks, taken_s

    def store(self) -> None:
        """Bring the rings up to date with what was taken."""
        for inlet in self._inlets.values():
            if inlet.unstored:
                inlet.ring.extend([value for row in inlet.unstored for value in row])
                inlet.unstored = []
