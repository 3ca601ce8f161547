import time

import numpy as np
import pytest

from edge.engine import loop
from edge.errors import EngineError
from edge.messages import TestPulses, Triggered
from tests.engine.conftest import assert_on_beats


@pytest.mark.parametrize(("polarity", "delay_ms"), [("high", 0), ("low", 1500)])
def test_each_edge_comes_at_its_deadline_with_its_width(simulate, polarity, delay_ms):
    engine = simulate(gate__polarity=polarity, gate__delay_ms=delay_ms, gate__width_ms=35)
    told, active = [], polarity == "high"
    engine.box.telemetry.event = lambda message, _: told.append(message)
    beats_s = engine.world.beats(0, 25)
    engine.run(beats_s[-3] + delay_ms / 1e3 + 0.2)
    sent = [it.trigger for it in told if isinstance(it, Triggered) and not it.trigger.reason]
    starts_s, ends_s = engine.edges(active), engine.edges(not active)[-len(sent) :]
    assert starts_s.tolist() == [it.pulse_s for it in sent] == [it.edge_s for it in sent]
    assert np.allclose(ends_s - starts_s, 0.035)
    assert all(it.pulse_s - it.decided_s >= delay_ms / 1e3 + 0.0029 - 1e-9 for it in sent)
    hit = assert_on_beats(starts_s - delay_ms / 1e3, beats_s, (-0.03, 0.02), 0.01)
    assert set(hit) >= set(np.flatnonzero(beats_s[:-2] > 10))


def test_a_pulse_that_would_be_late_is_dropped_counted_and_told(simulate):
    engine = simulate(gate__delay_ms=100)
    beat_s = engine.world.beats(12, 14)[0]
    engine.clock.oversleep = {beat_s + 0.05: 0.09}
    engine.run(beat_s + 2)
    status = engine.box.status()
    assert not any(abs(engine.edges(1) - beat_s - 0.1) < 0.3)
    assert engine.edges(1)[-1] > beat_s + 0.5
    assert status.gate.withheld["late"] == 1
    assert "a pulse was dropped" in status.alarms[0].text


@pytest.mark.parametrize("step_s", [0.001, 0.004])
def test_a_slow_core_keeps_a_wider_margin_before_each_edge(simulate, monkeypatch, step_s):
    engine = simulate(gate__delay_ms=100)
    feed, clock, told = engine.box.feed, engine.clock, []

    def slow(*arguments):
        clock.sleep_until(clock.now() + step_s)
        return feed(*arguments)

    monkeypatch.setattr(engine.box, "feed", slow)
    engine.box.telemetry.event = lambda message, _: told.append(message)
    engine.run(25)
    sent = [it.trigger for it in told if isinstance(it, Triggered) and it.trigger.reason != "learning"]
    assert len(sent) > 15
    assert [it.edge_s for it in sent] == [it.pulse_s for it in sent]


@pytest.mark.parametrize("load", [0.2, 0.5])
def test_a_slow_core_takes_up_no_more_rows_than_fit_before_an_edge(simulate, monkeypatch, load):
    engine = simulate(gate__armed=False)
    feed, clock, told = engine.box.feed, engine.clock, []

    def slow(names, span_s):
        fed_s = feed(names, span_s)
        clock.sleep_until(clock.now() + load * fed_s)
        return fed_s

    monkeypatch.setattr(engine.box, "feed", slow)
    engine.run(2)
    engine.box.telemetry.event = lambda message, _: told.append(message)
    engine.box.apply(TestPulses(count=100, interval_ms=47.3), None)  # at every phase of the batches
    engine.run(8)
    sent = [it.trigger for it in told if isinstance(it, Triggered) and it.trigger.source == "test"]
    assert len(sent) == 100
    assert [it.edge_s for it in sent] == [it.pulse_s for it in sent]


def test_disarming_withholds_a_pulse_that_is_waiting(simulate):
    engine = simulate(gate__delay_ms=600)
    engine.run(engine.world.beats(12, 14)[0] + 0.1)
    sent = len(engine.edges(1))
    assert engine.box.next_due_s < engine.clock.now() + 0.6
    assert engine.ask({"type": "disarm"})["status"]["state"] == "ready"
    engine.wait(3)
    assert len(engine.edges(1)) == sent > 0
    assert engine.store.disarm_held
    assert engine.store.path.exists()


