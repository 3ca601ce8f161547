"""Predicts steady tones: mains hum and the harmonics of a periodic gradient artefact.

The prediction is made from the past and merely subtracted, so the QRS is neither delayed nor rung.
Each tone has its own frequency. A period need not be a whole number of samples, then, and harmonics
that the converter has folded back are removed like any other.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats

BLOCK_S = 0.125  # the tones are corrected, and predicted ahead, a block at a time
SHORT_BLOCKS, LONG_BLOCKS = 4, 16  # two searches: a quick one when a sequence starts, and a fine one
MEMORY_BLOCKS = 16
LOWEST_HZ = 7.0  # well above the fastest heart and a bench generator's 4 Hz
FLANK_HZ = 4.5  # a heart's own harmonics have a neighbour this near; a tone stands alone
PROMINENCE = 3.5
FAINTEST = 0.001  # of the tallest line in the slope's spectrum
MOST_TONES = 48
MAINS_HZ = (50.0, 60.0)

Phasors = NDArray[np.complex128]


class TonePredictor:
    """Works on slopes, the differences of neighbouring samples, which know no offset."""

    def __init__(self, rate_hz: float, leads: int, block: int) -> None:
        self.block = block
        self._rate_hz = rate_hz
        self._slopes = RingBuffer(LONG_BLOCKS * self.block, leads)
        self._turn: Floats = np.zeros(0)  # of each tone, in radians a sample
        self._age: Floats = np.zeros(0)  # in blocks
        self._phasor: Phasors = np.zeros((0, leads), complex)  # at the start of the block
        self._waves: Phasors = np.zeros((self.block, 0), complex)
        self._expected: Floats = np.zeros((self.block, leads))
        self._powers: deque[float] = deque(maxlen=LONG_BLOCKS)  # of what was left of each block

    def learn(self, slopes: Floats) -> None:
        """Take the block that has just ended."""
        self._slopes.write(slopes)
        left = slopes - self._expected if len(self._turn) else slopes
        self._powers.append(float(np.vdot(left, left)))
        if len(self._turn):
            if self._powers[-1] > 1.5 * np.vdot(slopes, slopes):
                self._drop()
            else:
                self._track(left)
            self.skip(self.block)
        blocks = self._slopes.count // self.block
        if blocks % LONG_BLOCKS == 0:
            self._search(LONG_BLOCKS)
        elif blocks == SHORT_BLOCKS or self._grew_loud():
            self._search(SHORT_BLOCKS)

    def skip(self, samples: int) -> None:
        self._phasor *= np.exp(1j * samples * self._turn)[:, None]

    def predict(self) -> Floats | None:
        """The tones' slopes over the next block, if there are any."""
        if not len(self._turn):
            return None
        waves = np.empty((self.block, len(self._turn)), complex)
        waves[0], waves[1:] = 1, np.exp(1j * self._turn)
        self._waves = waves.cumprod(axis=0)
        self._expected = (self._waves @ self._phasor).real
        return self._expected

    def _grew_loud(self) -> bool:
        powers = list(self._powers)
        return len(powers) > SHORT_BLOCKS and min(powers[-SHORT_BLOCKS - 1 :]) > 10 * min(powers)

    def _keep(self, which: NDArray[np.bool_]) -> None:
        self._turn, self._age, self._phasor = self._turn[which], self._age[which], self._phasor[which]

    def _drop(self) -> None:
        """The prediction does harm: the sequence has stopped or changed. Hum gets a second chance."""
        hertz = self._turn * self._rate_hz / (2 * np.pi)
        hum = np.abs(hertz[:, None] - MAINS_HZ).min(axis=1) < 0.3
        self._keep(hum & (not hum.all()))

    def _track(self, left: Floats) -> None:
        """An alpha-beta filter on each tone's phasor and frequency. Clipping keeps the QRS out of it."""
        limit = 2 * np.sort(np.abs(left), axis=0)[self.block // 2]
        error = self._waves.conj().T @ np.minimum(np.maximum(left, -limit), limit) * (2 / self.block)
        age = self._age = np.minimum(self._age + 1, MEMORY_BLOCKS)
        power = (np.abs(self._phasor) ** 2 + np.abs(error) ** 2).sum(axis=1)
        slip = (error * self._phasor.conj()).imag.sum(axis=1) / (power + np.finfo(float).tiny)
        self._turn = self._turn + 4 / (age * (age + 1)) * slip / self.block
        self._phasor += (3 / (age + 1))[:, None] * error

    def _search(self, blocks: int) -> None:
        """Take on the lines in the spectrum of the last blocks; the fine search also lets dead ones go."""
        slopes = self._slopes.latest(blocks * self.block)
        length = len(slopes)
        window = np.hanning(length)
        size = 1 << (3 * length // 2).bit_length()
        spectrum = np.fft.rfft(slopes.T * window, size) * (2 / window.sum())
        height = np.sqrt((spectrum.real**2 + spectrum.imag**2).sum(axis=0))
        lobe = 2 * size / length  # half the width of a line, in bins
        bins = _lines(height, round(lobe), size / self._rate_hz)
        known = self._turn * size / (2 * np.pi)
        if blocks == LONG_BLOCKS and len(known):
            seen = height[np.clip(np.rint(known).astype(int), 0, len(height) - 1)]
            claimed = np.linalg.norm(self._phasor, axis=1)
            near = (np.abs(known[:, None] - bins) < lobe / 2).any(axis=1)
            self._keep((self._age < MEMORY_BLOCKS) | (near & (claimed > 0.3 * seen)))
            known = self._turn * size / (2 * np.pi)
        bins = bins[~(np.abs(bins[:, None] - known) < lobe / 2).any(axis=1)][: MOST_TONES - len(known)]
        if not len(bins):
            return
        before, top, after = np.log(height[bins + np.array([[-1], [0], [1]])] + np.finfo(float).tiny)
        turn = (bins + 0.5 * (before - after) / (before - 2 * top + after)) * (2 * np.pi / size)
        # A bin's phase holds at the window's middle; the tone's own frequency carries it on from there.
        middle = (length - 1) / 2
        onward = np.exp(1j * (bins * (2 * np.pi / size) * middle + turn * (length - middle)))
        self._turn = np.concatenate((self._turn, turn))
        self._age = np.concatenate((self._age, np.full(len(bins), blocks / 2 + 2)))
        self._phasor = np.concatenate((self._phasor, (spectrum[:, bins] * onward).T))


def _lines(height: Floats, lobe: int, bins_per_hz: float) -> NDArray[np.intp]:
    """The bins of the peaks that stand far above both their flanks, tallest first."""
    inner = height[1:-1]
    bins = 1 + np.flatnonzero(
        (inner > height[:-2]) & (inner >= height[2:]) & (inner > FAINTEST * inner.max())
    )
    bins = bins[bins > LOWEST_HZ * bins_per_hz]
    reach = np.arange(lobe, max(lobe, round(FLANK_HZ * bins_per_hz)) + 1, 2)
    flanks = bins[:, None] + np.concatenate((-reach, reach))
    flanks = np.where(flanks < len(height), flanks, 2 * bins[:, None] - flanks)
    bins = bins[height[bins] > PROMINENCE * height[flanks].max(axis=1)]
    return bins[np.argsort(-height[bins])]
