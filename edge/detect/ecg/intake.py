"""Takes hum and a sequence's artefact out of the leads. Both are predicted, so nothing delays the QRS."""

from collections.abc import Iterator

import numpy as np

from edge.dsp import kernels
from edge.dsp.tones import BLOCK_S, TonePredictor
from edge.dsp.types import Floats, Row
from edge.dsp.volumes import VolumePredictor

SEARCH_BLOCKS = 16  # between two searches for a volume's period


class LeadFilter:
    """It works on the slopes between samples, so an offset does not matter. `levels` adds them up again."""

    def __init__(self, rate_hz: float, leads: int) -> None:
        self.levels = np.zeros(leads)
        self.busy = False  # the last sample took long, so no learning should be added to it
        # While this is set, weak tones are left in. They come and go, which would spoil the first template.
        self.wary = True
        self._leads = leads
        self._half = round(BLOCK_S * rate_hz / 2)  # of a block, in samples
        self._tones = TonePredictor(rate_hz, leads, 2 * self._half)
        self._volumes = VolumePredictor(rate_hz, leads, self._tones.block)
        self._search: Iterator[None] = iter(())
        self._blocks = 0
        self._predictions: list[Floats] = []  # this block by tones and by volumes, if both predict it
        self._advantage = 0.0  # the share of the error that the volumes have lately saved over the tones
        self._slopes, self._expected = np.zeros((2, self._tones.block, leads))  # of this block's samples
        self._count = 0  # of those
        self._last: Row | None = None  # the sample before the next, unless there was a gap

    def step(self, sample: Row) -> None:
        last, self._last = self._last or sample, sample
        for lead in range(self._leads):
            slope, at = sample[lead] - last[lead], self._count * self._leads + lead
            kernels.put(self._slopes, at, slope)
            kernels.put(
                self.levels, lead, kernels.get(self.levels, lead) + slope - kernels.get(self._expected, at)
            )
        self._count += 1
        self.busy = self._count % self._half == 0
        if self._count == self._half:
            if not self._tones.survey():
                next(self._search, None)
        elif self.busy:
            self._learn(self._slopes)
            self._predict()

    def resume(self, missed: int) -> None:
        """The next sample comes `missed` samples late, and at any offset."""
        self._tones.skip(self._count + missed)
        self._volumes.restart()
        self._last = None
        self._predict()

    def _learn(self, slopes: Floats) -> None:
        self._tones.learn(slopes)
        self._volumes.learn(slopes)
        if self._predictions:
            tones, volumes = [float((np.diff(slopes - p, axis=0) ** 2).sum()) for p in self._predictions]
            # One bad block of the volumes means that the sequence has stopped or changed.
            saved = (tones - volumes) / (tones + volumes + 1e-300)
            self._advantage += (saved - self._advantage) * (0.5 if saved < -0.8 else 1 / SEARCH_BLOCKS)
        self._blocks += 1
        if self._blocks % SEARCH_BLOCKS == 0 and (self._tones.sequence or self._volumes.period):
            self._search = self._volumes.search()

    def _predict(self) -> None:
        slopes, volumes = self._tones.predict(), self._volumes.predict()
        if self.wary and self._tones.weak:
            slopes = None
        if volumes is None:
            self._predictions, self._advantage = [], 0.0
        else:
            self._predictions = [0 * volumes if slopes is None else slopes, volumes]
            slopes = volumes if self._advantage > 0 else slopes
        self._count = 0
        self._expected[:] = 0.0 if slopes is None else slopes
