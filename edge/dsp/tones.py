"""Cancels steady tones by adaptive sinusoidal prediction: mains hum, and a sequence's periodic artefact.

The prediction is made from the past and merely subtracted, so a beat is neither delayed nor rung.
Each tone has its own frequency. A period need not be a whole number of samples, then, and harmonics
that the converter has folded back are removed like any other.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.dsp import kernels
from edge.dsp.ring import RingBuffer
from edge.dsp.spectrum import lines, shifted
from edge.dsp.stats import TINY
from edge.dsp.types import Floats, Phasors

BLOCK_S = 0.125  # the tones are corrected, and predicted ahead, a block at a time
SHORT_BLOCKS, LONG_BLOCKS = 4, 16  # two searches: a quick one when a sequence starts, and a fine one
MEMORY_BLOCKS = 16
MOST_TONES = 48
WEAK, LEFT_BLOCKS = 0.7, 4  # tones are weak while they leave this share of the power, over so many blocks
MAINS_HZ = (50.0, 60.0)


class TonePredictor:
    """Works on slopes, the differences of neighbouring samples, which know no offset."""

    def __init__(self, rate_hz: float, leads: int, block: int) -> None:
        self.block = block
        self._rate_hz = rate_hz
        self._slopes = RingBuffer(LONG_BLOCKS * block, leads)
        self._turn: Floats = np.zeros(0)  # of each tone, in radians a sample
        self._age: Floats = np.zeros(0)  # in blocks
        self._phasor: Phasors = np.zeros((0, leads), complex)  # at the start of the block
        self._waves: Phasors = np.zeros((block, 0), complex)
        self._expected: Floats = np.zeros((block, leads))
        self._powers: deque[float] = deque(maxlen=LONG_BLOCKS)  # of what was left of each block
        self._left = 0.0  # the share of the power that the prediction has lately left
        self._surveyed: tuple[Floats, Phasors] | None = None
        self._shelf: tuple[Floats, Phasors] | None = None  # the tones of the sequence that last stopped

    def learn(self, slopes: Floats) -> None:
        """Take the block that has just ended."""
        self._slopes.write(slopes)
        left = slopes - self._expected if len(self._turn) else slopes
        power = kernels.dot(slopes, 0, slopes, 0, slopes.size)
        self._powers.append(kernels.dot(left, 0, left, 0, slopes.size))
        if len(self._turn):
            self._left += (min(1.5, self._powers[-1] / (power + TINY)) - self._left) / LEFT_BLOCKS
        if self._powers[-1] > 1.5 * power:
            self._drop(power)
            left = slopes - (kernels.waves(self._turn, self.block) @ self._phasor).real
        elif len(self._turn):
            self._track(left)
        resumed = self._shelf is not None and self._resume(*self._shelf, left)
        surveyed, self._surveyed = self._surveyed, None
        self.skip(self.block)
        if resumed:
            self._powers.clear()
        elif surveyed:
            turn, phasor = surveyed
            self._take_on(turn, phasor * np.exp(1j * self.block * turn)[:, None], LONG_BLOCKS, power)
        elif self._slopes.count == SHORT_BLOCKS * self.block or self._grew_loud():
            self._take_on(
                *lines(self._slopes.latest(SHORT_BLOCKS * self.block), self._rate_hz), SHORT_BLOCKS, power
            )

    @property
    def sequence(self) -> bool:
        """There are tones besides the mains and its harmonics."""
        harmonics = self._turn[:, None] * self._rate_hz / (2 * np.pi) / MAINS_HZ
        return bool((np.abs(harmonics - harmonics.round()).min(axis=1) > 0.02).any())

    @property
    def weak(self) -> bool:
        return self._left > WEAK

    def survey(self) -> bool:
        """Do the fine search's transform if it is due, and say whether it was. Call it in mid-block."""
        due = self._slopes.count > 0 and self._slopes.count % self._slopes.capacity == 0
        if due:
            self._surveyed = lines(self._slopes.latest(self._slopes.capacity), self._rate_hz)
        return due

    def skip(self, samples: int) -> None:
        """Turn the tones on, as the time passes."""
        self._surveyed = None
        if len(self._turn):
            self._phasor *= np.exp(1j * samples * self._turn)[:, None]

    def predict(self) -> Floats | None:
        """The tones' slopes over the next block, if there are any."""
        if not len(self._turn):
            return None
        self._waves = kernels.waves(self._turn, self.block)
        self._expected = (self._waves @ self._phasor).real
        return self._expected

    def _grew_loud(self) -> bool:
        powers = list(self._powers)
        return len(powers) > SHORT_BLOCKS and min(powers[-SHORT_BLOCKS - 1 :]) > 10 * min(powers)

    def _power(self, phasor: Phasors) -> float:
        return float(np.vdot(phasor, phasor).real) * self.block / 2

    def _keep(self, which: NDArray[np.bool_]) -> None:
        self._turn, self._age, self._phasor = self._turn[which], self._age[which], self._phasor[which]

    def _add(self, turn: Floats, phasor: Phasors, age: float) -> None:
        self._turn = np.concatenate((self._turn, turn))
        self._age = np.concatenate((self._age, np.full(len(turn), age)))
        self._phasor = np.ascontiguousarray(np.concatenate((self._phasor, phasor)))

    def _drop(self, power: float) -> None:
        """The prediction does harm: the sequence has stopped or changed. Hum may still be there."""
        hertz = self._turn * self._rate_hz / (2 * np.pi)
        hum = np.abs(hertz[:, None] - MAINS_HZ).min(axis=1) < 0.3
        hum &= not hum.all() and self._power(self._phasor[hum]) < 1.5 * power
        if self._age[~hum].max() >= MEMORY_BLOCKS:
            self._shelf = self._turn[~hum], self._phasor[~hum]
        self._keep(hum)

    def _resume(self, turn: Floats, phasor: Phasors, left: Floats) -> bool:
        """Sequences pause and go on. One block is enough to find the shelved one again, at its new phase."""
        power = float(np.vdot(left, left))
        if not 0.5 * power < self._power(phasor) < 2 * power or len(self._turn) + len(turn) > MOST_TONES:
            return False
        basis = kernels.waves(turn, self.block)
        phasor = shifted(turn, phasor, basis.conj().T @ left, self.block)
        left = left - (basis @ phasor).real
        if np.vdot(left, left) > 0.25 * power:
            return False
        self._keep(np.abs(self._turn[:, None] - turn).min(axis=1) > 1 / self.block)
        self._add(turn, phasor, MEMORY_BLOCKS / 2)
        return True

    def _track(self, left: Floats) -> None:
        """An alpha-beta filter on each tone's phasor and frequency. Clipping keeps the QRS out of it."""
        limit = 2 * np.sort(np.abs(left), axis=0)[self.block // 2]
        clipped = np.minimum(np.maximum(left, -limit), limit)
        # A real product on the waves' real and imaginary parts costs a fraction of a complex one.
        sums = clipped.T.dot(self._waves.view(float))
        parts, tones, leads = self._phasor.view(float), len(self._turn), len(sums)
        for tone in range(tones):
            age = kernels.get(self._age, tone) + 1
            kernels.put(self._age, tone, age)
            age, power, slip = min(age, MEMORY_BLOCKS), 0.0, 0.0
            for lead in range(leads):
                at, sum_at = 2 * (tone * leads + lead), 2 * (lead * tones + tone)
                x, y = kernels.get(parts, at), kernels.get(parts, at + 1)
                dx, dy = (
                    2 * kernels.get(sums, sum_at) / self.block,
                    -2 * kernels.get(sums, sum_at + 1) / self.block,
                )
                power, slip = power + x * x + y * y + dx * dx + dy * dy, slip + dy * x - dx * y
                kernels.put(parts, at, x + 3 / (age + 1) * dx)
                kernels.put(parts, at + 1, y + 3 / (age + 1) * dy)
            step = 4 / (age * (age + 1)) * slip / (power + TINY) / self.block
            kernels.put(self._turn, tone, kernels.get(self._turn, tone) + step)

    def _take_on(self, turn: Floats, phasor: Phasors, blocks: int, power: float) -> None:
        """Add the lines that a search over `blocks` found. Faint or dead tones make way for them."""
        same = np.abs(self._turn[:, None] - turn) < 2 * np.pi / (blocks * self.block)
        if len(self._turn):
            claimed = np.linalg.norm(self._phasor, axis=1)[:, None]
            seen = (same & (claimed > 0.3 * np.linalg.norm(phasor, axis=1))).any(axis=1)
            excused = (self._age < LONG_BLOCKS + MEMORY_BLOCKS / 2) | (blocks < LONG_BLOCKS)
            alive = seen | (excused & ~same.any(axis=1))
            self._keep(alive)
            same = same[alive]
        new = np.flatnonzero(~same.any(axis=0))[: MOST_TONES - len(self._turn)]
        if len(new) and self._power(phasor[new]) < 2 * power:  # else they ended before the last block
            self._add(turn[new], phasor[new], blocks / 2 + 2)
