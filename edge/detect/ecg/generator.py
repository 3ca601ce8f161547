"""Tells a bench generator's sine, square or pulse from an ECG, and fires once in each of its cycles."""

import numpy as np

from edge.detect.detector import Detection
from edge.dsp.types import Floats

SPAN_S = 4.5  # two cycles of the slowest wave
CYCLE_S = (0.2, 2.5)  # 0.5 to 4 Hz, with room
OUTER = 0.2  # of the range: the bands in which a square spends its time, and a sine 30 % each


class GeneratorWave:
    """A Schmitt trigger at half height, which is on only while the input is such a wave."""

    def __init__(self, rate_hz: float) -> None:
        self.present = False
        self._rate_hz = rate_hz
        self._low = self._middle = self._last = 0.0
        self._armed = False
        self._since = 0  # rows since it fired

    def examine(self, levels: Floats) -> None:
        low, span = float(levels.min()), float(np.ptp(levels))
        shares = (levels - low) / (span or 1.0)
        bottom, top = shares < OUTER, shares > 1 - OUTER
        fewer = int(min(bottom.sum(), top.sum()))
        inner = len(levels) - int((bottom | top).sum())
        plain = False
        if 2 * inner < fewer or fewer > 0.2 * len(levels):
            outer = np.flatnonzero(bottom | top)
            rises = outer[1:][top[outer[1:]] & bottom[outer[:-1]]]
            cycles_s = np.diff(rises) / self._rate_hz
            if len(cycles_s) and CYCLE_S[0] < cycles_s.min() and cycles_s.max() < CYCLE_S[1]:
                plain = 2 * inner < fewer or _is_sine(shares, float(cycles_s.mean()) * self._rate_hz)
        self._armed &= self.present
        self.present = plain
        self._low, self._middle = low + OUTER * span, low + 0.5 * span

    def step(self, level: float) -> Detection | None:
        last, self._last = self._last, level
        self._since += 1
        if level < self._low:
            self._armed = True
        elif self._armed and level > self._middle >= last:
            self._armed = False
            if self._since > CYCLE_S[0] * self._rate_hz:
                self._since = 0
                past = (level - self._middle) / (level - last)
                return Detection(past / self._rate_hz, (1 - past) / self._rate_hz)
        return None


def _is_sine(shares: Floats, cycle: float) -> bool:
    """Nothing but noise is left of it. An ECG that rides on deep breathing leaves its spikes."""
    time = np.linspace(-1, 1, len(shares))
    phase = np.pi * len(shares) / cycle * time
    sine, cosine = np.sin(phase), np.cos(phase)
    basis = np.array([np.ones(len(time)), sine, cosine, time * sine, time * cosine])  # `cycle` is rough
    left = shares - np.linalg.solve(basis @ basis.T, basis @ shares) @ basis
    return bool(left.std() < 0.04 and np.abs(left).max() < max(0.01, 4.5 * left.std()))
