"""The baseline for ECG: Pan and Tompkins, IEEE Trans. Biomed. Eng. 32(3), 1985, on the first lead.

Its filters are given for 200 Hz and are kept here as lengths of time. The pulse goes out as soon as
both thresholds are passed, about 0.1 s after the R wave. A beat that the search back finds later still
corrects the levels and the intervals, but its time has gone, and it gives no pulse.
"""

from collections import deque
from statistics import fmean
from typing import NamedTuple

from edge.detect.detector import Detection, Detector
from edge.dsp.types import Row

LOWPASS_S = 0.03  # two running means of this length
HIGHPASS_S = 0.16  # a running mean of this length, taken from the sample at its middle
DERIVATIVE_S = 0.005  # between the five points
INTEGRATION_S = 0.15
LEARNING_S = 2.0
REFRACTORY_S = 0.2
T_WAVE_S = 0.36  # a wave sooner than this needs half the last QRS's slope
REGULAR = (0.92, 1.16)  # of the mean regular interval
MISSED = 1.66
LOST_S = 8.0  # not in the paper: after this long without a beat, its learning phase is run again


class _Mean:
    """A running mean."""

    def __init__(self, length: int) -> None:
        self.past = deque([0.0] * length, maxlen=length)
        self._sum = 0.0

    def __call__(self, x: float) -> float:
        self._sum += x - self.past[0]
        self.past.append(x)
        return self._sum / len(self.past)


class _Levels:
    """The running heights of one waveform's signal peaks and noise peaks."""

    def __init__(self, learnt: list[float]) -> None:
        self.signal, self.noise = max(learnt) / 3, fmean(learnt) / 2

    def threshold(self) -> float:
        return self.noise + 0.25 * (self.signal - self.noise)


class _Peak(NamedTuple):
    integrated: float
    filtered: float
    slope: float
    at: int


_NO_PEAK = _Peak(0.0, 0.0, 0.0, 0)


class PanTompkinsDetector(Detector):
    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._spacing = max(1, round(DERIVATIVE_S * rate_hz))
        self._delay_s = LOWPASS_S + HIGHPASS_S / 2 + 2 * DERIVATIVE_S
        self._count = 0
        self.resume(0.0)
        self.relearn()

    def resume(self, gap_s: float) -> None:
        lengths = (LOWPASS_S, LOWPASS_S, HIGHPASS_S, INTEGRATION_S)
        self._means = [_Mean(round(length_s * self.rate_hz)) for length_s in lengths]
        self._filtered = deque([0.0] * (4 * self._spacing + 1), maxlen=4 * self._spacing + 1)
        self._offset: float | None = None
        self._last_at = self._count
        self._unbroken = False  # the time since the last beat is a true interval
        self._top = self._band_top = self._slope = self._integrated = 0.0  # of the wave under way
        self._top_at = 0
        self._fired = False
        self._reserve = _NO_PEAK  # the tallest noise peak since the last beat

    def relearn(self) -> None:
        self.locked, self.quality = False, 0.0
        self._learning: list[tuple[float, float]] = []
        self._levels: list[_Levels] = []  # of the integrated and of the filtered waveform
        self._intervals: deque[int] = deque(maxlen=8)
        self._regular: deque[int] = deque(maxlen=8)
        self._scale = 1.0  # of the thresholds: a half while the rhythm is irregular
        self._missed_after = float("inf")
        self._qrs_slope = 0.0

    def step(self, sample: Row) -> Detection | None:
        self._count += 1
        integrated, filtered, slope = self._filter(sample[0])
        if not self.locked:
            self._learn(integrated, filtered)
            return None
        if self._top or integrated > self._integrated:
            if integrated > self._top:
                self._top, self._top_at = integrated, self._count
            self._band_top, self._slope = max(self._band_top, filtered), max(self._slope, slope)
        self._integrated = integrated
        since = self._count - self._last_at
        if integrated < self._top / 2:
            self._end_wave()
        elif not self._fired and self._top_at == self._count and self._passes(self._wave(), since, 1.0):
            self._fired = True
            self._beat(self._count)
            return Detection(self._delay_s)
        elif since > LOST_S * self.rate_hz:
            self.relearn()
        elif since > self._missed_after and self._passes(
            self._reserve, self._reserve.at - self._last_at, 0.5
        ):
            self._raise_signal(self._reserve, 0.25)
            self._beat(self._reserve.at)
        return None

    def _filter(self, x: float) -> tuple[float, float, float]:
        """The integrated waveform, and the sizes of the band-passed one and of its slope."""
        if self._offset is None:
            self._offset = x
        first, second, wide, integrator = self._means
        mean = wide(second(first(x - self._offset)))
        past, k = self._filtered, self._spacing
        past.append(wide.past[len(wide.past) // 2] - mean)
        slope = (past[4 * k] + 2 * past[3 * k] - 2 * past[k] - past[0]) / 8
        return integrator(slope * slope), abs(past[-1]), abs(slope)

    def _learn(self, integrated: float, filtered: float) -> None:
        self._learning.append((integrated, filtered))
        if len(self._learning) >= LEARNING_S * self.rate_hz:
            self._levels = [_Levels(list(waveform)) for waveform in zip(*self._learning, strict=True)]
            self._learning = []
            self._last_at, self._unbroken = self._count, False
            self.locked = self._levels[0].signal > 0

    def _wave(self) -> _Peak:
        return _Peak(self._top, self._band_top, self._slope, self._top_at)

    def _passes(self, peak: _Peak, since: int, share: float) -> bool:
        share *= self._scale
        return (
            peak.integrated > share * self._levels[0].threshold()
            and peak.filtered > share * self._levels[1].threshold()
            and since > REFRACTORY_S * self.rate_hz
            and (since > T_WAVE_S * self.rate_hz or peak.slope >= self._qrs_slope / 2)
        )

    def _end_wave(self) -> None:
        peak = self._wave()
        if self._fired:
            self._raise_signal(peak, 0.125)
        else:
            for levels, height in zip(self._levels, peak, strict=False):
                levels.noise += 0.125 * (height - levels.noise)
            self._reserve = max(self._reserve, peak)
        self._top = self._band_top = self._slope = 0.0
        self._fired = False

    def _raise_signal(self, peak: _Peak, share: float) -> None:
        for levels, height in zip(self._levels, peak, strict=False):
            levels.signal += share * (height - levels.signal)
        self._qrs_slope = peak.slope

    def _beat(self, at: int) -> None:
        interval, self._last_at, self._reserve = at - self._last_at, at, _NO_PEAK
        if not self._unbroken:
            self._unbroken = True
            return
        self._intervals.append(interval)
        usual = fmean(self._regular or self._intervals)
        regular = [REGULAR[0] * usual < each < REGULAR[1] * usual for each in self._intervals]
        if regular[-1]:
            self._regular.append(interval)
        elif not any(regular):  # the rate has moved for good
            self._regular = self._intervals.copy()
        self._scale = 1.0 if all(regular) else 0.5
        self._missed_after = MISSED * fmean(self._regular)
        self.quality = 0.85 + 0.14 * fmean(regular)  # the paper has none; false and missed beats show here
