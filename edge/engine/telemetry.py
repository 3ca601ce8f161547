"""Feeds the subscribers. Each reads the rings at its own pace, so a slow one only loses its own samples."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from edge.engine.server import Connection, encode
from edge.messages import HISTORY_S, Message, Samples, Subscribe
from edge.pipeline.sources import Trace

MAX_ROWS = 1000  # in one message, which bounds the time that catching up takes from the loop
BUSY_BYTES = 2**15  # with more than this unsent, samples wait in their ring


@dataclass
class _Listener:
    connection: Connection
    topics: tuple[str, ...]
    since_s: float
    cursors: dict[str, tuple[Trace, int]] = field(default_factory=dict)


class Telemetry:
    def __init__(self) -> None:
        self._listeners: list[_Listener] = []
        self._history: deque[tuple[float, bytes]] = deque(maxlen=2000)

    def subscribe(self, connection: Connection, request: Subscribe, now_s: float) -> None:
        listener = _Listener(connection, request.topics, now_s - request.history_s)
        self._listeners = [*(old for old in self._listeners if old.connection is not connection), listener]
        if "events" in request.topics:
            connection.unsent += b"".join(
                line for time_s, line in self._history if time_s >= listener.since_s
            )

    def event(self, message: Message, now_s: float) -> None:
        while self._history and self._history[0][0] < now_s - HISTORY_S:
            self._history.popleft()
        line = encode(message)
        self._history.append((now_s, line))
        for listener in self._of("events"):
            listener.connection.unsent += line

    def status(self, make: Callable[[], Message]) -> None:
        if listeners := self._of("status"):
            line = encode(make())
            for listener in listeners:
                listener.connection.unsent += line

    def rows(self, topic: str, traces: Mapping[str, Trace]) -> None:
        """Send what is new in each of `traces`."""
        made: dict[tuple[str, int], bytes] = {}  # listeners that keep up all get the same
        for listener in self._of(topic):
            if len(listener.connection.unsent) > BUSY_BYTES:
                continue
            for name, trace in traces.items():
                known, start = listener.cursors.get(name, (None, 0))
                if known is not trace:
                    start = math.ceil((listener.since_s - trace.start_s) * trace.rate_hz)
                start = max(start, trace.ring.oldest)
                stop = max(start, min(trace.ring.count, start + MAX_ROWS))
                listener.cursors[name] = (trace, stop)
                if stop > start:
                    if (name, start) not in made:
                        made[name, start] = _samples(trace, start, stop)
                    listener.connection.unsent += made[name, start]

    def _of(self, topic: str) -> list[_Listener]:
        self._listeners = [listener for listener in self._listeners if listener.connection.open]
        return [listener for listener in self._listeners if topic in listener.topics]


def _samples(trace: Trace, start: int, stop: int) -> bytes:
    data = trace.ring.read(start, stop).astype(np.dtype("<f4")).tobytes()
    return encode(Samples(trace.channels, trace.rate_hz, trace.start_s + start / trace.rate_hz, data))
