"""The baseline: the peak detector of Martinek et al. 2020 (sections II.B and III.C).

The paper names the blocks and gives the low-pass. It gives no other value, so the rest are ours.
"""

import math
from collections import deque

from edge.detect.detector import Detection, Detector
from edge.dsp.filters import Biquad
from edge.dsp.types import Row

LOWPASS_HZ = 15.0  # the paper's second-order Butterworth
HIGHPASS_HZ = 1.0  # stands for its microphone input, which passes neither offset nor breathing
SLOT_S, SLOTS = 2.0, 3  # the min/max buffer; a slot holds a beat even at 30 bpm
THRESHOLD = 0.7  # of the running peak height
FOLLOW = 0.25  # how far each peak moves that height
REFRACTORY_S = 0.25  # 240 bpm
REFRACTORY_SHARE = 0.5  # of the last interval, where that is longer
RESET_PERIODS = 4  # refractory periods without a peak
LONGEST_INTERVAL_S = 2.2
FLIP_RATIO = 1.3  # the other polarity must be this much taller, as a change moves the fiducial
JUDGED_INTERVALS = 8
STEADY_SHARE = 0.2  # an interval this near the one before counts towards the quality


class MartinekDetector(Detector):
    """Fires on the first peak above an adaptive threshold. It cannot tell noise from a heart."""

    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._highpass = Biquad.highpass(HIGHPASS_HZ, rate_hz)
        self._lowpass = Biquad.lowpass(LOWPASS_HZ, rate_hz)
        self._slot = round(SLOT_S * rate_hz)
        self._extremes: deque[tuple[float, float]] = deque(maxlen=SLOTS)
        self._steady: deque[bool] = deque(maxlen=JUDGED_INTERVALS)
        self._sign = self._height = self._interval_s = 0.0
        self._refractory_s = REFRACTORY_S
        self.relearn()
        self.resume(0.0)

    def resume(self, gap_s: float) -> None:
        self._settled = self._rising = False
        self._last = self._waited_s = 0.0
        self._since_s = math.inf

    def relearn(self) -> None:
        self.locked, self.quality = False, 0.0
        self._extremes.clear()
        self._steady.clear()
        self._low = self._high = 0.0
        self._filled = 0

    def step(self, sample: Row) -> Detection | None:
        if not self._settled:
            self._lowpass.settle(self._highpass.settle(sample[0]))
            self._settled = True
        value = self._lowpass.step(self._highpass.step(sample[0]))
        self._buffer(value)
        if not self.locked:
            return None
        self._since_s += 1 / self.rate_hz
        self._waited_s += 1 / self.rate_hz
        if self._waited_s > RESET_PERIODS * self._refractory_s:
            self._reset()
        last, rising = self._last, self._rising
        self._last = self._sign * value
        self._rising = self._last > last
        peaked = rising and not self._rising and last > THRESHOLD * self._height
        if not peaked or self._since_s < self._refractory_s:
            return None
        self._accept(last)
        return Detection(ago_s=1 / self.rate_hz)

    def _buffer(self, value: float) -> None:
        self._low, self._high = min(self._low, value), max(self._high, value)
        self._filled += 1
        if self._filled == self._slot:
            self._extremes.append((-self._low, self._high))
            self._low = self._high = 0.0
            self._filled = 0
            if not self.locked and len(self._extremes) == SLOTS:
                self._reset()

    def _reset(self) -> None:
        """Take the threshold and the polarity from the min/max buffer."""
        down, up = (sorted(side)[SLOTS // 2] for side in zip(*self._extremes, strict=True))
        if not self._sign:
            self._sign = 1.0 if up >= down else -1.0
        kept, other = (up, down) if self._sign > 0 else (down, up)
        if other > FLIP_RATIO * kept:
            self._sign, kept = -self._sign, other
            self.fiducial += 1
        self._height, self._waited_s = kept, 0.0
        self.locked = kept > 0

    def _accept(self, height: float) -> None:
        self._height += FOLLOW * (min(height, 2 * self._height) - self._height)
        self._steady.append(abs(self._since_s - self._interval_s) < STEADY_SHARE * self._interval_s)
        self.quality = 0.76 + 0.24 * sum(self._steady) / JUDGED_INTERVALS
        if self._since_s < LONGEST_INTERVAL_S:
            # The shorter of two intervals, so that one missed beat does not hide the next.
            self._refractory_s = max(REFRACTORY_S, REFRACTORY_SHARE * min(self._since_s, self._interval_s))
            self._interval_s = self._since_s
        self._since_s = self._waited_s = 0.0
