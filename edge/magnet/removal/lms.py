"""The two published methods. Each trains an LMS filter a lead on rows `start` to `stop`, and keeps it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.analysis.hindsight import filled
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats
from edge.magnet.removal.beats import BeatBuffer
from edge.magnet.removal.traces import excerpt, laid, smooth

STEPS = (0.3, 0.1, 0.02)  # Training makes one pass over the learning beats with each step size.
TREND_S = 0.5  # Two running means of twice this length give the baseline, which no filter sees.
GUPTA_TAPS = 15  # The number is from section 5.4.2 of the thesis.
QRS_S = 0.06  # The QRS reaches this far on either side of R.
GREGORY_REACH_S, GREGORY_TAP_S = 0.2, 0.01  # The paper gives no length.
FAINTEST_AXIS = 1e-4  # Axes with less than this share of the strongest one's power are not whitened.
LAGS_S = (-0.1, 0.55)  # The reference lags the wave by this much; a finger's pulse comes late.


class GuptaFilter:
    """Gupta (2007), section 5.4: filter the inside ECG towards the outside one, and put the QRS back."""

    def __init__(self, beats: BeatBuffer, start: int, stop: int) -> None:
        self._beats, baseline = beats, beats.baseline
        rows = np.array([beat.row for beat in beats.found])
        # The target is the outside beat, stretched or squeezed to each inside interval.
        phase = np.interp(np.arange(start, stop), rows, np.arange(len(rows))) % 1
        interval = round(baseline.interval)
        cycle = baseline.expected([0, interval], 0, interval + 1)
        wanted = np.column_stack([np.interp(phase * interval, range(len(cycle)), lead) for lead in cycle.T])
        between = ~self._in_qrs(start, stop)
        self._weights = _trained(self._taps(start, stop)[between], (wanted - wanted.mean(axis=0))[between])

    def estimate(self, start: int, stop: int) -> Floats:
        margin = 3 * self._beats.rows(QRS_S)
        taps = self._taps(start - margin, stop + margin)
        removed = taps[..., -1] - (taps * self._weights).sum(axis=2)
        # Only a straight line is taken from a QRS, so that it joins the filtered trace without a step.
        removed[self._in_qrs(start - margin, stop + margin)] = np.nan
        return filled(removed)[margin:-margin]

    def _taps(self, start: int, stop: int) -> Floats:
        rows = _detrended(self._beats.ecg, start - GUPTA_TAPS + 1, stop, self._beats.rows(TREND_S))
        return sliding_window_view(rows, GUPTA_TAPS, axis=0)

    def _in_qrs(self, start: int, stop: int) -> NDArray[np.bool_]:
        reach = self._beats.rows(QRS_S)
        shape = np.ones((2 * reach + 1, 1))
        return laid(((beat.row - reach, shape) for beat in self._beats.found), start, stop, 1)[:, 0] > 0


class GregoryFilter:
    """Gregory et al. (2018): shape a carotid lead into each lead's wave, and subtract that."""

    def __init__(self, beats: BeatBuffer, ring: RingBuffer, is_ppg: bool, start: int, stop: int) -> None:
        self._beats, self._reference, trend = beats, ring, beats.rows(TREND_S)
        waves = ((beat.row - beats.baseline.half, beats.template) for beat in beats.found)
        wanted = _less_trend(laid(waves, start - 2 * trend, stop + 2 * trend, beats.baseline.leads), trend)
        least, most = (beats.rows(s) for s in LAGS_S)
        reference = self._steadied(start + least, stop + most)
        flow = (beats.slope(reference) if is_ppg else reference)[:, 0]  # A PPG shows volume, not flow.
        # A lead's sign is unknown, so the lag is that at which the strongest flow meets the strongest wave.
        self._lag = least + int(np.correlate(flow**2, (wanted**2).sum(axis=1)).argmax())
        # Neighbouring taps are so alike that plain LMS would need hours. It learns on their principal axes.
        taps = self._taps(start, stop)
        powers, axes = np.linalg.eigh(taps[:, 0].T @ taps[:, 0])
        whitening = axes / np.sqrt(np.abs(powers) + FAINTEST_AXIS * powers[-1] + 1e-300)
        self._weights = _trained(taps @ whitening, wanted) @ whitening.T

    def estimate(self, start: int, stop: int) -> Floats:
        return np.asarray(self._taps(start, stop)[:, 0] @ self._weights.T)

    def _taps(self, start: int, stop: int) -> Floats:
        reach, step = self._beats.rows(GREGORY_REACH_S), max(1, self._beats.rows(GREGORY_TAP_S))
        rows = self._steadied(start + self._lag - reach, stop + self._lag + reach)
        return sliding_window_view(rows, 2 * reach + 1, axis=0)[..., ::step]

    def _steadied(self, start: int, stop: int) -> Floats:
        margin = self._beats.rows(4 * GREGORY_TAP_S)
        rows = _detrended(self._reference, start - margin, stop + margin, self._beats.rows(TREND_S))
        tap_rows = GREGORY_TAP_S * self._beats.baseline.rate_hz
        return smooth(rows, tap_rows / 3)[margin:-margin]


def _detrended(ring: RingBuffer, start: int, stop: int, reach: int) -> Floats:
    return _less_trend(filled(excerpt(ring, start - 2 * reach, stop + 2 * reach)), reach)


def _less_trend(rows: Floats, reach: int) -> Floats:
    """Subtracts the baseline. The result is shorter than `rows` by twice `reach` at each end."""
    trend = rows
    for _ in range(2):
        sums = np.cumsum(np.pad(trend, ((1, 0), (0, 0))), axis=0)
        trend = (sums[2 * reach + 1 :] - sums[: -2 * reach - 1]) / (2 * reach + 1)
    return rows[2 * reach : -2 * reach] - trend


def _trained(taps: Floats, wanted: Floats) -> Floats:
    """Widrow's LMS rule, with the step scaled by the input's mean power. `taps` is rows, leads, taps."""
    weights = np.zeros((wanted.shape[1], taps.shape[2]))
    power = (taps**2).sum(axis=2)
    # The larger of mean and present power keeps a spike from making it diverge.
    scale = 1 / np.maximum(np.maximum(power, power.mean(axis=0)), 1e-300)
    # In their own order the rows would leave weights that suit only the last part of a beat.
    order = np.random.default_rng(0).permutation(len(wanted))
    for step in STEPS:
        for n in order:
            error = wanted[n] - (taps[n] * weights).sum(axis=1)
            weights += (step * scale[n] * error)[:, None] * taps[n]
    return weights
