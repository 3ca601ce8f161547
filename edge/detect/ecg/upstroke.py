"""Fires when the leads' joint slope passes a share of its recent peaks."""

import math
from collections import deque
from statistics import median

from edge.detect.detector import Detection, Detector
from edge.dsp.filters import Biquad
from edge.dsp.types import Row


class EcgDetector(Detector):
    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._filters = [(Biquad.highpass(10, rate_hz), Biquad.lowpass(30, rate_hz)) for _ in range(channels)]
        self._window = round(2 * rate_hz)
        self._peaks: deque[float] = deque(maxlen=3)
        self._peak = self._sum = 0.0
        self._level = math.inf
        self._count = self._quiet_until = 0
        self._settled = False

    def step(self, sample: Row) -> Detection | None:
        if not self._settled:
            self._settled = True
            for x, (high, low) in zip(sample, self._filters, strict=True):
                low.settle(high.settle(x))
        size = math.hypot(*[low(high(x)) for x, (high, low) in zip(sample, self._filters, strict=True)])
        self._peak = max(self._peak, size)
        self._sum += size
        self._count += 1
        if self._count % self._window == 0:
            self._peaks.append(self._peak)
            self.locked = len(self._peaks) > 1 and median(self._peaks) > 4 * self._sum / self._window
            self.quality = 0.9 if self.locked else 0.0
            self._level = 0.5 * median(self._peaks)
            self._peak = self._sum = 0.0
        if self.locked and size > self._level and self._count > self._quiet_until:
            self._quiet_until = self._count + round(0.25 * self.rate_hz)
            return Detection()
        return None

    def resume(self, gap_s: float) -> None:
        self._settled = False

    def relearn(self) -> None:
        self._peaks.clear()
        self.locked = False
