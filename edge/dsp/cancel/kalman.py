"""Adaptive noise cancelling with a Kalman filter, whose state is the impulse response from reference to pad.

The heartbeat is this filter's measurement noise, and it is neither white nor steady. So both channels
are whitened by the heartbeat's own spectrum, and each batch counts by how quiet the heart was in it.
The taps are applied at every sample and corrected once a batch, or less often once settled
(data-selective updating).
"""

import math
from functools import cache

import numpy as np

from edge.dsp import kernels
from edge.dsp.cancel.base import BATCH_S, Canceller
from edge.dsp.cancel.whiten import ResidualWhitener
from edge.dsp.types import Floats

RESPONSE_S = 0.3  # a loaded pad rings near 7 Hz for about this long
BASIS_SIZE = 48
EQUATIONS = 16  # each batch gives so many; whitening smooths the samples, so more would add little
# The pad is taken to hear the scanner at most this much louder than the reference does. What is fainter
# in the reference is crosstalk from the patient, and learning it would cancel the heartbeat.
MAX_GAIN = 6.0
LISTEN_S = 0.5  # the pad's own level has to be known before the reference can be called loud
# A sound under the share FAINT of the loudest power in LOUD_S is a pause, with nothing to learn from.
LOUD_S, FAINT = 30.0, 0.003
NOVEL = 30.0  # a sound of this many times the loudest power so far shows that only hiss or hum was learned
HARM = 1.05  # such a response is dropped if it makes the output's power this many times the pad's
WAKING = 1e4  # a pad whose power rises by this factor was muted or unplugged, so its level is learned anew
GAIN_DRIFT = 0.03  # the response's gain may change by this in a second, as breathing shifts the pad's load
SHAPE_DRIFT = 0.001  # and its shape by this
# The response is given up if another explains the share MISFIT of the error in so many batches.
REVIEW_BATCHES, MISFIT = 8, 0.6
LEAST_NOISE = 0.4  # a batch's noise is never taken as less than this share of the usual
MOST_ERROR = (6.0, 2.0)  # being unsure begins and ends when the expected error is so many times the heartbeat
# Once the expected error is under the share SETTLED of the heartbeat's power, time is saved by learning only
# from the one in STRIDE batches in which the scanner stood out most. That ends when the output's power rises
# to RISEN times its recent low, as when the patient moves. The low itself rises by a factor of e in CALM_S.
SETTLED, STRIDE, RISEN, CALM_S = 0.05, 4, 2.0, 10.0


@cache
def response_basis(rate_hz: float) -> Floats:
    """Impulse responses (oldest tap first) whose sums make up the likely responses, each at its likely size.

    They are the leading eigenvectors of a prior: any shape in the first 10 ms, where the tubes' delays
    differ, then a ringing that grows weaker and smoother with age.
    """
    lag_s = np.arange(round(RESPONSE_S * rate_hz))[::-1] / rate_hz
    age = 1 + lag_s / 0.02
    size = np.exp(-lag_s / 0.1) / age**2 * (500 / rate_hz)
    correlation = np.exp(-0.5 * (np.subtract.outer(np.log(age), np.log(age)) / 0.2) ** 2)
    sizes, shapes = np.linalg.eigh(np.diag(np.exp(-2 * lag_s / 0.01)) + np.outer(size, size) * correlation)
    return np.asarray(shapes[:, -BASIS_SIZE:] * np.sqrt(np.abs(sizes[-BASIS_SIZE:])))


