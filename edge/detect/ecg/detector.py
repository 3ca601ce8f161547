"""The ECG's detector. The network is shown each lead as it is, and how well it matches this person's QRS."""

from collections.abc import Iterator
from math import asinh

import numpy as np

from edge.conditions import Condition
from edge.detect.detector import Detection
from edge.detect.ecg.intake import LeadFilter
from edge.detect.ecg.template import QRS, ROW_HZ, SHOWN_AGES, WINDOW, QrsLearner
from edge.detect.learned import LearnedDetector
from edge.detect.network import Weights, weights_of
from edge.dsp import kernels
from edge.dsp.filters import AutoGain, Polarity, Resampler
from edge.dsp.types import Row

INPUTS = 6 + len(SHOWN_AGES)
KEPT = round(4.0 * ROW_HZ)  # rows of slopes, from which the whitener is fitted
GAIN_ROWS = 3.0 * ROW_HZ
LEAK = 1 - 2 * np.pi * 1.5 / ROW_HZ  # a high-pass at 1.5 Hz
SPIKE_ROWS = 3  # a pacing pulse lasts 2 ms at most, and the amplifier spreads it
# Spikes are not bridged in a heart with a shorter interval than this. No pacemaker is so fast, and the QRS of
# such a heart can be as narrow as a spike.
PACED_ROWS = 0.36 * ROW_HZ
SPIKE = 5.0  # a spike is this many times as steep as the signal around it
# A lead that comes off makes a step. It is this many times as steep as the patient's QRS, and the changes
# before and after it are under these shares of its own.
STEP, BEFORE_STEP, AFTER_STEP = 1.8, 0.15, 0.5
HARMLESS_GAP_S = 0.02  # too short to hide a QRS
# The template times a beat more finely than the network, if it matches this well and they agree this closely.
CLOSE, SAME_AGE_S = 0.6, 0.016
# The lag from R to the pulse is the least at which most of this person's beats are certain. It steps down or
# up with each beat, which finds their 80th percentile. The steps shrink, so that the phase settles.
LEAST_LAG_S, MOST_LAG_S, LAG_STEPS_S = 0.002, 0.018, (0.0005, 0.002)
LEARNT = 4  # until so many beats have matched the template, the intake is wary of weak tones
LAG_HALVED, LAG_SETTLED = 10, 90  # after so many beats the steps have halved, and stop shrinking


