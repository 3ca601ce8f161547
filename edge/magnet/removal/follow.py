"""The default method, which follows the wave from beat to beat and leaves lasting changes in the ECG.

Subtracting the outside beat and the scaled template from a normal beat leaves a remainder. The remainder's
mean over the last beats is a change in the ECG, so it stays. Its scatter about that mean is removed as far
as it exceeds the scatter outside the bore, unless it is too large to come from the wave.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.analysis.hindsight import filled
from edge.dsp.types import Floats
from edge.magnet.removal.beats import BeatBuffer, Heartbeat
from edge.magnet.removal.traces import ratio, smooth, taper

ST_KNOTS_S = (*np.arange(8) * 0.05, 0.45)  # No curve through these times after R moves the fit.
STRETCHES = 1.02 ** np.arange(-18, 13)  # Ejection shortens as the heart speeds up.
STRETCH_FROM_S = 0.06  # Ejection begins this long after R.
STRETCH_MEMORY = 0.8  # This share of each length's misfit is carried over to the next beat.
WORST_MISFIT = 2.0  # Misfits are capped at this multiple of the best, so no one beat decides the length.
WILD = 4.0  # Rows with this many times the usual error hold something else, such as an ectopic beat.
MOST_GAIN = 4.0


class Sizer:
    """Fits the template's size and length to a beat, by features that no smooth ST shift can mimic."""

    def __init__(self, template: Floats, time_s: Floats) -> None:
        bumps = [np.interp(time_s, ST_KNOTS_S, knot) for knot in np.eye(len(ST_KNOTS_S))[1:-1]]
        self._st_shapes = np.column_stack([np.ones_like(time_s), time_s, *bumps])
        ejecting_s = np.maximum(time_s - STRETCH_FROM_S, 0)
        places = np.minimum(time_s, STRETCH_FROM_S) + np.outer(1 / STRETCHES, ejecting_s)
        self._shapes = np.stack([np.interp(places, time_s, lead) for lead in template.T], axis=-1)
        self._misfits = np.where(STRETCHES == 1, 1.0, WORST_MISFIT)

    def fit(self, rows: Floats, usable: NDArray[np.bool_], recent_gain: float) -> tuple[Floats, float]:
        """Returns the wave at the length that suits the last few beats, and its size in these rows."""
        rows, shapes = rows[:, usable], self._shapes[:, : len(rows), usable]
        miss = rows - recent_gain * shapes[self._misfits.argmin()]
        power = ((miss - np.median(miss, axis=0)) ** 2).sum(axis=1, keepdims=True)
        weights = 1 / (1 + ratio(power, WILD**2 * np.median(power)))
        free = np.linalg.qr(weights * self._st_shapes[: len(rows)])[0]
        rows, shapes = (x - free @ (free.T @ x) for x in (weights * rows, weights * shapes))
        cross = (shapes * rows).sum(axis=(1, 2))
        gains = np.clip(ratio(cross, (shapes**2).sum(axis=(1, 2))), 0, MOST_GAIN)
        misfits = ((rows - gains[:, None, None] * shapes) ** 2).sum(axis=(1, 2))
        shares = np.minimum(ratio(misfits, misfits.min()), WORST_MISFIT)
        self._misfits += (1 - STRETCH_MEMORY) * (shares - self._misfits)
        best = self._misfits.argmin()
        return self._shapes[best], float(gains[best])


ST_ENDS_S, ST_SMOOTH_S = (0.3, 0.4), 0.02  # A change this early and this smooth is always kept.
SIGNIFICANT = 3.0  # Any other change needs this many times the power of the noise in its mean.
MEMORY_BEATS = (4, 32)  # The mean takes the fewest beats that keep its noise under NOISE_SHARE of the ECG.
NOISE_SHARE = 0.25
OUTLIER = (6.0, 10.0)  # Removal fades out between these multiples of the usual power.
REFRACTORY_ENDS_S = (0.25, 0.3)  # No ectopic beat comes sooner, so an outlier needs twice the power.
REMEMBERED_SDS = 4.0
ENVELOPE_S = 0.025  # Powers are averaged over about this long.
QRS_ENDS_S, FADE_S = 0.04, 0.03
GAIN_BEATS = 5
MOST_MISSING = 0.1  # A lead is used only if it lacks less than this share of a beat's samples.


