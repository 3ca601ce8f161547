from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from edge.detect.breath.events import Breath
from edge.detect.events import Beat
from edge.gate.events import REASONS
from edge.pipeline import time_of
from tests.gate.drive import Drive, heart, sensed

STEADY = heart(20, swing=0)  # from 1.8 s, every 0.8 s


@pytest.mark.parametrize("delay_ms", [0, 120, 2000])
def test_each_beat_gives_a_pulse_after_the_delay(delay_ms):
    drive = Drive(sensed("ecg", heart()) + sensed("pad", heart(), 0.2), delay_ms=delay_ms).until(45)
    assert drive.pulses_s == pytest.approx((heart() + delay_ms / 1e3)[: len(drive.triggers)])
    status = drive.status()
    assert status.beats == status.pulses == len(drive.triggers) > 50
    assert status.heart_rate_bpm == pytest.approx(75, abs=1.5)
    assert (status.rhythm, status.efficiency, status.warnings) == ("regular", 1.0, {})
    assert 21 < sum(status.intervals_s) <= 23
    assert status.offsets_ms == pytest.approx({"ecg": 0, "pad": 200})
    assert status.agreement == {"pad": 1.0}


def test_the_rate_and_rhythm_go_blank_when_the_beats_stop():
    drive = Drive(sensed("ecg", heart(), spells=[(30, 99, {"state": "flat"})]))
    assert drive.until(29).status().rhythm == "regular"
    status = drive.until(50).status()
    assert (status.heart_rate_bpm, status.rhythm, status.prediction_error_ms) == (None, None, None)


def test_every_nth_beat_and_the_holdoff():
    assert Drive(sensed("ecg", STEADY), every=3).until().pulses_s == pytest.approx(STEADY[::3])
    assert Drive(sensed("ecg", STEADY), holdoff_ms=1600).until().pulses_s == pytest.approx(STEADY[::2])


def test_a_rejected_nth_beat_is_made_up_by_the_next_good_one():
    r_s = STEADY.copy()
    r_s[10] -= 0.3
    drive = Drive(sensed("ecg", r_s), every=2, reject=True).until()
    assert drive.reasons[8:15] == ["", "every", "arrhythmia", "arrhythmia", "", "every", ""]


def test_disarming_withholds_what_waits_even_if_armed_again():
    drive = Drive(sensed("ecg", STEADY), delay_ms=1500).until(3.0).set(armed=False).set(armed=True).until()
    assert drive.reasons[:3] == ["disarmed", "disarmed", ""]


@pytest.mark.parametrize("state", ["learning", "noisy", "flat", "clipped", "stale"])
def test_a_brief_fault_withholds_what_waits(state):
    drive = Drive(sensed("ecg", STEADY, spells=[(3.0, 3.2, {"state": state})]), delay_ms=1500).until()
    assert drive.reasons[:3] == [state, state, ""]


def test_a_stream_that_stops_without_a_word_gives_no_more_pulses():
    events = [event for event in sensed("ecg", STEADY) if time_of(event) < 2]
    assert Drive(events, delay_ms=1500).until().reasons == ["stale"]


def test_a_shorter_delay_comes_first_and_pulses_at_the_old_one_are_dropped():
    drive = Drive(sensed("ecg", STEADY), delay_ms=2000).until(3.0).set(delay_ms=0).until(5)
    assert [(round(t.pulse_s, 1), t.reason) for t in drive.triggers[:4]] == [
        (3.4, ""),
        (3.8, "changed"),
        (4.2, ""),
        (4.6, "changed"),
    ]


def test_a_nudge_of_the_delay_costs_no_pulse():
    assert not any(Drive(sensed("ecg", STEADY), delay_ms=500).until(2.0).set(delay_ms=510).until().reasons)


@pytest.mark.parametrize(("gap_s", "reason"), [(0.505, "holdoff"), (0.51, "")])
def test_the_line_rests_10_ms_after_a_pulse_of_the_old_width(gap_s, reason):
    drive = Drive(sensed("ecg", [1.0, 1.0 + gap_s]), width_ms=500).until(1.1).set(width_ms=10).until()
    assert drive.reasons == ["", reason]


def test_the_rest_counts_from_a_late_edge():
    gate = Drive(sensed("ecg", [5.0])).until(1.0).gate
    for time_s in (1.0, 1.031):
        gate.see(Beat("ecg", time_s, time_s, time_s, 1.0))
    gate.release(lambda trigger: replace(trigger, edge_s=1.004))
    assert gate.pop().reason == "holdoff"


def test_the_window_is_judged_when_the_pulse_is_due():
    breaths = [Breath(t / 2, "breathing" if t < 20 else "flat", inside=4 <= t / 2 < 6) for t in range(40)]
    drive = Drive(sensed("ecg", STEADY) + breaths, mode="end-expiration", delay_ms=700).until(15)
    assert drive.pulses_s == pytest.approx([4.1, 4.9, 5.7])
    assert set(drive.reasons[:10]) == {"", "breath"}
    assert set(drive.reasons[10:]) == {"no-breath"}
    assert "no usable breathing" in drive.status().warnings["breath"]


