"""The default rhythm classifier: six features of a strip of intervals, and a weighted sum for each label."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.detect.network import weights_of
from edge.dsp.stats import median
from edge.dsp.types import Floats

LABELS = ("regular", "af", "pvc")
STRIP_S = 23.0  # the length of the paper's scans, and of the strips that the weights were fitted on
LEAST_INTERVALS = 6
FLOOR = 0.01  # a change of 1% is within a detector's jitter, and means no more than none


class Features(NamedTuple):
    """All but the first are of ratios between intervals, and so do not depend on the rate."""

    interval: float  # the median; AF tends to be fast
    jump: float  # the largest lengthening from one interval to the next
    novelty: float  # how unlike any other each run of three is; ectopic patterns repeat, AF does not
    dip: float  # the most that one interval falls short of both its neighbours
    rebound: float  # the interval after the shortest, against the median: the compensatory pause
    zigzag: float  # the correlation of successive changes; smooth swings make it positive


def features(intervals_s: Sequence[float] | Floats) -> Features:
    logs = np.log(intervals_s)
    middle = float(median(logs))
    changes = logs[1:] - logs[:-1]
    apart = np.abs(logs[:, None] - logs)
    runs_apart = np.maximum(np.maximum(apart[:-2, :-2], apart[1:-1, 1:-1]), apart[2:, 2:])
    np.fill_diagonal(runs_apart, np.inf)
    return Features(
        interval=middle,
        jump=math.log(max(changes.max(), 0) + FLOOR),
        novelty=math.log(median(runs_apart.min(axis=1)) + FLOOR),
        dip=math.log(max(np.minimum(-changes[:-1], changes[1:]).max(), 0) + 5 * FLOOR),
        rebound=float(logs[logs[:-1].argmin() + 1] - middle),
        zigzag=float(changes[1:] @ changes[:-1] / (changes @ changes + FLOOR**2)),
    )


def probabilities(intervals_s: Sequence[float] | Floats) -> dict[str, float]:
    """Each label's probability, were the three equally common."""
    # Each label has a constant, and then a weight for each feature.
    scores = weights_of("rhythm")["labels"] @ (1.0, *features(intervals_s))
    odds = np.exp(scores - scores.max())
    return dict(zip(LABELS, (odds / odds.sum()).tolist(), strict=True))


def classify(intervals_s: Sequence[float] | Floats) -> str:
    """The label of about 23 s of intervals, and at least LEAST_INTERVALS of them."""
    found = probabilities(intervals_s)
    return max(found, key=found.__getitem__)
