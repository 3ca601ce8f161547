"""The kurtosis R detector of the wavelet study of MHD, in causal form. It reads the first lead only.

The study's steps: a fifth-order Butterworth high-pass at 3 Hz, the kurtosis in a window of 20 ms,
a test against Gaussian noise, and 200 ms of rest after each beat. It states no threshold, so the
levels here are this project's.
"""

import math
from collections import deque
from statistics import median

from edge.detect.detector import Detection, Detector
from edge.dsp.filters import Biquad
from edge.dsp.types import Row

HIGHPASS_HZ, WINDOW_S, REFRACTORY_S = 3.0, 0.02, 0.2
LOWPASS_HZ = 30.0  # the top of the wavelet scales that carry the QRS
BLOCK_S, BLOCKS, LEAST_BLOCKS = 2.0, 5, 3  # nearly every block holds a beat, so its greatest value is one
BACKGROUND_EVERY_S = 0.02
NOT_GAUSSIAN = 4.5  # a block's greatest value over its median; Gaussian noise gives 3 to 4
THRESHOLD = 0.6  # of the usual beat's value


class KurtosisDetector(Detector):
    def __init__(self, rate_hz: float, channels: int, *, lowpass: bool = True) -> None:
        """Without `lowpass` it suits a signal that is one wavelet scale already."""
        super().__init__(rate_hz, channels)
        k = math.tan(math.pi * HIGHPASS_HZ / rate_hz)
        self._filters = [
            Biquad(1 / (1 + k), -1 / (1 + k), 0.0, (k - 1) / (k + 1), 0.0),
            *(Biquad.highpass(HIGHPASS_HZ, rate_hz, 0.5 / math.cos(n * math.pi / 5)) for n in (1, 2)),
        ]
        if lowpass:
            self._filters.append(Biquad.lowpass(min(LOWPASS_HZ, 0.4 * rate_hz), rate_hz))
        self._window: deque[float] = deque(maxlen=max(4, round(WINDOW_S * rate_hz)))
        self._block, self._refractory = round(BLOCK_S * rate_hz), round(REFRACTORY_S * rate_hz)
        self._every = max(1, round(BACKGROUND_EVERY_S * rate_hz))
        self._tops: deque[float] = deque(maxlen=BLOCKS)
        self._floors: deque[float] = deque(maxlen=BLOCKS)
        self._background: list[float] = []
        self._top = self._threshold = 0.0
        self._count = self._rest = 0

    def step(self, sample: Row) -> Detection | None:
        value = self._peakedness(sample[0])
        self._learn(value)
        if self._rest:
            self._rest -= 1
        elif self.locked and value > self._threshold:
            self._rest = self._refractory
            return Detection()
        return None

    def resume(self, gap_s: float) -> None:
        self._window.clear()
        self._rest = self._refractory  # the gap may have ended inside a beat

    def relearn(self) -> None:
        self._tops.clear()
        self._floors.clear()
        self.locked, self.quality = False, 0.0

    def _peakedness(self, x: float) -> float:
        """The fourth root of the window's fourth cumulant, which is zero on average for Gaussian noise.

        It is not divided by the variance: the ratio is much the same for any few samples of a smooth wave.
        """
        window = self._window
        for section in self._filters:
            x = section.step(x) if window else section.settle(x)
        window.append(x)
        mean = sum(window) / len(window)
        second = fourth = 0.0
        for value in window:
            square = (value - mean) * (value - mean)
            second += square
            fourth += square * square
        second /= len(window)
        return math.sqrt(math.sqrt(abs(fourth / len(window) - 3 * second * second)))

    def _learn(self, value: float) -> None:
        self._top = max(self._top, value)
        self._count += 1
        if self._count % self._every == 0:
            self._background.append(value)
        if self._count < self._block:
            return
        self._tops.append(self._top)
        self._floors.append(median(self._background))
        self._background.clear()
        self._top, self._count = 0.0, 0
        usual, bound = median(self._tops), NOT_GAUSSIAN * median(self._floors)
        self._threshold = THRESHOLD * usual
        self.locked = len(self._tops) >= LEAST_BLOCKS and usual > bound
        self.quality = 1 - 0.12 * bound / usual if self.locked else 0.0
