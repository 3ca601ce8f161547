"""One source's beats as a series of intervals: their labels, the rate and the next one's length."""

import math
from collections import deque
from itertools import pairwise
from statistics import fmean, median

from edge.detect.events import Beat, Health
from edge.gate.events import Label
from edge.gate.rhythm import STRIP_S

LONGEST_S = 6.0  # a longer gap is no interval
DUE_S = 20.0  # lost beats are counted over this time
LOST_AFTER = 0.7  # a beat is lost when this share of an interval overdue; an ectopic's pause is shorter
LOST_BEATS, RECOVERED_BEATS = 3, 6  # so many lost beats make a signal poor, until so many come in a row
# Two wrong pulses in ten make a signal poor, and one does not. The second limit keeps it from flickering.
POOR_QUALITY, GOOD_QUALITY = 0.88, 0.92
USUAL_OVER = 9
NEW_RATE_RUN = 3  # this many like intervals in a row are a new rate, not ectopic beats
LIKE = 0.1
WHOLE = 0.15  # a gap counts as missed beats if it is this near to a multiple of the usual interval
ECTOPIC = 0.2  # this share is fixed, so that prediction does not depend on the operator's window

# The predictor of the next interval
ORDER = 8  # so many intervals span one or two breaths, whose swing is what there is to learn
FIRST_WEIGHT = 0.4  # the weight of the last interval, before anything is learned
MEAN_GAIN = 0.2
STEP = 0.15  # the step size of the normalised LMS rule
FLOOR_S2 = 1e-3  # keeps a near-constant rhythm's rounding from driving the weights
JUDGED_OVER, REMEMBERED = 16, 64  # intervals; the longer memory keeps a lucky run from passing for skill
LEAST_INTERVALS = 5
# Prediction stops at either STOP limit, and starts again only below both START limits.
STOP_ERROR, STOP_ECTOPIC = 0.07, 4  # the median error as a share of the interval, and ectopic beats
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


class Track:
    def __init__(self) -> None:
        self.predictor = Predictor()
        self.usual_s: float | None = None
        self.interval_s: float | None = None  # the one that the last beat ended, if it is known
        self.missed = 0  # beats that this interval seems to hide
        self.unsure = 0  # beats since the last that were found and not trusted
        self.first_s, self.last_s = math.inf, -math.inf  # when the first and the last beat were decided
        self.poor = False  # as judged by the quality that the source reports
        self._losing = False
        self._found: deque[tuple[float, int]] = deque()  # each recent beat, and the number lost before it
        self.strip: deque[tuple[float, float]] = deque()  # each recent interval's end and length
        self._recent: deque[float] = deque(maxlen=USUAL_OVER)
        self._last: Beat | None = None

    def judge(self, health: Health) -> None:
        locked = health.state == "locked"
        self.poor = locked and health.quality < (GOOD_QUALITY if self.poor else POOR_QUALITY)
        if not locked:  # the next beat ends no interval
            self._last = None

    def add(self, beat: Beat, window: float) -> Label:
        """Label `beat` by whether its interval lies within the share `window` of the usual one."""
        last, self._last = self._last, beat
        unsure, self.interval_s, self.missed, self.unsure = self.unsure, None, 0, 0
        self.first_s, self.last_s = min(self.first_s, beat.decided_s), beat.decided_s
        self._count_found(beat.decided_s)
        if last is None or last.wave != beat.wave or not 0 < beat.beat_s - last.beat_s <= LONGEST_S:
            return "normal"
        self.interval_s = interval_s = beat.beat_s - last.beat_s
        ratio = interval_s / (self.usual_s or interval_s)
        steady = self.predictor.regular and self.predictor.trusts_last
        if steady and ratio > 1.5 and abs(ratio - round(ratio)) < WHOLE:
            self.missed = max(0, round(ratio) - 1 - unsure)
        elif not unsure or ratio < 1.5:
            self.strip.append((beat.beat_s, interval_s))
        while self.strip and self.strip[0][0] - self.strip[0][1] < beat.beat_s - STRIP_S:
            self.strip.popleft()
        self._recent.append(interval_s)
        if self._at_new_rate():
            ratio = 1.0
            self.predictor.restart(interval_s)
        self.predictor.add(interval_s, ectopic=abs(ratio - 1) > ECTOPIC)
        # In the mean of two neighbours a premature beat and its pause cancel, so bigeminy has a middle too.
        self.usual_s = median([(a + b) / 2 for a, b in pairwise(self._recent)] or self._recent)
        return "premature" if ratio < 1 - window else "post-pause" if ratio > 1 + window else "normal"

    def lost(self, now_s: float) -> int:
        """The beats that were due in the last DUE_S and did not come."""
        return sum(lost for time_s, lost in self._found if time_s > now_s - DUE_S) + self._overdue(now_s)

    def losing(self, now_s: float) -> bool:
        return self._losing or self.lost(now_s) >= LOST_BEATS

    def found(self, now_s: float) -> float | None:
        """The share that came of the beats due in the last DUE_S, or since the signal recovered."""
        if not self.usual_s or now_s - self.first_s < 3 * self.usual_s:
            return None
        came = sum(time_s > now_s - DUE_S for time_s, _ in self._found)
        return came / max(1, came + self.lost(now_s))

    def _count_found(self, now_s: float) -> None:
        found = self._found
        found.append((now_s, self._overdue(now_s)))
        while found[0][0] < now_s - DUE_S:
            found.popleft()
        self._losing = self.losing(now_s)
        run = list(found)[-RECOVERED_BEATS:]
        if self._losing and len(run) == RECOVERED_BEATS and not any(lost for _, lost in run):
            self._losing, self._found = False, deque(run)

    def _overdue(self, now_s: float) -> int:
        """The beats that should have come since the last one."""
        if not (self._found and self.usual_s):
            return 0
        gap_s = min(DUE_S, now_s - self._found[-1][0])
        intervals_s = sorted(self._recent)
        # Where beats are lost, nearly all intervals are multiples of the shorter ones. In AF they are not.
        short_s = intervals_s[len(intervals_s) // 4]
        ratios = [it / short_s for it in intervals_s]
        whole = sum(abs(it - round(it)) < WHOLE * it for it in ratios)
        beat_s = short_s if whole >= 0.85 * len(ratios) else max(self.usual_s, median(intervals_s))
        return max(0, int(gap_s / beat_s - LOST_AFTER))

    def _at_new_rate(self) -> bool:
        """Forget the old rate once the last few intervals agree with each other and not with it."""
        run = list(self._recent)[-NEW_RATE_RUN:]
        if self.usual_s is None or len(run) < NEW_RATE_RUN or max(run) > (1 + LIKE) * min(run):
            return False
        if any(abs(interval_s / self.usual_s - 1) <= ECTOPIC for interval_s in run):
            return False
        self._recent = deque(run, maxlen=USUAL_OVER)
        return True
