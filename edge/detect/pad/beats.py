"""Marked beats: what their intervals say about the next one, and their mean by the time since a mark.

The rhythm is only ever a soft prior. No beat comes from it alone.
"""

from itertools import pairwise
from statistics import median_high
from typing import TypeAlias

import numpy as np

from edge.detect.pad.frames import frames
from edge.dsp.stats import TINY, Numbers, quantile, smooth
from edge.dsp.types import Floats, Indices

Marks: TypeAlias = Indices  # frame numbers, rising
SHORTEST = frames(0.23)  # 260 bpm
LONGEST = frames(2.4)  # 25 bpm
REMEMBERED = 24
# The probabilities that the next interval is like the last few, like any recent one, or something new.
STEADY, SEEN, ANY = 0.57, 0.38, 0.05
LEAST_SPREAD = 1.2  # frames

LEAD = frames(0.2)  # a cycle starts this long before its mark, the frame at which it is decided
PHASES = LONGEST  # the last one stands for every later time


def _lognormal(spread: float) -> Floats:
    """A row for each interval: the probability of the others around it."""
    rows = np.exp(-0.5 * np.minimum((np.log((_LAGS + 0.1) / (_LAGS[:, None] + 0.1)) / spread) ** 2, 50))
    rows /= _LAGS + 1
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))


_LAGS = np.arange(LONGEST + 1)
_NEAR, _NEW = _lognormal(0.08), ANY * (0.9 * _lognormal(0.5) + 0.1 / len(_LAGS))


def density(marks: Marks) -> Floats:
    """The probability of each next interval, from 0 to LONGEST frames."""
    recent = [b - a for a, b in pairwise(marks[-REMEMBERED - 1 :].tolist()) if SHORTEST <= b - a <= LONGEST]
    if len(recent) > 1:
        usual = median_high(recent[-3:])
        spread = max(LEAST_SPREAD, 1.2 * median_high([abs(b - a) for a, b in pairwise(recent)]))
        seen = np.full(len(recent), SEEN / len(recent)).dot(_NEAR.take(recent, axis=0))
        probability: Floats = STEADY * _student(_LAGS - usual, spread) + seen + _NEW[usual]
    else:
        probability = np.full(len(_LAGS), 1 / len(_LAGS))
    probability[:SHORTEST] = 0.0
    return probability


def interval_cost(marks: Marks) -> Floats:
    """The nats that it takes to state each mark, given those before."""
    intervals = np.diff(marks)
    usual = quantile(intervals)
    probability = np.full(len(marks), 1 / usual)
    changes = np.diff(intervals)
    spread = max(LEAST_SPREAD, 1.2 * quantile(abs(changes)))
    scatter = max(LEAST_SPREAD, 1.2 * quantile(abs(intervals - usual)))
    probability[2:] = (
        0.45 * _student(changes, spread) + 0.45 * _student(intervals[1:] - usual, scatter) + 0.1 / usual
    )
    return np.asarray(-np.log(probability))


def _student(errors: Numbers, spread: float) -> Floats:
    """Student's t density with three degrees of freedom."""
    return np.asarray(0.3676 / spread / (1 + (errors / spread) ** 2 / 3) ** 2)


class Fold:
    """A cycle ends where the next begins, so that no beat blurs into the mean of its neighbour."""

    def __init__(self, marks: Marks, weights: Floats) -> None:
        starts = np.concatenate(([-PHASES - LEAD], marks - LEAD))
        self.edges = np.concatenate(([0], starts[1:].clip(0, len(weights)), [len(weights)]))
        since = np.arange(len(weights)) - starts.repeat(np.diff(self.edges))
        self.phase = np.minimum(since, PHASES - 1)
        self.weights = weights
        self.counts = np.asarray(np.bincount(self.phase, weights, PHASES), dtype=np.float64)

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
        """The sum over each cycle."""
        sums = np.concatenate(([0.0], values.cumsum()))[self.edges[1:]]
        return np.diff(sums)

    def _scale(self, values: Floats, sums: Floats) -> Floats:
        counts = self.counts + 1e-3
        explained = smooth(sums * sums / counts, 4)
        spread = (smooth(self.sums(values * values), 4) - explained) / np.maximum(smooth(counts, 4) - 1, 0.1)
        scale = np.maximum(0.0, 1 - spread / (explained + TINY)) / counts
        scale[self.counts < 1.5] = scale[-1] = 0.0
        return np.asarray(scale)
