"""Average artefact subtraction: predicts an echo-planar sequence's artefact from its last volumes.

The slices of a volume make tones, but a pause or a navigator between volumes breaks their phase. The
whole volume repeats exactly, and the heart does not, so the median of the last volumes is mostly artefact.
Where they disagree it is mostly heart, and is shrunk towards zero (James-Stein).
"""

from collections.abc import Iterator

import numpy as np

from edge.dsp.ring import RingBuffer
from edge.dsp.stats import median, vertex
from edge.dsp.types import Floats

PERIODS_S = (0.4, 4.0)  # the repetition times of functional imaging
VOLUMES = (3, 7)  # the fewest and the most whose median is taken
SEARCH_S = 8.0  # holds the longest period twice
# A signal that repeats in the heart's band too may be a steady heart, and is left alone. That does not hold
# if it also repeats from slice to slice, which is faster than any heart, and yet more slowly than the mains.
HEART_HZ, SLICES_S, TONE_S = (1.0, 8.0), (0.04, 0.2), 0.015
REPEATS = 0.6  # the autocorrelation at which a band is taken to repeat
SHRINK = 2.0  # a median varies more than a mean, and the scatter around it understates that, by this factor


class VolumePredictor:
    """Works on slopes, a block at a time, as `TonePredictor` does."""

    def __init__(self, rate_hz: float, leads: int, block: int) -> None:
        self.period = 0.0  # in samples; zero while nothing repeats
        self._rate_hz = rate_hz
        self._block = block
        self._slopes = RingBuffer(round(VOLUMES[1] * PERIODS_S[1] * rate_hz) + 3, leads)
        self._first = 0  # of the samples since the last gap
        self._quiet_until = 0  # the last sample at which nothing repeated
        self._steady_heart = False  # its interval has been near the period

    def learn(self, slopes: Floats) -> None:
        self._slopes.write(slopes)

    def restart(self) -> None:
        self._first, self.period = self._slopes.count, 0.0

    def search(self) -> Iterator[None]:
        """Find the period by autocorrelation. Yields between pieces of work."""
        rate_hz = self._rate_hz
        slopes = self._slopes.latest(min(round(SEARCH_S * rate_hz), self._slopes.count - self._first))[:, 0]
        least, most = round(PERIODS_S[0] * rate_hz), len(slopes) // 2 + 2
        if most < 2 * least:
            return
        size = 1024 * (1 + (len(slopes) + most) // 1024)
        spectrum = np.fft.rfft(slopes - slopes.mean(), size)
        power = spectrum.real**2 + spectrum.imag**2
        yield
        overlap = 1 - np.arange(most) / len(slopes)
        # Weighting by frequency leaves little of the heart.
        fast = np.fft.irfft(power * np.arange(len(power)) ** 2)[:most] / overlap
        # A little in favour of the shortest of its multiples.
        lag = least + int((fast * (0.9 + 0.1 * overlap))[least:-1].argmax())
        low, high = (round(hz * size / rate_hz) for hz in HEART_HZ)
        slow = power[low:high] @ np.cos(2 * np.pi * lag / size * np.arange(low, high)) / overlap[lag]
        tone, shortest, longest = (round(lag_s * rate_hz) for lag_s in (TONE_S, *SLICES_S))
        slices = fast[shortest:longest].max() > REPEATS * fast[0] > fast[tone:shortest].max()
        heart = slow > REPEATS * power[low:high].sum()
        if fast[lag] < REPEATS * fast[0] or (heart and not slices):
            self.period, self._quiet_until = 0.0, self._slopes.count
            return
        self._steady_heart = heart or (self._steady_heart and self.period > 0)
        if self._steady_heart:  # it keeps step with the last few volumes, but not with those further apart
            apart = max(1, min(most - 3, (self._slopes.count - self._quiet_until) // (VOLUMES[0] + 1)) // lag)
            lag = (
                apart * lag
                - apart
                + int(fast[apart * lag - apart : min(most - 1, apart * lag + apart)].argmax())
            )
        self.period = lag + vertex(*fast[lag - 1 : lag + 2].tolist())

    def predict(self) -> Floats | None:
        """The artefact's slopes over the next block, if enough volumes have been seen."""
        count = self._slopes.count
        held = count - max(self._first, self._slopes.oldest) - 1
        volumes = min(VOLUMES[1], int(held / self.period)) if self.period else 0
        if volumes < VOLUMES[0]:
            return None
        starts, parts = np.divmod(count - self.period * np.arange(1, volumes + 1), 1)
        past = np.array([self._slopes.read(int(start), int(start) + self._block + 1) for start in starts])
        past = past[:, :-1] + parts[:, None, None] * (past[:, 1:] - past[:, :-1])
        usual = median(past)
        error = SHRINK / volumes * median(((past - usual) ** 2).sum(axis=1))
        return np.asarray(usual * np.maximum(0.0, 1 - error / ((usual**2).sum(axis=0) + 1e-300)))
