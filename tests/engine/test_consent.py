"""Whatever the operator and the hardware do, in any order: no pulse without consent and a known phase."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from msgspec.structs import replace

from edge import messages as m
from edge import schema
from edge.engine import loop
from edge.engine.settings import live_values, load_board
from edge.engine.store import SavedChanges
from edge.gate.phase import BOUND_S
from tests.engine.simulated import SimulatedEngine

BOARD = {"adc": [{"inputs": {"ecg": "A0"}}], "gate.source": "pad"}
STEADY_MS = 25  # a pulse that counts from its own beat stays this near to the scan's first
PATIENTS = st.sampled_from([0.0, 90.0, 180.0])  # each with the pad's beat this much later


@pytest.fixture(autouse=True)
def patient_loop(monkeypatch):
    monkeypatch.setattr(loop, "HANG_S", 60)  # it counts real time, in which a busy machine may stall


class Operator:
    """The real engine, with its saved changes, and a check of every pulse against the true beats."""

    def __init__(self):
        self._scratch = tempfile.TemporaryDirectory(prefix="pg")
        self.folder, self.engine = Path(self._scratch.name), None
        self.consent, self.later_ms, self.faults, self.pulses = False, 0.0, [], 0
        self._scan_ms = None  # the true phase, less the delay, since the operator last chose it
        self.start({})

    def start(self, flags):
        if self.engine:
            self.engine.close()
        self._store = SavedChanges(self.folder, schema.changed(load_board("virtual"), BOARD))
        started, resumed = self._store.start(flags)
        self.consent = flags.get("gate.armed", self.consent)
        values = BOARD | live_values(started) | {"virtual.tube_delay_ms": self.later_ms}
        self.engine = SimulatedEngine(self.folder, values, self._store)
        self.engine.box.telemetry.event = self._watch
        self._claims = {}
        if resumed:
            self.engine.box.resume()

    def close(self):
        self.engine.close()
        self._scratch.cleanup()

    def ask(self, request):
        box = self.engine.box
        chosen = (box.settings.gate.source, box.settings.gate.counts_from_r)
        box.apply(request, None)
        box.reply()
        if isinstance(request, m.Arm | m.Disarm | m.NewPatient):
            self._scan_ms = None if isinstance(request, m.Arm) and not self.consent else self._scan_ms
            self.consent = isinstance(request, m.Arm)
        if chosen != (box.settings.gate.source, box.settings.gate.counts_from_r):
            self._scan_ms = None
        self.wait(0)

    def wait(self, seconds):
        self.engine.wait(seconds)
        self._store.tend()

    def lay_down(self, later_ms):
        self.later_ms = later_ms
        self.engine.world.settings = replace(self.engine.world.settings, tube_delay_ms=later_ms)

    def _watch(self, message, _):
        box = self.engine.box
        if isinstance(message, m.BeatFound):
            self._claims[message.beat.source, message.beat.decided_s] = (
                box.pipeline.status(),
                box.settings.gate,
            )
        elif isinstance(message, m.Triggered) and not (pulse := message.trigger).reason:
            self.pulses += 1
            self.faults += self._check(pulse, *self._claims[pulse.source, pulse.decided_s])

    def _check(self, pulse, shown, gate):
        if not self.consent:
            yield f"a pulse at {pulse.edge_s:.2f} s, after a disarm"
        after_ms = 1e3 * (pulse.edge_s - self.engine.world.beats(pulse.edge_s - 2, pulse.edge_s + 1))
        if shown.pulse_ms is not None:
            if min(abs(after_ms - shown.pulse_ms)) > shown.pulse_spread_ms:
                yield f"R + {shown.pulse_ms:.0f} ± {shown.pulse_spread_ms:.0f} shown, {after_ms} sent"
        elif gate.counts_from_r:
            yield f"a pulse at {pulse.edge_s:.2f} s counts from an R that is not known"
        if not gate.counts_from_r and not pulse.predicted:
            own_ms = after_ms[after_ms > gate.delay_ms - STEADY_MS].min() - gate.delay_ms
            self._scan_ms = own_ms if self._scan_ms is None else self._scan_ms
            if abs(own_ms - self._scan_ms) > STEADY_MS:
                yield f"the phase moved from {self._scan_ms:.0f} to {own_ms:.0f} ms, unasked"


class Scan(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.operator = Operator()

    def teardown(self):
        self.operator.close()

    @initialize(source=st.sampled_from(["pad", "auto"]), origin=st.sampled_from(["r", "beat"]))
    def begin(self, source, origin):
        self.operator.ask(m.Set({"gate.source": source, "gate.delay_from": origin, "gate.delay_ms": 520}))
        self.operator.ask(m.Arm())
        self.operator.wait(14)
        assert self.operator.pulses

    @rule(request=st.sampled_from([m.Arm(), m.Disarm(), m.Relearn()]))
    def say(self, request):
        self.operator.ask(request)
        self.operator.wait(3)

    @rule(
        change=st.sampled_from(
            [
                *({"gate.source": name} for name in ("pad", "ecg", "auto")),
                *({"gate.preset": name} for name in ("none", "cine", "inversion-recovery")),
                *({"gate.delay_ms": delay_ms} for delay_ms in (0, 520)),
                *({"detect.canceller": name} for name in ("off", "kalman")),
            ]
        )
    )
    def change(self, change):
        self.operator.ask(m.Set(change))
        self.operator.wait(6)

    @rule(later_ms=PATIENTS)
    def new_patient(self, later_ms):
        self.operator.lay_down(later_ms)
        self.operator.wait(0)
        self.operator.ask(m.Disarm())
        self.operator.wait(2)
        self.operator.ask(m.NewPatient())
        self.operator.ask(m.Arm())
        self.operator.wait(8)

    @rule(drill=st.sampled_from(["lead-off", "tube-off", "none"]))
    def lose_or_regain_a_sensor(self, drill):
        self.operator.engine.world.drill = drill
        self.operator.wait(6)

    @rule(later_ms=PATIENTS)
    def recover(self, later_ms):
        """What is learned afresh may lie elsewhere in the beat, as a later pad does."""
        self.operator.engine.box.recover("failed")
        self.operator.lay_down(later_ms)
        self.operator.wait(8)

    @rule(later_ms=PATIENTS, flags=st.sampled_from([{}, {"gate.armed": False}]))
    def restart(self, later_ms, flags):
        self.operator.later_ms = later_ms
        self.operator.start(flags)
        self.operator.wait(8)

    @invariant()
    def every_pulse_was_right(self):
        assert not self.operator.faults

    @invariant()
    def green_means_pulses_within_the_bound_that_no_sensor_contradicts(self):
        status = self.operator.engine.box.reply().status
        gate = status.gate
        assert status.verdict.scan == (status.armed and not gate.caution)
        if status.verdict.scan:
            assert status.state == "triggering"
            assert status.time_s - self.operator.engine.edges(1)[-1] < 6
            assert (gate.pulse_spread_ms or 0) <= 1e3 * BOUND_S
            assert not [alarm for alarm in status.alarms if alarm.active]


TestScan = Scan.TestCase
TestScan.settings = settings(
    max_examples=6, stateful_step_count=10, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def operator():
    yield (made := Operator())
    made.close()
    assert not made.faults


@pytest.mark.parametrize("again", [[], [m.Disarm(), m.NewPatient()]])
def test_a_disarm_by_flag_is_not_lost(operator, again):
    operator.ask(m.Arm())
    operator.start({"gate.armed": False})
    for request in again:
        operator.ask(request)
    operator.start({})
    assert not operator.engine.box.settings.gate.armed


def test_a_restart_is_silent_until_the_new_phase_is_accepted(operator):
    operator.ask(m.Arm())
    operator.start({})
    operator.wait(12)
    status = operator.engine.box.status()
    assert (status.armed, status.state, operator.pulses) == (True, "fault", 0)
    assert "arm again" in status.alarms[0].text
    operator.ask(m.Disarm())
    operator.ask(m.Arm())
    operator.wait(3)
    assert operator.pulses >= 3


def test_a_restart_finds_the_offset_again_from_the_ecg(operator):
    operator.ask(m.Set({"gate.delay_from": "r", "gate.delay_ms": 520, "gate.pad_offset_ms": 200}))
    operator.ask(m.Arm())
    operator.later_ms = 180.0
    operator.start({})
    operator.wait(17)
    assert operator.pulses >= 2


def test_an_offset_for_another_fiducial_leaves_the_settings(operator):
    operator.ask(m.Set({"gate.pad_offset_ms": 247, "gate.pad_spread_ms": 110, "gate.estimated": ["pad"]}))
    operator.wait(10)
    operator.ask(m.Set({"detect.canceller": "off"}))
    gate = operator.engine.box.settings.gate
    assert (gate.pad_offset_ms, gate.pad_spread_ms, gate.estimated) == (None, None, ())


@pytest.mark.parametrize("request_", [m.Disarm(), m.NewPatient()])
def test_test_pulses_end_at_a_word(simulate, request_):
    engine = simulate(gate__armed=False)
    engine.box.apply(m.TestPulses(1000, 50), None)
    engine.wait(0.5)
    engine.box.apply(request_, None)
    sent = len(engine.edges(1))
    engine.wait(0.5)
    assert len(engine.edges(1)) == sent > 5


def test_what_was_learned_from_test_pulses_is_forgotten(operator):
    operator.wait(12)
    learned = operator.engine.box.pipeline.sources.copy().values()
    operator.engine.box.telemetry.event = lambda *_: None
    operator.ask(m.TestPulses(5, 400))
    assert operator.engine.box.verdict.word == "TESTING"
    operator.wait(4)
    assert not set(learned) & set(operator.engine.box.pipeline.sources.values())
    words = []
    for _ in range(90):  # the pad locks in 8 s, and then has to time eight beats
        operator.wait(0.2)
        words.append(operator.engine.box.verdict.word)
    assert set(words[words.index("READY") :]) == {"READY"}


def test_the_bench_mode_is_shown_never_saved_and_ends_with_a_new_patient(operator):
    operator.ask(m.Set({"detect.generator": True}))
    assert "bench mode" in operator.engine.box.status().gate.caution
    assert "generator" not in "".join(path.read_text() for path in operator.folder.glob("*.toml"))
    operator.ask(m.NewPatient())
    assert not operator.engine.box.settings.detect.generator
