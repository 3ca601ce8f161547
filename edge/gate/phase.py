"""The one owner of the cardiac phase: how far each source lies behind R, and what the delay counts from.

What it knows of a source holds for one fiducial of one patient. When either may have changed it is
forgotten, and until it is known again there is no lag to aim with, and so no pulse.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, deque
from collections.abc import Iterable
from itertools import combinations, pairwise
from statistics import median
from typing import NamedTuple

from edge.channels import RANKED
from edge.detect.events import PROVING_BEATS, Beat, Health
from edge.gate.events import Basis
from edge.gate.settings import GateSettings

R = "r"  # the R wave, as an anchor
ECG = "ecg"  # the one source that sees R itself
SLACK_S = 0.015  # a pulse that misses its phase by no more than this goes out at once
ECG_SLACK_S = 0.05  # such a pulse is still within the QRS, and a prediction of R would err by more
ECG_SPREAD_S = 0.01  # the ECG's mark lies this near to R, with the input's delay, as its preset also says
ABSENT_S = 60.0  # with no beat for this long, the next may be another patient's
SETTLED_BEATS = 12  # after so many beats a measured offset is held, so that a failing ECG cannot move it
BOUND_S = 0.06  # on green, pulses lie this near to the phase shown, which is one or two frames of a cine
DRIFT_S = 0.05  # heart rate and breathing move an offset by less than this

# The measurement of the lags between sources
KEPT = 24  # beats
LEAST_BEATS = 4
SHARE = 0.6  # this share of the beats must agree on a lag, to within WIDEST_S
WIDEST_S = 0.06
SAME_BEAT_S = 0.075
COMPARED_S, LEAST_COMPARED = 12.0, 6  # two sources are compared over so long, and so many beats
LATEST_S = 1.2  # a patient monitor delays its PPG by up to a second
EARLIEST_S = {"ecg": -0.05, "pad": -0.4}  # the least lag behind each source; nothing comes before R


class Offset(NamedTuple):
    """From R to a source's pulse at zero delay."""

    seconds: float
    basis: Basis
    spread_s: float | None = None  # either side; not known of one that was set by hand
    via: str = ""  # the source that it was measured against


