"""Decides each beat's fate, and holds its pulse until it is due."""

import math
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from edge.detect.breath.events import Breath
from edge.detect.events import Beat, Health
from edge.gate.events import Label, Trigger
from edge.gate.failover import QUIET_S, Chooser, state_of
from edge.gate.phase import BOUND_S, Phase, R
from edge.gate.settings import MIN_LOW_MS, GateSettings
from edge.gate.track import Track

BREATH = "breath"  # the source of a pulse in respiratory mode
RECENT = 30  # so many beats span several breaths, so that the efficiency does not swing with each
NUDGE_MS = 100.0  # a smaller change of delay lets waiting pulses go out as they were
OVERTAKEN = 0.85  # a beat that comes within this share of the predicted interval cancels the prediction
ROUNDING_S = 1e-9  # a pulse exactly one hold-off after the last is in time
_AIMING_KEYS = ("source", "mode", "delay_from", "predict")


class Pending(NamedTuple):
    trigger: Trigger
    usual_s: float = 0.0  # the usual interval when it was decided
    expected_s: float = 0.0  # for a predicted pulse, the interval that it counts on
    trusted: bool = True  # it is a heartbeat, whatever its fate


class Aim(NamedTuple):
    wait_s: float = 0.0  # counts from where the edge would lie at zero delay, and is never negative
    reason: str = ""  # why there can be no pulse
    ahead: float = 0.0  # the share of the next interval that was predicted
    spread_s: float | None = None  # how far either side of its phase the pulse may lie, where that is known
    lasting: bool = False  # the reason holds for the beats to come too, and is not one ectopic beat's


