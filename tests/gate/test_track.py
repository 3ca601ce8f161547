"""Labels, rejection and prediction."""

import numpy as np
import pytest

from tests.gate.drive import Drive, heart, sensed


def beats(intervals_s, source="ecg", lag_s=0.0, **settings):
    r_s = 1 + np.cumsum([0, *intervals_s])
    return r_s, Drive(sensed(source, r_s, lag_s), source=source, **settings)


AF = np.random.default_rng(1).uniform(0.4, 1.0, 80)
ECTOPIC = [0.8] * 10 + [0.5, 1.1] + [0.8] * 10


def test_an_ectopic_beat_is_labelled_and_withheld_only_on_request():
    drive = beats(ECTOPIC)[1].until()
    assert [t.label for t in drive.triggers] == ["normal"] * 11 + ["premature", "post-pause"] + [
        "normal"
    ] * 10
    assert not any(drive.reasons)
    assert beats(ECTOPIC, reject=True)[1].until().reasons == [""] * 11 + ["arrhythmia"] * 2 + [""] * 10
    assert not any(beats(ECTOPIC, reject=True, reject_window_percent=45)[1].until().reasons)


def test_bigeminy_never_becomes_the_norm():
    labels = [t.label for t in beats([0.8] * 10 + [0.5, 1.1] * 20)[1].until().triggers]
    assert labels[11:] == ["premature", "post-pause"] * 20


@pytest.mark.parametrize(("old_s", "new_s"), [(1.0, 0.5), (0.5, 1.0), (2.0, 0.27), (0.27, 2.0), (0.8, 0.62)])
def test_a_step_of_rate_costs_two_beats(old_s, new_s):
    r_s, drive = beats([old_s] * 12 + [new_s] * 12, reject=True)
    assert drive.until(r_s[-1] + 0.1).reasons.count("arrhythmia") == 2
    assert drive.status().heart_rate_bpm == pytest.approx(60 / new_s)


def test_a_gradual_change_of_rate_costs_none():
    assert not any(beats(np.geomspace(1.0, 0.4, 50), reject=True)[1].until().reasons)


def test_starving_the_scanner_is_told():
    status = beats(AF, reject=True)[1].until(50).status()
    assert status.rhythm == "af"
    assert "reject = false" in status.warnings["starved"]
    assert not beats(AF)[1].until(50).status().warnings


def test_beats_that_were_never_found_are_counted_and_are_no_arrhythmia():
    status = Drive(sensed("ecg", np.delete(heart(), [30, 45, 46]))).until(48).status()
    assert (status.missed, status.rhythm) == (3, "regular")


def test_the_gap_of_a_fault_is_no_interval():
    drive = Drive(sensed("ecg", heart(), spells=[(20, 23, {"state": "flat"})]), reject=True).until()
    assert not any(drive.reasons)


@pytest.mark.parametrize(("predict", "share"), [("next-r", 1.0), ("fraction", 0.75)])
def test_a_prediction_lands_on_its_phase(predict, share):
    r_s, drive = beats([0.9] * 30, "pad", 0.25, predict=predict, pad_offset_ms=250, delay_ms=10)
    assert drive.until().reasons == ["learning"] * 6 + [""] * 25
    assert drive.pulses_s == pytest.approx(r_s[6:] + 0.9 * share + 0.01)
    assert all(trigger.predicted for trigger in drive.triggers[6:])


def test_it_learns_the_breaths_swing_and_knows_its_error():
    intervals_s = 0.9 + 0.05 * np.sin(2 * np.pi * np.arange(120) / 4.6)
    intervals_s += np.random.default_rng(0).normal(0, 0.005, 120)
    r_s, drive = beats(intervals_s, "pad", 0.25, predict="next-r", pad_offset_ms=250)
    error_s = np.abs(drive.until(r_s[-1] + 0.3).pulses_s[-16:] - r_s[-16:]).mean()
    assert error_s < 0.3 * np.abs(np.diff(intervals_s)).mean()
    assert drive.status().prediction_error_ms == pytest.approx(1e3 * error_s, abs=0.1)


def test_a_pause_gets_one_predicted_pulse_and_no_more():
    r_s, drive = beats([0.8] * 20 + [5.0] + [0.8] * 5, "pad", 0.25, predict="next-r", pad_offset_ms=250)
    pulses_s = drive.until().pulses_s
    assert pulses_s[(pulses_s > r_s[20] + 0.1) & (pulses_s < r_s[21] + 0.1)] == pytest.approx([r_s[20] + 0.8])


def test_a_premature_beat_cancels_the_prediction_and_starts_none():
    drive = beats(ECTOPIC, predict="fraction")[1].until()
    fates = {round(t.beat_s, 1): t.reason for t in drive.triggers}
    assert [fates[time_s] for time_s in (8.2, 9.0, 9.5, 11.4)] == ["", "overtaken", "irregular", "irregular"]


def test_it_turns_itself_off_in_af_and_on_again_after():
    r_s, drive = beats([*[0.8] * 20, *AF, *[0.8] * 30], "pad", 0.25, predict="next-r", pad_offset_ms=250)
    assert "irregular" in drive.until(r_s[60]).status().warnings
    assert set(drive.until().reasons[30:100]) == {"irregular"}
    assert not any(drive.reasons[-10:])


def test_a_prompt_source_falls_back_on_the_real_r_wave():
    r_s, drive = beats([*[0.8] * 20, *AF], predict="next-r")
    assert drive.until().pulses_s[-60:] == pytest.approx(r_s[-60:])


def test_a_time_that_has_passed_is_not_aimed_at():
    drive = beats([0.8] * 20, "ppg", 0.7, predict="fraction", ppg_offset_ms=700)[1].until()
    assert not len(drive.pulses_s)
    assert "aim later" in drive.status().warnings["delay"]
