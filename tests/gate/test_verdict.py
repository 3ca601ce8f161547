"""Green means that pulses go out, at the phase that is shown, and that no other sensor contradicts them."""

import re
from itertools import groupby
from string import Formatter

import numpy as np
import pytest

from edge.conditions import GOOD, NOTE, RULES, Condition, state_of, verdict_of
from edge.gate.phase import BOUND_S
from tests.conftest import ROOT
from tests.gate.drive import Drive, heart, sensed

R_S = heart(120)


def verdict(drive, time_s):
    return verdict_of(drive.until(time_s).status().conditions)


def codes(drive, start_s, stop_s):
    return [code for code, _ in groupby(verdict(drive, t).code for t in np.arange(start_s, stop_s, 0.2))]


def test_only_no_condition_or_a_standing_limit_is_green():
    for code, rule in RULES.items():
        names = {name for _, name, _, _ in Formatter().parse(rule.text + rule.remedy) if name}
        values = dict.fromkeys(names - {"source", "label", "check"}, 1)
        said = verdict_of([Condition(code, "pad", values)])
        assert said.scan == (said.colour == "green") == (rule.severity in (GOOD, NOTE))
        assert not re.search(r"\bkey \w\b|[Pp]ress ", said.text)


def test_the_troubleshooting_page_lists_every_condition_under_its_word():
    rows = re.findall(r"^\| `([\w-]+)` \| ([A-Z ]+) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    assert rows == [(code, rule.severity.word) for code, rule in RULES.items()]


def test_green_takes_a_pulse():
    assert codes(Drive(sensed("ecg", R_S)), 0.1, 20) == ["starting", "good"]


def test_a_delay_that_cannot_be_met_is_not_triggering():
    drive = Drive(sensed("pad", R_S, 0.25), source="pad", delay_from="r", pad_offset_ms=250, delay_ms=50)
    assert verdict(drive, 30).word == "NO PULSES"
    assert state_of(drive.status().conditions, armed=True) == "fault"


@pytest.mark.parametrize("settings", [{}, {"every": 5}, {"holdoff_ms": 6000}, {"delay_ms": 2000}])
def test_pulses_that_stop_end_green_and_slow_ones_do_not(settings):
    drive = Drive([*sensed("ecg", R_S[R_S < 40]), *sensed("ecg", [90.0], spells=[])[160:]], **settings)
    assert codes(drive, 10, 40) == ["good"]
    assert verdict(drive, 55).code == "overdue"


@pytest.mark.parametrize("source", ["ecg", "pad"])
@pytest.mark.parametrize("interval_s", [60 / 42, 0.41, 0.93])
@pytest.mark.parametrize("from_s", [0, 30])
def test_a_sensor_that_follows_another_rhythm_contradicts(source, interval_s, from_s):
    other_s = np.r_[R_S[from_s > R_S], from_s + heart(150, interval_s, seed=1)]
    drive = Drive(sensed("pad", R_S, 0.25) + sensed("ecg", other_s), source=source)
    assert "contradicted" in drive.until(from_s + 14).status().warnings
    assert "good" not in codes(drive, from_s + 14, from_s + 50)
    assert drive.status().phases["pad"].progress is None


@pytest.mark.parametrize("kept", [1.0, 0.8, 0.6])
def test_a_sensor_that_only_misses_beats_does_not(kept):
    seen_s = R_S[np.random.default_rng(2).random(len(R_S)) < kept]
    assert codes(Drive(sensed("ecg", R_S) + sensed("ppg", seen_s, 0.3)), 3, 90) == ["good"]


def test_after_an_outage_green_comes_once_and_stays():
    drive = Drive(sensed("pad", R_S, 0.25, spells=[(20, 34, {"state": "flat"})]), source="pad")
    assert codes(drive, 10, 90) == ["good", "flat", "losing", "good"]
    assert verdict(Drive(sensed("pad", np.delete(R_S, 5)), source="pad"), 9).scan


@pytest.mark.parametrize(("ecg", "frames"), [(True, 8), (False, None)])
def test_cine_pulses_on_the_real_beat_and_says_how_far_to_rotate(ecg, frames):
    drive = Drive(sensed("pad", R_S, 0.257) + sensed("ecg", R_S) * ecg, source="pad", preset="cine").until(60)
    assert drive.pulses_s == pytest.approx(R_S[: len(drive.pulses_s)] + 0.257)
    assert (drive.status().rotation_frames, drive.status().caution) == (frames, "")


@pytest.mark.parametrize(("swing", "code"), [(0.005, "good"), (0.04, "irregular")])
def test_prediction_falls_silent_when_its_error_is_over_the_bound(swing, code):
    r_s = heart(120, swing=swing)
    drive = Drive(sensed("pad", r_s, 0.25), source="pad", predict="next-r", pad_offset_ms=250)
    assert verdict(drive, 80).code == code
    assert (drive.status().pulse_spread_ms or 0) <= 1e3 * BOUND_S
    assert any(drive.pulses_s > 30) == (code == "good")


def test_a_measured_phase_that_scatters_is_not_green():
    jitter_s = 0.02 * np.random.default_rng(0).standard_normal(len(R_S))
    drive = Drive(sensed("ppg", R_S + jitter_s, 0.3) + sensed("ecg", R_S), source="ppg")
    assert verdict(drive, 60).code == "unsteady"


@pytest.mark.parametrize(("change_s", "goes_on"), [(5, True), (30, False)])
def test_a_fiducial_that_changes_before_the_first_green_does_not_end_the_pulses(change_s, goes_on):
    spells = [(change_s, 200, {"wave": 1})]
    drive = Drive(sensed("pad", R_S, 0.25, spells), source="pad")
    assert ("good" in codes(drive, 0.1, change_s)) != goes_on
    assert verdict(drive, 60).scan == goes_on