class Gate:
    """Takes events in order of time. It reads no clock: now is the time of the last event."""

    def __init__(self, settings: GateSettings, sources: Iterable[str], start_s: float = 0.0) -> None:
        self.settings = settings
        self.now_s = start_s
        self.health = {name: Health(name, start_s, "learning") for name in sources}
        self._spacing = Spacing()
        self.new_patient()

    def new_patient(self) -> None:
        self.fates: Counter[str] = Counter()  # beats by reason, where the empty reason counts the pulses
        self.withheld_armed: Counter[str] = Counter()  # since the box was last armed
        self.recent: deque[str] = deque(maxlen=RECENT)
        self.missed = 0
        self.pulsed_s = -math.inf  # the last pulse since the box was armed or aimed elsewhere
        self.aimed_s = self.now_s  # and when that was
        self.since_s: dict[str, float] = {}  # when each source came into its state
        self._waiting: list[Pending] = []  # the earliest comes first
        self.next_due_s = math.inf  # when that one is due
        self.phase = Phase(self.settings, self.health)
        self.tracks: dict[str, Track] = {}
        self._chooser = Chooser(self.health, self.tracks, self.phase)
        self._spacing.forget_patient()
        self.breath = Breath(self.now_s, "learning")
        self.breath_usable_s = self.now_s  # when the breathing signal was last usable
        for source in self.health:
            self.restart(source)

    def restart(self, source: str) -> None:
        """The source's detector starts afresh, so nothing measured with the old one holds."""
        self.health[source], self.tracks[source] = Health(source, self.now_s, "learning"), Track()
        self.since_s[source] = self.now_s
        self.phase.moved(source)
        self._withhold("learning", lambda entry: entry.trigger.source == source)

    def configure(self, settings: GateSettings) -> None:
        old, self.settings = self.settings, settings
        self.phase.configure(settings)
        if settings.armed and not old.armed:
            self.accept()
            self.withheld_armed.clear()
        if not settings.armed:
            self._withhold("disarmed")
        reaimed = any(getattr(old, key) != getattr(settings, key) for key in _AIMING_KEYS)
        moved = any(old.offset_ms(name) != settings.offset_ms(name) for name in self.health)
        if reaimed or moved or abs(old.delay_ms - settings.delay_ms) > NUDGE_MS:
            self._withhold("changed")
        if reaimed or old.armed != settings.armed:
            self.recent.clear()
            self.pulsed_s, self.aimed_s = -math.inf, self.now_s

    def accept(self) -> None:
        """Arming accepts the present phase. A replay that is armed throughout calls this by itself."""
        if self.source in self.health:
            self.phase.accept(self.source)

    @property
    def source(self) -> str:
        """The beat source in use."""
        return self._chooser.active if self.settings.source == "auto" else self.settings.source

    @property
    def breathing(self) -> bool:
        """The breathing signal can be gated on now."""
        return self.breath.usable and self.now_s - self.breath.time_s <= QUIET_S

    def see(self, event: Beat | Health | Breath) -> None:
        if isinstance(event, Beat):
            self.now_s = max(self.now_s, event.decided_s)
            self._see_beat(event)
            return
        self.now_s = max(self.now_s, event.time_s)
        if isinstance(event, Breath):
            self._see_breath(event)
            return
        if event.state != self.health[event.source].state:
            self.since_s[event.source] = event.time_s
        self.health[event.source] = event
        self.tracks[event.source].judge(event)
        self.phase.see(event)
        if event.state != "locked":
            self._withhold(event.state, lambda entry: entry.trigger.source == event.source)

    def release(self, send: Callable[[Trigger], Trigger] | None = None) -> Trigger:
        """Judge the next waiting beat, give it to `send` if it may pulse, and count what became of it."""
        trigger = self.pop()
        if send and not trigger.reason:
            trigger = send(trigger)  # which may still find that it is too late
        self.fates[trigger.reason] += 1
        self.recent.append(trigger.reason)
        if self.settings.armed and trigger.reason not in ("", "disarmed"):
            self.withheld_armed[trigger.reason] += 1
        if not trigger.reason:
            self.pulsed_s = trigger.pulse_s
            self._spacing.sent(trigger, self.settings.width_ms)
            self.phase.fixed |= self.phase.anchor is not None
        return trigger

    def release_before(self, time_s: float) -> list[Trigger]:
        released = []
        while self.next_due_s < time_s:
            released.append(self.release())
        return released

    def pop(self) -> Trigger:
        """Take the next waiting beat, with the reason, if there is one now, why it may not pulse."""
        entry = self._waiting.pop(0)
        self.next_due_s = self._waiting[0].trigger.pulse_s if self._waiting else math.inf
        trigger = entry.trigger
        if self._spacing.repeats(entry):
            return replace(trigger, reason=trigger.reason or "duplicate")
        self._spacing.pass_beat(entry)
        reason = trigger.reason or self._unfit(trigger) or self._spacing.objection(entry, self.settings)
        return replace(trigger, reason=reason)

    def _see_beat(self, beat: Beat) -> None:
        settings, track = self.settings, self.tracks[beat.source]
        state = beat.reason or self.health[beat.source].state
        label: Label = "normal"
        if state == "locked":
            label = track.add(beat, settings.reject_window_percent / 100)
            self.phase.see(beat)
            self._chooser.see(beat)
            self._withhold("overtaken", lambda entry: _overtakes(beat, entry))
        else:
            track.unsure += 1
        if beat.source != self.source:
            return
        if state == "locked":
            self.missed += track.missed
            self.phase.follow(beat.source)
        if settings.mode == "respiratory":
            return
        aimed = self.aim()
        reason = self._objection(state, aimed, label)
        trigger = Trigger(
            beat.source,
            beat.beat_s,
            beat.decided_s,
            max(beat.ready_s, self.phase.ready_s(beat) + aimed.wait_s),
            reason,
            label,
            beat.quality,
            beat.wave,
            predicted=aimed.ahead > 0,
        )
        self._add(Pending(trigger, track.usual_s or 0.0, track.predictor.next_s, state == "locked"))

    def aim(self) -> Aim:
        """Time the pulse for a beat of the source in use, from that beat or by predicting the next one."""
        settings, phase, source = self.settings, self.phase, self.source
        predictor = self.tracks[source].predictor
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
        spread_s = math.hypot(own_s or 0.0, predictor.spread_s(ahead))
        # An estimated offset is over the bound by itself, and has a condition of its own.
        bounded_s = predictor.spread_s(ahead) if offset and offset.basis == "estimated" else spread_s
        steady = predictor.regular and bounded_s <= BOUND_S
        if steady and predictor.trusts_last:
            return reachable(ahead, spread_s)
        # The real R wave has the phase of the predicted one, so a prompt source need not fall silent.
        if settings.predict == "next-r" and not direct.reason:
            return direct
        return Aim(reason="irregular" if predictor.ready else "learning", lasting=not steady)

    def _add(self, entry: Pending) -> None:
        insort(self._waiting, entry, key=lambda item: item.trigger.pulse_s)
        self.next_due_s = self._waiting[0].trigger.pulse_s

    def _withhold(self, reason: str, which: Callable[[Pending], bool] = lambda _: True) -> None:
        """Withheld pulses wait until they are due, so that each is reported. An earlier reason stands."""
        for n, entry in enumerate(self._waiting):
            if not entry.trigger.reason and which(entry):
                self._waiting[n] = entry._replace(trigger=replace(entry.trigger, reason=reason))

    def _objection(self, state: str, aimed: Aim, label: Label) -> str:
        if state != "locked":
            return state
        if not self.settings.armed:
            return "disarmed"
        return aimed.reason or ("arrhythmia" if self.settings.reject and label != "normal" else "")

    def _see_breath(self, breath: Breath) -> None:
        self.breath = breath
        if breath.usable:
            self.breath_usable_s = breath.time_s
        else:
            self._withhold("no-breath", lambda entry: entry.trigger.source == BREATH)
        if breath.ready_s is not None and self.settings.mode == "respiratory":
            pulse_s = breath.ready_s + self.settings.delay_ms / 1e3
            reason = "" if self.settings.armed else "disarmed"
            self._add(Pending(Trigger(BREATH, breath.time_s, breath.time_s, pulse_s, reason)))

    def _unfit(self, trigger: Trigger) -> str:
        """Check what can only be told when the pulse is due: a stalled stream, and the phase of breathing."""
        if trigger.source != BREATH and state_of(self.health[trigger.source], trigger.pulse_s) == "stale":
            return "stale"
        if self.settings.mode == "cardiac":
            return ""
        if not self.breath.usable or trigger.pulse_s - self.breath.time_s > QUIET_S:
            return "no-breath"
        return "" if self.breath.inside or trigger.source == BREATH else "breath"