def test_a_window_that_no_beat_hits_is_told():
    breaths = [Breath(t / 2, "breathing") for t in range(90)]
    assert (
        "window"
        in Drive(sensed("ecg", heart()) + breaths, mode="end-inspiration").until(40).status().warnings
    )


class TestDelayFromR:
    def drive(self, spells=(), **settings):
        return Drive(sensed("pad", heart(), 0.25, spells), source="pad", delay_from="r", **settings)

    def test_the_offset_comes_off_the_delay(self):
        drive = self.drive(delay_ms=400, pad_offset_ms=250).until()
        assert drive.pulses_s == pytest.approx(heart() + 0.4)
        assert not drive.status().warnings

    def test_a_delay_that_cannot_be_met_gives_no_pulse_and_names_one_that_can(self):
        drive = self.drive(delay_ms=100, pad_offset_ms=250).until()
        assert set(drive.reasons) == {"lag"}
        assert "lags by 250 ms" in drive.status().warnings["delay"]

    def test_a_few_milliseconds_short_is_sent_at_once_and_told(self):
        drive = self.drive(delay_ms=245, pad_offset_ms=250).until()
        assert drive.pulses_s == pytest.approx(heart() + 0.25)
        assert "cannot be met" in drive.status().warnings["delay"]

    def test_an_ecg_stands_in_for_a_missing_offset(self):
        events = sensed("pad", heart(), 0.25) + sensed("ecg", heart())
        drive = Drive(events, source="pad", delay_from="r", delay_ms=400).until()
        assert drive.pulses_s[-40:] == pytest.approx(heart()[-40:] + 0.4)

    def test_an_offset_set_after_the_change_of_wave_is_good(self):
        drive = self.drive([(20, 99, {"wave": 1})], delay_ms=400).until(25).set(pad_offset_ms=250)
        assert not drive.until(30).status().warnings


def test_a_new_wave_in_the_ecg_is_told_until_the_operator_arms_afresh():
    drive = Drive(sensed("ecg", heart(), spells=[(20, 99, {"wave": 1})]), ecg_offset_ms=0)
    assert set(drive.until(25).status().warnings) == {"wave"}
    assert set(drive.set(delay_from="r").status().warnings) == {"wave"}
    assert not drive.set(armed=False).set(armed=True).status().warnings


changes = st.fixed_dictionaries(
    {},
    optional={
        "armed": st.booleans(),
        "source": st.sampled_from(["ecg", "pad", "auto"]),
        "delay_ms": st.floats(0, 2000),
        "width_ms": st.floats(10, 500),
        "holdoff_ms": st.sampled_from([0, 700]),
        "every": st.integers(1, 3),
        "reject": st.booleans(),
        "predict": st.sampled_from(["off", "next-r", "fraction"]),
        "if_late": st.sampled_from(["silent", "predict"]),
        "delay_from": st.sampled_from(["beat", "r"]),
        "pad_offset_ms": st.sampled_from([None, 250]),
    },
)
spells = st.lists(
    st.tuples(st.floats(0, 30), st.floats(0.3, 8), st.sampled_from([{"state": "flat"}, {"wave": 1}])).map(
        lambda spell: (spell[0], spell[0] + spell[1], spell[2])
    ),
    max_size=3,
)


@given(st.floats(0.27, 1.5), st.sampled_from([0, 0.02, 0.25]), spells, spells, st.lists(changes, max_size=12))
def test_no_settings_and_no_faults_make_an_unsafe_pulse(interval_s, swing, ecg_spells, pad_spells, steps):
    r_s = np.sort(heart(round(30 / interval_s), interval_s, swing))
    events = sensed("ecg", r_s, 0.005, ecg_spells) + sensed("pad", r_s, 0.25, pad_spells)
    drive, widths_s = Drive(events), []
    for n, step in enumerate([*steps, {}]):
        done = len(drive.triggers)
        settings = drive.set(**step).until(2.5 * (n + 1) if n < len(steps) else np.inf).gate.settings
        sent = [trigger for trigger in drive.triggers[done:] if not trigger.reason]
        assert settings.armed or not sent
        widths_s += [settings.width_ms / 1e3] * len(sent)
        assert all("\n" not in text and ";" in text for text in drive.status().warnings.values())
    assert all(a.pulse_s <= b.pulse_s for a, b in pairwise(drive.triggers))
    assert all(t.pulse_s >= t.decided_s and (not t.reason or t.reason in REASONS) for t in drive.triggers)
    assert (np.diff(drive.pulses_s) >= np.array(widths_s[:-1]) + 0.01 - 1e-6).all()
    faults = [event for event in events if getattr(event, "state", "") == "flat"]
    for t in drive.triggers:
        assert t.reason or not any(
            f.source == t.source and t.decided_s <= f.time_s <= t.pulse_s for f in faults
        )
    status = drive.status()
    assert status.beats == len(drive.triggers) == status.pulses + sum(status.withheld.values())


@given(st.floats(5, 25), changes)
def test_a_pulse_never_depends_on_what_comes_after_it(cut_s, settings):
    events = sensed("ecg", heart(), spells=[(12, 15, {"state": "flat"})]) + sensed("pad", heart(), 0.25)
    past = [event for event in events if time_of(event) <= cut_s]
    assert Drive(past, **settings).until(cut_s).triggers == Drive(events, **settings).until(cut_s).triggers
