"""Logistic regression, by Newton's method."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from edge.dsp.types import Floats


def regress(terms: Floats, outcomes: ArrayLike, prior: ArrayLike = 0.0, strength: float = 1.0) -> Floats:
    """The weights of the columns of `terms`. They are drawn a little towards `prior`, to stay finite."""
    start = np.asarray(prior, float) + np.zeros(terms.shape[1])
    weights = start.copy()
    for _ in range(100):
        expected = expit(terms @ weights)
        slope = terms.T @ (np.asarray(outcomes, float) - expected) - strength * (weights - start)
        curvature = terms.T * (expected * (1 - expected)) @ terms + strength * np.eye(len(weights))
        step = np.linalg.solve(curvature, slope)
        weights += step / max(1.0, abs(step).max())
    return np.asarray(weights)
