"""The running box: its state, and what the operator can do to it.

The box alone arms and disarms, whether the word comes from a client or from the button.
"""

import math
import secrets
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import msgspec

from edge import messages as m
from edge.conditions import NOTE, RULES, Condition, Verdict, message, state_of, verdict_of
from edge.detect.breath.events import Breath
from edge.detect.events import Beat
from edge.engine import layout
from edge.engine.alarms import Alarms
from edge.engine.pace import Pacer
from edge.engine.processes import RecorderProcess
from edge.engine.pulser import RECENT, Pulser, spread
from edge.engine.server import Connection, Telemetry
from edge.engine.settings import LIVE_TABLES, Settings, completed, live_values, with_live
from edge.engine.store import PATIENT_KEYS, RECORD, STUDY, SavedChanges
from edge.engine.transport import Demand, Inlets
from edge.engine.worker import DeviceReport
from edge.errors import EngineError, SettingsError
from edge.gate.events import Trigger
from edge.gate.settings import MIN_LOW_MS
from edge.hardware.clock import Clock
from edge.hardware.line import Panel
from edge.pipeline import Pipeline, Trace

TEST_LEAD_S = 0.1  # from the request to the first test pulse
TEST_TAIL_S = 1.0  # after the last test pulse, its echo on the inputs has this long to die away
DISK_S = 3.0  # a disarm must reach the disk within this time, since a client waits five seconds
WAITING_BEATS = 100  # this is more than all sources can find within the longest delay
NEW_PATIENT = {"gate.armed": False, "detect.generator": False} | dict.fromkeys(PATIENT_KEYS)
WIRING_KEYS = ("virtual.loopback", "virtual.drill", "virtual.generator_hz")  # these are never saved


