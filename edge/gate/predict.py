"""When a beat's pulse is due: after the beat itself or, on request, ahead of the next one by prediction.

The predictor knows how wrong it has lately been, and gives up when that would put a pulse off its phase.
"""

from collections import deque
from math import hypot
from statistics import fmean, median
from typing import NamedTuple

from edge.gate.phase import BOUND_S, Phase, R
from edge.gate.settings import GateSettings

ORDER = 8  # intervals: one or two breaths, whose swing is what there is to learn
FIRST_WEIGHT = 0.4  # on the last interval, before anything is learned
MEAN_GAIN = 0.2
STEP = 0.15  # of the normalised LMS rule
FLOOR_S2 = 1e-3  # keeps a near-constant rhythm's rounding from steering the weights
JUDGED_OVER, REMEMBERED = 16, 64  # intervals; the longer memory keeps a lucky run from passing for skill
LEAST_INTERVALS = 5
# It stops at either of the first two, and starts again only below both of the second.
STOP_ERROR, STOP_ECTOPIC = 0.07, 4  # the median error as a share of the interval; a count
START_ERROR, START_ECTOPIC = 0.05, 3
SPREAD = 3.75  # three standard deviations of a normal error, over its mean size


class Predictor:
    """A running mean, plus an autoregression on the departures from it."""

    def __init__(self) -> None:
        self.next_s = 0.0
        self.regular = False
        self.trusts_last = False  # the last interval was an ordinary one
        self._mean_s = 0.0
        self._weights = [FIRST_WEIGHT] + [0.0] * (ORDER - 1)
        self._departures = deque([0.0] * ORDER, maxlen=ORDER)
        self._errors_s: deque[float] = deque(maxlen=JUDGED_OVER)
        self._regular_errors_s: deque[float] = deque(maxlen=REMEMBERED)
        self._ectopic: deque[bool] = deque(maxlen=JUDGED_OVER)
        self._started = False

    @property
    def ready(self) -> bool:
        return len(self._errors_s) >= LEAST_INTERVALS

    @property
    def error_s(self) -> float | None:
        """The mean size of its recent errors, those that ectopic beats caused included."""
        if not self.ready:
            return None
        return max(fmean(self._errors_s), fmean(self._regular_errors_s or [0.0]))

    def spread_s(self, ahead: float) -> float:
        """How far either side of its aim a pulse may lie, if this share of the interval is predicted."""
        return SPREAD * ahead * (self.error_s or 0.0)

    def restart(self, interval_s: float) -> None:
        """The rate has stepped to this."""
        self._mean_s = self.next_s = interval_s
        self._departures.extend([0.0] * ORDER)

    def add(self, interval_s: float, ectopic: bool) -> None:
        if not self._mean_s:
            self.restart(interval_s)
            return
        error_s = interval_s - self.next_s
        # Nothing is predicted across the pause after a premature beat, so that is no error.
        if self.trusts_last or not ectopic or error_s < 0:
            self._errors_s.append(abs(error_s))
        self._ectopic.append(ectopic)
        self.trusts_last = not ectopic
        if not ectopic:
            self._learn(interval_s, error_s)
        if self.ready:
            strict = self._started and not self.regular
            most_error, most_ectopic = (START_ERROR, START_ECTOPIC) if strict else (STOP_ERROR, STOP_ECTOPIC)
            calm = median(self._errors_s) < most_error * self._mean_s
            self.regular = calm and sum(self._ectopic) < most_ectopic
            self._started = True
            if not self.regular:
                self._regular_errors_s.clear()
            elif not ectopic:
                self._regular_errors_s.append(abs(error_s))

    def _learn(self, interval_s: float, error_s: float) -> None:
        past = self._departures
        step = STEP * error_s / (FLOOR_S2 + sum(x * x for x in past))
        self._weights = [w + step * x for w, x in zip(self._weights, past, strict=True)]
        self._mean_s += MEAN_GAIN * (interval_s - self._mean_s)
        past.appendleft(interval_s - self._mean_s)
        self.next_s = self._mean_s + sum(w * x for w, x in zip(self._weights, past, strict=True))


class Aim(NamedTuple):
    wait_s: float = 0.0  # from the beat's zero-delay edge; never negative
    reason: str = ""  # why there can be no pulse
    ahead: float = 0.0  # the share of the next interval that was predicted
    spread_s: float | None = None  # how far either side of its phase the pulse may lie, where that is known
    lasting: bool = False  # the reason holds for the beats to come too, and is not one ectopic beat's


def aim(settings: GateSettings, phase: Phase, source: str, predictor: Predictor) -> Aim:
    if (lag_s := phase.lag_s(source)) is None:
        return Aim(reason="phase" if settings.counts_from_r or phase.anchor in (None, R) else "unmatched")
    offset = phase.offset(source)
    own_s = offset.spread_s if offset else None

    def reachable(ahead: float, spread_s: float | None) -> Aim:
        wait_s = settings.delay_ms / 1e3 - lag_s + ahead * predictor.next_s
        if wait_s < -phase.slack_s(source):
            return Aim(reason="lag")
        return Aim(max(0.0, wait_s), "", ahead, spread_s)

    direct = reachable(0.0, own_s)
    if settings.predict == "off" and (not direct.reason or settings.if_late == "silent"):
        return direct
    ahead = settings.predict_fraction if settings.predict == "fraction" else 1.0
    spread_s = hypot(own_s or 0.0, predictor.spread_s(ahead))
    # An estimated offset is over the bound by itself, and has a condition of its own.
    bounded_s = predictor.spread_s(ahead) if offset and offset.basis == "estimated" else spread_s
    steady = predictor.regular and bounded_s <= BOUND_S
    if steady and predictor.trusts_last:
        return reachable(ahead, spread_s)
    # The real R wave has the phase of the predicted one, so a prompt source need not fall silent.
    if settings.predict == "next-r" and not direct.reason:
        return direct
    return Aim(reason="irregular" if predictor.ready else "learning", lasting=not steady)