class KalmanCanceller(Canceller):
    def __init__(self, rate_hz: float) -> None:
        self._basis = response_basis(rate_hz)
        taps, count = self._basis.shape
        self._whitener = ResidualWhitener(rate_hz)
        self._spare = len(self._whitener.taps) - 1
        super().__init__(rate_hz, taps, self._spare + (STRIDE - 1) * round(BATCH_S * rate_hz))
        self._span = taps - 1 + self._spare + self.batch  # of the reference, behind one correction
        moments = np.arange(0, -self.batch, -math.ceil(self.batch / EQUATIONS))
        self._windows = np.add.outer(moments, np.arange(-taps, 0))  # the filter's inputs, from the end
        self._prior = np.eye(count)
        self._state = np.zeros(count)  # how much of each shape the response holds
        self._covariance = np.zeros((count, count))
        self._innovations: list[tuple[Floats, Floats]] = []  # inputs and errors, each over its noise
        self._settled = False
        self._unseen = 0  # samples since the last correction
        self._best, self._best_at = 0.0, 0  # among them: the best batch's ratio of scanner to output, its end
        self._calm = math.inf
        self._loud = self._loudest = self._idle_s = 0.0

    def _learn(self) -> None:
        whitener, (reference_power, pad_power, output_power, _, _) = self._whitener, self.powers
        self._idle_s += self.batch_s
        self._loud = max(reference_power, self._loud * (1 - self.batch_s / LOUD_S))
        audible = reference_power > max(max(pad_power, whitener.power) / MAX_GAIN**2, FAINT * self._loud)
        if self._whole < self._span:  # the filter's memory is still filling
            self.unsure, self._unseen, self._best = audible, 0, 0.0
            return
        self._unseen += self.batch
        if not audible and pad_power > WAKING * whitener.power:
            whitener.restart()
            self._alarm, self._unseen, self._best = math.inf, self.batch, 0.0
        listening = whitener.seen_s <= LISTEN_S or not whitener.white_power
        pressing = audible and (not self._settled or whitener.power > RISEN * self._calm)
        if audible and not listening:
            ratio = reference_power / (output_power + LEAST_NOISE * whitener.power)
            if pressing or ratio > self._best:
                self._best, self._best_at = ratio, self._unseen
        if not (listening or pressing or self.unsure or self._unseen >= STRIDE * self.batch):
            return
        most_error, self.unsure = MOST_ERROR[self.unsure] * whitener.power, audible
        if self._best:
            self._predict(reference_power if audible else 0.0, pad_power)
            variance = self._update(len(self._pad) - self._unseen + self._best_at)
            self.unsure = audible and variance > most_error
            self._settled = variance < SETTLED * whitener.power
        elif not audible and NOVEL * reference_power > self._loudest > 0:
            self._drop_if_harmful()
        start = self._length - self._spare - self._unseen
        residual = self._pad[start:] - np.correlate(
            self._reference[start + 1 - len(self._taps) :], self._taps
        )
        unseen_s, self._unseen, self._best = self._unseen / self.batch * self.batch_s, 0, 0.0
        # Started during a sequence, the heart's level is a guess: well under the noise.
        whitener.see(residual, 0.1 if audible and listening else 1.0)
        if whitener.seen_s > LISTEN_S:
            self._calm = min(whitener.power, self._calm * (1 + unseen_s / CALM_S)) or math.inf
            self._alarm = math.sqrt(max(whitener.power, NOVEL * self._loudest)) or math.inf

    def _drop_if_harmful(self) -> None:
        """A response from sound too faint to count may add the reference's hiss, or eat the beat."""
        if self._after > HARM * self._before or self._taps.dot(self._taps) > MAX_GAIN**2:
            self._state[:] = self._covariance[:] = self._taps[:] = self._loudest = 0.0
            self._innovations.clear()

    def _predict(self, reference_power: float, pad_power: float) -> None:
        """Allow for how far the response may have moved since the last correction."""
        anew = pad_power / reference_power if reference_power > NOVEL * self._loudest else 0.0
        self._loudest = max(self._loudest, reference_power)
        drift = SHAPE_DRIFT**2 * self._idle_s * self._taps.dot(self._taps)
        gain = GAIN_DRIFT**2 * min(self._idle_s, 1.0) * self._state
        self._covariance += gain[:, None] * self._state + (anew + drift) * self._prior
        self._idle_s = 0.0

    def _update(self, stop: int) -> float:
        """Correct by the batch that ends at `stop`; return the output's error variance on such sound."""
        white, windows = self._whitener.taps, self._windows
        reference = self._reference[stop - self._span : stop]
        pad = self._pad[stop - self._spare - self.batch : stop]
        inputs = np.correlate(reference, white).take(windows).dot(self._basis)
        error = np.correlate(pad - self._whitener.baseline, white).take(windows[:, -1])
        error -= inputs.dot(self._state)
        cross = inputs.dot(self._covariance)
        expected = cross.dot(inputs.T)
        # The floor keeps the sums well conditioned when the inputs are free of noise.
        usual = self._whitener.white_power + 1e-9 * abs(float(expected.trace()))
        # What no likely response explains is the heart, or a movement; the batch counts that much less.
        unexplained = usual * kernels.solve(expected, usual, error)
        noise = unexplained.dot(unexplained) / len(error) + LEAST_NOISE * usual
        gain = kernels.solve(expected, noise, cross)
        self._state += error.dot(gain)
        covariance = self._covariance - cross.T.dot(gain)
        self._covariance = (covariance + covariance.T) * 0.5
        self._taps = self._basis.dot(self._state)
        self._innovations.append((inputs / math.sqrt(noise), error / math.sqrt(noise)))
        if len(self._innovations) == REVIEW_BATCHES:
            self._review()
        plain = reference.take(windows[::2]).dot(self._basis)
        return float(np.vdot(plain.dot(self._covariance), plain)) / len(plain)

    def _review(self) -> None:
        """Reopen the search if the reference explains most of the recent errors: the patient has moved."""
        inputs, error = (np.concatenate(part) for part in zip(*self._innovations, strict=True))
        self._innovations.clear()
        projection = error.dot(inputs)
        likely = 0.01 * self._taps.dot(self._taps) or 1.0
        change = kernels.solve(inputs.T.dot(inputs), 1 / likely, projection)
        if change.dot(projection) > MISFIT * error.dot(error):
            self._covariance += change[:, None] * change + likely * self._prior
