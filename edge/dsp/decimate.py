"""Lowers the sample rate with little delay and without folding the scanner's whine into the band."""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.dsp.types import Floats

STOPBAND_DB = 90.0  # gradient noise can stand 60 dB above the heartbeat
PASS_EDGE, STOP_EDGE = 0.25, 0.6  # of the output rate; what folds back lands above 0.4 of it


@cache
def antialias_taps(factor: float) -> Floats:
    """A minimum-phase low-pass for an output `factor` times slower, oldest sample's tap first.

    A Kaiser-window design whose phase is made minimal through its cepstrum: the same magnitude
    at under half the delay.
    """
    length = math.ceil((STOPBAND_DB - 7.95) / (14.36 * (STOP_EDGE - PASS_EDGE) / factor)) | 1
    time = np.arange(length) - length // 2
    linear = np.sinc((PASS_EDGE + STOP_EDGE) / factor * time) * np.kaiser(
        length, 0.1102 * (STOPBAND_DB - 8.7)
    )
    size = 2 ** math.ceil(math.log2(32 * length))
    magnitude = np.abs(np.fft.rfft(linear / linear.sum(), size))
    cepstrum = np.fft.irfft(np.log(magnitude + 1e-7))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:length]
    return np.asarray(taps[::-1] / taps.sum(), dtype=np.float64)


def antialias_delay(factor: float) -> float:
    """The delay of `antialias_taps` at low frequencies, in input samples."""
    taps = antialias_taps(factor)
    return float(taps[::-1] @ np.arange(len(taps)))


class Decimator:
    """Keeps every `factor`th filtered row. Output `k` depends on inputs up to `k * factor` alone."""

    def __init__(self, factor: int) -> None:
        self.factor = factor
        self._taps = antialias_taps(factor)
        self._past: Floats | None = None
        self._skip = 0

    def push(self, block: Floats) -> Floats:
        if not len(block):
            return block
        if self._past is None:
            self._past = np.repeat(block[:1], len(self._taps) - 1, axis=0)
        rows = np.concatenate((self._past, block))
        by_channel = np.ascontiguousarray(rows.T)  # several times faster along the taps
        windows = sliding_window_view(by_channel, len(self._taps), axis=1)[:, self._skip :: self.factor]
        self._skip = (self._skip - len(block)) % self.factor
        self._past = rows[len(block) :]
        # einsum adds in the same order whatever the block's length; BLAS does not.
        with np.errstate(invalid="ignore"):
            return np.asarray(np.einsum("cnk,k->nc", windows, self._taps))
