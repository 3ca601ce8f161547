"""Decides each beat's fate, and holds its pulse until it is due."""

import math
from collections import Counter, deque
from itertools import pairwise
from statistics import median

from msgspec.structs import replace

from edge.detect.events import Beat, Health
from edge.gate.events import GateStatus, Trigger
from edge.gate.settings import MIN_LOW_MS, GateSettings


class Gate:
    def __init__(self, settings: GateSettings) -> None:
        self.settings = settings
        self._states: dict[str, str] = {}
        self._waiting: deque[Trigger] = deque()
        self._fates: Counter[str] = Counter()
        self._beats_s: deque[float] = deque(maxlen=9)
        self._last_pulse_s = -math.inf
        self._eligible = 0

    @property
    def next_due_s(self) -> float:
        return self._waiting[0].pulse_s if self._waiting else math.inf

    def see(self, event: Beat | Health) -> None:
        if isinstance(event, Health):
            self._states[event.source] = event.state
        elif event.source == self.settings.source:
            self._beats_s.append(event.beat_s)
            pulse_s = event.ready_s + self.settings.delay_ms / 1e3
            reason = self._unsafe(event.source)
            self._waiting.append(
                Trigger(
                    event.source,
                    event.beat_s,
                    event.decided_s,
                    pulse_s,
                    reason,
                    quality=event.quality,
                    wave=event.wave,
                )
            )

    def pop(self) -> Trigger:
        """The next waiting beat, judged as things stand now."""
        trigger = self._waiting.popleft()
        reason = trigger.reason or self._unsafe(trigger.source) or self._spacing(trigger.pulse_s)
        return replace(trigger, reason=reason)

    def count(self, trigger: Trigger) -> None:
        self._fates[trigger.reason] += 1
        if not trigger.reason:
            self._last_pulse_s = trigger.pulse_s

    def status(self) -> GateStatus:
        times = list(self._beats_s)
        intervals = [b - a for a, b in pairwise(times)]
        return GateStatus(
            source=self.settings.source,
            heart_rate_bpm=60 / median(intervals) if intervals else None,
            beats=self._fates.total(),
            pulses=self._fates[""],
            withheld={reason: n for reason, n in self._fates.items() if reason},
        )

    def _unsafe(self, source: str) -> str:
        state = self._states.get(source, "learning")
        if state != "locked":
            return state
        return "" if self.settings.armed else "disarmed"

    def _spacing(self, pulse_s: float) -> str:
        self._eligible += 1
        if (self._eligible - 1) % self.settings.every:
            return "every"
        least_ms = max(self.settings.holdoff_ms, self.settings.width_ms + MIN_LOW_MS)
        return "holdoff" if pulse_s - self._last_pulse_s < least_ms / 1e3 else ""
