"""Subtracts from the pad what its reference circuit predicts."""

import numpy as np

TAPS = 32


class Canceller:
    def __init__(self, rate_hz: float) -> None:
        self._past = np.zeros(TAPS)
        self._weights = np.zeros(TAPS)
        self._spread = np.eye(TAPS) * 100

    def step(self, pad: float, reference: float) -> float:
        past = self._past
        past[1:] = past[:-1]
        past[0] = reference
        error = pad - float(self._weights @ past)
        gain = self._spread @ past
        scaled = gain / (1 + gain @ past)
        self._weights += scaled * error
        self._spread -= np.outer(scaled, gain)
        return error