@pytest.mark.parametrize(
    ("fault", "said"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: time.sleep(99), "hung")]
)
def test_a_fault_in_the_loop_in_mid_pulse_idles_the_line_and_heals(simulate, monkeypatch, fault, said):
    engine = simulate(gate__width_ms=300, gate__delay_ms=50)
    beats_s = engine.world.beats(0, 40)
    struck_s = beats_s[beats_s > 11][0] + 0.1
    feed = engine.box.pipeline.feed
    engine.run(struck_s - 0.2)
    monkeypatch.setattr(loop, "HANG_S", 2)
    monkeypatch.setattr(
        engine.box.pipeline, "feed", lambda rows: fault() if engine.clock.now() > struck_s else feed(rows)
    )
    engine.run(struck_s + 0.1)
    monkeypatch.setattr(loop, "HANG_S", 60)
    engine.run(struck_s + 12)
    assert min(abs(engine.edges(0) - struck_s)) < 0.003
    assert_on_beats(engine.edges(1), beats_s, (0.02, 0.07), 0.01)
    assert engine.edges(1)[-1] > struck_s + 10
    assert said in engine.box.status().alarms[0].text
    assert engine.box.status().state == "triggering"


def test_a_loop_that_keeps_failing_ends_and_starves_the_watchdog(simulate, monkeypatch):
    engine = simulate()
    engine.run(2.1)
    fed = engine.fed
    monkeypatch.setattr(engine.box, "feed", lambda *_: 1 / 0)
    with pytest.raises(EngineError, match="keeps failing"):
        engine.run(99)
    assert engine.fed == fed == 5
    assert sum("Traceback" in line for line in engine.log) == loop.CRASHES


def test_test_pulses_keep_the_low_time_and_end_on_arming(simulate):
    engine = simulate(gate__armed=False)
    assert "30 ms or more" in engine.ask({"type": "test_pulses", "count": 5, "interval_ms": 25})["error"]
    engine.ask({"type": "test_pulses", "count": 1000, "interval_ms": 30})
    engine.wait(0.3)
    engine.box.change({"gate.width_ms": 27})
    engine.wait(0.5)
    engine.ask({"type": "arm"})
    count = len(engine.edges(1))
    engine.wait(0.5)
    assert len(engine.edges(1)) == count > 10
    assert min(engine.edges(1)[1:] - engine.edges(0)[:-1]) >= 0.01 - 1e-9
    assert "disarm first" in engine.ask({"type": "test_pulses", "count": 1, "interval_ms": 99})["error"]


def test_button_led_and_sync(simulate):
    pins = {"line__led_pin": 27, "line__button_pin": 24, "line__sync_pin": 25}
    engine = simulate(gate__armed=False, virtual__scanner=False, **pins)  # a scanner would send syncs too
    told = []
    engine.box.telemetry.event = lambda message, _: told.append(message)
    engine.run(10.5)
    assert not engine.pins.pin(27).state
    engine.pins.pin(24).drive_low()
    engine.pins.pin(25).drive_high()
    engine.pins.pin(25).drive_low()
    engine.wait(0.1)
    assert engine.box.settings.gate.armed
    engine.wait(1.5)
    for _ in range(10):  # the LED is steady only on green
        engine.wait(0.23)
        assert engine.pins.pin(27).state
    assert [it.time_s for it in told if getattr(it, "kind", "") == "sync"] == [pytest.approx(10.5, abs=0.01)]


def test_a_new_patient_disarms_and_takes_the_patients_offsets_along(simulate):
    engine = simulate(gate__pad_offset_ms=200, gate__ecg_offset_ms=5)
    engine.run(11)
    before = engine.box.status()
    after = engine.ask({"type": "new_patient"})["status"]
    assert before.gate.pulses
    assert (after["armed"], after["gate"]["pulses"], after["state"]) == (False, 0, "learning")
    assert after["patient"] != before.patient
    assert [after["settings"]["gate"][key] for key in ("pad_offset_ms", "ecg_offset_ms")] == [None, 5]
