"""The first-order high-pass of a sound card's input."""

import math

import numpy as np

from edge.dsp.types import Floats

MAX_EXPONENT = 200.0  # keeps the closed form below inside a float's range


class Highpass:
    """Filters blocks of samples or of rows. It starts settled on the first; a corner of zero passes all."""

    def __init__(self, corner_hz: float, rate_hz: float) -> None:
        self._decay = 2 * math.pi * corner_hz / rate_hz
        self._level: Floats | None = None  # on the coupling capacitor

    def __call__(self, block: Floats) -> Floats:
        if not self._decay or not len(block):
            return block
        out = np.empty(block.shape)
        level = block[0] if self._level is None else self._level
        length = max(1, int(MAX_EXPONENT / self._decay))
        for start in range(0, len(block), length):
            part = block[start : start + length]
            growth = np.exp(self._decay * np.arange(1, len(part) + 1)).reshape(-1, *[1] * (block.ndim - 1))
            levels = (level - math.expm1(-self._decay) * np.cumsum(part * growth, axis=0)) / growth
            # The mean of the level before and after each sample keeps the gain at 1 well above the corner.
            out[start : start + length] = part - (levels + np.concatenate(([level], levels[:-1]))) / 2
            level = levels[-1]
        self._level = level
        return out
