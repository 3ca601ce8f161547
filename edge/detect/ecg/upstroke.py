"""Joins the parts: the live path that fires, and the look back that teaches it once a second."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from edge.detect.detector import Detection, Detector
from edge.detect.ecg.generator import SPAN_S, GeneratorWave
from edge.detect.ecg.hindsight import APART_S
from edge.detect.ecg.intake import Intake
from edge.detect.ecg.learner import Learner
from edge.detect.ecg.trigger import Trigger
from edge.detect.ecg.trust import Trust
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Row

HISTORY_S = 8.0
FIRST_REVIEW_S = 3.0
REVIEW_EVERY_S = 1.0
HARMLESS_GAP_S = 0.02  # too short to hide a QRS


class EcgDetector(Detector):
    """Learns this person's QRS and what follows it, and fires at the top of its upstroke."""

    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._intake = Intake(rate_hz, channels)
        self._row_rate_hz = rate = self._intake.rate_hz
        self._mean_lag_s = (self._intake.factor - 1) / 2 / rate_hz
        self._slopes = RingBuffer(round(HISTORY_S * rate), channels)
        self._levels: deque[float] = deque(maxlen=round(SPAN_S * rate))
        self._learner = Learner(rate, channels)
        self._trigger = Trigger(rate, channels)
        self._generator = GeneratorWave(rate)
        self._trust = Trust(rate)
        self._work: Iterator[None] | None = None
        self._first = 0  # the first row that may be learnt from
        self._review_at = round(FIRST_REVIEW_S * rate)

    def step(self, sample: Row) -> Detection | None:
        slope = self._intake.step(sample)
        if slope is None:
            return None
        row, level = self._slopes.count, self._intake.level[0]
        self._slopes.append(slope)
        self._levels.append(level)
        found, model = None, self._learner.model
        if self._generator.present:
            found = self._generator.step(level)
        elif model and row >= self._trigger.ready:
            window = self._slopes.latest(model.filters.shape[1] // self.channels)
            found = self._trigger.step(model, window.ravel(), row)
        if found:
            self._trust.fired(row)
            return Detection(found.ago_s + self._mean_lag_s, found.wait_s)
        if self._work:
            if next(self._work, True):
                self._work = None
                self._conclude(row)
        elif row >= self._review_at:
            self._review_at = row + round(REVIEW_EVERY_S * self._row_rate_hz)
            self._begin()
        return None

    def resume(self, gap_s: float) -> None:
        self._intake.resume(round(gap_s * self.rate_hz))
        if gap_s > HARMLESS_GAP_S:
            # A beat may have begun in the gap: pass over the rest of its QRS, and expect its T wave.
            self._trigger.restart(self._slopes.count - round(APART_S / 2 * self._row_rate_hz))

    def relearn(self) -> None:
        self._learner.forget()
        self._work = None
        self._first = self._slopes.count
        self._review_at = self._first + round(FIRST_REVIEW_S * self._row_rate_hz)
        self._generator.present = self.locked = False
        self.quality = 0.0

    def _begin(self) -> None:
        self._generator.examine(np.fromiter(self._levels, float))
        start = max(self._first, self._slopes.oldest)
        if self._generator.present:
            self._learner.forget()
            self.locked, self.quality = True, 1.0
        else:
            self._work = self._learner.review(self._slopes.read(start), start)
            self.locked = self._learner.model is not None

    def _conclude(self, row: int) -> None:
        model = self._learner.model
        self.locked = model is not None
        self.quality = self._trust.judge(model, self._learner.found, row)
        self.wave = self._learner.wave