class Follower:
    def __init__(self, beats: BeatBuffer) -> None:
        self._beats = beats
        self._time_s = (np.arange(len(beats.template)) - beats.baseline.half) / beats.baseline.rate_hz
        self._sizer = Sizer(beats.template, self._time_s)
        self._envelope = ENVELOPE_S * beats.baseline.rate_hz
        self._remainders: deque[Floats] = deque(maxlen=MEMORY_BEATS[1] - 1)
        self._gains: deque[float] = deque(maxlen=GAIN_BEATS)
        self.lasting = np.zeros_like(beats.template)  # The ECG now differs from the outside beat by this.

    def adopt(self, template: Floats) -> None:
        self._beats.template = template
        self._sizer = Sizer(template, self._time_s)

    def refine(self, beat: Heartbeat) -> None:
        """Makes the final estimate of this normal beat's wave."""
        beats, template, half = self._beats, self._beats.template, self._beats.baseline.half
        following = beats.after(beat)
        gap = following.row - beat.row if following else 2 * len(template)
        own = min(len(template), gap if following and following.normal else gap - half)
        beat.wave = np.zeros_like(template)
        start, stop = beat.row - 2 * half, beat.row + own + half
        rows = beats.excess(start, stop) - beats.waves(start, stop)
        usable = np.isnan(rows).mean(axis=0) < MOST_MISSING
        rows = filled(rows)
        if usable.any():
            beats.template, beat.gain = self._sizer.fit(rows[half : half + own], usable, beats.gain)
            template = beats.template
        beat.wave = beat.gain * template
        self._gains.append(beat.gain)
        beats.gain = float(np.median(self._gains))

        rows[half : half + len(template)] -= beat.wave[: len(rows) - half]
        # The baseline is a line between the levels at this QRS and at the next, where little blood flows.
        first = last = rows[half // 2 : 5 * half // 2].mean(axis=0)
        if own == gap:
            last = rows[own + half // 2 : own + 5 * half // 2].mean(axis=0)
        elif own == len(template):
            last = rows[own - half : own + half].mean(axis=0)
        remainder = np.full_like(template, np.nan)
        remainder[:own, usable] = (rows[half : half + own] - np.linspace(first, last, own))[:, usable]
        beat.wave[:own] += self._scatter(remainder, own)

    def _scatter(self, remainder: Floats, own: int) -> Floats:
        """The part of the remainder that is put down to the wave."""
        beats, outside = self._beats, self._beats.baseline.variance
        variance = self._variance()
        if len(self._remainders) > MEMORY_BEATS[1] // 2:  # One outlier must not affect the next beats.
            reach = REMEMBERED_SDS * np.sqrt(variance + outside)
            self._remember(np.clip(remainder, self.lasting - reach, self.lasting + reach), variance)
        else:
            self._remember(remainder, variance)
        scatter, variance = np.nan_to_num(remainder - self.lasting)[:own], variance[:own]
        innovation = smooth(ratio(scatter**2, variance + outside), self._envelope).max(axis=1, keepdims=True)
        innovation *= np.interp(self._time_s[:own, None], REFRACTORY_ENDS_S, (0.5, 1))
        inlier = np.interp(innovation, OUTLIER, (1, 0))
        inlier = np.clip(3 * smooth(inlier, 2 * self._envelope) - 2, 0, 1)  # It spares the flanks too.
        share = np.maximum(0, ratio(variance - outside, variance)) * inlier
        qrs, fade = beats.baseline.half + beats.rows(QRS_ENDS_S), beats.rows(FADE_S)
        share[:qrs] = 0
        share[qrs:] *= taper(own - qrs, fade, fade)
        return np.asarray(share * scatter)

    def _variance(self) -> Floats:
        past = np.array(self._remainders).reshape(-1, *self.lasting.shape)
        mean, counts = _mean(past)
        squares = np.nansum((past - mean) ** 2, axis=0)
        return ratio(smooth(squares, self._envelope), smooth(np.maximum(counts - 1, 0), self._envelope))

    def _remember(self, remainder: Floats, variance: Floats) -> None:
        past = np.array([*self._remainders, remainder])
        self._remainders.append(remainder)
        wanted = ratio(variance.mean(axis=0), (NOISE_SHARE * self._beats.baseline.spread) ** 2)
        age = np.arange(len(past), 0, -1)[:, None, None]
        mean, counts = _mean(np.where(age <= np.clip(wanted, *MEMORY_BEATS), past, np.nan))
        noise = ratio(variance, counts) + variance / MEMORY_BEATS[1]  # The template is such a mean too.
        sure = np.maximum(0, 1 - SIGNIFICANT * ratio(noise, smooth(mean**2, self._envelope)))
        early = np.interp(self._time_s, ST_ENDS_S, (1, 0))[:, None]
        st = early * smooth(mean, ST_SMOOTH_S * self._beats.baseline.rate_hz)
        self.lasting = st + sure * (mean - st)


def _mean(past: Floats) -> tuple[Floats, Floats]:
    """Returns the mean over the beats that have a value, and the number of those beats."""
    counts = (~np.isnan(past)).sum(axis=0).astype(float)
    return ratio(np.nansum(past, axis=0), counts), counts
