"""No pulse at a phase that is not known, and none at another than the scan began with."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.detect.events import Beat
from tests.gate.drive import Drive, heart, sensed

R_S = heart(160)
FLAT, MOVED = {"state": "flat"}, {"wave": 1}


def hopping(before_s, after_s, at_s=30):
    """A pad whose fiducial moves at `at_s`, after 3 s of learning."""
    first = sensed("pad", R_S, before_s, [(at_s - 3, 999, {"state": "learning"})])
    second = sensed("pad", R_S, after_s, [(0, 999, MOVED)])
    time_s = lambda event: event.beat_s if isinstance(event, Beat) else event.time_s  # noqa: E731
    return [e for e in first if time_s(e) < at_s] + [e for e in second if time_s(e) >= at_s]


def phases_ms(drive):
    pulses_s = drive.pulses_s
    return set(np.round(1e3 * (pulses_s - R_S[R_S.searchsorted(pulses_s + 1e-9) - 1])).tolist())


@pytest.mark.parametrize("settings", [{"delay_from": "r", "delay_ms": 400}, {"predict": "fraction"}])
def test_an_unknown_offset_gives_no_pulse_and_names_the_remedy(settings):
    drive = Drive(sensed("pad", R_S, 0.25), source="pad", **settings).until(40)
    status = drive.status()
    assert set(drive.reasons) == {"phase"}
    assert "calibrate" in status.warnings["phase"]
    assert (status.phase_known, status.pulse_ms, status.phases["pad"].basis) == (False, None, "unknown")
    assert status.caution


def test_an_ecg_measures_the_offset_by_itself_and_it_outlasts_the_ecg():
    ecg = sensed("ecg", R_S, spells=[(20, 999, FLAT)])
    drive = Drive(sensed("pad", R_S, 0.25) + ecg, source="pad", delay_from="r", delay_ms=400)
    assert 0 < drive.until(4.5).status().phases["pad"].progress < 1
    assert not drive.status().warnings
    status = drive.until(110).status()
    assert (status.phases["pad"].basis, status.pulse_ms, status.caution) == (
        "measured",
        pytest.approx(400),
        "",
    )
    assert phases_ms(drive) == {400}
    assert drive.pulses_s[-1] > 108


def test_an_estimate_is_called_one_until_an_ecg_measures_the_offset():
    events = sensed("pad", R_S, 0.3) + sensed("ecg", R_S, spells=[(0, 20, FLAT)])
    estimate = {"pad_offset_ms": 247, "pad_spread_ms": 110, "estimated": ["pad"]}
    drive = Drive(events, source="pad", delay_from="r", delay_ms=400, **estimate)
    status = drive.until(19).status()
    assert (status.phases["pad"].basis, status.pulse_spread_ms) == ("estimated", 110)
    assert "estimate" in status.warnings["offset"]
    assert drive.until(40).status().phases["pad"].offset_ms == pytest.approx(300)


@pytest.mark.parametrize(
    "settings", [{"delay_ms": 200}, {"delay_from": "r", "delay_ms": 450, "pad_offset_ms": 250}]
)
def test_a_moved_fiducial_is_restored_from_the_ecg(settings):
    drive = Drive(hopping(0.25, 0.38) + sensed("ecg", R_S), source="pad", **settings).until(60)
    assert phases_ms(drive) == {450}
    assert drive.pulses_s[-1] > 58


@pytest.mark.parametrize("ecg", [[], sensed("ecg", R_S)], ids=["alone", "too late to restore"])
def test_a_moved_fiducial_is_silent_until_the_operator_accepts_it(ecg):
    drive = Drive(hopping(0.25, 0.38) + ecg, source="pad").until(50).set(delay_ms=1).until(60)
    assert phases_ms(drive) == {250}
    assert "arm again" in drive.status().caution + "".join(drive.status().warnings.values())
    assert phases_ms(drive.set(armed=False).set(armed=True).until(70)) == {250, 381}


def test_arming_is_no_offset_for_a_moved_fiducial():
    drive = Drive(hopping(0.25, 0.38), source="pad", delay_from="r", delay_ms=450, pad_offset_ms=250)
    assert drive.until(40).set(armed=False).set(armed=True).until(50).pulses_s[-1] < 30
    assert drive.set(pad_offset_ms=380).until(60).pulses_s[-1] > 58
    assert phases_ms(drive) == {450}


@pytest.mark.parametrize("settings", [{"delay_ms": 450}, {"delay_ms": 450, "delay_from": "r"}])
def test_another_detector_after_a_failover_does_not_move_the_phase(settings):
    drive = Drive(
        hopping(0.25, 0.38, 40) + sensed("ecg", R_S, spells=[(20, 999, FLAT)]), source="auto", **settings
    )
    drive.until(38).gate.restart("pad")
    assert phases_ms(drive.until()) == {450}


@pytest.mark.parametrize(("gap_s", "basis"), [(20, "calibrated"), (70, "unknown")])
def test_an_offset_ends_when_the_pad_has_been_empty_for_long(gap_s, basis):
    pad = sensed("pad", R_S, 0.25, [(20, 20 + gap_s, {"state": "learning"})])
    drive = Drive(pad, source="pad", delay_from="r", delay_ms=450, pad_offset_ms=250).until(110)
    assert drive.status().phases["pad"].basis == basis
    assert (drive.pulses_s[-1] > 100) == (basis == "calibrated")


def test_an_ecg_that_slips_onto_the_flow_wave_does_not_move_a_measured_offset():
    slipping = np.where(R_S < 30, R_S, R_S + 0.15)
    drive = Drive(
        sensed("pad", R_S, 0.25) + sensed("ecg", slipping), source="pad", delay_from="r", delay_ms=450
    )
    assert "100 ms, not 250" in drive.until(80).status().warnings["disputed"]
    assert phases_ms(drive) == {450}


@given(st.floats(20, 30), st.floats(0.02, 0.45), st.floats(450, 1500), st.integers(2, 3), st.booleans())
def test_every_nth_beat_holds_across_a_failover(cut_s, lag_s, delay_ms, every, announced):
    r_s = R_S[:70]
    ecg = sensed("ecg", r_s, spells=[(cut_s, cut_s + 10, FLAT)] * announced)
    ecg = [event for event in ecg if not (isinstance(event, Beat) and cut_s < event.beat_s < cut_s + 10)]
    drive = Drive(ecg + sensed("pad", r_s, lag_s), source="auto", delay_ms=delay_ms, every=every).until()
    beats = np.diff(r_s.searchsorted(drive.pulses_s - delay_ms / 1e3 - 0.01))
    assert every == beats.min() <= beats.max() <= 2 * every + 1


@pytest.mark.parametrize(
    ("kept", "quality", "said"), [(1, 0.9, ""), (1, 0.4, "poor"), (0.6, 0.9, "beats are found")]
)
def test_lost_beats_and_a_poor_signal_are_a_caution(kept, quality, said):
    r_s = R_S[np.random.default_rng(1).random(len(R_S)) < kept]
    status = Drive(sensed("ecg", r_s, quality=quality)).until(60).status()
    assert status.efficiency == 1
    due, came = (np.sum((times_s > 40) & (times_s < 60)) for times_s in (R_S, r_s))
    assert status.found == pytest.approx(came / due, abs=0.08)
    assert (said in status.caution, bool(status.caution)) == (True, bool(said))


def test_a_caution_holds_until_the_signal_is_clearly_good():
    r_s = np.delete(np.arange(1, 80, 0.8), [30, 35, 40])
    drive = Drive(sensed("ecg", r_s))
    said = [bool(drive.until(time_s).status().caution) for time_s in (31, 35, 38, 40, 47, 56)]
    assert said == [False, True, True, False, False, False]  # from the third lost beat to the sixth found one


@given(st.integers(0, 99))
def test_fibrillation_is_not_taken_for_lost_beats(seed):
    r_s = np.cumsum(np.random.default_rng(seed).uniform(0.45, 1.05, 70))
    assert Drive(sensed("ecg", r_s)).until(45).status().found > 0.9
