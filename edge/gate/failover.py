"""Chooses the source under `auto`: at once when the one in use fails, and reluctantly otherwise."""

import math
from collections import deque
from collections.abc import Mapping

from edge.detect.events import Beat, Health
from edge.gate.lags import RANKED
from edge.gate.phase import SLACK_S, Phase

PREFERENCE = {"ecg": 0.3, "pad": 0.15, "ppg": 0.0}  # added to the quality: steadier after R is better
MARGIN = 0.1
BETTER_S = 5.0  # how long a rival must stay better by that margin
PATIENCE_S = 5.0  # at the start, the wait for a preferred source that is still learning
QUIET_S = 1.0  # a source that has not reported for this long has stalled
UNSEEN_BEATS = 2  # a source that misses this many of another's beats has failed, whatever it says
TRUSTED_QUALITY = 0.5
OVERDUE_S = 0.1


def state_of(health: Health, now_s: float) -> str:
    return "stale" if now_s - health.time_s > QUIET_S else health.state


class Chooser:
    def __init__(self, health: Mapping[str, Health], phase: Phase) -> None:
        self._health, self._phase = health, phase
        self._names = [name for name in RANKED if name in health]
        self._beats_s = {name: deque[float](maxlen=8) for name in self._names}
        self._better_since_s: dict[str, float] = {}
        self._first_lock_s = math.inf
        self.active = self._names[0] if self._names else ""

    def see(self, beat: Beat) -> None:
        """Take a locked source's beat. A switch happens only here, so the new source starts with a beat."""
        rival, now_s = beat.source, beat.decided_s
        self._beats_s[rival].append(beat.ready_s)
        self._first_lock_s = min(self._first_lock_s, now_s)
        if rival != self.active and self._takes_over(rival, now_s):
            self.active = rival
            self._better_since_s.clear()

    def _takes_over(self, rival: str, now_s: float) -> bool:
        state = state_of(self._health[self.active], now_s)
        undecided = not self._phase.fixed
        if state != "locked":
            return not (undecided and state == "learning" and now_s - self._first_lock_s < PATIENCE_S)
        fit, own_fit = self._fit(rival), self._fit(self.active)
        if self._has_missed(rival) and (fit >= own_fit or fit > 0):
            return True
        if fit != own_fit:
            return fit > own_fit
        if self._score(rival) <= self._score(self.active) + MARGIN:
            self._better_since_s.pop(rival, None)
            return False
        return undecided or now_s - self._better_since_s.setdefault(rival, now_s) >= BETTER_S

    def _score(self, name: str) -> float:
        return self._health[name].quality + PREFERENCE[name]

    def _fit(self, name: str) -> int:
        """0: its phase is unknown; 1: it comes too late for the delay; 2: it can give the pulse."""
        if self._phase.lag_s(name) is None:
            return 0
        return 1 if self._phase.short_s(name) > SLACK_S else 2

    def _has_missed(self, rival: str) -> bool:
        if self._health[rival].quality < TRUSTED_QUALITY:
            return False
        own, rivals = self._beats_s[self.active], self._beats_s[rival]
        shift_s = self._phase.between_s(self.active, rival)
        last_s = own[-1] if own else self._first_lock_s
        # Where the rival's beats were due from the source in use. A later source's may be yet to come.
        due_s = [time_s + (shift_s or 0.0) for time_s in rivals]
        unseen = sum(last_s + OVERDUE_S < time_s < rivals[-1] - OVERDUE_S for time_s in due_s)
        return unseen >= UNSEEN_BEATS
