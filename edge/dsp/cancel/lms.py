"""The least-mean-squares canceller of Martinek et al. (2020, section II.D), and its normalised form."""

import math

from edge.dsp.cancel.base import METER_S, Canceller

RESPONSE_S = 0.064  # longer filters converge too slowly on so coloured a reference
STEP = 0.03  # a step of 1 would remove a sample's whole error
BREATH_HZ = 1.0  # the error is high-passed here, or offset and breathing would shake the taps


class LmsCanceller(Canceller):
    """w += step * e * x.

    The paper gives no step. A fixed one suits one gain only, so it is set from the loudest input so far.
    """

    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz, round(RESPONSE_S * rate_hz))
        self._follow = 1 - math.exp(-2 * math.pi * BREATH_HZ / rate_hz)
        self._forget = 1 / (METER_S * rate_hz)
        self._baseline = self._error_power = self._loudest = 0.0
        self._count = 0

    def _subtract(self, at: int) -> float:
        window, output = self._reference[at + 1 - len(self._taps) : at + 1], super()._subtract(at)
        self._count += 1
        self._baseline += (output - self._baseline) * (self._follow if self._count > 1 else 1.0)
        error = output - self._baseline
        self._error_power += (error * error - self._error_power) * max(self._forget, 1 / self._count)
        # With the error's power in it, the step stays small while the reference hears only a trace of
        # the heart, which the taps would otherwise amplify until it cancelled the beat.
        if scale := self._scale(float(window.dot(window)) + len(window) * self._error_power):
            self._taps += STEP * error / scale * window
        return output

    def _scale(self, energy: float) -> float:
        self._loudest = max(self._loudest, energy)
        return self._loudest


class NlmsCanceller(LmsCanceller):
    """Divides each step by the present energy, and so adapts as fast in soft sequences as in loud ones."""

    def _scale(self, energy: float) -> float:
        return energy
