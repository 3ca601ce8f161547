"""The finger pulse's detector. Its fiducial is the steepest point of the upstroke.

A sequence shakes the clip, and the ripple that this makes swings too fast in size to be predicted and
subtracted. So adaptive notch filters take it out, with any mains hum, before the network sees the pulse.
"""

import math

import numpy as np

from edge.detect.detector import Detection
from edge.detect.learned import LearnedDetector
from edge.detect.network import Weights, weights_of
from edge.dsp.filters import AutoGain, Biquad, Polarity, Resampler
from edge.dsp.spectrum import lines
from edge.dsp.types import Row

ROW_HZ = 100.0
INPUTS = 4
LAG_S = 0.04  # the pulse comes this long after the steepest point; noise would move an earlier one more
SMOOTH_HZ = 8.0
LEAK = 1 - 2 * math.pi * 0.5 / ROW_HZ  # a high-pass at 0.5 Hz
GAIN_S, LONG_GAIN_S = 3.0, 20.0  # the second gain remembers the pulse's size through a movement
# A notch is only as wide as the ripple's side bands, because it delays the pulse by 1 / (2 pi f Q).
NOTCH_Q, NOTCH_HZ = 1.2, 11.0
NOTCHES = 3
SEARCH_S = 1.0  # the spectrum's length, and the time between two
HELD_SEARCHES = 5  # a line may hide for a while behind a movement
HARMFUL = 0.12  # a line gets a notch if, after smoothing, it exceeds this share of the slope's mean size


class PpgDetector(LearnedDetector):
    rates_bpm = (30.0, 240.0)
    tip_s = 0.75  # the upstroke is over before the top clips

    def __init__(self, rate_hz: float, channels: int, weights: Weights | None = None) -> None:
        super().__init__(rate_hz, channels, weights or weights_of("ppg"), ROW_HZ, LAG_S)
        self._resampler = Resampler(rate_hz, ROW_HZ)
        self._smooth = Biquad.lowpass(SMOOTH_HZ, ROW_HZ, 0.6)  # near Bessel's, so that it does not ring
        self._gain, self._wave_gain = AutoGain(GAIN_S * ROW_HZ), AutoGain(GAIN_S * ROW_HZ)
        self._long_gain, self._polarity = AutoGain(LONG_GAIN_S * ROW_HZ), Polarity(LONG_GAIN_S * ROW_HZ)
        self._notches: list[tuple[Biquad, float, int]] = []  # with its frequency, and searches left to live
        self._raw: list[float] = []
        self._last = math.nan
        self._level = self._row_level = self._wave = 0.0

    def step(self, sample: Row) -> Detection | None:
        slope, self._last = sample[0] - self._last, sample[0]
        if slope != slope:  # there was no last sample
            slope = 0.0
        self._raw.append(slope)
        for notch, _, _ in self._notches:
            slope = notch.step(slope)
        self._level += slope
        resampler, found = self._resampler, None
        resampler.push(self._level)
        self.quiet_s = max(0.0, self.quiet_s - 1 / self.rate_hz)
        while resampler.pull():
            self._take(resampler.value - self._row_level)
            self._row_level = resampler.value
            found = self.decide(resampler.lag_s) or found
        if not found and len(self._raw) >= SEARCH_S * self.rate_hz:
            self._search()
        return found

    def resume(self, gap_s: float) -> None:
        super().resume(gap_s)
        self._last, self._raw = math.nan, []
        for notch, _, _ in self._notches:
            notch.settle(0.0)

    def _take(self, slope: float) -> None:
        """Give the network a row's inputs."""
        smooth = self._smooth.step(slope)
        self._wave = LEAK * self._wave + slope
        scaled = self._gain.step(smooth)
        sign, size = self._polarity.step(scaled), self._gain.size
        self.network.put(0, sign * scaled)
        self.network.put(1, sign * self._long_gain.step(smooth))
        self.network.put(2, sign * self._wave_gain.step(self._wave))
        self.network.put(3, sign * math.asinh((slope - smooth) / (2 * size)) if size > 1e-300 else 0.0)

    def _search(self) -> None:
        turns, phasors = lines(np.array(self._raw)[:, None], self.rate_hz)
        least, self._raw = HARMFUL * self._gain.size * ROW_HZ / self.rate_hz, []
        notches = [(notch, hertz, life - 1) for notch, hertz, life in self._notches if life]
        for turn, phasor in zip(turns[:NOTCHES].tolist(), phasors[:, 0].tolist(), strict=False):
            hertz = turn * self.rate_hz / (2 * math.pi)
            if abs(phasor) < least * (1 + (hertz / SMOOTH_HZ) ** 3):
                continue
            notch = Biquad.notch(hertz, self.rate_hz, max(NOTCH_Q, hertz / NOTCH_HZ))
            if old := next((it for it in notches if abs(it[1] - hertz) < 2 / SEARCH_S), None):
                notch.z1, notch.z2 = old[0].z1, old[0].z2
                notches[notches.index(old)] = notch, hertz, HELD_SEARCHES
            elif len(notches) < NOTCHES:
                notches.append((notch, hertz, HELD_SEARCHES))
        self._notches = notches
