"""Tells a machine from a heart, and takes the machine out of the signal.

The magnet's cold head thumps at about a heart's rate. Its motor follows the mains, so its strokes keep a
clock to within a millisecond or two, while a heart drifts off any clock within seconds. A paced heart keeps a
clock too, and nothing in the pad's signal tells it from a machine. So another sensor has to vouch for it.
"""

from collections import deque
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy import fft  # np.fft would be imported at its first use, in the live loop
from numpy.lib.stride_tricks import sliding_window_view

from edge.dsp import kernels
from edge.dsp.stats import TINY, median, quantile, vertex
from edge.dsp.types import Floats, Indices, Job

KEPT_S = 32.0
STROKE_S = 0.2  # a stroke reaches this far to either side of its mark
# Strokes are timed by their slopes, in two ways: over how long, and how far a mark may be off. The short
# slopes stress what is sharp. The long ones are for a faint stroke, and for the pad as it was before the
# noise canceller, which reshapes a machine's strokes for as long as it is learning them.
SLOPE_S, SHIFT_S = 0.008, 0.012
LONG_SLOPE_S, LONG_SHIFT_S = 0.02, 0.07
# Without marks, strokes are sought in a stretch of this length, which must have this autocorrelation.
BLIND_S, REPEATS = 8.0, 0.7
FEWEST = 4  # no clock is fitted to fewer strokes
SHORTEST_S = 0.2  # what repeats faster than this is a tone
SLICES_S = 0.3  # in front of the noise canceller, what repeats faster than this is a sequence
# Marks that keep the time of a cancelled machine lie on what is left of its strokes. They keep it to within
# the first of these if they lie at one point of its cycle, and to within the second if they lie at several.
LEFT_OVER_S, SAME_POINT_S = 0.07, 0.025
# Three in four of a machine's strokes lie within the first of these of its clock, and of a heart's beats not
# even within the second. In between it is too early to tell, until there are so many.
ON_TIME_S, DRIFTING_S, ENOUGH = 0.002, 0.0032, 14
# A heartbeat can shift the timing of a machine's strokes by this much. So a new chain of marks that drifts
# less must span this long before it counts as a heart.
JOSTLED_S, JOSTLED_SPAN_S = 0.0065, 13.5
VOUCHED_S, VOUCHING = 0.015, 4  # so many of another sensor's beats must keep the same clock to within this
LATE_WITNESS_S = 1.0  # another sensor's rows may trail the pad's by less than this
MEAN_OF = 24  # the mean stroke is a running mean over so many
PHASE_GAIN, PERIOD_GAIN = 0.3, 0.04  # of the loop that follows the machine's clock
MOST_SLIP_S = 0.003  # more than this is the heart's doing, not the machine's
USELESS = 5  # strokes in a row at which subtracting adds power: the machine has stopped or changed

Verdict = Literal["heart", "unsure", "new machine"]


class Clock(NamedTuple):
    """The steady ticks that fit some times best. All are in seconds."""

    period_s: float
    ticks_s: Floats  # one for each of the times
    off_s: float  # three in four of the times lie within this of their tick

    def vouched_by(self, beats_s: Floats) -> bool:
        """Whether another sensor's beats over the same stretch come once a tick, at a steady lag."""
        beats_s = beats_s[beats_s > self.ticks_s[0] - self.period_s]
        if len(beats_s) < VOUCHING or abs(quantile(np.diff(beats_s)) - self.period_s) > VOUCHED_S:
            return False
        return self.scatter_s(beats_s) < VOUCHED_S

    def explains(self, times_s: Floats) -> bool:
        """Whether three in four of these times lie at one point of the cycle, or at a few sharp ones."""
        apart_s = abs((times_s[:, None] - times_s + self.period_s / 2) % self.period_s - self.period_s / 2)
        company = (apart_s < SAME_POINT_S).sum(axis=1)
        sharp = quantile(company, 0.25) >= max(3, len(times_s) / 4)
        return sharp or self.scatter_s(times_s) < min(LEFT_OVER_S, self.period_s / 8)

    def scatter_s(self, times_s: Floats) -> float:
        """Three in four of these times lie within this of one lag behind the ticks."""
        turns = np.exp(2j * np.pi * times_s / self.period_s)
        return quantile(abs(np.angle(turns * turns.sum().conj())), 0.75) / (2 * np.pi) * self.period_s


