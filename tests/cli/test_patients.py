"""Files that hold several patients, as an older padgate wrote them."""

import json

import numpy as np
import pytest

from edge.analysis.replay import ReplayPlan
from edge.detect.events import Beat
from edge.formats.padgate import patients
from edge.formats.registry import open_record
from tests.formats.made import run_live

SCRIPT = {
    1: ("new_patient", ""),  # the recording began before the first one came
    20: ("marker", "first"),
    30: ("new_patient", ""),
    31: ("settings", {"gate.delay_ms": 300.0}),
    50: ("marker", "second"),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return run_live(tmp_path_factory.mktemp("p") / "day.padgate", 62, script=SCRIPT)


def test_each_patient_is_a_recording_that_replays_to_its_own_beats(path):
    whole = open_record(path)
    first, second = patients(whole)
    assert [(it.patient, it.offset_s, it.seconds) for it in (first, second)] == [(1, 1, 29), (2, 30, 32)]
    np.testing.assert_array_equal(second.roles["ppg"].all(), whole.roles["ppg"].all()[30 * 125 :])
    for part, marker in ((first, (19, "marker", "first")), (second, (20, "marker", "second"))):
        assert [note[:3] for note in part.notes if note.kind == "marker"] == [marker]
        again = [it for it in ReplayPlan(None, {}).start(part).events() if isinstance(it, Beat)]
        assert len(again) > 30
        assert sorted(it.beat_s for it in again) == pytest.approx(sorted(it.beat_s for it in part.live.beats))


def test_each_patient_is_scored_and_reported_alone(padgate, path, tmp_path):
    padgate("replay", path, "--out", tmp_path)
    for words in ((), ("--pulses", tmp_path)):
        first, second = map(json.loads, padgate("score", path, "--json", *words).stdout.splitlines())
        assert [(it["patient"], it["fp"], it["fn"]) for it in (first, second)] == [(1, 0, 0), (2, 0, 0)]
        assert second["delay_ms"] - first["delay_ms"] == pytest.approx(300, abs=10)
    made = padgate("report", path, "--out", tmp_path / "r.html").stdout.split()
    assert made == [str(tmp_path / f"r-patient-{n}.html") for n in (1, 2)]
    assert "<td>first</td>" not in (tmp_path / "r-patient-2.html").read_text()


def test_no_export_holds_two_patients_or_gives_them_one_name(padgate, path, tmp_path):
    words = ("export", path, "--format", "edf", "--out", tmp_path)
    assert padgate(*words).returncode == 0
    assert [open_record(tmp_path / f"day-patient-{n}.edf").seconds for n in (1, 2)] == [29, 32]
    for wrong in (("--name", "sub-01"), ("--patient", 3)):
        assert "holds 2 patient(s); pick one with --patient" in padgate(*words, *wrong).stderr
    padgate(*words, "--name", "sub-01", "--patient", 2)
    assert [it.text for it in open_record(tmp_path / "sub-01.edf").notes if it.kind == "marker"] == ["second"]
