"""A linear-prediction whitening filter, fitted to what lies between the beats.

P and T waves, MHD and electrode motion are smooth and keep to one direction across the leads. A
vector autoregression fitted to them leaves little of them, and most of the QRS.
"""

import numpy as np

from edge.dsp.prediction import error_filter, windows
from edge.dsp.types import Floats

ORDER_S = 0.03  # a row is predicted from this much of its past
FLOOR = 0.03  # white noise of this share of the QRS is assumed, so that no faint band is trusted
FLOOR_RATE_HZ = 250.0  # the rate at which that share holds
MEMORY_S = 3.0


class Whitener:
    """Turns slopes into innovations of about unit variance."""

    def __init__(self, rate_hz: float, leads: int) -> None:
        self.order = round(ORDER_S * rate_hz)
        self.rate_hz = rate_hz
        self._leads = leads
        size = self.order + 1
        differenced = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
        self._floor = np.kron(differenced, np.eye(leads)) * FLOOR**2 * rate_hz / FLOOR_RATE_HZ
        self.taps: Floats = np.eye(size * leads)[-leads:]

    def fit(self, slopes: Floats, weights: Floats, qrs_size: float) -> None:
        """`weights` is 1 for a row between beats and 0 for one that a QRS touches."""
        runs = windows(slopes, self.order + 1)
        weights = weights[self.order :] * np.exp(np.arange(-len(runs), 0) / (MEMORY_S * self.rate_hz))
        weighted = runs * np.sqrt(weights / (weights.sum() + 1e-9))[:, None]
        covariance = weighted.T @ weighted
        covariance += self._floor * (qrs_size**2 + 1e-6 * covariance.trace() + 1e-100)
        taps, innovations = error_filter(covariance, self._leads)
        self.taps = np.linalg.solve(np.linalg.cholesky(innovations), taps)

    def __call__(self, slopes: Floats) -> Floats:
        """As many rows as were given; those without a full past are zero."""
        white = np.zeros(slopes.shape)
        white[self.order :] = np.ascontiguousarray(windows(slopes, self.order + 1)) @ self.taps.T
        return white
