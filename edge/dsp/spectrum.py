"""Finds the lines in a stretch of signal. Frequencies are turns: radians a sample."""

from functools import lru_cache

import numpy as np
from numpy import fft  # np.fft would be imported at its first use, in the live loop
from numpy.typing import NDArray

from edge.dsp.kernels import waves
from edge.dsp.stats import TINY, local_maxima, vertex
from edge.dsp.types import Floats, Phasors

LOWEST_HZ = 7.0  # well above the fastest heart and a bench generator's 4 Hz
FLANK_HZ = 4.5  # a heart's own harmonics have a neighbour this near; a tone stands alone
PROMINENCE = 3.5
HEART_HZ, CROWDED = 70.0, 15.0  # above this frequency, it is enough to stand this far over the floor
FAINTEST = 0.001  # a line under this share of the tallest is ignored


@lru_cache(16)
def _window(length: int) -> Floats:
    """Hann's, scaled so that a tone's bin holds its amplitude."""
    window = np.hanning(length)
    return np.asarray(window * (2 / window.sum()), np.float64)


def lines(samples: Floats, rate_hz: float) -> tuple[Floats, Phasors]:
    """Each line's turn, and its phasor in each lead at the sample after the last. The tallest comes first."""
    length = len(samples)
    size = 1 << (3 * length // 2).bit_length()
    spectrum = fft.rfft(samples.T * _window(length), size)
    height = np.sqrt((spectrum.real**2 + spectrum.imag**2).sum(axis=0))
    bins = _peaks(height, round(2 * size / length), size / rate_hz)
    if not len(bins):
        return np.zeros(0), np.zeros((0, samples.shape[1]), complex)
    before, top, after = np.log(height[bins + np.array([[-1], [0], [1]])] + TINY)
    turn = (bins + vertex(before, top, after)) * (2 * np.pi / size)
    # A bin's phase holds at the window's middle; the tone's own frequency carries it on from there.
    middle = (length - 1) / 2
    onward = np.exp(1j * (bins * (2 * np.pi / size) * middle + turn * (length - middle)))
    return turn, (spectrum[:, bins] * onward).T


def _peaks(height: Floats, lobe: int, bins_per_hz: float) -> NDArray[np.intp]:
    """The bins that stand far above both their flanks, which begin `lobe` bins away."""
    inner = height[1:-1]
    bins = local_maxima(height)
    bins = bins[(bins > LOWEST_HZ * bins_per_hz) & (height[bins] > FAINTEST * inner.max())]
    reach = np.arange(lobe, max(3 * lobe // 2, round(FLANK_HZ * bins_per_hz)) + 1, 2)
    flanks = bins[:, None] + np.concatenate((-reach, reach))
    flanks = np.where(flanks < len(height), flanks, 2 * bins[:, None] - flanks)
    alone = height[bins] > PROMINENCE * height[flanks].max(axis=1)
    # Above the heart's band a line may have a close neighbour: folded harmonics fall anywhere.
    beyond = round(HEART_HZ * bins_per_hz)
    floor = np.sort(height[beyond:])[(len(height) - beyond) // 4] if beyond < len(height) else np.inf
    bins = bins[alone | ((bins > beyond) & (height[bins] > max(CROWDED * floor, 0.1 * inner.max())))]
    return np.asarray(bins[np.argsort(-height[bins])])


def shifted(turn: Floats, phasor: Phasors, seen: Phasors, reach: int) -> Phasors:
    """`phasor` moved on by the time, up to `reach` samples, at which it agrees best with `seen`."""
    agreement = (phasor * seen.conj()).sum(axis=1)
    shift = int((waves(turn / 4, 4 * reach) @ agreement).real.argmax()) / 4
    agreement *= np.exp(1j * turn * shift)
    shift -= turn @ agreement.imag / (turn**2 @ np.abs(agreement) + TINY)  # a Newton step, between quarters
    return np.asarray(phasor * np.exp(1j * turn * shift)[:, None])
