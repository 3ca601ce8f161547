"""Statistics of beat intervals, and the rule of Piekarski et al., J Cardiovasc Magn Reson, 2016.

The paper counts the distinct interval values on its scan's time grid, but does not state that grid. Its
tables fit one of about 50 ms, since a range of 0.22 s holds 4.7 values.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from edge.dsp.types import Floats

BIN_S = 0.05
REGULAR_BELOW_S = 0.15  # of the half range
AF_FROM_VALUES = 10
LEAST_SD_S = 0.005  # a detector's jitter; without it a group of one interval would be infinitely likely
MOST_STEPS = 200
SETTLED = 1e-6  # of the log likelihood an interval


class Statistics(Struct, frozen=True):
    """The paper's statistics, with its names in the comments. A ratio whose divisor is zero is None."""

    intervals: int
    median_s: float  # medVV
    mean_s: float
    values: int  # VVval: the occupied bins
    per_value: float  # meanVV, as its tables have it: intervals an occupied bin
    total_range_s: float  # VVTR
    half_range_s: float  # VVHR: the second and third quartiles
    median_to_half_range: float | None
    half_to_total_range: float | None


class Histogram(Struct, frozen=True):
    """A histogram of intervals that lists only its occupied bins."""

    bin_s: float
    centres_s: list[float]
    counts: list[int]


def histogram(intervals_s: Sequence[float] | Floats) -> Histogram:
    bins, counts = np.unique(np.round(np.asarray(intervals_s) / BIN_S), return_counts=True)
    return Histogram(BIN_S, np.round(bins * BIN_S, 6).tolist(), counts.tolist())


def statistics(intervals_s: Sequence[float] | Floats) -> Statistics:
    least, lower, middle, upper, most = np.percentile(intervals_s, [0, 25, 50, 75, 100]).tolist()
    values = len(histogram(intervals_s).counts)
    half_s, total_s = round(upper - lower, 9), round(most - least, 9)
    return Statistics(
        intervals=len(intervals_s),
        median_s=middle,
        mean_s=float(np.mean(intervals_s)),
        values=values,
        per_value=len(intervals_s) / values,
        total_range_s=total_s,
        half_range_s=half_s,
        median_to_half_range=middle / half_s if half_s else None,
        half_to_total_range=half_s / total_s if total_s else None,
    )


def two_step(intervals_s: Sequence[float] | Floats) -> str:
    found = statistics(intervals_s)
    if found.half_range_s < REGULAR_BELOW_S:
        return "regular"
    return "af" if found.values >= AF_FROM_VALUES else "pvc"


class Mixture(Struct, frozen=True):
    """Gaussians fitted to the intervals, in order of their means. A lower AIC or BIC is a better fit."""

    weights: list[float]
    means_s: list[float]
    sds_s: list[float]
    nllh: float  # the negative log likelihood
    aic: float
    bic: float


def fit_mixture(intervals_s: Floats, groups: int) -> Mixture:
    """Expectation-maximisation from two fixed starts, so that the result never varies."""
    places = (np.arange(groups) + 0.5) / groups
    starts = (np.quantile(intervals_s, places), intervals_s.min() + places * np.ptp(intervals_s))
    return min((_fit(intervals_s, means) for means in starts), key=lambda mixture: mixture.nllh)


def log_densities(x: Floats, weights: Floats, means: Floats, sds: Floats) -> Floats:
    """The log of each group's weighted density, with a row for each value and a column for each group."""
    return np.asarray(
        np.log(weights / (sds * math.sqrt(2 * math.pi))) - ((x[:, None] - means) / sds) ** 2 / 2
    )


def _fit(x: Floats, means: Floats) -> Mixture:
    groups = len(means)
    weights, sds = np.full(groups, 1 / groups), np.full(groups, max(LEAST_SD_S, float(x.std()) / groups))
    logs, nllh = log_densities(x, weights, means, sds), math.inf
    for _ in range(MOST_STEPS):
        shares = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)) + 1e-12
        sizes = shares.sum(axis=0)
        weights, means = sizes / sizes.sum(), x @ shares / sizes
        sds = np.maximum(LEAST_SD_S, np.sqrt((shares * (x[:, None] - means) ** 2).sum(axis=0) / sizes))
        logs = log_densities(x, weights, means, sds)
        last, nllh = nllh, -float(np.logaddexp.reduce(logs, axis=1).sum())
        if last - nllh < SETTLED * len(x):
            break
    order, free = means.argsort(), 3 * groups - 1
    return Mixture(
        weights[order].tolist(),
        means[order].tolist(),
        sds[order].tolist(),
        nllh,
        aic=2 * free + 2 * nllh,
        bic=free * math.log(len(x)) + 2 * nllh,
    )
