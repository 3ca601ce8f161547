"""Joins the parts: the live path that fires, and the look back that trains it every few seconds."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from edge.conditions import Condition
from edge.detect.detector import Detection, Detector
from edge.detect.ecg.generator import SPAN_S, GeneratorWave
from edge.detect.ecg.hindsight import REFRACTORY_S
from edge.detect.ecg.intake import LeadFilter
from edge.detect.ecg.learner import QrsLearner
from edge.detect.ecg.trigger import QrsTrigger
from edge.dsp.types import Row

SETTLING_S = 0.7  # until hum has been found
LEAST_LOOK_S = 3.3  # holds two beats of the slowest heart, mostly
TICK_S = 1.0  # between two looks back
RESTS, CALM_RISK = 2, 0.02  # so many looks are saved on end, while beats come on time at less than this risk
HALF_TRUSTED = 0.05  # the risk at which the quality is a half
SILENT_S = 2.5  # no pulse for this long is a pause or a lost beat
HARMLESS_GAP_S = 0.02  # too short to hide a QRS


class EcgDetector(Detector):
    """Learns this person's QRS and what follows it, and fires at the top of its upstroke."""

    rates_bpm = (30.0, 250.0)

    def __init__(self, rate_hz: float, channels: int, generator: bool = False) -> None:
        super().__init__(rate_hz, channels, generator)
        self._intake = LeadFilter(rate_hz, channels)
        self.row_rate_hz = rate = self._intake.rate_hz
        self.learner = QrsLearner(rate, channels)
        self.learner.forget(round(SETTLING_S * rate))
        self.trigger = QrsTrigger(rate, channels)
        self._mean_lag_s = (self._intake.factor - 1) / 2 / rate_hz
        self._levels: deque[float] = deque(maxlen=round(SPAN_S * rate))
        self._generator = GeneratorWave(rate)
        self._work: Iterator[None] | None = None
        self._tick_at = self._rests = self._locked_at = 0

    def step(self, sample: Row) -> Detection | None:
        intake = self._intake
        if not intake.step(sample):
            self.quiet_s = max(0.0, self.quiet_s - 1 / self.rate_hz)
            return None
        row, learner, trigger = intake.rows - 1, self.learner, self.trigger
        if self.generator:
            self._levels.append(intake.level)
        found, quiet_until = None, trigger.ready
        if self._generator.present:
            found = self._generator.step(intake.level)
        elif not (features := learner.features or learner.standby):
            quiet_until = row if self._work else self._tick_at
        elif row >= quiet_until:
            found = trigger.step(features, intake.history, intake.end, row, not learner.features)
            if found and not found.unsure:
                self.condition = None
                if not learner.features:
                    learner.recall(features, row)
                    self._work, self.locked, self.quality = None, True, 0.5
        self.quiet_s = max(1, quiet_until - row) / self.row_rate_hz
        if found:
            return found._replace(ago_s=found.ago_s + self._mean_lag_s)
        if intake.busy:
            return None
        if self._work:
            if next(self._work, True):
                self._work = None
        elif row >= self._tick_at:
            self._tick_at = row + round(TICK_S * self.row_rate_hz)
            self._rests = (self._rests + 1) % (RESTS + 1) if self._calm(row) else 0
            if not self._rests and row >= learner.first + LEAST_LOOK_S * self.row_rate_hz:
                self._work, self.quiet_s = self._look_back(), 0.0
        return None

    def resume(self, gap_s: float) -> None:
        self._intake.resume(round(gap_s * self.rate_hz))
        if gap_s > HARMLESS_GAP_S:
            # A beat may have begun in the gap: pass over the rest of its QRS.
            self.trigger.hold(max(self.trigger.last, self._intake.rows - REFRACTORY_S / 2 * self.row_rate_hz))

    def relearn(self) -> None:
        self.learner.forget(self._intake.rows)
        self._work, self.trigger.lag_beats = None, 0
        self._generator.present = self.locked = False
        self.quality, self.condition = 0.0, None

    def _calm(self, row: int) -> bool:
        features, trigger = self.learner.features, self.trigger
        if not features or not self.learner.shapes.all[0].placed:
            return False
        return trigger.risk < CALM_RISK and row - trigger.last < 1.2 * features.model.interval

    def _look_back(self) -> Iterator[None]:
        learner, intake = self.learner, self._intake
        if self.generator:
            self._generator.examine(np.fromiter(self._levels, float))
            yield
        if self._generator.present:
            learner.forget(learner.first)
            self.locked, self.quality, self.condition, self.trigger.ready = True, 1.0, None, 0
            return
        slopes = intake.since(learner.first)
        yield from learner.review(slopes, intake.rows - len(slopes))
        if learner.features and not self.locked:
            self._locked_at = intake.rows
        silent = intake.rows - max(self.trigger.last, self._locked_at) > SILENT_S * self.row_rate_hz
        # Hindsight's own uncertainty counts too: the live path is only as good as the beats that train it.
        risk = self.trigger.risk + HALF_TRUSTED * (silent + math.exp(1 - max(0.0, learner.found.odds)))
        self.locked, self.fiducial = bool(learner.features), learner.shapes.moves
        self.quality = self.locked / (1 + risk / HALF_TRUSTED)
        self.condition = Condition("qrs-lost", "ecg") if silent and learner.standby else None