class Phase:
    def __init__(self, settings: GateSettings, sources: Iterable[str]) -> None:
        self._settings = settings
        self.fiducials = dict.fromkeys(sources, 0)  # each rises when what was known of that source ends
        self.lags = Lags(self.fiducials)
        self.void: set[str] = set()  # sources whose offset in the settings holds no longer
        self.disputed: dict[str, float] = {}  # the offset that the ECG shows, where it is not the one held
        self.ecg_moved = False  # the ECG has changed its fiducial since the operator last armed
        # With `delay_from = "beat"` the delay counts from `_shift_s` after the anchor. The first pulse
        # fixes that moment. If it is fixed and there is no anchor any more, the phase is lost.
        self.anchor: str | None = None
        self.fixed = False
        self._shift_s = 0.0
        self._measured: dict[str, Offset] = {}
        self._settled_s: dict[str, float] = {}
        self._ecg_lags_s: deque[float] = deque(maxlen=9)
        self._waves: dict[str, int] = {}
        self._seen_s: dict[str, float] = {}
        self._beats: Counter[str] = Counter()  # on each source's present fiducial

    def configure(self, settings: GateSettings) -> None:
        old, self._settings = self._settings, settings
        for name in self.fiducials:
            if old.offset_ms(name) != settings.offset_ms(name):
                self.void.discard(name)
                self.disputed.pop(name, None)
                if name != ECG:
                    self._measured = {n: it for n, it in self._measured.items() if it.via != name}
        if (old.source, old.counts_from_r) != (settings.source, settings.counts_from_r):
            self.anchor, self.fixed, self._shift_s = None, False, 0.0

    def accept(self, source: str) -> None:
        """The operator arms, and so accepts the phase of the source in use if the scan's cannot be kept."""
        self.ecg_moved = False
        if self.lag_s(source) is None or self.too_late(source):
            self.anchor, self.fixed, self._shift_s = None, False, 0.0

    def follow(self, source: str) -> None:
        """`source` is in use. Until a pulse has gone out, the best source with a known lag is the anchor."""
        anchor = self.anchor
        if not self.fixed and (
            not anchor
            or RANKED.index(source) < RANKED.index(anchor)
            or self.between_s(source, anchor) is None
        ):
            self.anchor = source

    def resume(self) -> None:
        """A scan was running before this start. Only an ECG is sure to find the same point of the beat."""
        self.fixed, self.anchor = True, ECG if self._settings.source == ECG else None

    def provisional(self, source: str) -> bool:
        """The phase rests on a few first beats, or on none. The box is not green, so no scan relies on it."""
        anchor = self.anchor or (None if self.fixed else source)  # the first beat will make it the anchor
        own = anchor not in (None, R, ECG) and not self._shift_s and not self._settings.counts_from_r
        return own and self._beats[anchor or ""] < PROVING_BEATS

    def see(self, event: Beat | Health) -> None:
        """Take any report of health, and each beat that can be trusted."""
        source = event.source
        locked = isinstance(event, Beat) or event.state == "locked"
        if locked and self._waves.setdefault(source, event.wave) != event.wave:
            if source == ECG:  # it is still a QRS and so still marks R, but the operator should look
                self.ecg_moved = True
                self.lags.forget(source)
            else:
                self.moved(source)
            self._waves[source] = event.wave
        if isinstance(event, Beat):
            self._seen_s[source] = event.decided_s
            self._beats[source] += 1
            self.lags.add(event)
            if source == ECG:
                self._ecg_lags_s.append(event.ready_s - event.beat_s)
            else:
                self._measure(source)
        elif event.time_s - self._seen_s.get(source, event.time_s) > ABSENT_S:
            self._hand_over(source)
            self._forget(source)

    def moved(self, source: str) -> None:
        """The source's next beats may be timed at another point of the heartbeat."""
        if self._waves.pop(source, None) is not None:
            self._hand_over(source)
            if self.anchor == source:
                self.fixed &= not self.provisional(source)
                self.anchor = None
            self._forget(source)

    def _hand_over(self, source: str) -> None:
        """Tie the scan's phase to R or to another source, while this one's lag behind it is still known."""
        if self.fixed and self.anchor == source:
            for other in (R, *self.fiducials):
                if other != source and (lag_s := self.between_s(source, other)) is not None:
                    self.anchor, self._shift_s = other, self._shift_s + lag_s
                    return

    def _forget(self, source: str) -> None:
        self.fiducials[source] += 1
        self.lags.forget(source)
        for known in (self._measured, self._settled_s, self._seen_s, self._beats, self.disputed):
            known.pop(source, None)
        if source == ECG:  # its offset in the settings is the box's own
            self._ecg_lags_s.clear()
        elif self._settings.offset_ms(source) is not None:
            self.void.add(source)

    def _measure(self, source: str) -> None:
        own = self._set(source)
        for other in RANKED:
            lag = self.lags.between(source, other)
            if lag is None or (base := self.offset(other)) is None:
                continue
            basis: Basis = "estimated" if base.basis == "estimated" and other != ECG else "measured"
            found = Offset(base.seconds + lag.seconds, basis, (base.spread_s or 0.0) + lag.spread_s, other)
            if other == ECG:
                calibrated = own and own.basis == "calibrated"
                held_s = own.seconds if own and calibrated else self._settled_s.get(source, found.seconds)
                self.disputed.pop(source, None)
                if abs(found.seconds - held_s) <= DRIFT_S:
                    self._measured[source] = found
                    if lag.beats >= SETTLED_BEATS:
                        self._settled_s.setdefault(source, found.seconds)
                elif lag.beats >= SETTLED_BEATS:
                    self.disputed[source] = found.seconds
            elif base.via != source and not (own and basis == "estimated"):
                held = self._measured.get(source)
                if held is None or held.via == other or (held.basis, basis) == ("estimated", "measured"):
                    self._measured[source] = found
            return

    def _set(self, source: str) -> Offset | None:
        settings = self._settings
        if (offset_ms := settings.offset_ms(source)) is None or source in self.void:
            return None
        basis: Basis = "estimated" if source in settings.estimated else "calibrated"
        spread_ms: float | None = getattr(settings, f"{source}_spread_ms")
        return Offset(offset_ms / 1e3, basis, None if spread_ms is None else spread_ms / 1e3)

    def offset(self, source: str) -> Offset | None:
        """The best that is known: a calibration, else a measurement, else an estimate."""
        own = self._set(source)
        if own and own.basis == "calibrated":
            return own
        if source == ECG and self._ecg_lags_s:
            return own or Offset(median(self._ecg_lags_s), "measured", ECG_SPREAD_S)
        return self._measured.get(source, own)

    def between_s(self, source: str, reference: str) -> float | None:
        """How far `source` lies behind `reference`, or behind R. An estimate is too rough to tell."""
        if (lag_s := self.lags.behind(source, reference)) is not None:
            return lag_s
        near = self.offset(source)
        far = Offset(0.0, "measured") if reference == R else self.offset(reference)
        if near is None or far is None:
            return None
        rough = [name for name, it in ((source, near), (reference, far)) if it.basis == "estimated"]
        return None if set(rough) - {ECG} else near.seconds - far.seconds

    def lag_s(self, source: str) -> float | None:
        """From the moment that the delay counts from to `source`'s beat; None when that is not known."""
        if self._settings.counts_from_r:
            offset = self.offset(source)
            return offset.seconds if offset else None
        if self.anchor is None:
            return None if self.fixed else 0.0
        lag_s = self.between_s(source, self.anchor)
        return None if lag_s is None else lag_s - self._shift_s

    def ready_s(self, beat: Beat) -> float:
        """The moment that a beat's wait counts from. The ECG knows where R was, even if it decided late."""
        if beat.source == ECG and self._settings.counts_from_r and self._ecg_lags_s:
            return beat.beat_s + median(self._ecg_lags_s)
        return beat.ready_s

    def short_s(self, source: str) -> float:
        """By how much the delay is too short for this source's lag."""
        return (self.lag_s(source) or 0.0) - self._settings.delay_ms / 1e3

    def slack_s(self, source: str) -> float:
        return ECG_SLACK_S if source == ECG and self._settings.counts_from_r else SLACK_S

    def too_late(self, source: str) -> bool:
        return self.short_s(source) > self.slack_s(source)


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
    """Measures how far each source's beats lie behind each other's, while both can be trusted.

    A lag is kept when one of its sources fails, since that is when it is needed most.
    """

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
