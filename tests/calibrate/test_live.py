"""Calibration and the bench against a running engine."""

import io
import json
import os
import subprocess

import pytest
from msgspec.structs import replace

from edge import messages as m
from edge import schema
from edge.calibrate import loopback
from edge.calibrate.box import BoxUnderTest, started
from edge.calibrate.results import Result, ResultStore, measured_on
from tests.calibrate.boards import virtual
from tests.conftest import command
from tests.engine.test_portaudio_live import server  # noqa: F401

CALM = {"engine__late_ms": 100, "scanner": False}  # the machine may be loaded
ADCS = [
    {"address": 0x48, "inputs": {"ecg": "A0"}, "ready_pin": 22, "latency_ms": 40},
    {"address": 0x49, "inputs": {"aux": "A0"}, "ready_pin": 23, "latency_ms": 40},
]
PLAN = """format = 1
learning_s = 8
[[step]]
name = "generator"
inputs = ["ecg"]
kind = "pulse"
seconds = 2
signal = { frequency_hz = 2 }
limits = { jitter_ms = 50, missed = 2 }
[[step]]
name = "form"
check = "pulse"
inputs = ["pad"]
pulse = { width_ms = 30, polarity = "low" }
limits = { width_error_ms = 8 }
"""


def board(**keys):
    settings = virtual(sound__latency_ms=60, **CALM, **keys)
    return schema.changed(settings, {"adc": ADCS})


@pytest.fixture(scope="module")
def engine():
    hidden = {"sound_delay_ms": 7.3, "adc_delay_ms": 2.6, "output_delay_ms": 1.0}
    with started(board(loopback=["pad", "aux"], heart_rate_bpm=180, **hidden)) as box:
        yield box


@pytest.fixture
def box(engine, monkeypatch):
    monkeypatch.setenv("PADGATE_SOCKET", str(engine.socket))
    engine.ask(m.NewPatient())
    engine.ask(
        m.Set(
            {
                "gate.source": "pad",
                "gate.delay_from": "beat",
                "gate.delay_ms": 0,
                "gate.ecg_offset_ms": None,
                "gate.pad_offset_ms": None,
            }
        )
    )
    return engine


def gate(box):
    box.ask(m.GetStatus())
    return box.settings.gate


def facts_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def pad_delay(box, offset_ms):
    values = {"offset_ms": offset_ms, "fiducial_ms": 200, "output_ms": 60}
    return Result(
        kind="delay", source="pad", method="live", detector="template", values=values, **measured_on(box)
    )


def test_loopback_recovers_the_hidden_delays(padgate, box, monkeypatch):
    monkeypatch.setattr(loopback, "PULSES_EACH", 5)
    before = gate(box)
    facts = facts_of(padgate("calibrate", "loopback", "--yes", "--json"))
    assert facts["pad_latency_ms"] == pytest.approx(8.3, abs=0.3)
    assert facts["aux_latency_ms"] == pytest.approx(3.6, abs=1)
    assert facts["skew_ms"] == pytest.approx(-4.7, abs=1)
    assert "ecg_latency_ms" not in facts
    assert gate(box) == before


def test_a_live_delay_is_applied(padgate, box):
    facts = facts_of(padgate("calibrate", "delay", "--source", "ecg", "--seconds", 10, "--apply", "--json"))
    assert facts["offset_ms"] == pytest.approx(40, abs=15)  # the set latency, and a pulse on the upstroke
    assert gate(box).ecg_offset_ms == pytest.approx(facts["offset_ms"] + 0.6, abs=0.1)
    assert (facts["scope"], facts["board"], facts["method"]) == ("box", "virtual", "live")


def test_results_are_applied_and_rolled_back(padgate, box):
    before = gate(box)
    assert "calibrate delay" in padgate("calibrate", "budget", "--delay-ms", 500, "--apply").stderr
    ResultStore().save(pad_delay(box, 299.4))
    ResultStore().save(
        Result(kind="loopback", method="test pulses", values={"ecg_latency_ms": 4}, **measured_on(box))
    )
    ResultStore().save(Result(kind="response", method="step", values={"corner_hz": 3.7}, **measured_on(box)))
    for number in (1, 2, 3):
        padgate("calibrate", "apply", number)
    assert "cannot be met" in padgate("calibrate", "budget", "--delay-ms", 300, "--apply").stderr
    assert gate(box) == replace(before, pad_offset_ms=304, pad_highpass_hz=3.7)
    assert facts_of(padgate("calibrate", "budget", "--delay-ms", 400, "--apply", "--json"))["wait_ms"] == 96
    assert (gate(box).delay_from, gate(box).delay_ms) == ("r", 400)
    assert padgate("calibrate", "list").stdout.count("in force") == 4
    offsets_ms = [padgate("calibrate", "rollback") and gate(box).pad_offset_ms for _ in range(4)]
    assert (offsets_ms, gate(box)) == ([304, 304, 300, None], before)
    assert "nothing to roll back" in padgate("calibrate", "rollback").stderr