class EcgDetector(LearnedDetector):
    """It fires at the top of the R wave's upstroke, or a little later where R is faint."""

    rates_bpm = (30.0, 250.0)

    def __init__(self, rate_hz: float, channels: int, weights: Weights | None = None) -> None:
        super().__init__(rate_hz, channels, weights or weights_of("ecg"), ROW_HZ, LEAST_LAG_S)
        self.learner = QrsLearner(channels)
        self._intake = LeadFilter(rate_hz, channels)
        self._first, self._second = Resampler(rate_hz, ROW_HZ), Resampler(rate_hz, ROW_HZ)
        self._wave_gain, self._slope_gain, self._second_gain = (AutoGain(GAIN_ROWS) for _ in range(3))
        self._polarity, self._second_polarity = Polarity(GAIN_ROWS), Polarity(GAIN_ROWS)
        self._level = self._second_level = self._wave = 0.0
        # Slopes and innovations, lead by lead within a row. The newest row ends just before `_end`.
        self._slopes, self._white = np.zeros((2, 2 * KEPT * channels))
        self._end = KEPT * channels
        self._work: Iterator[None] | None = None
        self._usual = False  # the wave in hand is of this person's usual shape
        self._lag_beats = 0
        self._interval, self._beat_row = ROW_HZ, 0  # a running mean in rows, and the last beat

    def step(self, sample: Row) -> Detection | None:
        intake, first, second, found = self._intake, self._first, self._second, None
        intake.step(sample)
        first.push(kernels.get(intake.levels, 0))
        second.push(kernels.get(intake.levels, self.channels - 1))
        self.quiet_s = max(0.0, self.quiet_s - 1 / self.rate_hz)
        while first.pull() & second.pull():
            self._take(first.value - self._level, second.value - self._second_level)
            self._level, self._second_level = first.value, second.value
            found = self.decide(first.lag_s) or found
        if found and self._stepped():
            found = found._replace(unsure=True)
        if found and not found.unsure and self._usual:
            self._settle_lag()
        elif self._work and not intake.busy and next(self._work, True):
            self._work = None
        return found

    def resume(self, gap_s: float) -> None:
        self._intake.resume(round(gap_s * self.rate_hz))
        if gap_s > HARMLESS_GAP_S:
            super().resume(gap_s)

    def relearn(self) -> None:
        super().relearn()
        self.learner.forget()
        self._work, self._lag_beats, self.condition = None, 0, None

    def prepared(self) -> bool:
        return self.learner.template is not None

    def learn(self, row: int) -> None:
        self._interval += (min(row - self._beat_row, ROW_HZ / 2) - self._interval) / 3
        self._beat_row = row
        if not self._work:
            count = min(KEPT, self.rows)
            slopes = self._slopes[self._end - count * self.channels : self._end].reshape(count, -1).copy()
            self._work = self.learner.learn(slopes, self.rows - count, row)

    def review(self, odds: float) -> None:
        super().review(odds)
        self.fiducial = self.learner.shapes.moves
        self.condition = None if self.locked or not self.prepared() else Condition("qrs-lost", "ecg")
        self._intake.wary = self._lag_beats < LEARNT

    def age_s(self) -> float:
        age_s = self.network.age_s
        if template := self.learner.template:
            age, correlation = template.age(self._white[self._end - WINDOW * self.channels : self._end])
            self._usual = correlation > CLOSE and abs(age / ROW_HZ - age_s) < SAME_AGE_S
            return age / ROW_HZ if self._usual else age_s
        return age_s

    def _take(self, slope: float, second_slope: float) -> None:
        """Give the network a row's inputs."""
        network, leads = self.network, self.channels
        self._store(slope, second_slope)
        self._wave = LEAK * self._wave + slope
        wave = self._wave_gain.step(self._wave)
        sign = self._polarity.step(wave)
        network.put(0, sign * wave)
        network.put(1, sign * self._slope_gain.step(slope))
        second = self._second_gain.step(second_slope) if leads > 1 else 0.0
        network.put(2, self._second_polarity.step(second) * second)
        if (template := self.learner.template) is None:
            for column in range(3, INPUTS):
                network.put(column, 0.0)
            return
        end, width = self._end, template.whiten.shape[1]
        for lead in range(leads):
            innovation = kernels.dot(template.whiten, lead * width, self._slopes, end - width, width)
            kernels.put(self._white, end - leads + lead, innovation)
        for n in range(2):
            network.put(
                3 + n, asinh(2 * kernels.dot(template.along, n * width, self._slopes, end - width, width))
            )
        width = WINDOW * leads
        energy = kernels.dot(self._white, end - width, self._white, end - width, width)
        for n in range(len(SHOWN_AGES)):
            product = kernels.dot(template.shown, n * width, self._white, end - width, width)
            network.put(5 + n, 4 * product / (template.energies[n] + energy))  # 2 for the very same wave
        network.put(INPUTS - 1, asinh(3 * energy**0.5))

    def _store(self, slope: float, second_slope: float) -> None:
        leads = self.channels
        if self._end == 2 * KEPT * leads:
            self._end = KEPT * leads
            for kept in (self._slopes, self._white):
                kept[: self._end] = kept[self._end :]
        self._end += leads
        kernels.put(self._slopes, self._end - 1, second_slope)
        kernels.put(self._slopes, self._end - leads, slope)
        if self._interval > PACED_ROWS:
            for last in range(self._end - leads, self._end):
                self._bridge_spike(last)

    def _bridge_spike(self, last: int) -> None:
        """If a lead has just leapt out of its line and back, bridge that, so that no template learns it."""
        leads = self.channels
        before, total, up, down = kernels.get(self._slopes, last - SPIKE_ROWS * leads), 0.0, 0.0, 0.0
        for back in range(SPIKE_ROWS):
            slope = kernels.get(self._slopes, last - back * leads)
            total, up, down = total + slope, max(up, slope), max(down, -slope)
        if min(up, down) > SPIKE * max(abs(before), abs(total) / SPIKE_ROWS, self._slope_gain.size):
            for back in range(SPIKE_ROWS):
                kernels.put(self._slopes, last - back * leads, total / SPIKE_ROWS)

    def _stepped(self) -> bool:
        """Whether the first lead has just jumped to another level."""
        slopes = self._slopes[self._end - QRS * self.channels : self._end : self.channels]
        changes = abs(slopes[1:] + slopes[:-1])
        at = int(changes.argmax())
        before, after = changes[max(0, at - 2)], changes[at + 2 : at + 3].sum()
        steep = self.learner.template is not None and changes[at] > STEP * self.learner.template.steepest
        return bool(steep and before < BEFORE_STEP * changes[at] and after < AFTER_STEP * changes[at])

    def _settle_lag(self) -> None:
        step_s = LAG_STEPS_S[1] if self.certain_s > self.lag_s else -LAG_STEPS_S[0]
        step_s /= 1 + min(self._lag_beats, LAG_SETTLED) / LAG_HALVED
        self.lag_s = min(MOST_LAG_S, max(LEAST_LAG_S, self.lag_s + step_s))
        self._lag_beats += 1
