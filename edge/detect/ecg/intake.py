"""Brings samples down to the working rate, as slopes that are free of hum and gradient artefact."""

from operator import sub

import numpy as np

from edge.detect.ecg.tones import BLOCK_S, TonePredictor
from edge.dsp.types import Row

WORKING_RATE_HZ = 250.0


class Intake:
    """A row is the mean of `factor` samples. The tones go first, so no steeper filter has to delay the QRS."""

    def __init__(self, rate_hz: float, leads: int) -> None:
        self.factor = max(1, round(rate_hz / WORKING_RATE_HZ))
        self.rate_hz = rate_hz / self.factor
        self.level: list[float] = []  # the last row as it came, tones and all
        self._leads = leads
        self._width = self.factor * leads
        self._tones = TonePredictor(rate_hz, leads, self.factor * round(BLOCK_S * self.rate_hz))
        self._samples: list[float] = []  # of this block, flat
        self._last: list[float] = []  # the sample before it
        self._silence = [[0.0] * leads] * (self._tones.block // self.factor)
        self._expected = self._silence  # the tones' slope in each of its rows
        self._tail = np.zeros((self.factor, leads))  # their slopes in the row before

    def step(self, sample: Row) -> list[float] | None:
        """The next row's slope in each lead, once there are samples enough for it."""
        samples = self._samples
        samples.extend(sample)
        rows, part = divmod(len(samples), self._width)
        if part:
            return None
        factor, leads = self.factor, self._leads
        if factor == 1:
            level = samples[-leads:]
        else:
            level = [sum(samples[lead - self._width :: leads]) / factor for lead in range(leads)]
        expected = self._expected[rows - 1]
        slope = list(map(sub, map(sub, level, self.level), expected)) if self.level else [0.0] * leads
        self.level = level
        if rows == len(self._expected):
            block = np.array((self._last or samples[:leads]) + samples).reshape(-1, leads)
            self._last, self._samples = samples[-leads:], []
            self._tones.learn(block[1:] - block[:-1])
            self._predict()
        return slope

    def resume(self, missed: int) -> None:
        """The next sample comes `missed` samples late, and at any offset."""
        self._tones.skip(len(self._samples) // self._leads + missed)
        self.level, self._last, self._samples = [], [], []
        self._predict()

    def _predict(self) -> None:
        slopes = self._tones.predict()
        if slopes is None:
            self._expected = self._silence
            self._tail = np.zeros_like(self._tail)
            return
        levels = np.concatenate((self._tail, slopes)).cumsum(axis=0)
        means = levels.reshape(-1, self.factor, self._leads).sum(axis=1) / self.factor
        self._expected = (means[1:] - means[:-1]).tolist()
        self._tail = slopes[-self.factor :]
