"""The running box: its state, and what the operator can do to it. The loop decides when."""

import math
import secrets
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec

from edge import messages as m
from edge.conditions import NOTE, RULES, Condition, Verdict, message, state_of, verdict_of
from edge.detect.events import Beat
from edge.engine import layout
from edge.engine.alarms import Alarms
from edge.engine.inlets import Inlets
from edge.engine.pulser import RECENT, Pulser, spread
from edge.engine.recording import RecorderProcess
from edge.engine.server import Connection
from edge.engine.settings import Settings
from edge.engine.store import (
    LIVE_TABLES,
    PATIENT_KEYS,
    RECORD,
    STUDY,
    SavedChanges,
    completed,
    live_values,
    with_live,
)
from edge.engine.telemetry import Telemetry
from edge.engine.worker import DeviceReport
from edge.errors import EngineError, SettingsError
from edge.gate.events import Trigger
from edge.gate.settings import MIN_LOW_MS
from edge.hardware.clock import Clock
from edge.pipeline.pipeline import Pipeline
from edge.pipeline.sources import Trace

TEST_LEAD_S = 0.1  # to the first test pulse
TEST_TAIL_S = 1.0  # after the last one, for its echo on the inputs to die away
WAITING_BEATS = 100  # more than all sources find within the longest delay
NEW_PATIENT = {"gate.armed": False, "detect.generator": False} | dict.fromkeys(PATIENT_KEYS)
STEERED_KEYS = ("virtual.loopback", "virtual.drill", "virtual.generator_hz")  # live, but never saved