def test_a_patients_result_ends_with_the_patient_and_the_boxs_stays(padgate, box):
    padgate("calibrate", "tube", "--length-m", 8, "--apply")
    padgate("calibrate", "apply", ResultStore().save(pad_delay(box, 300)).id)
    box.ask(m.NewPatient())
    listed = facts_of(padgate("calibrate", "list", "--json"))["results"]
    assert [(result["kind"], result["in_force"]) for result in listed] == [("tube", True)]
    assert "has ended" in padgate("calibrate", "list", "--all").stdout
    assert "has ended" in padgate("calibrate", "apply", 2, "--force").stderr
    assert facts_of(padgate("calibrate", "rollback", "--json"))["id"] == 1
    assert gate(box).pad_offset_ms is None


@pytest.mark.parametrize(
    ("change", "said"),
    [({"wave": 7}, "fiducial wave"), ({"hardware": BoxUnderTest(virtual()).hardware}, "other hardware")],
)
def test_a_flagged_result_needs_force(padgate, box, change, said):
    ResultStore().save(replace(pad_delay(box, 299.4), **change))
    assert said in padgate("calibrate", "apply", 1).stderr
    assert gate(box).pad_offset_ms is None
    padgate("calibrate", "apply", 1, "--force")
    assert gate(box).pad_offset_ms == 300


@pytest.mark.parametrize(
    "words",
    ["calibrate loopback", "calibrate response", "bench watch", "bench run quick --via generator --yes"],
)
def test_an_armed_box_is_left_alone(padgate, box, words):
    box.ask(m.Arm())
    before = gate(box)
    assert "padgate disarm" in padgate(*words.split()).stderr
    assert gate(box) == before


def test_a_command_that_is_ended_gives_the_settings_back(box):
    box.ask(m.Set({"gate.delay_ms": 123}))
    before = gate(box)
    words = command("bench", "watch", "--input", "ecg", "--yes")
    with subprocess.Popen(words, stdout=subprocess.PIPE) as watch:
        watch.stdout.readline()
        assert (gate(box).armed, gate(box).delay_ms) == (True, 0)
        watch.terminate()
    assert gate(box) == before


def test_an_outside_generator(padgate, tmp_path, monkeypatch):
    padgate(
        "generate", "pulse", "--frequency-hz", 2, "--name", "ecg", "--seconds", 4, "--out", tmp_path / "g.hea"
    )
    (tmp_path / "p.toml").write_text(PLAN)
    with started(board(record=str(tmp_path / "g.hea"), loopback=["pad"], gate__delay_ms=77)) as box:
        before = gate(box)
        words = ("bench", "run", tmp_path / "p.toml", "--via", "generator", "--socket", box.socket, "--json")
        monkeypatch.setattr("sys.stdin", io.StringIO(""))
        assert "--yes" in padgate(*words).stderr
        monkeypatch.setattr("sys.stdin", io.StringIO("\n" * 3))
        facts = facts_of(padgate(*words))
        assert (facts["simulated"], [step["verdict"] for step in facts["steps"]]) == (False, ["pass", "pass"])
        words = (
            "bench",
            "watch",
            "--input",
            "ecg",
            "--seconds",
            3,
            "--socket",
            box.socket,
            "--yes",
            "--json",
        )
        facts = facts_of(padgate(*words))
        assert (facts["frequency_hz"], facts["peak_to_peak"]) == pytest.approx((2, 0.9), rel=0.03)
        assert gate(box) == before


def test_a_cable_from_a_real_sound_output(server, tmp_path):  # noqa: F811
    with (server.folder / ".asoundrc").open("a") as file:
        file.write('\npcm.padout { type pulse; device pad; hint { show on; description "out" } }')
    flags = ("--via", "cable", "--device", "padout", "--input", "pad", "--only", "wiring", "--yes", "--json")
    words = command("bench", "run", "quick", "--board", server.folder / "b.toml", *flags)
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | server.env)
    (step,) = facts_of(done)["steps"]
    assert step["values"]["crosstalk_db"] < -40
