"""The timebase, and the fit of a device's sample count to it."""

import math
import time
from collections import deque
from statistics import linear_regression

SPIN_S = 0.0003  # a sleep ends about 0.1 ms late, so the last of a wait is spent awake
BUCKET_S = 0.25  # the promptest block within this time gives the fit one point
REFIT_S = 0.005  # after a loss, the line is placed again after this long, without waiting for a bucket
FIT_BUCKETS = 64
SLOPE_BUCKETS = 8  # with fewer points than this, the nominal rate is the better guess
STEP_S = 0.0004  # a point this far off the line is no drift
FIRST_STEP_S = 0.0025  # the same limit until the rate is fitted; it allows for 1000 ppm and some noise
STEP_BUCKETS = 3  # so many late points in a row mean lost samples, not a busy machine


class Clock:
    """Seconds since `epoch` on the monotonic clock, which all processes share and no one can set."""

    def __init__(self, epoch: float | None = None) -> None:
        self.epoch = time.monotonic() if epoch is None else epoch

    def now(self) -> float:
        return time.monotonic() - self.epoch

    def sleep_until(self, time_s: float) -> None:
        if (left_s := time_s + self.epoch - time.monotonic()) > 0:
            time.sleep(left_s)

    def spin_until(self, time_s: float) -> None:
        end = time_s + self.epoch
        while time.monotonic() < end:
            pass


class ClockFit:
    """When each of a device's samples was taken, from when its blocks arrived.

    The fit is a straight line from count to time. A block can come late but never early, so the line follows
    the promptest arrivals. Samples lost without notice move it in one step, up to `max_step_s`. A longer lag
    may be a backlog, whose old samples must not pass for new, so the line stays and `behind_s` reports it.
    """

    def __init__(self, rate_hz: float, max_step_s: float) -> None:
        self.period_s = 1 / rate_hz
        self.behind_s = 0.0  # how late even the promptest block of the last bucket was
        self._max_step_s = max_step_s
        self._step_s = FIRST_STEP_S
        self._zero_s = math.inf  # the time of sample zero
        self._points: deque[tuple[int, float]] = deque(maxlen=FIT_BUCKETS)
        self._late: list[float] = []
        self._best = (math.inf, 0, 0.0)
        self._bucket_end_s = math.inf
        self._refit_s = math.inf  # how long into the first bucket the line is placed

    @property
    def settled(self) -> bool:
        return self._zero_s < math.inf

    @property
    def trusted(self) -> bool:
        """The last bucket confirmed the line, so a few arrivals are enough to keep it right."""
        return bool(self._points) and not self._late

    def time_of(self, count: float) -> float:
        return self._zero_s + count * self.period_s

    def count_at(self, time_s: float) -> float:
        return (time_s - self._zero_s) / self.period_s

    def restart(self) -> None:
        """An unknown number of samples was lost. The rate still holds."""
        self._zero_s = self._bucket_end_s = math.inf
        self._refit_s = REFIT_S
        self._best = (math.inf, 0, 0.0)
        self._points.clear()
        self._late.clear()

    def observe(self, count: int, arrived_s: float) -> None:
        """The sample with this count had been taken by `arrived_s`."""
        zero_s = arrived_s - count * self.period_s
        if zero_s < self._best[0]:
            self._best = (zero_s, count, arrived_s)
        if self._bucket_end_s == math.inf:
            self._bucket_end_s = arrived_s + BUCKET_S
        elif arrived_s >= self._bucket_end_s:
            self._close_bucket(*self._best)
            self._best = (math.inf, 0, 0.0)
            self._bucket_end_s = arrived_s + BUCKET_S
        elif not self._points and arrived_s >= self._bucket_end_s - BUCKET_S + self._refit_s:
            self._zero_s = self._best[0]

    def _close_bucket(self, zero_s: float, count: int, arrived_s: float) -> None:
        self.behind_s = error_s = zero_s - self._zero_s if self._points else 0.0
        if error_s > self._step_s:
            self._late = [*self._late[1 - STEP_BUCKETS :], error_s]
            if len(self._late) < STEP_BUCKETS or min(self._late) > self._max_step_s:
                return
            error_s = min(self._late)
        if abs(error_s) > self._step_s:
            self._points = deque(((n, t + error_s) for n, t in self._points), FIT_BUCKETS)
        if self.behind_s <= self._step_s:
            self._points.append((count, arrived_s))
        self._late.clear()
        if len(self._points) >= SLOPE_BUCKETS:
            self.period_s = linear_regression(*zip(*self._points, strict=True)).slope
            self._step_s = STEP_S
        self._zero_s = min(t - n * self.period_s for n, t in self._points)
