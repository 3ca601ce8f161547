"""The bench mode's detector, for every input: one pulse for each cycle of a signal generator's plain wave."""

from collections import deque

import numpy as np

from edge.detect.detector import Detection, Detector
from edge.dsp.types import Row

SLOT_S, SLOTS = 0.25, 10  # the wave's range is taken over one cycle of the slowest, and some more
SHORTEST_S, LONGEST_S = 0.2, 2.5  # the cycles that are followed; they include 0.5 to 4 Hz
LOW = 0.25  # the wave must fall under this share of its range before it can fire again
# The trigger's mark lies at HALF of the range. Behind a sound card's high-pass, a square wave rests at half
# height between its edges. So the mark is HIGHER if the wave spends more than RESTING of its time there.
HALF, HIGHER, RESTING = 0.5, 0.75, 0.35


class GeneratorDetector(Detector):
    """A Schmitt trigger that fires as the wave rises through half its height."""

    rates_bpm = (60 / LONGEST_S, 60 / SHORTEST_S)

    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._slots: deque[list[float]] = deque([[]], maxlen=SLOTS + 1)
        self._low = self._mark = self._last = 0.0
        self._armed = False
        self._since_s = LONGEST_S

    def step(self, sample: Row) -> Detection | None:
        level, last, self._last = sample[0], self._last, sample[0]
        self._since_s += 1 / self.rate_hz
        self._slots[-1].append(level)
        if len(self._slots[-1]) >= SLOT_S * self.rate_hz:
            self._measure()
        if level < self._low:
            self._armed = True
        elif self._armed and level > self._mark >= last:
            self._armed = False
            if self._since_s > SHORTEST_S:
                self._since_s, past = 0.0, (level - self._mark) / (level - last)
                return Detection(past / self.rate_hz, (1 - past) / self.rate_hz)
        return None

    def resume(self, gap_s: float) -> None:
        self._armed = False

    def relearn(self) -> None:
        self._slots = deque([[]], maxlen=SLOTS + 1)
        self.locked = False

    def _measure(self) -> None:
        levels = np.concatenate(self._slots)
        low, span = float(levels.min()), float(np.ptp(levels))
        resting = np.mean(abs(levels - low - HALF * span) < 0.15 * span) > RESTING
        self._low, self._mark = low + LOW * span, low + (HIGHER if resting else HALF) * span
        self.locked = len(self._slots) > SLOTS and self._since_s < LONGEST_S
        self.quality = float(self.locked)
        self._slots.append([])
