"""The default method: follow the wave from beat to beat, and leave what lasts to the heart.

A normal beat less the outside beat and the scaled template leaves a remainder. Its mean over the last
beats is a change in the ECG, and stays. Its scatter about that mean is removed as far as it exceeds the
scatter outside the bore, unless it is too large to be the wave's.
"""

from collections import deque

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.removal.baseline import SMOOTH_S
from edge.magnet.removal.beats import Beats, Heartbeat
from edge.magnet.removal.traces import filled, ratio, smooth, taper

ST_KNOTS_S = (0.0, 0.06, 0.12, 0.2, 0.28, 0.36, 0.45)  # after R; no shape drawn through them moves the gain
MEMORY_BEATS = (4, 32)  # of the mean: the fewest that keep its noise under NOISE_SHARE of the ECG
NOISE_SHARE = 0.25
FADE_S = 0.03
ENVELOPE_S = 0.025
STRANGE = (9.0, 16.0)  # times the usual power: from the first, ever less is removed
GAIN_BEATS = 5


class Follower:
    def __init__(self, beats: Beats) -> None:
        self._beats = beats
        self._remainders: deque[Floats] = deque(maxlen=MEMORY_BEATS[1])
        self._gains: deque[float] = deque(maxlen=GAIN_BEATS)
        self.lasting = np.zeros_like(beats.template)

    def restart(self) -> None:
        self._remainders.clear()

    def refine(self, beat: Heartbeat) -> None:
        """Fit this normal beat's wave."""
        beats, template = self._beats, self._beats.template
        half, rate_hz = beats.baseline.half, beats.baseline.rate_hz
        following = beats.after(beat)
        gap = following.row - beat.row if following else 2 * len(template)
        own = min(len(template), gap if following and following.normal else gap - half)
        start, stop = beat.row - half, beat.row - half + own + 2 * half
        beat.wave = np.zeros_like(template)
        rows = beats.excess(start - half, stop) - beats.waves(start - half, stop)
        usable = np.isnan(rows).mean(axis=0) < 0.1
        rows = smooth(filled(rows), SMOOTH_S * rate_hz)
        gain = self._gain(rows[half : half + own], usable)
        self._gains.append(gain)
        beats.gain = float(np.median(self._gains))
        beat.gain, beat.wave = gain, gain * template

        rows[half : half + len(template)] -= beat.wave[: len(rows) - half]
        # The baseline is a line between the levels at this QRS and at the next, where little blood flows.
        first = rows[half // 2 : 5 * half // 2].mean(axis=0)
        if own == gap:
            last = rows[own + half // 2 : own + 5 * half // 2].mean(axis=0)
        else:
            last = rows[own - half : own + half].mean(axis=0) if own == len(template) else first
        remainder = np.full_like(template, np.nan)
        remainder[:own] = rows[half : half + own] - np.linspace(first, last, own)
        remainder[:, ~usable] = np.nan
        beat.wave[:own] += self._scatter(remainder, own)

    def _gain(self, rows: Floats, usable: np.typing.NDArray[np.bool_]) -> float:
        """The wave's size, judged by those of its features that no shift of the ST segment can mimic."""
        beats = self._beats
        time_s = (np.arange(len(rows)) - beats.baseline.half) / beats.baseline.rate_hz
        bumps = [np.interp(time_s, ST_KNOTS_S, knot) for knot in np.eye(len(ST_KNOTS_S))[1:-1]]
        free = np.column_stack([np.ones(len(rows)), time_s, *bumps])
        shape = beats.template[: len(rows)]
        telling = (shape - free @ np.linalg.lstsq(free, shape)[0]) * usable
        power = float((telling**2).sum())
        return float(np.clip((telling * rows).sum() / power, 0, 4)) if power > 0 else beats.gain

    def _scatter(self, remainder: Floats, own: int) -> Floats:
        beats = self._beats
        baseline, rate_hz = beats.baseline, beats.baseline.rate_hz
        past = np.array([*self._remainders, remainder])
        known = ~np.isnan(past)
        counts, values = known.sum(axis=0).astype(float), np.where(known, past, 0)
        mean = ratio(values.sum(axis=0), counts)
        squares = (((values - mean) * known)[:-1] ** 2).sum(axis=0)
        envelope = ENVELOPE_S * rate_hz
        variance = ratio(smooth(squares, envelope), smooth(counts - known[-1], envelope))
        wanted = ratio(variance[:own].mean(axis=0), (NOISE_SHARE * baseline.spread) ** 2)
        recent = known & (np.arange(len(past), 0, -1)[:, None, None] <= np.clip(wanted, *MEMORY_BEATS))
        self.lasting = ratio((values * recent).sum(axis=0), recent.sum(axis=0).astype(float))

        scatter, variance = np.nan_to_num(remainder - self.lasting)[:own], variance[:own]
        surprise = smooth(ratio(scatter**2, variance + baseline.variance), envelope).max(axis=1, keepdims=True)
        ordinary = np.interp(surprise, STRANGE, (1, 0))
        ordinary = np.clip(3 * smooth(ordinary, 2 * envelope) - 2, 0, 1)  # widened to the event's flanks
        share = np.maximum(0, ratio(variance - baseline.variance, variance)) * ordinary
        qrs, fade = 2 * baseline.half - beats.rows(0.01), beats.rows(FADE_S)
        share[:qrs] = 0
        share[qrs:] *= taper(own - qrs, fade, fade)
        self._remainders.append(remainder)
        return np.asarray(share * scatter)
