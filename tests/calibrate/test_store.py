"""Saving, flags and the budget, which need no engine."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from edge.calibrate.box import BoxUnderTest
from edge.calibrate.budget import budget_of
from edge.calibrate.results import Result, ResultStore, flags, in_force, measured_on
from tests.calibrate.boards import virtual
from tests.conftest import ROOT

BOX = BoxUnderTest(virtual())
LOOPBACK = Result(
    id=1, kind="loopback", method="test pulses", values={"pad_latency_ms": 8, "ecg_latency_ms": 3}
)
TUBE = Result(id=2, kind="tube", method="length", values={"tube_ms": 20})
MEASURED = {"offset_ms": 260, "fiducial_ms": 240, "output_ms": 7.5}
DELAY = Result(
    id=3, kind="delay", source="pad", method="live", detector="template", values=MEASURED, **measured_on(BOX)
)


def test_the_first_format_is_read():
    store = ResultStore()
    shutil.copytree(ROOT / "tests/samples/calibration-format-1", store.folder)
    loopback, delay = store.all(pytest.fail)
    assert (loopback.scope, loopback.board, loopback.values["pad_latency_ms"]) == ("box", "virtual", 8.3)
    assert (delay.scope, delay.method, delay.values["offset_ms"], delay.date[:4]) == (
        "patient",
        "live",
        210.6,
        "2026",
    )
    assert [(entry.id, entry.before) for entry in store.history()] == [
        (1, {}),
        (2, {"gate.pad_offset_ms": "none"}),
    ]


def test_an_operators_result_stays_writable_by_the_services_group(tmp_path):
    tmp_path.chmod(0o2770)
    umask = os.umask(0o077)
    try:
        ResultStore(tmp_path / "calibration").save(TUBE)
    finally:
        os.umask(umask)
    made = list(tmp_path.rglob("*"))
    assert len(made) == 4
    assert all(path.stat().st_mode & 0o060 == 0o060 for path in made)


def test_results_saved_at_once_get_a_number_each_and_come_back_whole():
    with ThreadPoolExecutor(4) as pool:
        saved = list(pool.map(ResultStore().save, [DELAY, TUBE] * 4))
    assert ResultStore().all(pytest.fail) == sorted(saved, key=lambda result: result.id)
    assert sorted(result.id for result in saved) == list(range(1, 9))
    assert [len(list((ResultStore().folder / scope).iterdir())) for scope in ("box", "patient")] == [4, 4]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [("format = 1", "format = 2", "upgrade"), ("offset_ms", "offset", "missing"), ("]", "", "TOML")],
)
def test_a_damaged_file_is_named_and_hides_no_other(padgate, old, new, said):
    path = ResultStore().path_of(ResultStore().save(DELAY))
    ResultStore().save(TUBE)
    path.write_text(path.read_text().replace(old, new))
    done = padgate("calibrate", "list", "--json")
    assert [result["id"] for result in json.loads(done.stdout)["results"]] == [2]
    assert str(path) in done.stderr
    assert said in done.stderr


def test_a_result_that_cannot_be_saved_is_still_shown(padgate, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PADGATE_STATE", str(tmp_path / "file"))
    done = padgate("calibrate", "tube", "--length-m", 10)
    assert (done.returncode, "tube_ms" in done.stdout, "PADGATE_STATE" in done.stderr) == (1, True, True)


def test_other_hardware_and_another_wave_are_flagged():
    assert flags(DELAY, BOX) == flags(DELAY, BoxUnderTest(virtual(sound_delay_ms=5, gate__delay_ms=50))) == []
    assert flags(DELAY, BoxUnderTest(virtual(sound__rate_hz=44100))) == [
        "other hardware: board virtual differs in sound"
    ]
    assert "martinek" in flags(DELAY, BoxUnderTest(virtual(detect__pad="martinek")))[0]
    moved = BoxUnderTest(virtual())
    moved.fiducials["pad"] = 1
    assert "another fiducial wave" in flags(DELAY, moved)[0]


def test_compare(padgate):
    other = replace(
        DELAY,
        values=MEASURED | {"offset_ms": 272.5},
        detector="martinek",
        **measured_on(BoxUnderTest(virtual(line__pin=5))),
    )
    for result in (DELAY, other, TUBE):
        ResultStore().save(result)
    facts = json.loads(padgate("calibrate", "compare", 1, 2, "--json").stdout)
    assert facts["change"]["offset_ms"] == 12.5
    assert {"other hardware: they differ in line", "another fiducial wave"} <= set(facts["flags"])
    assert "12.5" in padgate("calibrate", "compare", 1, 2).stdout
    assert "one kind" in padgate("calibrate", "compare", 1, 3).stderr
    assert "no result 9" in padgate("calibrate", "compare", 1, 9).stderr


def test_a_later_result_replaces_its_like_but_loopbacks_add_up():
    card = replace(LOOPBACK, id=4, values={"pad_latency_ms": 9})
    assert [r.id for r in in_force([LOOPBACK, TUBE, card, replace(TUBE, id=5)])] == [1, 4, 5]
    assert budget_of("pad", [LOOPBACK, card], BOX).parts["converter"].ms == 9


def test_a_measured_budget_adds_only_what_the_measurement_could_not_see():
    budget = budget_of("pad", [LOOPBACK, TUBE, DELAY], BOX)
    assert list(budget.parts) == ["body", "tube", "converter", "filter", "detector", "output"]
    # R itself was seen late: by the ECG's loopback, and by half a conversion.
    assert budget.total_ms == pytest.approx(260 + 3 + 500 / 860, abs=0.05)
    assert [budget.parts[name].ms for name in ("tube", "converter", "detector", "output")] == [
        20,
        8,
        12.5,
        7.5,
    ]
    replayed = replace(DELAY, values=MEASURED | {"offset_ms": 252.5, "output_ms": 0})
    assert budget_of("pad", [LOOPBACK, TUBE, replayed], BOX).total_ms == budget.total_ms


def test_an_estimated_budget_adds_the_whole_way():
    bare, known = (budget_of("pad", applied, BOX) for applied in ([], [LOOPBACK, TUBE]))
    assert (known.estimate, known.total_ms - bare.total_ms) == (True, pytest.approx(28))


def test_a_delay_that_cannot_be_met_is_told(padgate):
    short, long = (
        padgate("calibrate", "budget", "--board", "virtual", "--delay-ms", ms, "--json") for ms in (100, 600)
    )
    assert (short.returncode, json.loads(short.stdout)["met"], "cannot be met" in short.stderr) == (
        1,
        False,
        True,
    )
    facts = json.loads(long.stdout)
    assert (long.returncode, facts["met"], facts["wait_ms"] + facts["total_ms"]) == (
        0,
        True,
        pytest.approx(600),
    )
