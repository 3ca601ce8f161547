"""The pulses that are decided but not yet due, and the rules between one pulse and the next."""

import math
from bisect import insort
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from edge.gate.events import Trigger
from edge.gate.settings import MIN_LOW_MS, GateSettings

ROUNDING_S = 1e-9  # a pulse exactly one hold-off after the last is in time


class Pending(NamedTuple):
    trigger: Trigger
    usual_s: float = 0.0  # the usual interval when it was decided
    expected_s: float = 0.0  # for a predicted pulse, the interval that it counts on
    trusted: bool = True  # it is a heartbeat, whatever its fate


class Waiting:
    """Earliest first."""

    def __init__(self) -> None:
        self._entries: list[Pending] = []
        self.next_due_s = math.inf

    def add(self, entry: Pending) -> None:
        insort(self._entries, entry, key=lambda item: item.trigger.pulse_s)
        self.next_due_s = self._entries[0].trigger.pulse_s

    def pop(self) -> Pending:
        entry = self._entries.pop(0)
        self.next_due_s = self._entries[0].trigger.pulse_s if self._entries else math.inf
        return entry

    def withhold(self, reason: str, which: Callable[[Pending], bool] = lambda _: True) -> None:
        """They stay until they are due, so that each is reported. An earlier reason stands."""
        for n, entry in enumerate(self._entries):
            if not entry.trigger.reason and which(entry):
                self._entries[n] = entry._replace(trigger=replace(entry.trigger, reason=reason))


class Spacing:
    def __init__(self) -> None:
        self._last: Trigger | None = None
        self._free_s = -math.inf  # when the line has been low for long enough
        self._beats_since = math.inf
        # A heartbeat may have come twice since the last pulse. Then the time tells how many there were.
        self._miscounted = False

    def repeats(self, entry: Pending) -> bool:
        """Its heartbeat has had a pulse by another way: from another source, or by prediction."""
        new, last = entry.trigger, self._last
        return (
            last is not None and self._by_another_way(new) and new.pulse_s - last.pulse_s < entry.usual_s / 2
        )

    def _by_another_way(self, new: Trigger) -> bool:
        last = self._last
        return last is not None and (new.source, new.predicted) != (last.source, last.predicted)

    def pass_beat(self, entry: Pending) -> None:
        """Withheld beats count too: the scan wants at least N intervals, and no more than it must."""
        self._beats_since += 1
        self._miscounted |= not entry.trusted or self._by_another_way(entry.trigger)

    def objection(self, entry: Pending, settings: GateSettings) -> str:
        pulse_s, beats = entry.trigger.pulse_s, self._beats_since
        if self._miscounted and self._last and settings.every > 1:
            beats = round((pulse_s - self._last.pulse_s) / entry.usual_s) if entry.usual_s else 0
        if beats < settings.every:
            return "every"
        rested_s = self._last.pulse_s + settings.holdoff_ms / 1e3 if self._last else -math.inf
        return "holdoff" if pulse_s + ROUNDING_S < max(self._free_s, rested_s) else ""

    def sent(self, trigger: Trigger, width_ms: float) -> None:
        self._last, self._beats_since, self._miscounted = trigger, 0, False
        self._free_s = max(trigger.pulse_s, trigger.edge_s or -math.inf) + (width_ms + MIN_LOW_MS) / 1e3

    def forget_patient(self) -> None:
        self._last, self._beats_since = None, math.inf
