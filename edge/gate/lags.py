"""Measures how far each source's beats lie behind each other's, while both can be trusted."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable
from itertools import combinations, pairwise
from statistics import median
from typing import NamedTuple

from edge.channels import RANKED
from edge.detect.events import Beat

KEPT = 24  # beats
LEAST_BEATS = 4
SHARE = 0.6  # this share of the beats must agree on a lag, to within WIDEST_S
WIDEST_S = 0.06
SAME_BEAT_S = 0.075
COMPARED_S, LEAST_COMPARED = 12.0, 6  # two sources are compared over so long, and so many beats
LATEST_S = 1.2  # a patient monitor delays its PPG by up to a second
EARLIEST_S = {"ecg": -0.05, "pad": -0.4}  # the least lag behind each source; nothing comes before R


class Lag(NamedTuple):
    seconds: float
    spread_s: float  # either side: three standard deviations of the beats that agree
    beats: int


class Overlap(NamedTuple):
    """The beats of two sources over the same stretch, and how many of them both saw."""

    own: int
    others: int
    shared: int


class Lags:
    """A lag outlasts the sources it was measured on: it is needed most when one has failed."""

    def __init__(self, sources: Iterable[str]) -> None:
        names = [name for name in RANKED if name in sources]
        self._ready_s = {name: deque[float](maxlen=KEPT) for name in names}
        self._gaps = {pair: deque[list[float]](maxlen=KEPT) for pair in combinations(names, 2)}
        self._known: dict[tuple[str, str], Lag] = {}

    def forget(self, source: str) -> None:
        self._ready_s[source].clear()
        for pair, gaps in self._gaps.items():
            if source in pair:
                gaps.clear()
                self._known.pop(pair, None)

    def add(self, beat: Beat) -> None:
        name, times_s = beat.source, self._ready_s[beat.source]
        # The beat before this one is paired, because by now its partner has come, earlier or later.
        for (first, second), gaps in self._gaps.items():
            if second == name and len(times_s) > 1:
                # A partner must end a similar interval, which excludes a source that has locked on noise.
                last_s, interval_s = times_s[-1], times_s[-1] - times_s[-2]
                partners = pairwise(self._ready_s[first])
                near = (last_s - b for a, b in partners if abs(b - a - interval_s) < SAME_BEAT_S)
                if found := [gap for gap in near if EARLIEST_S.get(first, -LATEST_S) <= gap <= LATEST_S]:
                    gaps.append(found)
                    if lag := _steadiest(gaps):
                        self._known[first, second] = lag
        times_s.append(beat.ready_s)

    def between(self, source: str, reference: str) -> Lag | None:
        """The lag that was measured directly between these two sources."""
        if lag := self._known.get((source, reference)):
            return lag._replace(seconds=-lag.seconds)
        return self._known.get((reference, source))

    def behind(self, source: str, reference: str) -> float | None:
        """How long after `reference` the same beat is ready from `source`, if that is known."""
        if source == reference:
            return 0.0
        if lag := self.between(source, reference):
            return lag.seconds
        for via in self._ready_s:
            if (near := self.between(source, via)) and (far := self.between(via, reference)):
                return near.seconds + far.seconds
        return None

    def progress(self, source: str, reference: str) -> float:
        """The beats so far, as a share of the fewest that a lag needs. It passes 1 if they scatter."""
        both = min(len(self._ready_s[name]) for name in (source, reference))
        return max(0, both - 2) / LEAST_BEATS

    def offsets_ms(self, active: str) -> dict[str, float]:
        lags = {name: lag for name in self._ready_s if (lag := self.behind(name, active)) is not None}
        if len(lags) < 2:
            return {}
        return {name: 1e3 * (lag_s - min(lags.values())) for name, lag_s in lags.items()}

    def agreement(self, active: str) -> dict[str, float]:
        """The share of `active`'s recent beats that each other source saw too."""
        beats_s = list(self._ready_s.get(active, ()))
        beats_s = [time_s for time_s in beats_s if time_s < beats_s[-1] - LATEST_S]
        shares = {}
        for name, kept in self._ready_s.items():
            if name != active and beats_s and (lag_s := self.behind(name, active)) is not None:
                times_s = list(kept)
                shares[name] = sum(bool(_near(times_s, t + lag_s)) for t in beats_s) / len(beats_s)
        return shares

    def overlap(self, source: str, other: str) -> Overlap | None:
        """Compare the last COMPARED_S in which both have beats. An unknown lag is taken as the best fit."""
        own, others = self._ready_s[source], self._ready_s[other]
        if not (own and others):
            return None
        lag_s = self.behind(other, source)
        times_s = [time_s - (lag_s or 0.0) for time_s in others]
        stop_s = min(own[-1], times_s[-1]) + SAME_BEAT_S
        start_s = max(own[0] - SAME_BEAT_S, times_s[0] - SAME_BEAT_S, stop_s - COMPARED_S)
        mine, theirs = ([t for t in beats if start_s <= t <= stop_s] for beats in (own, times_s))
        if min(len(mine), len(theirs)) < LEAST_COMPARED:
            return None
        gaps = sorted(b - a for a in mine for b in theirs if abs(b - a) < LATEST_S)
        shared = max((len(_near(gaps, gap)) for gap in (gaps if lag_s is None else [0.0])), default=0)
        return Overlap(len(mine), len(theirs), shared)


def _near(ordered: list[float], value: float) -> list[float]:
    return ordered[bisect_left(ordered, value - SAME_BEAT_S) : bisect_right(ordered, value + SAME_BEAT_S)]


def _steadiest(gaps: deque[list[float]]) -> Lag | None:
    """The lag that most beats keep. A neighbouring beat fits too, but as loosely as the rate varies."""
    ordered = sorted(gap for found in gaps for gap in found)
    count = max(LEAST_BEATS, round(SHARE * len(gaps)))
    runs = [(high - low, low) for low, high in zip(ordered, ordered[count - 1 :], strict=False)]
    if not runs or (tightest_s := min(runs)[0]) > WIDEST_S:
        return None
    # Where the rate is too steady to tell them apart, the shortest lag is taken.
    middles = (low + width / 2 for width, low in runs if width <= 2 * tightest_s + 0.005)
    agreeing = _near(ordered, min(middles, key=abs))
    lag_s = median(agreeing)
    variance = sum((gap - lag_s) ** 2 for gap in agreeing) / (len(agreeing) - 1)
    return Lag(lag_s, 3 * math.sqrt(variance), len(agreeing))
