"""Online clustering of QRS complexes by correlation: each shape is the running mean of its beats."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.detect.ecg import fiducial
from edge.detect.ecg.whitener import Whitener
from edge.dsp.prediction import windows
from edge.dsp.types import Floats

BEFORE_S, AFTER_S = 0.34, 0.17  # what a shape holds, around the row on which its beats are aligned
CORE_S = (0.08, 0.04)  # the part before and after that row by which beats are compared
SHIFT_S = 0.08  # how far a beat may be moved to fit
ALIKE = 0.85  # a beat joins a shape if it reaches this share of the correlation that the noise allows
AKIN = 0.7  # a new shape this near an old one takes over its R wave
SETTLED = 8  # after so many beats, a shape stays with its R wave
MEAN_OF = 12  # a shape is a running mean over so many beats
FADE = 0.88  # each beat multiplies all weights by this, so a new shape is the commonest after six beats
MOST_SHAPES = 8
MOST_OBJECTIONS = 3  # so many checks in a row must agree before a settled R wave is moved
SAME_WAVE_S = 0.015  # two places for R that are this close lie on one wave


@dataclass(eq=False)
class QrsShape:
    slopes: Floats
    white: Floats  # the same, through the present whitener
    seen: int = 0  # the row of its last R wave
    peak: int = 0  # the row of its R wave
    placed: bool = False  # `peak` stays on its wave
    led: bool = False  # it has been the commonest, and has timed pulses
    objections: int = 0  # the checks in a row that put R elsewhere than `peak`
    count: int = 1
    weight: float = 1.0

    def heights(self, rate_hz: float) -> Floats:
        """The QRS from its lowest to its highest point, in each lead's own unit."""
        reach = round(fiducial.FLANK_S * rate_hz)
        return np.asarray(np.ptp(self.slopes[self.peak - reach : self.peak + reach].cumsum(axis=0), axis=0))