class Box:
    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        pulser: Pulser,
        panel: Panel,
        demand: Demand,
        reports: Mapping[str, DeviceReport],
        recording: RecorderProcess,
        store: SavedChanges,
        log: Callable[[str], None],
    ) -> None:
        self.settings, self.clock, self.log = settings, clock, log
        self.pulser, pulser.line.armed = pulser, settings.gate.armed
        self.inlets = Inlets(layout.streams(settings))
        self.telemetry = Telemetry()
        self.alarms = Alarms(self._tell)
        self.notes: list[str] = []  # standing limits
        self.store = store
        self.verdict = Verdict(code="")
        self.scan_news: deque[m.ScanVerdict | None] = deque()  # from the judge, or None when it has failed
        self._last_scan: m.ScanVerdict | None = None
        self._running_scan: int | None = None
        self._patient_s = 0.0  # when this patient came
        self._conditions: list[Condition] = []
        self._slack_ms: float | None = None  # of the pulse that is being released
        self._slacks_ms: deque[float] = deque(maxlen=RECENT)
        self._found_s: dict[tuple[str, float], float] = {}  # when the loop knew of each beat
        self._panel, self._reports, self._recording = panel, reports, recording
        self._infos = layout.stream_infos(settings)
        self.raw = {
            s.name: Trace(s.channels, s.rate_hz, 0.0, self.inlets.rings[s.name]) for s in self.inlets.streams
        }
        self._started = (datetime.now().astimezone() - timedelta(seconds=clock.now())).isoformat()
        self._checked: tuple[Mapping[str, Any], Settings, dict[str, Any], Settings] | None = None
        self._patient = secrets.token_hex(4)
        self._plain_settings = msgspec.to_builtins(settings)
        self.pipeline = Pipeline(self.inlets.streams, settings.gate, settings.detect)
        self.pacer = Pacer(self.pipeline, demand)
        self._test_s, self._later_tests_s = math.inf, iter(list[float]())  # when the test pulses are due
        self._tested_s = math.inf  # when the inputs will have shown the last test pulse
        # A recorder that joins a moment later must know the settings that the first rows met.
        self.telemetry.event(m.Event(0.0, "settings", "", live_values(settings), self.inlets.rows), 0.0)
        if store.set_aside:
            self.alarms.once(store.set_aside, clock.now())

    def feed(self, names: Sequence[str], span_s: float) -> float:
        """Give the pipeline up to `span_s` of these streams' rows, and return the span that was given."""
        blocks, fed_s = self.inlets.take(names, span_s)
        for event in (events := self.pipeline.feed(blocks)):
            if isinstance(event, Beat):
                now_s = self._found_s[event.source, event.decided_s] = self.clock.now()
                self.telemetry.event(m.BeatFound(event), now_s)
                if len(self._found_s) > WAITING_BEATS:
                    del self._found_s[next(iter(self._found_s))]
        if events and not all(isinstance(event, Breath) for event in events):
            self.pacer.plan(self.pipeline)
        return fed_s

    @property
    def next_due_s(self) -> float:
        due_s = self.pipeline.gate.next_due_s
        return due_s if due_s < self._test_s else self._test_s

    def release(self) -> None:
        """Send or withhold the pulse that is due next, and tell the listeners."""
        if (due_s := self._test_s) <= self.pipeline.gate.next_due_s:
            self._test_s = next(self._later_tests_s, math.inf)
            self._tested_s = due_s + self.settings.gate.width_ms / 1e3 + TEST_TAIL_S
            trigger = self._fire(Trigger("test", due_s, due_s, due_s))
        else:
            trigger = self.pipeline.gate.release(self._fire)
        now_s = self.clock.now()
        if trigger.reason == "late" and not self.pulser.line.problem:
            self.alarms.once(Condition("late", "", {"late_ms": 1e3 * (now_s - trigger.pulse_s)}), now_s)
        slack_ms, self._slack_ms = self._slack_ms, None
        self.telemetry.event(m.Triggered(trigger, slack_ms), now_s)

    def _fire(self, trigger: Trigger) -> Trigger:
        stream, width_s = self.pipeline.streams.get(trigger.source), self.settings.gate.width_ms / 1e3
        fired = self.pulser.fire(trigger, width_s, stream.latency_s if stream else None)
        if found_s := self._found_s.get((trigger.source, trigger.decided_s)):
            self._slack_ms = round(1e3 * (trigger.pulse_s - found_s), 3)
            self._slacks_ms.append(self._slack_ms)
        return fired

    def recover(self, cause: str) -> None:
        """Start the pipeline afresh after a fault in the loop, with the settings as they stand."""
        self.pulser.idle()
        self._test_s = math.inf
        now_s, settings = self.clock.now(), self.settings
        self.pipeline = Pipeline(self.inlets.streams, settings.gate, settings.detect, self.inlets.rows)
        self._end_patient(dict.fromkeys(PATIENT_KEYS))
        self.resume()
        self.alarms.once(Condition("loop", "", {"cause": cause}), now_s)

    def resume(self) -> None:
        """Carry on with a new pipeline in a scan that may still be running."""
        self.pipeline.gate.phase.resume()
        self.mark("relearn", "restart")

    def _begin_patient(self, study: str) -> None:
        self._end_patient(NEW_PATIENT)
        self.pipeline.new_patient()
        self.alarms.new_patient()
        self._last_scan = self._running_scan = None
        self._patient_s = self.clock.now()
        self._tell(m.Event(self._patient_s, "new_patient", rows=self.inlets.rows))
        self._recording.new_patient(study, self._patient_s)
        self.store.submit({STUDY: study})

    def _end_patient(self, values: Mapping[str, Any]) -> None:
        """Change the patient's token, since no calibration made so far holds for the beats to come."""
        self.change(values)
        self._patient = secrets.token_hex(4)

    def watch(self) -> None:
        """Bring the verdict and the alarms up to date."""
        now_s = self.clock.now()
        if void := self.pipeline.gate.phase.void:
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
            self.alarms.once(Condition("judge"), self.clock.now())
        elif scan.stop_s < self._patient_s:
            pass  # the judge had not yet heard of the new patient
        elif scan.outcome == "running":
            self._running_scan = scan.number
        else:
            self._last_scan = scan
            self._tell(m.Event(self.clock.now(), "scan", scan.text, msgspec.structs.asdict(scan)))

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
        """The status carries the verdict that `watch` made last."""
        sources, card = dict(self.pipeline.gate.health), self._reports.get(layout.SOUND)
        pad = sources.get("pad")
        if card and card.note and pad and [it.code for it in pad.conditions] == ["uncancelled"]:
            sources["pad"] = msgspec.structs.replace(pad, note="")  # the card's own note has the cause
        conditions = self._conditions
        return m.Status(
            time_s=self.clock.now(),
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
            step_us=spread(self.pacer.steps_us),
            recording=str(self._recording.wanted or "") or None,
            verdict=self.verdict,
            study=self._recording.study,
            last_scan=self._last_scan,
            running_scan=self._running_scan,
        )

    def handle(self, request: m.Request, connection: Connection) -> Iterator[m.Reply | None]:
        """Carry out a request in steps, between which the loop can make an edge. The last yields a reply."""
        disarms = self.store.disarms
        if isinstance(request, m.Set | m.NewPatient):
            detect = self._check(request.values if isinstance(request, m.Set) else NEW_PATIENT)[1].detect
            yield None
            yield from self.pipeline.prepare(detect, every_source=isinstance(request, m.NewPatient))
        while isinstance(request, m.Set | m.Arm) and not self.pacer.caught_up(self.clock.now()):
            yield None
        if self.store.disarms != disarms and self._would_arm(request):
            raise EngineError("someone disarmed the box meanwhile, and that stands; arm again if it is safe")
        old_sources, disarms = list(self.pipeline.sources.values()), self.store.disarms
        self.apply(request, connection)
        if isinstance(request, m.Set | m.Arm | m.Disarm | m.NewPatient | m.Relearn):
            yield None
        while old_sources:
            if old_sources.pop() not in self.pipeline.sources.values():  # freeing its memory takes a step
                yield None
        # The pulses have stopped by now, but a disarm is acknowledged only when no restart can undo it.
        until_s, disarmed = self.clock.now() + DISK_S, self.store.disarms != disarms
        while disarmed and not self.store.disarm_held:
            if self.clock.now() > until_s:
                raise EngineError(
                    "the pulses have stopped, but the disk does not take the disarm, so a restart might "
                    "arm the box again; unplug the trigger cable, and check the disk"
                )
            yield None
        yield self.reply()

    def _would_arm(self, request: m.Request) -> bool:
        if isinstance(request, m.Set):
            return self._check(request.values)[1].gate.armed and not self.settings.gate.armed
        return isinstance(request, m.Arm)

    def serve_panel(self) -> None:
        """Act on the button, pass on the scanner's sync signals, and show the verdict on the LED."""
        panel, armed = self._panel, self.settings.gate.armed
        if panel.presses and (armed or self.pacer.caught_up(self.clock.now())):
            panel.presses.clear()
            self.change({"gate.armed": not armed})
        while panel.syncs_s:
            self.telemetry.event(m.Event(panel.syncs_s.popleft(), "sync"), self.clock.now())
        panel.show(self.verdict.colour)

    def apply(self, request: m.Request, connection: Connection) -> None:
        match request:
            case m.Subscribe():
                self.telemetry.subscribe(connection, request, self.clock.now())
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
                self._recording.want(on, self.clock.now())
                self.store.submit({RECORD: on})
            case m.Acknowledge():
                self.alarms.acknowledge()
            case m.TestPulses():
                self._start_test(request)

    def reply(self) -> m.Reply:
        self.watch()
        return m.Reply(status=self.status())

    def _check(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
        """Return a change with all that it implies, and the settings after it. The last one is cached."""
        if not self._checked or self._checked[0] is not values or self._checked[1] is not self.settings:
            whole = completed(self.settings, values)
            self._checked = values, self.settings, whole, with_live(self.settings, whole)
        return self._checked[2:]

    def change(self, values: Mapping[str, Any]) -> None:
        old, (values, new) = self.settings, self._check(values)
        if old.virtual:  # the capture processes follow `settings.virtual`
            values = {key: value for key, value in values.items() if key not in WIRING_KEYS}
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
        if "gate.armed" in values:  # both arming and disarming end the test pulses
            self._end_test()
        before, after = live_values(old), live_values(new)
        # A value is saved even if it has not changed, because a flag may be hiding another saved one.
        self.store.submit({key: after[key] for key in values})
        if changes := {key: value for key, value in after.items() if value != before[key]}:
            self.mark("settings", values=changes)

    def mark(self, kind: m.EventKind, text: str = "", values: dict[str, Any] | None = None) -> None:
        self._tell(m.Event(self.clock.now(), kind, text, values or {}, self.inlets.rows))

    def _tell(self, event: m.Event) -> None:
        if event.rows:  # every change of the pipeline is told with its rows, so that a replay can repeat it
            self.pacer.replan(self.pipeline)
        self.telemetry.event(event, event.time_s)
        if event.kind != "marker":  # the operator's own words stay out of the system's log
            self.log(f"{event.kind}: {event.details}" if event.details else event.kind)

    def _start_test(self, request: m.TestPulses) -> None:
        gate = self.settings.gate
        if gate.armed:
            raise EngineError(
                "test pulses follow no heartbeat, so they are refused while armed; disarm first"
            )
        if request.count and request.interval_ms < (least_ms := gate.width_ms + MIN_LOW_MS):
            raise EngineError(f"pulses {gate.width_ms:g} ms wide need an interval of {least_ms:g} ms or more")
        first_s = self._test_s = self.clock.now() + TEST_LEAD_S
        self._later_tests_s = (first_s + n * request.interval_ms / 1e3 for n in range(1, request.count))
        if not request.count:
            self._end_test()

    def _end_test(self) -> None:
        """A loopback cable has fed the test pulses to the detectors, which have learned them as a heart."""
        tested, self._test_s, self._tested_s = self._tested_s < math.inf, math.inf, math.inf
        if tested:
            self.pipeline.afresh()
            self.mark("relearn", "after test pulses")
