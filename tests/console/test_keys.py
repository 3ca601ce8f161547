"""What the keys ask of the engine, and what they ask of the operator first."""

from typing import get_args

import pytest
from typer.main import get_command

from edge.cli.main import build_app
from edge.console import desk
from edge.console.keys import ACTIONS
from edge.gate.events import GateStatus
from edge.gate.settings import Mode, Preset, SourceName
from edge.messages import Acknowledge, Alarm, Arm, Disarm, Mark, NewPatient, Record, Relearn, ScanVerdict, Set
from tests.console import script
from tests.console.conftest import Rig


@pytest.mark.parametrize(
    ("keys", "request_"),
    [
        (["a", "y"], Disarm()),
        (["l", "Y"], Relearn()),
        (["N", "y"], NewPatient()),
        ([*"nsHEART-07", "enter"], NewPatient("HEART-07")),
        (["r"], Record(True)),
        (["s", "2", "enter"], Set({"gate.source": "ecg"})),
        (["s", "up", "enter"], Set({"gate.source": "auto"})),
        (["m", "9", "down", "down", "enter"], Set({"gate.mode": "end-expiration"})),
        (["p", "2", "enter"], Set({"gate.preset": "cine"})),
        ([*"d1209", "backspace", *" ms", "enter"], Set({"gate.delay_ms": "120"})),
        ([*"gevery=2", "enter"], Set({"gate.every": "2"})),
        ([*"kscan Q1", "enter"], Mark("scan Q1")),
    ],
)
def test_a_key_leads_to_one_request(rig, keys, request_):
    rig.press(*keys)
    assert rig.requests == [request_]
    assert rig.desk.prompt is None


def test_arming_takes_one_key():
    rig = Rig(armed=False, state="ready")
    rig.press("a")
    assert rig.requests == [Arm()]


@pytest.mark.parametrize("key", sorted(set(ACTIONS) - {"r"}))
def test_no_key_disturbs_a_scan_even_pressed_twice(rig, key):
    rig.press(key, key)
    assert not rig.requests
    assert not rig.tools


@pytest.mark.parametrize("key", "alnr")
@pytest.mark.parametrize("refusal", ["n", "escape"])
def test_only_yes_agrees(key, refusal):
    rig = Rig(recording="a.padgate")
    rig.press(key, "enter")
    assert "y yes" in rig.text()
    assert "TRIGGERING" in rig.text()
    rig.press(refusal, "y")
    assert not rig.requests


def test_pasted_text_is_never_a_command(rig):
    rig.desk.paste("ny")
    rig.press("k")
    rig.desk.paste("two\nlines" + "x" * 300)
    rig.press("enter")
    assert rig.requests == [Mark("two lines".ljust(200, "x"))]


def test_nothing_is_asked_of_an_engine_that_is_gone(rig):
    rig.model.lose("gone")
    rig.press("r")
    assert not rig.requests
    assert "Not done" in rig.text()


def test_a_setting_without_a_value_is_explained(rig):
    rig.press(*"gevery", "enter")
    assert "write key=value" in rig.text()


def test_a_study_code_that_could_not_name_a_file_is_refused(rig):
    rig.press(*"ns../a b", "enter")
    assert (rig.requests, "a study code has" in rig.text()) == ([], True)


def test_the_last_scans_verdict_stays_while_the_next_one_runs():
    last = ScanVerdict(7, 10, 24, "repeat", "2 doubtful pulses at 9 s: repeat")
    assert (
        "REPEAT Scan 7, 14 s: 2 doubtful pulses at 9 s: repeat. Scan 8 is running."
        in Rig(last_scan=last, running_scan=8).text()
    )


def test_alarms_that_did_not_fit_are_shown_before_they_count_as_seen():
    rig = Rig(alarms=tuple(Alarm(str(n), f"fault number {n}", n) for n in range(8)))
    assert "to read all 8" in rig.text()
    rig.press("enter")
    assert not rig.requests
    assert all(f"number {n}" in rig.text() for n in range(8))
    rig.press("enter")
    assert rig.requests == [Acknowledge()]


def test_the_menus_offer_all_that_the_gate_has():
    for menu, choices in ((desk.SOURCES, SourceName), (desk.MODES, Mode), (desk.PRESETS, Preset)):
        assert tuple(menu) == get_args(choices)


def test_only_fitted_sources_are_offered():
    rig = Rig(sources={"pad": script.status().sources["pad"]})
    rig.press("s", "2", "enter")
    assert rig.requests == [Set({"gate.source": "auto"})]


def parses(arguments):
    group, name, *rest = arguments
    return get_command(build_app([group])).commands[group].commands[name].make_context(name, rest).args == []


def test_a_tool_runs_against_this_engine(rig):
    rig.press("b")
    assert "The box is armed" in rig.text()
    rig.press("enter")
    assert rig.tools == [["calibrate", "budget", "--socket", "engine.sock"]]
    assert all(parses(arguments) for _, arguments in desk.hardware_tools(script.status(), Rig.path).values())


def test_one_key_calibrates_the_patient_behind_the_traces():
    rig = Rig(armed=False, state="ready")
    rig.press("c", "c")
    (job,) = rig.jobs
    assert parses(job.arguments)
    assert "--preset" not in job.arguments
    assert "Calibrating the pad" in rig.text()
    assert "Pad clean" in rig.text()
    rig.desk.finish("the pad's pulses scatter")
    rig.status(time_s=21.0)
    assert "Not done: the pad's pulses scatter" in rig.text()


def test_without_an_ecg_that_key_offers_an_estimate():
    sources = {"pad": script.status().sources["pad"]}
    rig = Rig(sources=sources)
    rig.press("c")
    assert "measured already" in rig.text()
    rig = Rig(sources=sources, gate=GateStatus("pad"))
    rig.press("c")
    assert "167 to 387 ms after R" in rig.text()
    rig.press("enter")
    assert parses(rig.jobs[0].arguments)
    assert rig.jobs[0].arguments[-2:] == ["--preset", "pad-bed"]


def test_faults_are_drilled_on_a_virtual_board_only(rig):
    rig.press("x", "3", "enter")
    assert rig.requests == [Set({"virtual.drill": "tube-off"})]
    real = Rig(virtual=False)
    real.press("x", "3", "enter")
    assert (real.requests, "Drill" in real.text(200, 50)) == ([], False)
