"""Decides whether a slow signal is breathing at all, and which way up."""

from statistics import median

from edge.detect.breath.cycles import COUNT_HZ, Cycles
from edge.dsp.filters import Biquad

SLOWEST_HZ = 0.08
NOISE_HZ = (1.5, 3.0)  # where there is heartbeat and noise, but little breathing
POWER_S = 10.0
CLEAR_RATIO = 3.0  # breathing's power over that band's; white noise gives about 0.5
LEAST_RATIO = 0.02  # below this it is what a steep high-pass left over, at an unknown phase
EVEN, UNEVEN = 0.2, 0.3  # changes of period that make a weak signal trusted, and doubted again
DWELL_BREATHS = 2
DWELL_MARGIN = 0.04


class Tracker:
    """`sign` is 1 or -1; with 0 it is found from the chest's longer rest after breathing out."""

    def __init__(self, rate_hz: float, sign: int) -> None:
        self._rate_hz = rate_hz
        self._sign = sign
        self._bands = [
            (Biquad.highpass(low_hz, rate_hz), Biquad.lowpass(high_hz, rate_hz))
            for low_hz, high_hz in ((SLOWEST_HZ, COUNT_HZ), NOISE_HZ)
        ]
        self._powers = [0.0, 0.0]
        self._count = 0
        self._dwell_breaths = self._dwell_count = 0
        self._dwell = 0.0
        self._trusted = False
        self.cycles = Cycles(rate_hz)
        self.guessed = False

    @property
    def locked(self) -> bool:
        return self._trusted and self._sign != 0 and self.cycles.known

    def step(self, now_s: float, raw: float, chest: float) -> bool:
        """Take the signal as measured and as corrected; True when a trusted breath has peaked."""
        self._count += 1
        gain = 1 / min(self._count, POWER_S * self._rate_hz)
        for n, (highpass, lowpass) in enumerate(self._bands):
            if self._count == 1:
                highpass.settle(raw)
            self._powers[n] += gain * (lowpass(highpass(raw)) ** 2 - self._powers[n])
        peaked = self.cycles.step(now_s, -chest if self._sign < 0 else chest)
        if peaked:
            self._trusted = self.cycles.known and self._believable()
        if not self._sign:
            self._find_sign(peaked)
        return peaked and self.locked

    def _believable(self) -> bool:
        breathing, noise = self._powers
        if breathing > CLEAR_RATIO * noise:
            return True
        changes = self.cycles.unevenness()
        if breathing < LEAST_RATIO * noise:
            return False
        if self._trusted:
            return median(changes) < UNEVEN
        return len(changes) >= 4 and max(changes) < EVEN

    def _find_sign(self, peaked: bool) -> None:
        if not (self._trusted and self.cycles.known):
            self._dwell_breaths, self._dwell_count, self._dwell = 0, 0, 0.0
            return
        self._dwell += self.cycles.height - 0.5
        self._dwell_count += 1
        self._dwell_breaths += peaked
        if self._dwell_breaths > DWELL_BREATHS:
            dwell = self._dwell / self._dwell_count
            self.guessed = abs(dwell) < DWELL_MARGIN
            self._sign = -1 if dwell >= DWELL_MARGIN else 1
            if self._sign < 0:
                self.cycles = Cycles(self._rate_hz)