class QrsShapes:
    def __init__(self, rate_hz: float) -> None:
        self.all: list[QrsShape] = []  # the commonest first
        self.moves = 0  # how often the pulses have gone to another wave
        self._former: list[QrsShape] = []  # the commonest before all were forgotten
        self._rate_hz = rate_hz
        self._before, self._after = round(BEFORE_S * rate_hz), round(AFTER_S * rate_hz)
        self._shift = round(SHIFT_S * rate_hz)
        self._core = slice(*(self._before + round(s * rate_hz) for s in (-CORE_S[0], CORE_S[1])))
        self.margins = (self._before + self._shift, self._after + self._shift)  # rows needed around a beat

    def forget(self) -> None:
        self._former = [shape for shape in self.all if shape.led][:1] or self._former
        self.all = []

    def lead(self) -> QrsShape:
        """The commonest shape, which is to time the pulses from now on."""
        if self._former and not any(shape.placed or shape.led for shape in self.all):
            self.moves += 1  # it resembles nothing that gave pulses before
        self.all[0].led = True
        return self.all[0]

    def whiten(self, whitener: Whitener) -> None:
        if shapes := self.all + self._former:
            white = whitener(np.concatenate([shape.slopes for shape in shapes]))
            for shape, part in zip(shapes, white.reshape(len(shapes), -1, white.shape[1]), strict=True):
                shape.white = part

    def add(self, slopes: Floats, white: Floats, row: int, noise: float) -> None:
        """Learn the beat at `row`, given with its `margins`. `noise` is the power of a row between beats."""
        for shape in self.all:
            shape.weight *= FADE
        length = self._before + self._after
        for shape, shift, fit, gain in self._fits(self.all, white, noise):
            if fit > ALIKE and 0.5 < gain < 2:
                shape.count += 1
                shape.weight += 1
                rows = slice(self._shift + shift, self._shift + shift + length)
                shape.slopes += (slopes[rows] - shape.slopes) / min(shape.count, MEAN_OF)
                shape.white += (white[rows] - shape.white) / min(shape.count, MEAN_OF)
                break
        else:
            rows = slice(self._shift, self._shift + length)
            shape = QrsShape(slopes[rows].copy(), white[rows].copy())
            self.all[MOST_SHAPES - 1 :] = [shape]
        if shape.placed:
            self._keep_in_place(shape)
        elif not self._adopt(shape, noise / shape.count):
            self._move(shape, self._r_wave(shape))
            shape.placed = shape.count > SETTLED
        shape.seen = row + shape.peak - self._before + rows.start - self._shift
        self.all.sort(key=lambda shape: -shape.weight)

    def _adopt(self, shape: QrsShape, noise: float) -> bool:
        """Give a young shape the R wave of an older one that it resembles."""
        elders = self._former + [old for old in self.all if old.placed and old.count > SETTLED]
        padded = np.concatenate((np.zeros((self._shift, shape.white.shape[1])), shape.white))
        # The electrodes may have been swapped, and the second lead may have come or gone.
        for leads in range(padded.shape[1], 0, -1):
            fits = [
                (fit, elder, shift)
                for sign in (1, -1)
                for elder, shift, fit, _ in self._fits(
                    elders, sign * padded[:, :leads], noise * leads / padded.shape[1]
                )
                if abs(elder.peak + shift - self._before) < fiducial.REACH_S * self._rate_hz
            ]
            fit, elder, shift = max(fits, key=lambda each: each[0], default=(0.0, shape, 0))
            if fit > (AKIN if leads == padded.shape[1] else ALIKE):
                shape.peak, shape.placed = elder.peak + shift, True
                break
        return shape.placed

    def _r_wave(self, shape: QrsShape) -> int:
        return fiducial.r_wave(shape.slopes, shape.white, self._before, self._rate_hz)

    def _keep_in_place(self, shape: QrsShape) -> None:
        """Stay on the same wave, unless it has long looked the wrong one."""
        if step := fiducial.drift(shape.slopes, shape.peak, self._rate_hz):
            shape.slopes, shape.white = np.roll(shape.slopes, -step, 0), np.roll(shape.white, -step, 0)
        if shape.count % SETTLED == 0:
            peak = self._r_wave(shape)
            wrong = abs(peak - shape.peak) > 2 * SAME_WAVE_S * self._rate_hz
            shape.objections = shape.objections + 1 if wrong else 0
            if shape.objections == MOST_OBJECTIONS:
                self._move(shape, peak)

    def _move(self, shape: QrsShape, peak: int) -> None:
        self.moves += shape.led and abs(peak - shape.peak) > SAME_WAVE_S * self._rate_hz
        shape.peak, shape.objections = peak, 0

    def _fits(
        self, shapes: list[QrsShape], white: Floats, noise: float
    ) -> Iterator[tuple[QrsShape, int, float, float]]:
        """For each shape the shift at which `white` fits it best, how well, and at what gain.

        `white` begins `_shift` rows earlier than a shape does.
        """
        if not shapes:
            return
        core = self._core
        runs = windows(white[core.start : core.stop + 2 * self._shift], core.stop - core.start).copy()
        cores = np.array([shape.white[core, : white.shape[1]].ravel() for shape in shapes])
        own, energy = (cores**2).sum(axis=1) + 1e-12, (runs**2).sum(axis=1) + 1e-12
        products = cores @ runs.T
        shifts = (products / (own[:, None] + energy)).argmax(axis=1)
        gains = products[np.arange(len(own)), shifts] / own
        energy, noise = energy[shifts], noise * (core.stop - core.start)
        allowance = np.minimum(2.0, 1 + noise / np.maximum(own, energy - noise))
        fits = gains * np.sqrt(own / energy * allowance)
        yield from zip(shapes, (shifts - self._shift).tolist(), fits.tolist(), gains.tolist(), strict=True)
