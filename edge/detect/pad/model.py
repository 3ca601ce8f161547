"""One person's beat: the emission probabilities of the hidden Markov model, by phase of the cycle.

The wave is whitened by linear prediction. It and the sound each follow Student's t about the mean beat.
Both are quantised, so that the tracker only has to look their likelihoods up.
"""

import math
from typing import NamedTuple

import numpy as np

from edge.detect.pad.beats import PHASES, Fold, Marks
from edge.detect.pad.frames import frames
from edge.detect.pad.history import SOUND_FLOOR, WHITENER_ORDER, View, whitener
from edge.dsp.stats import TINY, autocorrelation, filtered, quantile, smooth
from edge.dsp.types import Floats, Job

MISFIT = 0.02  # this share of the signal's power counts as noise, however clean it is
WHITE_FLOOR = 0.02  # whitening goes 17 dB deep at most, as a sequence may bring hiss at any time
SWING = 0.25  # a wave's height may differ by this share from its mean at no cost
QUIET = 0.05  # the least noise, as a share of the tallest wave
TAIL = 3  # the power in Student's t with five degrees of freedom
PRIOR_BEATS = 5.0  # the weight of the overall noise in each phase's variance
TRUST = 0.4  # log likelihoods are scaled by this, since frames are not independent, nor the model exact
SOUND_TRUST = 0.3  # the sound's are scaled further, since its power is smoothed and so repeats itself
LOUD_FRAMES, LOUD_RATIO = frames(0.15), 2.0  # power over this long, at this many times the usual, is movement
DISTURBED = 4.0  # half a second with more innovation than this counts less in the next fit
# Steps are a third of the noise's size, and grow in proportion from four times that size on.
_WAVES = 4 * np.sinh(np.linspace(-3, 3, 73))
_SOUNDS = np.linspace(-6, 6, 41)  # logarithms of the power over its usual value
WAVE_EDGES = ((_WAVES[1:] + _WAVES[:-1]) / 2).tolist()
SOUND_EDGES = np.exp((_SOUNDS[1:] + _SOUNDS[:-1]) / 2).tolist()


class BeatModel(NamedTuple):
    taps: Floats  # the whitener, oldest frame's first, scaled to give noise of unit power
    loud: float  # whitened power above this is turned down
    sound_floor: float
    sound_power: float  # its usual value
    mean: Floats  # of the whitened wave, by phase
    variance: Floats
    # By level, and by phase from the second on: the likelihood, over that of as much noise with no beat.
    wave_odds: list[Floats]
    sound_odds: list[Floats]


def fit(view: View, marks: Marks) -> Job[BeatModel]:
    fold = Fold(marks, view.calm)
    yield
    tamed = np.sqrt(view.calm)
    sums = autocorrelation(view.raw * tamed, WHITENER_ORDER)
    noise = autocorrelation((view.raw - fold.mean(view.raw)[fold.phase]) * tamed, WHITENER_ORDER)
    yield
    taps = whitener(noise + MISFIT * sums, WHITE_FLOOR)
    wave = filtered(view.raw, taps)
    yield
    mean = fold.mean(wave)
    rest = (wave - mean[fold.phase]) * tamed
    scale = 1 / (max(1.48 * quantile(abs(rest)), QUIET * float(abs(mean).max())) + TINY)
    wave *= scale
    yield
    trust = min(TRUST, 1 / _correlation_frames(rest))
    yield
    power = filtered(wave * wave, (1 - 1 / LOUD_FRAMES) ** np.arange(3 * LOUD_FRAMES) / LOUD_FRAMES)
    loud = max(LOUD_RATIO * quantile(power, 0.75), quantile(power.take(marks, mode="clip"))) + TINY
    gain = np.maximum(1.0, power / loud)
    wave /= np.sqrt(gain)
    yield
    mean = fold.mean(wave)
    variance = _variance(fold, wave - mean[fold.phase]) + SWING**2 * smooth(mean * mean, 1)
    yield
    sound_floor = SOUND_FLOOR * float(sums[0]) / len(wave) + TINY
    sound = np.log((view.power + sound_floor) / gain)
    level = quantile(sound)
    sound -= level
    sound_mean = fold.mean(sound)
    yield
    rest = sound - sound_mean[fold.phase]
    sound_variance = np.full(PHASES, max(0.1, float((rest * rest) @ view.calm / view.calm.sum())))
    yield
    wave_odds = yield from _odds(_WAVES, mean, variance, fold.counts, trust)
    sound_odds = yield from _odds(_SOUNDS, sound_mean, sound_variance, fold.counts, SOUND_TRUST * trust)
    return BeatModel(
        taps[::-1] * scale, loud, sound_floor, math.exp(level), mean, variance, wave_odds, sound_odds
    )


def trusted(model: BeatModel, view: View, marks: Marks) -> View:
    """With less weight where the model leaves much unexplained, so that no disturbance is learned."""
    phase = Fold(marks, view.calm).phase
    innovation = (filtered(view.raw, model.taps[::-1]) - model.mean[phase]) ** 2 / model.variance[phase]
    weights = np.minimum(1.0, DISTURBED / (smooth(innovation, frames(0.25)) + 1e-9)) ** 2
    return view._replace(calm=weights)


def _odds(levels: Floats, mean: Floats, variance: Floats, counts: Floats, trust: float) -> Job[list[Floats]]:
    """Student's t at each level and phase, over the one that fits all phases together."""
    centre = counts @ mean / counts.sum()
    spread = counts @ (variance + (mean - centre) ** 2) / counts.sum()
    mean, variance = np.append(mean, centre), np.append(variance, spread)
    yield
    nats = (levels[:, None] - mean) ** 2 / ((2 * TAIL - 2) * variance)
    yield
    np.log1p(nats, nats)
    yield
    nats *= -TAIL * trust
    nats -= 0.5 * trust * np.log(variance)
    return list(np.exp(nats[:, 1:-1] - nats[:, -1:]))


def _variance(fold: Fold, rest: Floats) -> Floats:
    """By phase, drawn towards the noise's, which is 1, where beats are few."""
    sums = fold.sums(np.minimum(rest * rest, 25.0))
    return (smooth(sums, 3) + PRIOR_BEATS) / (smooth(fold.counts, 3) + PRIOR_BEATS)


def _correlation_frames(values: Floats) -> float:
    """How many frames make one independent value."""
    sums = autocorrelation(values, 25)
    return float(2 * (sums @ sums) / (sums[0] ** 2 + TINY) - 1) if sums[0] > 0 else 1.0