def _overtakes(beat: Beat, entry: Pending) -> bool:
    """The beat came well before the time that a waiting prediction counted on."""
    waiting = entry.trigger
    if not waiting.predicted or waiting.source != beat.source:
        return False
    return beat.beat_s - waiting.beat_s < OVERTAKEN * entry.expected_s


class Spacing:
    """The rules between one pulse and the next."""

    def __init__(self) -> None:
        self._last: Trigger | None = None
        self._free_s = -math.inf  # when the line has been low for long enough
        self._beats_since = math.inf
        # A heartbeat may have come twice since the last pulse. Then the time tells how many there were.
        self._miscounted = False

    def repeats(self, entry: Pending) -> bool:
        """Its heartbeat has had a pulse by another way: from another source, or by prediction."""
        new, last = entry.trigger, self._last
        return (
            last is not None and self._by_another_way(new) and new.pulse_s - last.pulse_s < entry.usual_s / 2
        )

    def _by_another_way(self, new: Trigger) -> bool:
        last = self._last
        return last is not None and (new.source, new.predicted) != (last.source, last.predicted)

    def pass_beat(self, entry: Pending) -> None:
        """Withheld beats count too: the scan wants at least N intervals, and no more than it must."""
        self._beats_since += 1
        self._miscounted |= not entry.trusted or self._by_another_way(entry.trigger)

    def objection(self, entry: Pending, settings: GateSettings) -> str:
        pulse_s, beats = entry.trigger.pulse_s, self._beats_since
        if self._miscounted and self._last and settings.every > 1:
            beats = round((pulse_s - self._last.pulse_s) / entry.usual_s) if entry.usual_s else 0
        if beats < settings.every:
            return "every"
        rested_s = self._last.pulse_s + settings.holdoff_ms / 1e3 if self._last else -math.inf
        return "holdoff" if pulse_s + ROUNDING_S < max(self._free_s, rested_s) else ""

    def sent(self, trigger: Trigger, width_ms: float) -> None:
        self._last, self._beats_since, self._miscounted = trigger, 0, False
        self._free_s = max(trigger.pulse_s, trigger.edge_s or -math.inf) + (width_ms + MIN_LOW_MS) / 1e3

    def forget_patient(self) -> None:
        self._last, self._beats_since = None, math.inf
