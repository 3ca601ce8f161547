"""Foretells the next interval, knows how wrong it has been, and gives up in an irregular rhythm."""

from collections import deque
from math import fsum
from statistics import median

ORDER = 8  # intervals: one or two breaths, whose swing is what there is to learn
FIRST_WEIGHT = 0.4  # on the last interval, before anything is learned
MEAN_GAIN = 0.2
STEP = 0.15  # of the normalised LMS rule
FLOOR_S2 = 1e-3  # keeps a near-constant rhythm's rounding from steering the weights
JUDGED_OVER = 16
LEAST_INTERVALS = 5
# It stops at either of the first two, and starts again only below both of the second.
STOP_ERROR, STOP_ECTOPIC = 0.07, 4  # the median error as a share of the interval; a count
START_ERROR, START_ECTOPIC = 0.05, 3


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
        self._ectopic: deque[bool] = deque(maxlen=JUDGED_OVER)
        self._started = False

    @property
    def ready(self) -> bool:
        return len(self._errors_s) >= LEAST_INTERVALS

    @property
    def error_s(self) -> float | None:
        """The mean size of its recent errors, those that ectopic beats caused included."""
        return fsum(self._errors_s) / len(self._errors_s) if self.ready else None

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

    def _learn(self, interval_s: float, error_s: float) -> None:
        past = self._departures
        step = STEP * error_s / (FLOOR_S2 + sum(x * x for x in past))
        self._weights = [w + step * x for w, x in zip(self._weights, past, strict=True)]
        self._mean_s += MEAN_GAIN * (interval_s - self._mean_s)
        past.appendleft(interval_s - self._mean_s)
        self.next_s = self._mean_s + sum(w * x for w, x in zip(self._weights, past, strict=True))
