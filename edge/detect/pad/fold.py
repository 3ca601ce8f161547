"""Averages frames by their time since the last beat, and weighs the evidence that the beats are real."""

import numpy as np

from edge.detect.pad.frames import frames
from edge.detect.pad.rhythm import LONGEST, surprise
from edge.detect.pad.stats import (
    TINY,
    WHITENER_ORDER,
    Job,
    Marks,
    autocorrelation,
    filtered,
    quantile,
    smooth,
    whitener,
)
from edge.detect.pad.view import View
from edge.dsp.types import Floats

LEAD = frames(0.2)  # a cycle starts this long before its mark, the frame at which it is decided
PHASES = LONGEST  # the last one stands for every later time
OVERFIT = 0.04  # nats a frame that a free choice of marks finds in noise
FINEST = 0.04  # of the power; detail below this earns no credit
SOUND_TRUST = 0.7
HEIGHTS = (0.4, 1.6)  # of a beat, against the mean


class Fold:
    def __init__(self, marks: Marks, weights: Floats) -> None:
        starts = np.concatenate(([-PHASES - LEAD], marks - LEAD))
        self.edges = np.concatenate(([0], starts[1:].clip(0, len(weights)), [len(weights)]))
        since = np.arange(len(weights)) - starts.repeat(np.diff(self.edges))
        self.phase = np.minimum(since, PHASES - 1)
        self.weights = weights
        self.counts = np.bincount(self.phase, weights, PHASES)

    def sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.phase, self.weights * values, PHASES), dtype=np.float64)

    def mean(self, values: Floats) -> Floats:
        """The mean beat, shrunk towards zero at phases where it does not stand out of its own noise."""
        sums = self.sums(values)
        return sums * self._scale(values, sums)

    def mean_of_others(self, values: Floats) -> Floats:
        """For each frame, what the other beats lead one to expect."""
        sums = self.sums(values)
        return (sums[self.phase] - self.weights * values) * self._scale(values, sums)[self.phase]

    def by_beat(self, values: Floats) -> Floats:
        sums = np.concatenate(([0.0], values.cumsum()))[self.edges[1:]]
        return np.diff(sums)

    def _scale(self, values: Floats, sums: Floats) -> Floats:
        counts = self.counts + 1e-3
        explained = smooth(sums * sums / counts, 4)
        spread = (smooth(self.sums(values * values), 4) - explained) / np.maximum(smooth(counts, 4) - 1, 0.1)
        scale = np.maximum(0.0, 1 - spread / (explained + TINY)) / counts
        scale[self.counts < 1.5] = scale[-1] = 0.0
        return np.asarray(scale)


def evidence(view: View, marks: Marks) -> Job[Floats]:
    """For each beat, the nats saved by describing it as a copy of the others, less the cost of its time.

    With and without the beats, what is left counts as noise of the colour that suits it best. So marks
    fitted to noise save about what their times cost, whatever that colour.
    """
    fold = Fold(marks, view.calm)
    lengths = np.diff(fold.edges[1:])
    saved = -surprise(marks) - OVERFIT * lengths
    for values, trust in ((view.wave, 1.0), (view.sound, SOUND_TRUST)):
        yield
        expected = fold.mean_of_others(values)
        heights = fold.by_beat(values * expected) / (fold.by_beat(expected * expected) + 1e-9)
        expected[fold.edges[1] :] *= heights.clip(*HEIGHTS).repeat(lengths)
        floor = FINEST * (values @ values) / len(values) + TINY
        for sign, rest in ((1, values), (-1, values - expected)):
            yield
            sums = autocorrelation(rest, WHITENER_ORDER)
            sums[0] += floor * len(rest)
            taps = np.ones(1) if view.sine else whitener(sums, 0.0)
            left = fold.by_beat(filtered(rest, taps) ** 2) + floor * (taps @ taps) * (lengths + 1)
            saved += sign * trust * 0.5 * lengths * np.log(left)
    return saved


def total(nats: Floats) -> float:
    """The evidence of several beats. A few knocks among noise do not add up to a heart."""
    return min(float(nats.sum()), len(nats) * quantile(nats)) if len(nats) else 0.0