def clock_of(times_s: Floats, ticks: int = 1) -> Clock:
    """The clock with so many `ticks` in the usual interval. A missed stroke leaves a tick unused."""
    intervals_s = np.diff(times_s)
    numbers = np.append(0, (ticks * intervals_s / quantile(intervals_s)).round().cumsum())
    kept = np.ones(len(times_s), bool)
    for _ in range(3):  # each fit does without the worst of the last, on which a heartbeat may have fallen
        away = numbers - numbers[kept].mean()
        period_s = float(away[kept] @ times_s[kept] / (away[kept] @ away[kept] + TINY))
        errors_s = abs(times_s - (ticks_s := times_s[kept].mean() + period_s * away))
        kept = errors_s <= quantile(errors_s, 0.75)
    return Clock(period_s, ticks_s, quantile(errors_s, 0.75))


class StrokeCanceller:
    """Keeps the last samples. Once it is told to `follow` a machine, it subtracts the mean stroke."""

    def __init__(self, rate_hz: float) -> None:
        self.count = 0  # samples, those of gaps included
        self.period = 0.0  # in samples; zero while no machine is followed
        self._rate_hz = rate_hz
        self._kept = round(KEPT_S * rate_hz)
        self._samples, self._heard = np.zeros((2, self._kept))
        self._mean: Floats = np.zeros(0)  # over one period, from `_start` on
        self._start = 0.0
        self._strokes = self._useless = 0
        self._starts_s: deque[float] = deque()  # of the last cycles

    def hear(self, sample: float) -> None:
        """Take the pad as it was before the noise canceller. `step` follows with the cleaned sample."""
        kernels.put(self._heard, self.count % self._kept, sample)

    def step(self, sample: float) -> float:
        kernels.put(self._samples, self.count % self._kept, sample)
        since = self.count - self._start
        self.count += 1
        if not self.period:
            return sample
        if since >= self.period:
            self._learn()
            return sample - self._predicted(self.count - 1 - self._start) if self.period else sample
        return sample - self._predicted(since)

    def skip(self, samples: int) -> None:
        for kept in (self._samples, self._heard):
            kept.put(self.count + np.arange(min(samples, self._kept)), 0.0, mode="wrap")
        self.count += samples
        if self.period:
            self._start += (self.count - self._start) // self.period * self.period

    def examine(self, marks_s: Floats) -> Job[Clock | None]:
        """The clock of the strokes at these times. A machine may make two in a cycle, at uneven times."""
        marks = (marks_s * self._rate_hz).round().astype(np.int64)
        reach = (STROKE_S + LONG_SHIFT_S) * self._rate_hz
        marks = marks[(marks > self.count - self._kept + 2 * reach) & (marks < self.count - reach)][-MEAN_OF:]
        if len(marks) < FEWEST:
            return None
        clocks = []
        for way in ((self._samples, SLOPE_S, SHIFT_S), (self._heard, LONG_SLOPE_S, LONG_SHIFT_S)):
            times_s = (yield from self._time(marks, *way)) / self._rate_hz
            yield
            each = [clock_of(times_s, ticks) for ticks in (1, 2, 3)]
            each += [clock_of(times_s[::2])] * (len(times_s) >= 3 * FEWEST)
            clocks.append(
                next((it for it in each if it.off_s < DRIFTING_S and it.period_s > SHORTEST_S), each[0])
            )
        return min(clocks, key=lambda clock: clock.off_s)

    def loudest_strokes_s(self) -> Floats:
        """The times of what repeats exactly in the pad before the noise canceller, if anything does."""
        places = np.arange(max(0, self.count - round(BLIND_S * self._rate_hz)), self.count)
        heard, lag = self._heard.take(places, mode="wrap"), max(1, round(LONG_SLOPE_S * self._rate_hz))
        slopes = heard[lag:] - heard[:-lag]
        lags = np.arange(round(SLICES_S * self._rate_hz), len(slopes) // 3)
        sums = fft.irfft(abs(fft.rfft(slopes, 1 << (2 * len(slopes)).bit_length())) ** 2)
        period = int(lags[sums[lags].argmax()])
        tone = sums[lag // 2 : lags[0]].max() > REPEATS * sums[0]  # hum, or a sequence
        if tone or sums[period] < REPEATS * sums[0] * (1 - period / len(slopes)):
            return slopes[:0]
        loudest = (slopes[: len(slopes) // period * period].reshape(-1, period) ** 2).sum(axis=0).argmax()
        return np.asarray(places[loudest + lag :: period] / self._rate_hz)

    def follow(self, clock: Clock) -> None:
        period, lead_s = clock.period_s * self._rate_hz, min(STROKE_S, clock.period_s / 3)
        starts = np.arange(
            (clock.ticks_s[0] - lead_s) * self._rate_hz, self.count - 1.03 * period - 5, period
        )
        self._mean = median(self._cycles(starts, period))
        self.period, self._strokes, self._useless = period, len(starts), 0
        self._start = starts[-1] + (self.count - starts[-1]) // period * period
        self._starts_s = deque((starts / self._rate_hz).tolist(), maxlen=ENOUGH)

    @property
    def now_s(self) -> float:
        return self.count / self._rate_hz

    @property
    def clock(self) -> Clock:
        """Of the machine that is followed."""
        return clock_of(np.array(self._starts_s))

    def _predicted(self, since: float) -> float:
        at = max(0, int(since))
        before = kernels.get(self._mean, at)
        return before + (kernels.get(self._mean, at + 1) - before) * (since - at)

    def _cycles(self, starts: Floats, period: float) -> Floats:
        """A row for each start, interpolated. It has room for a period that grows a little."""
        whole, parts = np.divmod(starts[:, None], 1)
        rows = self._samples.take(whole.astype(np.int64) + np.arange(int(1.02 * period) + 4), mode="wrap")
        return np.asarray(rows[:, :-1] + parts * np.diff(rows))

    def _learn(self) -> None:
        """A cycle has ended. Correct the clock by how late its stroke came, and add it to the mean."""
        length, lag = int(self.period) - 2, max(1, round(SLOPE_S * self._rate_hz))
        mean = self._mean[:length]
        cycle = self._cycles(np.array([self._start]), self.period)[0, :length]
        seen, expected = cycle[lag:] - cycle[:-lag], mean[lag:] - mean[:-lag]
        left, slope = seen - expected, np.gradient(expected)
        most = MOST_SLIP_S * self._rate_hz
        late = min(most, max(-most, -float(left @ slope) / (float(slope @ slope) + TINY)))
        self._useless = self._useless + 1 if left @ left > seen @ seen else 0
        self._strokes = min(MEAN_OF, self._strokes + 1)
        limit = 3 * quantile(abs(cycle - mean), 0.9)  # a knock or a movement counts no more than a beat
        mean += (cycle - mean).clip(-limit, limit) / self._strokes
        self._start += self.period + PHASE_GAIN * late
        self.period += PERIOD_GAIN * late
        self._starts_s.append(self._start / self._rate_hz)
        # If the loop has had to chase it, it was a very steady heart after all.
        if self._useless == USELESS or self.period + 2 > len(self._mean) or self.clock.off_s > DRIFTING_S:
            self.period = 0.0

    def _time(self, marks: Indices, samples: Floats, slope_s: float, shift_s: float) -> Job[Floats]:
        """Each stroke's time, by cross-correlation with their mean."""
        reach, shift, lag = (max(1, round(s * self._rate_hz)) for s in (STROKE_S, shift_s, slope_s))
        places = marks[:, None] + np.arange(-reach - shift, reach + shift)
        rows = samples.take(places, mode="wrap") - samples.take(places - lag, mode="wrap")
        runs = sliding_window_view(rows, 2 * reach, axis=1)
        best, each = np.full(len(marks), shift), np.arange(len(marks))
        for _ in range(2):
            yield
            mean = runs[each, best].mean(axis=0)
            matches = np.array([np.correlate(row, mean) for row in rows])
            best = 1 + matches[:, 1:-1].argmax(axis=1)
        return np.asarray(marks + best - shift + vertex(*(matches[each, best + n] for n in (-1, 0, 1))))


class MachineCheck:
    """Decides whether a chain of beats is a heart's, and hands a machine's to the canceller."""

    def __init__(self, canceller: StrokeCanceller, witnesses: Mapping[str, deque[float]]) -> None:
        self.drifts = False  # the tracked beat has been seen to drift off its clock, as a heart does
        self._paced = False  # another sensor has vouched for a beat that does not
        self._heard_period_s = 0.0  # of the last machine that was found in front of the noise canceller
        self._canceller, self._witnesses = canceller, witnesses

    def judge(self, times_s: Floats, tracked: bool) -> Job[Verdict]:
        """`tracked` says that these beats are being followed, and are no search's find."""
        canceller = self._canceller
        if canceller.period and not tracked:
            if len(times_s) < 2 * FEWEST - 1 or canceller.clock.explains(times_s):
                return "unsure"
        elif not tracked:
            # The noise canceller may have left too little of a machine for the search to find.
            yield
            if (yield from self._verdict(canceller.loudest_strokes_s(), False)) == "new machine":
                clock, before_s = canceller.clock, self._heard_period_s
                self._heard_period_s = clock.period_s
                if abs(clock.period_s - before_s) > ON_TIME_S:
                    return "new machine"
                # It was let go before, so the noise canceller removes it, and a heart may be heard beside it.
                if clock.explains(times_s):
                    return "unsure"
        return (yield from self._verdict(times_s, tracked))

    def _verdict(self, times_s: Floats, tracked: bool) -> Job[Verdict]:
        if (found := (yield from self._canceller.examine(times_s))) is None:
            return "unsure"
        enough = len(found.ticks_s) >= ENOUGH
        doubtful = found.off_s < JOSTLED_S and np.ptp(times_s) < JOSTLED_SPAN_S and not tracked
        if found.off_s > DRIFTING_S and not doubtful:
            self.drifts |= enough and tracked
            return "heart"
        self._paced |= self._is_vouched(found)
        if self._paced:
            return "heart"
        # A heart that has been seen to drift may keep good time for a while, so then both signs are needed.
        on_time = found.off_s < ON_TIME_S and len(found.ticks_s) >= FEWEST + 2
        witness_due = any(0 < len(beats_s) <= VOUCHING for beats_s in self._witnesses.values())
        proven = on_time and enough if self.drifts else on_time or enough
        if witness_due or found.off_s > DRIFTING_S or not proven:
            return "unsure"
        self._canceller.follow(found)
        return "new machine"

    @property
    def follows(self) -> bool:
        return self._canceller.period > 0

    def releases(self) -> bool:
        """Stop cancelling what another sensor has since shown to be a paced heart. Whether there was one."""
        if paced := bool(self._canceller.period) and self._is_vouched(self._canceller.clock):
            self._canceller.period = 0.0
        return paced

    def _is_vouched(self, clock: Clock) -> bool:
        until_s = self._canceller.now_s - LATE_WITNESS_S
        beats_s = (np.array(times_s) for times_s in self._witnesses.values())
        return any(clock.vouched_by(times_s[times_s < until_s]) for times_s in beats_s)
