"""`padgate run` on the virtual board, in real time, while its devices fail."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import wfdb

from edge import messages as m
from edge.engine.settings import load_board, shipped_files
from edge.sim.world import World
from tests.engine.conftest import assert_on_beats

BEATS_S = World(load_board("virtual").virtual).beats(0, 120)


def board_with(folder, faults):
    tables = [
        f'[[virtual.faults]]\nkind = "{kind}"\nat_s = {at_s}\nfor_s = {for_s}\n'
        for kind, at_s, for_s in faults
    ]
    (folder / "b.toml").write_text(
        shipped_files("board")["virtual"].read_text() + "scanner = false\n" + "".join(tables)
    )
    return folder / "b.toml"


def assert_silent_and_then_back(rises_s, faults, end_s):
    for (_, at_s, for_s), next_s in zip(faults, [*(it[1] for it in faults[1:]), end_s], strict=True):
        assert not any((rises_s > at_s + 0.2) & (rises_s < at_s + for_s))
        assert any((rises_s > at_s + for_s) & (rises_s < next_s)), (at_s, rises_s)


def test_a_corpus_ecg_through_the_real_adc_driver_gives_edges_on_its_beats(start, corpus):
    record = corpus / "ecg-3t/skyra3t"
    keys = [f"virtual.record={record}.hea", "virtual.adc_drift_percent=-10", "virtual.adc_delay_ms=0"]
    engine = start("--board", "virtual", "--source", "ecg", "--arm", *(f"--set={key}" for key in keys))
    engine.listen(lambda status: status.time_s > 24)
    marks = wfdb.read_annotations(str(record), annotator="atr")
    beats_s = marks.sample / wfdb.read_header(str(record)).fs
    hit = assert_on_beats(engine.rises(), beats_s, (-0.03, 0.015), 0.075)
    wanted = np.flatnonzero((beats_s > 14) & (beats_s < 23))
    assert len(set(wanted) - set(hit)) <= 1  # a stall of the machine itself may cost one


def test_the_sound_cards_faults(start, tmp_path):
    faults = [
        ("sound-overflow", 15, 0.3),  # longer than the buffer, and shorter than a freeze
        ("sound-dies", 21, 1),
        ("sound-freezes", 30, 1),
        ("sound-backlog", 39, 2),
    ]
    harmless = [("sound-stall", 12, 0.05)]  # the buffer holds it
    engine = start("--board", board_with(tmp_path, harmless + faults), "--arm", "--delay-ms", "10")
    engine.listen(lambda status: status.time_s > 42)
    status = engine.await_pulses(2)
    assert_on_beats(engine.rises(), BEATS_S, (0.1, 0.4), 0.1)
    assert_silent_and_then_back(engine.rises(), faults, status.time_s)
    assert not any("overflowed" in it.text and 12 < it.time_s < 13 for it in engine.events)
    for cause in ("overflowed", "card stopped", "sends nothing", "ms late"):
        assert cause in engine.alarms()
    assert np.mean([it.sources["ecg"].state == "locked" for it in engine.statuses if it.time_s > 15]) > 0.9
    assert status.settings["gate"]["delay_ms"] == 10
    assert not any(alarm.active for alarm in status.alarms)
    assert engine.stop() == engine.level() == 0


def test_the_adcs_faults(start, tmp_path):
    faults = [("i2c-errors", 14, 1), ("chip-gone", 20, 1), ("chip-reset", 26, 0.3)]
    engine = start("--board", board_with(tmp_path, faults), "--arm", "--source", "ecg")
    engine.listen(lambda status: status.time_s > 27)
    status = engine.await_pulses(2)
    assert_silent_and_then_back(engine.rises(), faults, status.time_s)
    for other in ("pad", "ppg"):
        assert (
            np.mean([it.sources[other].state == "locked" for it in engine.statuses if it.time_s > 14]) > 0.9
        )
    for worker in engine.children("worker"):
        os.kill(worker, signal.SIGSTOP)
    engine.listen(lambda status: "hung" in engine.alarms())
    status = engine.await_pulses(2)
    assert_on_beats(engine.rises(), BEATS_S, (-0.03, 0.02), 0.1)
    for cause in ("fails (Input/output error)", "fails (Remote I/O error)", "reset itself"):
        assert cause in engine.alarms()
    assert not any(alarm.active for alarm in status.alarms)
    assert engine.stop() == engine.level() == 0


@pytest.mark.parametrize("source", ["pad", "ecg"])
def test_faults_that_pass_as_it_starts_do_not_end_the_engine(start, tmp_path, source):
    faults = [*(("sound-overflow", n / 10, 0.004) for n in range(20)), ("i2c-errors", 0, 1)]
    engine = start("--board", board_with(tmp_path, faults), "--source", source)
    engine.listen(lambda status: status.sources[source].state != "stale")
    assert engine.stop() == 0


def test_a_missing_chip_is_an_error_for_the_source_and_an_alarm_otherwise(start, tmp_path, padgate):
    board = board_with(tmp_path, [("chip-gone", 0, 1000)])
    done = padgate("run", "--board", board, "--source", "ecg")
    assert done.returncode == 1
    assert "no answer from the ADS1115 at 0x48" in done.stderr
    status = start("--board", board).listen(lambda status: status.alarms)
    assert "no answer from the ADS1115 at 0x48" in status.alarms[0].text


def test_a_running_virtual_board_is_rewired_and_that_is_not_saved(start):
    engine = start("--board", "virtual")
    status = engine.client.ask(m.Set({"virtual.loopback": ["ecg"], "virtual.drill": "movement"}))
    assert status.settings["virtual"]["drill"] == "movement"
    engine.listen(lambda it: it.time_s > status.time_s + 1)
    assert [it.array() for it in engine.samples if it.channels == ("ecg",)][-1].max() < 0.01
    engine.stop()
    assert not any("virtual." in it.read_text() for it in Path(os.environ["PADGATE_STATE"]).glob("*.toml"))
    assert not any("virtual.drill" in event.values for event in engine.events)
