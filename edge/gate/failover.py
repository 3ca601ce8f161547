"""Chooses the source under `auto`: at once when the one in use fails, and reluctantly otherwise."""

import math
from collections import deque
from collections.abc import Mapping

from edge.channels import RANKED
from edge.detect.events import Beat, Health
from edge.gate.phase import SAME_BEAT_S, Phase
from edge.gate.track import LONGEST_S, Track
from edge.sensors import SENSORS

MARGIN = 0.04  # a rival must lead by this much in quality, which is the probability that a pulse is right
DISPUTE_MARGIN = 0.08  # and by this much if it sees other beats than the source in use
BETTER_S = 5.0  # how long a rival must stay better
PATIENCE_S = 5.0  # at the start, a preferred source that is still learning is waited for this long
QUIET_S = 1.0  # a source that has not reported for this long has stalled
# A source has failed, whatever it says, once it has missed this many of another's beats and is overdue.
UNSEEN_BEATS, OVERDUE = 2, 1.5
# A source's phase may be unknown, or it may come too late for the delay, or it is fit to give pulses.
UNKNOWN, LATE, FIT = range(3)


def state_of(health: Health, now_s: float) -> str:
    return "stale" if now_s - health.time_s > QUIET_S else health.state


class Chooser:
    def __init__(self, health: Mapping[str, Health], tracks: Mapping[str, Track], phase: Phase) -> None:
        self._health, self._tracks, self._phase = health, tracks, phase
        self._beats_s = {name: deque[float](maxlen=8) for name in RANKED if name in health}
        self._better_since_s: dict[str, float] = {}
        self._first_lock_s = math.inf
        self.active = next(iter(self._beats_s), "")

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
        if undecided and state == "learning" and now_s - self._first_lock_s < PATIENCE_S:
            return False
        if state != "locked" or self._has_missed(rival):
            others = [name for name in self._beats_s if name != self.active and self._beating(name, now_s)]
            best = max(others, key=self._rank, default=rival)
            return rival == best and (state != "locked" or undecided or self._fit(rival) > UNKNOWN)
        if not self._is_better(rival):
            self._better_since_s.pop(rival, None)
            return False
        return now_s - self._better_since_s.setdefault(rival, now_s) >= (0.0 if undecided else BETTER_S)

    def _beating(self, name: str, now_s: float) -> bool:
        beats_s, usual_s = self._beats_s[name], self._tracks[name].usual_s or LONGEST_S
        fresh = bool(beats_s) and now_s - beats_s[-1] < OVERDUE * usual_s
        return fresh and state_of(self._health[name], now_s) == "locked"

    def _fit(self, name: str) -> int:
        if self._phase.lag_s(name) is None:
            return UNKNOWN
        return LATE if self._phase.too_late(name) else FIT

    def _rank(self, name: str, margin: float = 0.0) -> tuple[int, float]:
        return self._fit(name), self._health[name].quality + SENSORS[name].preference + margin

    def _is_better(self, rival: str) -> bool:
        if self._tracks[rival].interval_s is None or self._rank(rival) <= self._rank(self.active, MARGIN):
            return False
        # A detector that has locked on noise may still think well of itself, so it must also agree.
        due_s = self._due_s(rival)[-1:]
        agrees = any(abs(own_s - t) < SAME_BEAT_S for own_s in self._beats_s[self.active] for t in due_s)
        return agrees or self._health[rival].quality > self._health[self.active].quality + DISPUTE_MARGIN

    def _has_missed(self, rival: str) -> bool:
        own_s = self._beats_s[self.active]
        last_s = own_s[-1] if own_s else self._first_lock_s
        unseen_s = [time_s for time_s in self._due_s(rival) if time_s > last_s + SAME_BEAT_S]
        return (
            len(unseen_s) >= UNSEEN_BEATS
            and unseen_s[-1] - last_s > OVERDUE * (self._tracks[self.active].usual_s or 0.0)
            and not self._tracks[rival].poor
        )

    def _due_s(self, rival: str) -> list[float]:
        """When the source in use should have had the rival's recent beats, but for those still to come."""
        beats_s = self._beats_s[rival]
        shift_s = self._phase.between_s(self.active, rival) or 0.0
        return [time_s + shift_s for time_s in beats_s if time_s + shift_s < beats_s[-1] - SAME_BEAT_S]
