"""Names a rate that lies beyond a detector's range, from the autocorrelation of the signal's upslopes."""

from collections import deque

import numpy as np

from edge.dsp.stats import local_maxima, refined
from edge.dsp.types import Floats

BIN_S = 0.02  # averages the mains away, and leaves four bins to a beat at 750 a minute
LEAST_BINS = 4
WINDOW_S = 16.0  # three beats at 12 a minute
FIRST_S, EVERY_S = 9.0, 2.0  # the first estimate waits until a detector has had time to learn
REPEATS = 4  # a beat's own ringing dies away in fewer periods
PERIODIC, ECHO = 0.5, 0.4  # the least correlation at one period, and at several
FUNDAMENTAL = 0.6  # the first peak that reaches this share of the highest is the period
HUM = 0.2  # if the bins keep less than this of the power, they hold an alias
OUTNUMBERED = 1.5  # with so many beats in each period, what repeats slowly is a jolt or an ectopic beat


class RateMeter:
    """The meter does no work once the detector has followed the beat for EVERY_S."""

    def __init__(self, rate_hz: float, rates_bpm: tuple[float, float]) -> None:
        self.beyond: dict[str, int] = {}  # the rate and the range, while the one lies outside the other
        self.samples: list[float] = []  # the source appends each sample here
        self.beats: deque[int] = deque(maxlen=round(WINDOW_S * rates_bpm[1] / 60))  # and each beat's index
        self._rates_bpm = rates_bpm
        self._width = max(1, round(BIN_S * rate_hz))
        self._bin_s = self._width / rate_hz
        self._means: deque[float] = deque(maxlen=round(WINDOW_S / self._bin_s))
        self._ramp, self._carried = (np.arange(self._width) + 0.5) / self._width**2, 0.0
        self._within = 0.0  # the power that the bins have averaged away since the last estimate
        self._taken = self._new = self._followed = 0

    def advance(self, count: int, following: bool) -> None:
        """Use the samples that came before the `count`th."""
        length = (count - self._taken) // self._width * self._width
        self._taken += length
        self._followed = self._followed + length if following else 0
        if self._followed > EVERY_S / self._bin_s * self._width:
            self._means.clear()
            self.beyond, self._within, self._new = {}, 0.0, 0
        elif length:
            bins = np.reshape(self.samples[:length], (-1, self._width))
            means = bins.sum(axis=1) / self._width
            # A triangular window over two bins, since a narrow QRS would alias in one.
            rising = bins @ self._ramp
            carried, self._carried = self._carried if self._means else rising[0], rising[-1]
            self._means += (means - rising + np.append(carried, rising[:-1])).tolist()
            bins -= means[:, None]
            self._within += float(np.vdot(bins, bins)) / self._width
            self._new += len(means)
            due = self._new * self._bin_s >= EVERY_S and len(self._means) * self._bin_s >= FIRST_S
            if due and not following:
                self._estimate()
        del self.samples[:length]

    def _estimate(self) -> None:
        means, (least, most) = np.array(self._means), self._rates_bpm
        period = _period(means) if means.var() > HUM * self._within / self._new else 0.0
        bpm = round(60 / (period * self._bin_s)) if period >= LEAST_BINS else least
        self.beyond, self._within, self._new = {}, 0.0, 0
        found = sum(count >= self._taken - len(means) * self._width for count in self.beats)
        found_bpm = 60 * found / (len(means) * self._bin_s)
        if bpm > most or found_bpm / OUTNUMBERED < bpm < least:
            self.beyond = {"bpm": round(bpm), "least": round(least), "most": round(most)}


def _period(means: Floats) -> float:
    """Return the period in bins, or zero. Only rises count, so that a sine does not seem twice as fast."""
    rises = np.convolve(np.diff(means).clip(0), (1, 2, 1), "valid")
    rises -= rises.mean()
    lags = np.arange(len(rises) // 3)
    products = np.correlate(np.concatenate((rises, np.zeros(len(lags) - 1))), rises) / (len(rises) - lags)
    peaks = local_maxima(products)
    # A peak may lie between two lags, so each counts with its higher neighbour.
    heights = products[peaks] + np.maximum(products[peaks - 1], products[peaks + 1])
    heights /= products[:2].sum() or 1.0
    strong = refined(products, peaks[heights > max(PERIODIC, FUNDAMENTAL * heights.max(initial=0))])
    if not len(strong):
        return 0.0
    beats = np.arange(1, max(1, min(REPEATS, len(lags) // (strong[0] + 1))) + 1)
    echoes = refined(products, peaks[heights > ECHO])
    periods = echoes[np.abs(echoes - strong[0] * beats[:, None]).argmin(axis=1)] / beats
    return float(periods[-1]) if np.ptp(periods) < 0.1 * periods[0] else 0.0
