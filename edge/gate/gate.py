"""Decides each beat's fate, and holds its pulse until it is due."""

import math
from collections import Counter, deque
from collections.abc import Iterable

from msgspec.structs import replace

from edge.detect.breath.events import Breath
from edge.detect.events import Beat, Health
from edge.gate.events import Label, Trigger
from edge.gate.failover import QUIET_S, Chooser, state_of
from edge.gate.phase import Phase
from edge.gate.predict import Aim, aim
from edge.gate.settings import GateSettings
from edge.gate.track import Track
from edge.gate.waiting import Pending, Spacing, Waiting

BREATH = "breath"  # the source of a pulse in respiratory mode
RECENT = 30  # beats: several breaths, so that the efficiency does not swing with each
NUDGE_MS = 100.0  # a smaller change of delay lets waiting pulses go out as they were
OVERTAKEN = 0.85  # of the predicted interval
_AIMING_KEYS = ("source", "mode", "delay_from", "predict")


class Gate:
    """Takes events in order of time. It reads no clock: now is the time of the last event."""

    def __init__(self, settings: GateSettings, sources: Iterable[str], start_s: float = 0.0) -> None:
        self.settings = settings
        self.now_s = start_s
        self.health = {name: Health(name, start_s, "learning") for name in sources}
        self._spacing = Spacing()
        self._width_ms = settings.width_ms
        self.new_patient()

    def new_patient(self) -> None:
        self.fates: Counter[str] = Counter()  # by reason; the empty one counts the pulses
        self.withheld_armed: Counter[str] = Counter()  # since the box was last armed
        self.recent: deque[str] = deque(maxlen=RECENT)
        self.missed = 0
        self.pulsed_s = -math.inf  # the last pulse since the box was armed or aimed elsewhere
        self.aimed_s = self.now_s  # and when that was
        self.since_s: dict[str, float] = {}  # when each source came into its state
        self.waiting = Waiting()
        self.phase = Phase(self.settings, self.health)
        self.tracks: dict[str, Track] = {}
        self._chooser = Chooser(self.health, self.tracks, self.phase)
        self._spacing.forget_patient()
        self.breath = Breath(self.now_s, "learning")
        self.breath_usable_s = self.now_s  # when it last was
        for source in self.health:
            self.restart(source)

    def restart(self, source: str) -> None:
        """Its detector starts afresh, so nothing measured with the old one holds."""
        self.health[source], self.tracks[source] = Health(source, self.now_s, "learning"), Track()
        self.since_s[source] = self.now_s
        self.phase.moved(source)
        self.waiting.withhold("learning", lambda entry: entry.trigger.source == source)

    def configure(self, settings: GateSettings) -> None:
        old, self.settings = self.settings, settings
        self.phase.configure(settings)
        if settings.armed and not old.armed:
            self.accept()
            self.withheld_armed.clear()
        if not settings.armed:
            self.waiting.withhold("disarmed")
        reaimed = any(getattr(old, key) != getattr(settings, key) for key in _AIMING_KEYS)
        moved = any(old.offset_ms(name) != settings.offset_ms(name) for name in self.health)
        if reaimed or moved or abs(old.delay_ms - settings.delay_ms) > NUDGE_MS:
            self.waiting.withhold("changed")
        if reaimed or old.armed != settings.armed:
            self.recent.clear()
            self.pulsed_s, self.aimed_s = -math.inf, self.now_s

    def accept(self) -> None:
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
            self.waiting.withhold(event.state, lambda entry: entry.trigger.source == event.source)

    def pop(self) -> Trigger:
        """The next waiting beat, judged as things stand now."""
        entry = self.waiting.pop()
        trigger = entry.trigger
        if self._spacing.repeats(entry):
            return replace(trigger, reason=trigger.reason or "duplicate")
        self._spacing.pass_beat(entry)
        self._width_ms = self.settings.width_ms
        reason = trigger.reason or self._unfit(trigger) or self._spacing.objection(entry, self.settings)
        return replace(trigger, reason=reason)

    def count(self, trigger: Trigger) -> None:
        self.fates[trigger.reason] += 1
        self.recent.append(trigger.reason)
        if self.settings.armed and trigger.reason not in ("", "disarmed"):
            self.withheld_armed[trigger.reason] += 1
        if not trigger.reason:
            self.pulsed_s = trigger.pulse_s
            self._spacing.sent(trigger, max(self._width_ms, self.settings.width_ms))
            self.phase.fixed |= self.phase.anchor is not None

    def _see_beat(self, beat: Beat) -> None:
        settings, track = self.settings, self.tracks[beat.source]
        state = beat.reason or self.health[beat.source].state
        label: Label = "normal"
        if state == "locked":
            label = track.add(beat, settings.reject_window_percent / 100)
            self.phase.see(beat)
            self._chooser.see(beat)
            self.waiting.withhold("overtaken", lambda entry: _overtakes(beat, entry))
        else:
            track.unsure += 1
        if beat.source != self.source:
            return
        if state == "locked":
            self.missed += track.missed
            self.phase.follow(beat.source)
        if settings.mode == "respiratory":
            return
        aimed = aim(settings, self.phase, beat.source, track.predictor)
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
        self.waiting.add(Pending(trigger, track.usual_s or 0.0, track.predictor.next_s, state == "locked"))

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
            self.waiting.withhold("no-breath", lambda entry: entry.trigger.source == BREATH)
        if breath.ready_s is not None and self.settings.mode == "respiratory":
            pulse_s = breath.ready_s + self.settings.delay_ms / 1e3
            reason = "" if self.settings.armed else "disarmed"
            self.waiting.add(Pending(Trigger(BREATH, breath.time_s, breath.time_s, pulse_s, reason)))

    def _unfit(self, trigger: Trigger) -> str:
        """What can only be told when the pulse is due: a stream that has stalled, and the chest's place."""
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
