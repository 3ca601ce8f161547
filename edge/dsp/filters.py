"""Filters that run a sample at a time: second-order sections, a resampler and an automatic gain.

The sections' designs are the bilinear transform in closed form, held equal to scipy's by the tests.
scipy.signal itself stays out of the engine: it would double its memory and start-up time.
"""

import math
from math import asinh
from typing import Self

BUTTERWORTH_Q = math.sqrt(0.5)


class Biquad:
    """One section in transposed direct form II."""

    def __init__(self, b0: float, b1: float, b2: float, a1: float, a2: float) -> None:
        self.b0, self.b1, self.b2, self.a1, self.a2 = b0, b1, b2, a1, a2
        self.z1 = self.z2 = 0.0

    @classmethod
    def lowpass(cls, corner_hz: float, rate_hz: float, q: float = BUTTERWORTH_Q) -> Self:
        k, scale, a1, a2 = _poles(corner_hz, rate_hz, q)
        return cls(k * k * scale, 2 * k * k * scale, k * k * scale, a1, a2)

    @classmethod
    def highpass(cls, corner_hz: float, rate_hz: float, q: float = BUTTERWORTH_Q) -> Self:
        _, scale, a1, a2 = _poles(corner_hz, rate_hz, q)
        return cls(scale, -2 * scale, scale, a1, a2)

    @classmethod
    def notch(cls, centre_hz: float, rate_hz: float, q: float) -> Self:
        k, scale, a1, a2 = _poles(centre_hz, rate_hz, q)
        return cls((1 + k * k) * scale, a1, (1 + k * k) * scale, a1, a2)

    def step(self, x: float) -> float:
        y = self.b0 * x + self.z1
        self.z1 = self.b1 * x - self.a1 * y + self.z2
        self.z2 = self.b2 * x - self.a2 * y
        return y

    def settle(self, x: float) -> float:
        """Take the state that an input of `x` for ever would leave, so that an offset rings nothing."""
        y = x * (self.b0 + self.b1 + self.b2) / (1 + self.a1 + self.a2)
        self.z1 = y - self.b0 * x
        self.z2 = self.b2 * x - self.a2 * y
        return y


class Resampler:
    """Turns samples at any rate into rows at `row_hz`.

    A row is the mean, over its time, of the line through the samples. After each `push`, call `pull` until it
    returns False.
    """

    def __init__(self, rate_hz: float, row_hz: float) -> None:
        self.value = 0.0  # of the row that `pull` has just completed
        self.lag_s = 0.0  # from the middle of that row to the newest sample
        self._row_hz, self._stride = row_hz, row_hz / rate_hz
        self._before = self._newest = self._sum = 0.0
        self._filled = 0.0  # the share of the present row that has been summed
        self._left = 0.0  # the time, in rows, from there to the newest sample

    def push(self, sample: float) -> None:
        self._before, self._newest, self._left = self._newest, sample, self._stride

    def pull(self) -> bool:
        part = min(self._left, 1 - self._filled)
        middle = self._newest - (self._newest - self._before) * (self._left - part / 2) / self._stride
        self._sum += part * middle
        self._filled += part
        self._left -= part
        if self._filled < 1 - 1e-9:
            return False
        self.value, self._sum, self._filled = self._sum, 0.0, 0.0
        self.lag_s = (self._left + 0.5) / self._row_hz
        return True


class AutoGain:
    """Divides a signal by its running mean size, and compresses what stands far out of that."""

    def __init__(self, memory: float) -> None:
        """`memory` is in samples."""
        self.size = 0.0
        self._memory, self._count = memory, 0.0

    def step(self, x: float) -> float:
        if self._count < self._memory:
            self._count += 1
        self.size += (abs(x) - self.size) / self._count
        return asinh(x / (2 * self.size)) if self.size > 1e-300 else 0.0


class Polarity:
    """The sign that makes a signal's peaks point upwards, by its running third moment."""

    def __init__(self, memory: float) -> None:
        """`memory` is in samples."""
        self._memory = memory
        self._sign = self._skew = self._size = 0.0

    def step(self, x: float) -> float:
        cube = x * x * x
        self._skew += (cube - self._skew) / self._memory
        self._size += (abs(cube) - self._size) / self._memory
        if abs(self._skew) > 0.2 * self._size:  # an even signal keeps the sign that it has
            self._sign = 1.0 if self._skew > 0 else -1.0
        return self._sign


def _poles(frequency_hz: float, rate_hz: float, q: float) -> tuple[float, float, float, float]:
    if not 0 < frequency_hz < rate_hz / 2:
        raise ValueError(f"{frequency_hz} Hz does not lie below half of {rate_hz} Hz")
    k = math.tan(math.pi * frequency_hz / rate_hz)
    scale = 1 / (1 + k / q + k * k)
    return k, scale, 2 * (k * k - 1) * scale, (1 - k / q + k * k) * scale
