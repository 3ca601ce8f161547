"""Runs made-up or recorded events through a gate, without any signal."""

import math

import numpy as np

from edge.detect.events import Beat, Health
from edge.gate.gate import Gate
from edge.gate.settings import GateSettings
from edge.gate.status import conditions_of, status_of
from edge.pipeline import in_order, time_of


def heart(count=60, interval_s=0.8, swing=0.02, seed=0):
    """R times from 1 s on."""
    return 1 + np.cumsum(interval_s * (1 + swing * np.random.default_rng(seed).standard_normal(count)))


def sensed(source, r_s, lag_s=0.0, spells=(), quality=1.0):
    """What a source reports of those beats. It is locked but for `spells` of (start, stop, Health fields)."""

    def health(time_s):
        fields = {"state": "locked", "quality": quality}
        for start_s, stop_s, changes in spells:
            fields |= changes if start_s <= time_s < stop_s else {}
        return Health(source, time_s, **fields)

    events = [health(time_s) for time_s in np.arange(0, r_s[-1] + 6, 0.25).tolist()]
    for time_s in (np.asarray(r_s) + lag_s).tolist():
        now = health(math.floor(4 * time_s) / 4)
        if now.state == "locked":
            events.append(Beat(source, time_s, time_s, time_s, now.quality, now.wave))
    return events


class Drive:
    def __init__(self, events, **settings):
        self._events = in_order(list(events))[::-1]
        sources = sorted({event.source for event in self._events if isinstance(event, Health)})
        self.gate = Gate(GateSettings(**{"armed": True, "source": "ecg"} | settings), sources)
        self.triggers = []

    def status(self):
        return status_of(self.gate, conditions_of(self.gate))

    def until(self, stop_s=math.inf):
        while True:
            event_s = time_of(self._events[-1]) if self._events else math.inf
            if min(event_s, self.gate.next_due_s) >= stop_s:
                return self
            if self.gate.next_due_s < event_s:
                self.triggers.append(self.gate.release())
            else:
                self.gate.see(self._events.pop())

    def set(self, **changes):
        old = self.gate.settings
        self.gate.configure(
            GateSettings(**{key: getattr(old, key) for key in old.__struct_fields__} | changes)
        )
        return self

    @property
    def pulses_s(self):
        return np.array([trigger.pulse_s for trigger in self.triggers if not trigger.reason])

    @property
    def reasons(self):
        return [trigger.reason for trigger in self.triggers]
