"""The loop wakes seldom, and still decides as a replay does."""

import subprocess
import sys

import numpy as np
import pytest

from edge import messages as m
from edge.engine.settings import load_board
from edge.gate.events import Trigger
from edge.hardware.settings import VirtualSettings
from edge.pipeline import Pipeline
from edge.sim.world import World

EVERY_INPUT = {
    "sound": {"device": "virtual"},
    "adc": [{"inputs": it.inputs, "address": it.address} for it in load_board("virtual").adc],
}


def told_by(engine):
    told = []
    engine.box.telemetry.event = lambda message, _: told.append(message)
    return told


@pytest.mark.parametrize(
    "gate",
    [
        {"source": "pad"},
        {"source": "ppg", "delay_from": "r", "delay_ms": 600},
        {"source": "auto", "mode": "end-expiration"},
    ],
)
def test_live_pulses_are_those_of_a_replay_of_the_same_rows(simulate, gate):
    engine = simulate(**EVERY_INPUT, **{f"gate.{key}": value for key, value in gate.items()})
    told, box = told_by(engine), engine.box
    engine.run(24.5)
    box.inlets.store()
    pipeline = Pipeline(box.inlets.streams, box.settings.gate, box.settings.detect)
    replayed = pipeline.run({name: ring.read(0) for name, ring in box.inlets.rings.items()})
    live = [it.trigger for it in told if isinstance(it, m.Triggered) and it.trigger.pulse_s < 24]
    again = [it for it in replayed if isinstance(it, Trigger) and it.pulse_s < 24]
    assert [(it.source, it.pulse_s, it.reason) for it in live] == [
        (it.source, it.pulse_s, it.reason) for it in again
    ]
    assert all(it.edge_s == it.pulse_s for it in live if not it.reason)
    assert any(not it.reason for it in live)


@pytest.mark.parametrize(("values", "most"), [({"gate.armed": False}, 25), ({"gate.delay_ms": 200}, 40)])
def test_it_wakes_for_batches_alone_while_no_pulse_is_near(simulate, values, most):
    engine = simulate(**values)
    told = told_by(engine)
    engine.run(15)
    assert engine.reads < 15 * most
    assert all(it.slack_ms > 100 for it in told if isinstance(it, m.Triggered) and it.trigger.edge_s)


def test_a_beat_just_before_arming_is_never_a_late_pulse(simulate):
    engine = simulate(gate__armed=False)
    for beat_s, lead_s in zip(engine.world.beats(11, 40), np.arange(-0.04, 0.12, 0.01), strict=False):
        engine.run(beat_s - lead_s)
        engine.ask({"type": "arm"})
        engine.ask({"type": "disarm"})
    status = engine.box.status().gate
    assert status.pulses > 2
    assert set(status.withheld) <= {"disarmed", "learning"}


def test_two_changes_of_detector_at_once_are_both_made_and_the_other_source_goes_on(simulate):
    engine = simulate(sound={"device": "virtual"})
    engine.run(10)
    pulses = engine.box.status().gate.pulses
    engine.connect().sendall(b'{"type":"set","values":{"detect.canceller":"nlms"}}\n')
    engine.connect().sendall(b'{"type":"set","values":{"detect.pad":"martinek"}}\n')
    engine.run(13)
    status = engine.box.status()
    assert (status.settings["detect"]["canceller"], status.settings["detect"]["pad"]) == ("nlms", "martinek")
    assert status.sources["pad"].time_s == pytest.approx(13, abs=0.5)
    assert status.gate.pulses >= pulses + 3


@pytest.mark.parametrize("arm", [b'{"type":"arm"}', b'{"type":"set","values":{"gate.armed":true}}'])
def test_a_disarm_stands_against_an_arm_that_it_overtakes(simulate, arm):
    engine = simulate(gate__armed=False)
    first, second = engine.connect(), engine.connect()
    engine.run(0.99)
    first.sendall(arm + b"\n")
    engine.run(1.02)
    second.sendall(b'{"type":"disarm"}\n')
    engine.run(2)
    assert not engine.box.settings.gate.armed


IMPORTS = """
import sys
import numpy as np
from edge.engine import layout, run, settings
from edge.pipeline import Pipeline

profile, blocks = settings.load_board(sys.argv[2]), dict(np.load(sys.argv[1]))
streams = [layout.Stream((name,), len(block) / 20) for name, block in blocks.items()]
run._warm_up(profile)
pipeline, before = Pipeline(streams, profile.gate, profile.detect), set(sys.modules)
pipeline.run(blocks)
pipeline.status()
print(*(health.state for health in pipeline.gate.health.values()), *(set(sys.modules) - before))
"""


def test_nothing_is_imported_once_the_loop_runs(tmp_path):
    world, rates_hz = World(VirtualSettings(scanner=False)), {"pad": 500, "ecg": 500, "ppg": 125}
    np.savez(tmp_path / "a", **{name: world.feed([name], hz).read(20 * hz) for name, hz in rates_hz.items()})
    (tmp_path / "b.toml").write_text('format = 1\n[[adc]]\ninputs = { pad = "A0", ecg = "A1", ppg = "A2" }')
    words = [sys.executable, "-c", IMPORTS, tmp_path / "a.npz", tmp_path / "b.toml"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.stdout.split() == ["locked"] * 3, done.stderr
