"""Switches the line at its deadlines."""

import math
from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from edge.gate.events import Trigger
from edge.gate.settings import MIN_LOW_MS
from edge.hardware.clock import Clock
from edge.hardware.line import TriggerLine
from edge.hardware.realtime import Deadman
from edge.hardware.serial_line import SerialLine
from edge.messages import Spread

RECENT = 300  # the status gives figures of so many recent pulses
Line = TriggerLine | SerialLine


def spread(values: Iterable[float]) -> Spread | None:
    ranked = sorted(values)
    if not ranked:
        return None
    return Spread(ranked[len(ranked) // 2], ranked[math.ceil(0.99 * len(ranked)) - 1], ranked[-1])


class Pulser:
    """Keeps the pulse's width and the least time between pulses, counted from the real edges."""

    def __init__(self, line: Line, clock: Clock, late_s: float, deadman: Deadman | None = None) -> None:
        self.fall_s = math.inf  # when the pulse now on the line ends
        self.errors_us: deque[float] = deque(maxlen=RECENT)
        self.latencies_ms: deque[float] = deque(maxlen=RECENT)
        self.line, self._clock, self._late_s, self._deadman = line, clock, late_s, deadman
        self._free_s = -math.inf

    def fire(self, trigger: Trigger, width_s: float, latency_s: float | None) -> Trigger:
        """Wait out the last moment and start the pulse, unless it is too late for it."""
        start_s = max(trigger.pulse_s, self._free_s)
        if start_s - trigger.pulse_s > self._late_s:
            return replace(trigger, reason="holdoff")
        if self.fall_s < math.inf:
            self.fall()
            start_s = max(start_s, self._free_s)
        if self._deadman:
            self._deadman.arm(max(0.0, start_s - self._clock.now()) + width_s)
        self.line.off()  # changes nothing, but brings the code that makes the edge into the cache
        self._clock.spin_until(start_s)
        left_s = trigger.pulse_s + self._late_s - self._clock.now()
        if left_s < 0 or not self.line.on(left_s):
            if self._deadman:
                self._deadman.disarm()
            return replace(trigger, reason="late")
        edge_s = self._clock.now()
        self.fall_s = edge_s + width_s
        self._free_s = self.fall_s + MIN_LOW_MS / 1e3
        self.errors_us.append((edge_s - trigger.pulse_s) * 1e6)
        if latency_s is not None:
            self.latencies_ms.append((latency_s + edge_s - trigger.pulse_s) * 1e3)
        return replace(trigger, edge_s=edge_s)

    def fall(self) -> None:
        self._clock.spin_until(self.fall_s)
        self.idle()

    def idle(self) -> None:
        self.line.off()
        self.fall_s = math.inf
        self._free_s = self._clock.now() + MIN_LOW_MS / 1e3
        if self._deadman:
            self._deadman.disarm()

    def set_polarity(self, polarity: str) -> None:
        self.line.set_polarity(polarity)
        self.idle()
