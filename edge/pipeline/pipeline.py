"""Samples in, triggers out. Live, replay, demo, bench and calibration all run this.

It owns no clock, thread or device. `run` is for recorded samples. The live loop, which has to wait
for each edge, calls its parts: `feed`, `next_due_s`, `pop` and `count`; `steering` and `outlook`
tell it which rows can wait.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from edge.channels import BEAT_SOURCES, Stream
from edge.conditions import Condition, Verdict, verdict_of
from edge.detect.breath.events import Breath
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.dsp.types import Block
from edge.errors import SettingsError
from edge.gate.events import GateStatus, Trigger
from edge.gate.gate import Gate
from edge.gate.phase import ECG
from edge.gate.settings import GateSettings
from edge.gate.status import conditions_of, status_of
from edge.pipeline.sources import Event, Sources, Trace, breath_stream, in_order, time_of

VERDICT_EVERY_S = 1.0  # `run` also notes it at each change of a source's state
LAG_MARGIN_S = 0.1  # by which a measured lag may grow with the next beat
RAGGED_S = 0.25  # a stream that trails the others by more has ended, and is not waited for


class Pipeline:
    def __init__(
        self,
        streams: Sequence[Stream],
        gate: GateSettings,
        detect: DetectSettings,
        start_rows: Mapping[str, int] | None = None,
    ) -> None:
        """`start_rows` gives the index of each stream's first row, where that is not zero."""
        self._streams = {stream.name: stream for stream in streams}
        self._check(gate)
        rows = dict.fromkeys(self._streams, 0) | dict(start_rows or {})
        self._sources = Sources(self._streams, rows, gate, detect)
        self._gate = Gate(gate, self._sources.sources, self._sources.reached_s()[0])
        self._early: list[Event] = []  # from streams that `run` was given more of than of others
        # What `run` has met: each change of the verdict with its time, and the last condition of each code.
        self.verdicts: list[tuple[float, Verdict]] = []
        self.met: dict[str, Condition] = {}
        self._judged_s = -math.inf
        self._plan()

    @property
    def health(self) -> dict[str, Health]:
        return self._gate.health

    @property
    def sources(self) -> list[Source]:
        return list(self._sources.sources.values())

    @property
    def traces(self) -> dict[str, Trace]:
        return self._sources.traces

    def _check(self, gate: GateSettings) -> None:
        fitted = [name for name in BEAT_SOURCES if name in self._streams]
        has_beats = gate.source in fitted or (fitted and gate.source == "auto")
        if not has_beats and gate.mode != "respiratory":
            fix = f"use one of {', '.join(fitted)}" if fitted else "fit a pad, an ECG or a PPG"
            raise SettingsError(f"gate.source = {gate.source!r} has no channel; {fix}")
        if gate.mode != "cardiac" and not breath_stream(self._streams, gate):
            wanted = "resp or pad" if gate.breath_source == "auto" else gate.breath_source
            raise SettingsError(
                f"gate.mode = {gate.mode!r} needs breathing from a {wanted} channel, and there is none; "
                "add one, or use mode cardiac"
            )

    def configure(self, gate: GateSettings, detect: DetectSettings) -> None:
        """Change settings between blocks. Refused settings change nothing."""
        self._check(gate)
        for source in self._sources.redetect(detect):
            self._gate.restart(source)
        if self._sources.configure(gate):
            self._gate.see(Breath(self._gate.now_s, "learning"))
        self._gate.configure(gate)
        self._plan()

    def prepare(self, detect: DetectSettings, afresh: bool) -> Iterator[None]:
        """One a step, make the sources that a change to `detect`, or a new patient, will need."""
        return self._sources.prepare(detect, afresh)

    def relearn(self) -> None:
        self._sources.relearn()

    def accept(self) -> None:
        """As arming does, for a replay that is armed throughout."""
        self._gate.accept()

    def resume(self) -> None:
        """It takes over a running scan from a pipeline that is gone, and with it what that one knew."""
        self._gate.phase.resume()
        self._plan()

    @property
    def void(self) -> set[str]:
        """The sources whose offset in the settings was for another fiducial or patient."""
        return self._gate.phase.void

    def new_patient(self) -> None:
        """Forget all that was learned and counted."""
        old = self._sources
        self._sources = Sources(self._streams, old.rows, self._gate.settings, old.detect, old.spares)
        self._early = []
        self._gate.new_patient()
        self._plan()

    def afresh(self) -> None:
        """The inputs have carried something other than the patient, so nothing that was learned holds."""
        for source in self._sources.redetect(self._sources.detect, everything=True):
            self._gate.restart(source)
        self._sources.configure(self._gate.settings)
        self._plan()

    def conditions(self) -> list[Condition]:
        """All that the signal's side has to say on whether to scan."""
        return conditions_of(self._gate) + [Condition("bench")] * self._sources.detect.generator

    def status(self, conditions: Sequence[Condition] | None = None) -> GateStatus:
        """The engine passes the `conditions` of the whole box, so that `caution` covers its devices too."""
        return status_of(self._gate, self.conditions() if conditions is None else conditions)

    def run(self, blocks: Mapping[str, Block]) -> list[Beat | Health | Trigger]:
        """Take blocks that span the same time, by stream name; return all that happened, in order."""
        events = in_order(self._early + self._sources.push(blocks))
        least_s, most_s = self._sources.reached_s()
        end_s = max(least_s, most_s - RAGGED_S)
        self._early = [event for event in events if time_of(event) >= end_s]
        happened: list[Beat | Health | Trigger] = []
        for event in events[: len(events) - len(self._early)]:
            happened += self._release(time_of(event))
            self._gate.see(event)
            if not isinstance(event, Breath):
                happened.append(event)
            changed = isinstance(event, Health) and self._gate.since_s[event.source] == event.time_s
            if changed or self._gate.now_s >= self._judged_s + VERDICT_EVERY_S:
                self._judge()
        return happened + self._release(end_s)

    def feed(self, blocks: Mapping[str, Block]) -> list[Beat | Health]:
        """Take each stream's next rows. Pulses stay waiting until they are popped."""
        events = self._sources.push(blocks)
        if not events:
            return []
        for event in events:
            self._gate.see(event)
        if found := [event for event in events if not isinstance(event, Breath)]:
            self._plan()
        return found

    def _plan(self) -> None:
        """Find the streams that can give a pulse or bear on it, and the least wait after their beats."""
        settings, phase, sources = self._gate.settings, self._gate.phase, self._sources.sources
        breath = breath_stream(self._streams, settings) if settings.mode != "cardiac" else None
        waits_s: dict[str, float] = {}
        delay_s, steering = settings.delay_ms / 1e3, [breath.name] if breath else []
        if settings.mode == "respiratory":
            waits_s = dict.fromkeys(steering, delay_s)
        elif (
            settings.source != "auto"
            and not settings.counts_from_r
            and phase.anchor in (None, settings.source)
        ):
            waits_s[settings.source] = max(0.0, delay_s - (phase.lag_s(settings.source) or 0.0))
        else:
            for name in sources if settings.source == "auto" else [settings.source]:
                lag_s = phase.lag_s(name)
                waits_s[name] = 0.0 if lag_s is None else max(0.0, delay_s - max(0.0, lag_s) - LAG_MARGIN_S)
            if settings.source != ECG:  # its lag is measured against the others' beats
                steering += sources
        self.steering = tuple(name for name in self._streams if name in (*steering, *waits_s))
        cardiac = settings.mode != "respiratory"
        self._givers = [
            (name, self._streams[name].rate_hz, self._streams[name].latency_s + wait_s, cardiac)
            for name, wait_s in waits_s.items()
            if settings.armed
        ]

    def outlook(self) -> list[tuple[float, float]]:
        """For each stream that can give a pulse: its next row's time, and the soonest that one can be due."""
        rows, sources, found = self._sources.rows, self._sources.sources, []
        for name, rate_hz, wait_s, cardiac in self._givers:
            row_s = rows[name] / rate_hz
            # The promise counts from the newest row; no pulse comes before the next one.
            ahead_s = sources[name].quiet_s - 1 / rate_hz if cardiac else 0.0
            found.append((row_s, row_s + wait_s + (ahead_s if ahead_s > 0 else 0.0)))
        return found

    @property
    def next_due_s(self) -> float:
        """When the next waiting beat is to be popped; infinite when there is none."""
        return self._gate.waiting.next_due_s

    def pop(self) -> Trigger:
        """The next waiting beat, with no reason if its pulse is to go out."""
        return self._gate.pop()

    def count(self, trigger: Trigger) -> None:
        """Report what became of a popped trigger; the caller may have withheld it after all."""
        self._gate.count(trigger)

    def _release(self, before_s: float) -> list[Trigger]:
        released = []
        while self.next_due_s < before_s:
            released.append(self.pop())
            self.count(released[-1])
        return released

    def _judge(self) -> None:
        self._judged_s, conditions = self._gate.now_s, self.conditions()
        self.met |= {condition.code: condition for condition in conditions}
        verdict = verdict_of(conditions + [Condition("disarmed")] * (not self._gate.settings.armed))
        if not self.verdicts or verdict.code != self.verdicts[-1][1].code:
            self.verdicts.append((self._judged_s, verdict))
