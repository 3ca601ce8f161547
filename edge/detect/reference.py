"""The pad's reference circuit: it runs the canceller, and says when the output cannot be trusted."""

import math

from edge.conditions import Condition
from edge.detect.guard import Guard
from edge.detect.levels import LevelMonitor
from edge.detect.partner import FAULTS, Partner
from edge.dsp.cancel.base import Canceller
from edge.dsp.types import Row

# An unsure canceller may have hidden a beat, whose ringing would pass for one. So pulses wait this long.
WARY_S = 0.8
GUARD_HZ = 125.0  # the reference's guard needs no more, as its verdicts count only once a batch
COPY = "is a copy of the pad"  # as when a mono card is opened as stereo; cancelling would leave nothing


def uncancelled(cause: str) -> Condition:
    return Condition("uncancelled", "pad", {"cause": cause})


class NoiseReference(Partner):
    """The reference is checked once a batch. A jump is no fault in it, since sequences start suddenly."""

    def __init__(self, rate_hz: float, name: str, canceller: Canceller) -> None:
        super().__init__()
        self._name, self._canceller = name, canceller
        self._every = max(1, int(rate_hz / GUARD_HZ))
        self._guard = Guard(len(range(0, canceller.batch, self._every)) / canceller.batch_s)
        self._levels = LevelMonitor(canceller.batch_s)
        # These describe the raw reference in this batch: its extremes, and whether it has equalled the pad.
        self._least, self._most, self._copied = math.inf, -math.inf, True
        self._guarded: list[float] = []
        self._low, self._high = -math.inf, math.inf  # a raw sample beyond these is an onset
        self._held = self._spoilt = self._rose = False
        self._wary_s = 0.0

    def step(self, raw: Row, filtered: Row) -> Row:
        canceller, heard = self._canceller, raw[1]
        if not canceller.due_in:
            self._end_batch()
        if heard > self._high or heard < self._low:
            self._rose = self.onset = True
        if heard < self._least:
            self._least = heard
        if heard > self._most:
            self._most = heard
        self._copied = self._copied and heard == raw[0]
        if (canceller.batch - canceller.due_in) % self._every == 0:
            self._guarded.append(heard)
        output = canceller.step(filtered[0], 0.0 if self._held else filtered[1])
        if canceller.unsure:
            self.wary, self._wary_s = True, WARY_S
        return output, filtered[0]  # the second is the pad as it was, for timing a machine

    def see_fault(self) -> None:
        self._spoilt = True

    def see_beat(self) -> None:
        self._levels.see_beat()

    def relearn(self) -> None:
        self._levels.relearn()

    def _end_batch(self) -> None:
        canceller, levels, was_held = self._canceller, self._levels, self._held
        cause = self._check()
        # A flat reference is still passed on, so that a sequence's first samples are cancelled too.
        self._held = cause not in ("", FAULTS["flat"])
        usable = not self._spoilt and self._held <= was_held
        canceller.end_batch(usable)
        if usable and not canceller.unsure:
            levels.see(canceller.powers.reference_in_band, canceller.powers.output_in_band)
        self._wary_s -= canceller.batch_s
        if self._held != was_held:
            canceller.restart()
            self._wary_s = 0.0
        self.wary, self.veto = self._wary_s > 0, levels.fault is not None
        self.limit = uncancelled(f"{self._name} {cause}") if cause else None
        self.fault = levels.fault
        self.attenuation_db = None if cause else canceller.attenuation_db
        self._low, self._high = 2 * self._least - self._most, 2 * self._most - self._least
        self.onset, self._rose, self._spoilt = self._rose, False, False
        self._least, self._most, self._copied, self._guarded = math.inf, -math.inf, True, []

    def _check(self) -> str:
        """What is wrong with the batch's reference samples, if anything."""
        verdicts = {self._guard.step(sample, True) for sample in self._guarded}
        if self._copied and self._least < self._most:
            return COPY
        for verdict, fault in FAULTS.items():
            if verdict in verdicts:
                return fault
        return ""