class Box:
    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        pulser: Pulser,
        reports: Mapping[str, DeviceReport],
        recording: RecorderProcess,
        store: SavedChanges,
        log: Callable[[str], None],
    ) -> None:
        self.settings = settings
        self.pulser, pulser.line.armed = pulser, settings.gate.armed
        self.inlets = Inlets(layout.streams(settings))
        self.telemetry = Telemetry()
        self.alarms = Alarms(self._tell)
        self.notes: list[str] = []  # standing limits
        self.store = store
        self.verdict = Verdict(code="")
        self.scan_news: deque[m.ScanVerdict | None] = deque()  # from the judge; None if it has failed
        self._last_scan: m.ScanVerdict | None = None
        self._running_scan: int | None = None
        self._patient_s = 0.0  # when this patient came
        self._conditions: list[Condition] = []
        self.steps_us: deque[float] = deque(maxlen=RECENT)  # the longest indivisible step of each batch
        self.disarms = 0  # how often that word was given
        self._slacks_ms: deque[float] = deque(maxlen=RECENT)
        self._found_s: dict[tuple[str, float], float] = {}  # when the loop knew of each beat
        self._clock, self._reports, self._recording, self._log = clock, reports, recording, log
        self._infos = layout.stream_infos(settings)
        self._latencies_s = {stream.name: stream.latency_s for stream in self.inlets.streams}
        self.raw = {
            s.name: Trace(s.channels, s.rate_hz, 0.0, self.inlets.rings[s.name]) for s in self.inlets.streams
        }
        self._started = (datetime.now().astimezone() - timedelta(seconds=clock.now())).isoformat()
        self._checked: tuple[Mapping[str, Any], Settings, dict[str, Any], Settings] | None = None
        self._patient = secrets.token_hex(4)
        self._plain_settings = msgspec.to_builtins(settings)
        self.pipeline = Pipeline(self.inlets.streams, settings.gate, settings.detect)
        self._test_s, self._tests_left, self._test_interval_s = math.inf, 0, 0.0
        self._tested_s = math.inf  # when the inputs will have shown the last test pulse
        # A recorder that joins a moment later must know the settings that the first rows met.
        self.telemetry.event(m.Event(0.0, "settings", "", live_values(settings), self.inlets.rows), 0.0)
        if store.set_aside:
            self.alarms.once(store.set_aside, clock.now())

    def feed(self, names: Sequence[str], span_s: float) -> float:
        """Give the pipeline up to `span_s` of these streams' rows. Returns the span that there was."""
        blocks, fed_s = self.inlets.take(names, span_s)
        for event in self.pipeline.feed(blocks):
            if isinstance(event, Beat):
                now_s = self._found_s[event.source, event.decided_s] = self._clock.now()
                self.telemetry.event(m.BeatFound(event), now_s)
                if len(self._found_s) > WAITING_BEATS:
                    del self._found_s[next(iter(self._found_s))]
        return fed_s

    @property
    def next_due_s(self) -> float:
        due_s = self.pipeline.next_due_s
        return due_s if due_s < self._test_s else self._test_s

    def release(self) -> None:
        """Send or withhold what is due next."""
        width_s = self.settings.gate.width_ms / 1e3
        slack_ms = None
        if self._test_s <= self.pipeline.next_due_s:
            due_s, self._tests_left = self._test_s, self._tests_left - 1
            self._test_s = due_s + self._test_interval_s if self._tests_left else math.inf
            self._tested_s = due_s + width_s + TEST_TAIL_S
            trigger = self.pulser.fire(Trigger("test", due_s, due_s, due_s), width_s, None)
        else:
            trigger = self.pipeline.pop()
            if not trigger.reason:
                trigger = self.pulser.fire(trigger, width_s, self._latencies_s.get(trigger.source))
                if found_s := self._found_s.get((trigger.source, trigger.decided_s)):
                    slack_ms = round(1e3 * (trigger.pulse_s - found_s), 3)
                    self._slacks_ms.append(slack_ms)
            self.pipeline.count(trigger)
        now_s = self._clock.now()
        if trigger.reason == "late" and not self.pulser.line.problem:
            self.alarms.once(Condition("late", "", {"late_ms": 1e3 * (now_s - trigger.pulse_s)}), now_s)
        self.telemetry.event(m.Triggered(trigger, slack_ms), now_s)

    def recover(self, cause: str) -> None:
        """Start the pipeline afresh after a fault in the loop, with the settings as they stand."""
        self.pulser.idle()
        self._test_s = math.inf
        now_s, settings = self._clock.now(), self.settings
        self.pipeline = Pipeline(self.inlets.streams, settings.gate, settings.detect, self.inlets.rows)
        self._end_patient(dict.fromkeys(PATIENT_KEYS))
        self.resume()
        self.alarms.once(Condition("loop", "", {"cause": cause}), now_s)

    def resume(self) -> None:
        """The pipeline is new, and the scan may not be."""
        self.pipeline.resume()
        self.mark("relearn", "restart")

    def _begin_patient(self, study: str) -> None:
        self._end_patient(NEW_PATIENT)
        self.pipeline.new_patient()
        self.alarms.new_patient()
        self._last_scan = self._running_scan = None
        self._patient_s = self._clock.now()
        self._tell(m.Event(self._patient_s, "new_patient", rows=self.inlets.rows))
        self._recording.new_patient(study, self._patient_s)
        self.store.submit({STUDY: study})

    def _end_patient(self, values: Mapping[str, Any]) -> None:
        """No calibration made so far holds for the beats to come."""
        self.change(values)
        self._patient = secrets.token_hex(4)

    def watch(self) -> None:
        """Bring the verdict and the alarms up to date."""
        now_s = self._clock.now()
        if void := self.pipeline.void:
            self.change({f"gate.{source}_offset_ms": None for source in void})
        if self._test_s == math.inf and now_s > self._tested_s:
            self._end_test()
        self._conditions = [*self.pipeline.conditions(), *self._own_conditions()]
        self.alarms.update(self._conditions, now_s)
        if self._recording.problem:
            self.alarms.once(Condition("recording", "", {"problem": self._recording.problem}), now_s)
            self._recording.problem = ""
        while self.scan_news:
            self._take_scan(self.scan_news.popleft())
        before, self.verdict = self.verdict, verdict_of(self._conditions)
        if self.verdict.code != before.code:
            self.telemetry.event(m.verdict_event(self.verdict, now_s), now_s)

    def _take_scan(self, scan: m.ScanVerdict | None) -> None:
        self._running_scan = None
        if scan is None:
            self.alarms.once(Condition("judge"), self._clock.now())
        elif scan.stop_s < self._patient_s:
            pass  # the judge had not yet heard of the new patient
        elif scan.outcome == "running":
            self._running_scan = scan.number
        else:
            self._last_scan = scan
            self._tell(m.Event(self._clock.now(), "scan", scan.text, msgspec.structs.asdict(scan)))

    def _own_conditions(self) -> Iterator[Condition]:
        for device, report in self._reports.items():
            if report.problem:
                yield Condition("device", device, {"problem": report.problem})
        if problem := self.pulser.line.problem:
            yield Condition("line", "", {"problem": problem})
        if self.store.failure:
            yield self.store.failure
        if self._test_s < math.inf or self._tested_s < math.inf:
            yield Condition("test-pulses")
        if not self.settings.gate.armed:
            yield Condition("disarmed")

    def status(self) -> m.Status:
        """With the verdict of the last `watch`."""
        sources, card = dict(self.pipeline.health), self._reports.get(layout.SOUND)
        pad = sources.get("pad")
        if card and card.note and pad and [it.code for it in pad.conditions] == ["uncancelled"]:
            sources["pad"] = msgspec.structs.replace(pad, note="")  # the card's own note has the cause
        conditions = self._conditions
        return m.Status(
            time_s=self._clock.now(),
            started=self._started,
            board=self.settings.name,
            virtual=self.settings.virtual is not None,
            state=state_of(conditions, self.settings.gate.armed),
            armed=self.settings.gate.armed,
            patient=self._patient,
            gate=self.pipeline.status(conditions),
            sources=sources,
            streams=self._infos,
            settings=self._plain_settings,
            alarms=self.alarms.all(),
            notes=(
                *self.notes,
                *(report.note for report in self._reports.values() if report.note),
                *(message(it) for it in conditions if RULES[it.code].severity == NOTE),
            ),
            edge_error_us=spread(self.pulser.errors_us),
            latency_ms=spread(self.pulser.latencies_ms),
            least_slack_ms=min(self._slacks_ms, default=None),
            step_us=spread(self.steps_us),
            recording=str(self._recording.wanted or "") or None,
            verdict=self.verdict,
            study=self._recording.study,
            last_scan=self._last_scan,
            running_scan=self._running_scan,
        )

    def prepare(self, request: m.Request) -> Iterator[None]:
        """Step by step, the part of a request's work that changes nothing yet."""
        if isinstance(request, m.Set):
            detect = self._check(request.values)[1].detect
            yield
            yield from self.pipeline.prepare(detect, afresh=False)
        elif isinstance(request, m.NewPatient):
            self._check(NEW_PATIENT)
            yield
            yield from self.pipeline.prepare(self._check(NEW_PATIENT)[1].detect, afresh=True)

    def arms(self, request: m.Request) -> bool:
        return isinstance(request, m.Arm) or (
            isinstance(request, m.Set)
            and self._check(request.values)[1].gate.armed > self.settings.gate.armed
        )

    def apply(self, request: m.Request, connection: Connection) -> None:
        match request:
            case m.Subscribe():
                self.telemetry.subscribe(connection, request, self._clock.now())
            case m.Set(values=values):
                self.change(values)
            case m.Arm() | m.Disarm():
                self.change({"gate.armed": isinstance(request, m.Arm)})
            case m.Relearn():
                self.pipeline.relearn()
                self.mark("relearn")
            case m.NewPatient(study=study):
                self._begin_patient(study)
            case m.Mark(text=text):
                self.mark("marker", text)
            case m.Record(on=on):
                self._recording.want(on, self._clock.now())
                self.store.submit({RECORD: on})
            case m.Acknowledge():
                self.alarms.acknowledge()
            case m.TestPulses():
                self._start_test(request)

    def reply(self) -> m.Reply:
        self.watch()
        return m.Reply(status=self.status())

    def _check(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
        """A change with all that it implies, and the settings after it. The last one is remembered."""
        if not self._checked or self._checked[0] is not values or self._checked[1] is not self.settings:
            whole = completed(self.settings, values)
            self._checked = values, self.settings, whole, with_live(self.settings, whole)
        return self._checked[2:]

    def change(self, values: Mapping[str, Any]) -> None:
        old, (values, new) = self.settings, self._check(values)
        if old.virtual:  # the capture processes follow `settings.virtual`
            values = {key: value for key, value in values.items() if key not in STEERED_KEYS}
        if any(key.rpartition(".")[0] not in LIVE_TABLES for key in values):
            raise SettingsError(
                "only keys of [gate] and [detect] can change now; edit the profile and restart"
            )
        flipped = new.gate.polarity != old.gate.polarity
        if flipped and (old.gate.armed or self._test_s < math.inf):
            raise SettingsError("a change of gate.polarity is itself an edge; disarm first")
        self.pipeline.configure(new.gate, new.detect)
        self.settings, self._plain_settings = new, msgspec.to_builtins(new)
        self.pulser.line.armed = new.gate.armed
        if flipped:
            self.pulser.set_polarity(new.gate.polarity)
        if "gate.armed" in values:  # either word ends test pulses
            self._end_test()
            self.disarms += not new.gate.armed
        before, after = live_values(old), live_values(new)
        self.store.submit(
            {key: after[key] for key in values}
        )  # changed or not: a flag may hide a saved value
        if changes := {key: value for key, value in after.items() if value != before[key]}:
            self.mark("settings", values=changes)

    def mark(self, kind: m.EventKind, text: str = "", values: dict[str, Any] | None = None) -> None:
        self._tell(m.Event(self._clock.now(), kind, text, values or {}, self.inlets.rows))

    def _tell(self, event: m.Event) -> None:
        self.telemetry.event(event, event.time_s)
        if event.kind != "marker":  # the operator's own words stay out of the system's log
            self._log(f"{event.kind}: {event.details}" if event.details else event.kind)

    def _start_test(self, request: m.TestPulses) -> None:
        gate = self.settings.gate
        if gate.armed:
            raise EngineError(
                "test pulses follow no heartbeat, so they are refused while armed; disarm first"
            )
        if request.count and request.interval_ms < (least_ms := gate.width_ms + MIN_LOW_MS):
            raise EngineError(f"pulses {gate.width_ms:g} ms wide need an interval of {least_ms:g} ms or more")
        self._tests_left, self._test_interval_s = request.count, request.interval_ms / 1e3
        self._test_s = self._clock.now() + TEST_LEAD_S
        if not request.count:
            self._end_test()

    def _end_test(self) -> None:
        """A loopback cable has fed the test pulses to the detectors, which have learned them as a heart."""
        tested, self._test_s, self._tested_s = self._tested_s < math.inf, math.inf, math.inf
        if tested:
            self.pipeline.afresh()
            self.mark("relearn", "after test pulses")
