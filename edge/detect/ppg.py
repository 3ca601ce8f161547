"""Finds each pulse of a photoplethysmogram at its steepest slope."""

import math

from edge.detect.detector import Detection, Detector
from edge.dsp.filters import Biquad
from edge.dsp.types import Row


class PpgDetector(Detector):
    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._smooth = Biquad.lowpass(8.0, rate_hz)
        self._decay = math.exp(-1 / (2 * rate_hz))
        self._last: float | None = None
        self._slope = self._top = 0.0
        self._count = self._since = 0

    def step(self, sample: Row) -> Detection | None:
        if self._last is None:
            self._last = self._smooth.settle(sample[0])
        level = self._smooth(sample[0])
        slope, before = abs(level - self._last), self._slope
        self._last, self._slope = level, slope
        self._top = max(slope, self._top * self._decay)
        self._count += 1
        self._since += 1
        self.locked = self._count > 4 * self.rate_hz
        self.quality = 0.9 * self.locked
        if self.locked and 0.7 * self._top < slope < before and self._since > 0.3 * self.rate_hz:
            self._since = 0
            return Detection()
        return None

    def resume(self, gap_s: float) -> None:
        self._last = None

    def relearn(self) -> None:
        self._count = 0
