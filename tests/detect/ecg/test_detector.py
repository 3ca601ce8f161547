import numpy as np
import pytest
import wfdb

from edge.detect.ecg.detector import EcgDetector
from edge.sim import waves
from tests.corpus import read_signals
from tests.detect.ecg.signals import RATE_HZ, beat_times, delays_ms, ecg, errors, pulses

BEATS_S = beat_times((70, 24))
SIGNAL = ecg(BEATS_S)
TIME_S = np.arange(len(SIGNAL))[:, None] / RATE_HZ


def recording(path, start_s=0, stop_s=None):
    path = str(path)
    header = wfdb.read_header(path)
    first, last = round(start_s * header.fs), round(stop_s * header.fs) if stop_s else header.n_frames
    samples = read_signals(path, start=first, stop=last, channel_names=["ecg", "ecg2"]).values
    return (
        samples,
        header.fs,
        wfdb.read_annotations(path, annotator="atr", start=first, stop=last).sample / header.fs - start_s,
    )


def test_every_beat_of_the_real_3_t_record_is_triggered_after_learning(corpus, padgate, tmp_path):
    path = str(corpus / "ecg-3t" / "skyra3t")
    assert padgate("replay", f"{path}.hea", "--source", "ecg", "--out", tmp_path).returncode == 0
    sent_s = np.genfromtxt(tmp_path / "skyra3t.triggers.csv", delimiter=",", names=True)["pulse_s"]
    beats_s = wfdb.read_annotations(path, annotator="atr").sample / wfdb.read_header(path).fs
    assert errors(beats_s, sent_s) == (0, 0)
    late_ms = delays_ms(beats_s, sent_s[sent_s > 10])
    assert np.median(late_ms) < 5
    assert late_ms.std() < 2


@pytest.mark.parametrize("start_s", [0, 60, 110, 140, 210])
def test_at_7_t_it_settles_on_r_and_not_on_the_taller_waves_behind_it(corpus, start_s):
    samples, rate_hz, marks_s = recording(corpus / "ecg-7t" / "achieva7t_open", start_s, start_s + 22)
    found_s = pulses(samples, rate_hz)
    assert len(found_s[found_s > 10]) >= 12
    # R is faint here, so the pulse comes about 10 ms after it. The next wave peaks at 55 ms.
    assert 0 < np.median(delays_ms(marks_s, found_s)) < 30


def test_at_7_t_the_delay_does_not_wander_through_a_scan(corpus):
    samples, rate_hz, marks_s = recording(corpus / "ecg-7t" / "achieva7t_open", 0, 180)
    found_s = pulses(samples[:, :1], rate_hz)
    stretches = np.array_split(delays_ms(marks_s, found_s[found_s > 20]), 8)
    assert np.ptp([np.median(stretch) for stretch in stretches]) < 5


def test_entering_the_bore_loses_neither_a_beat_nor_the_wave(corpus):
    samples, rate_hz, beats_s = recording(corpus / "ecg-mhd" / "enters112", 25, 75)
    detector = EcgDetector(rate_hz, 2)
    assert errors(beats_s, pulses(samples, rate_hz, detector)) == (0, 0)
    assert detector.fiducial == 0


@pytest.mark.parametrize(("rate_hz", "leads"), [(100, 1), (125, 2), (360, 2), (500, 1), (1999, 2)])
def test_any_sampling_rate_fires_near_r_and_steadily(rate_hz, leads):
    beats_s = beat_times((70, 16))
    found_s = pulses(ecg(beats_s, rate_hz, leads), rate_hz)
    assert errors(beats_s, found_s) == (0, 0)
    assert delays_ms(beats_s, found_s[found_s > 10]).std() < 2


def test_the_beat_is_dated_at_the_r_peak():
    detector = EcgDetector(500.0, 1)
    found = enumerate(map(detector.step, ecg(BEATS_S, 500.0).tolist()))
    dated_s = np.array([n / 500 - beat.ago_s for n, beat in found if beat])
    assert np.abs(delays_ms(BEATS_S, dated_s)).max() < 5


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-4, 0), (1e4, 0), (1, 1e4)])
def test_polarity_gain_and_offset_change_nothing(gain, offset):
    np.testing.assert_allclose(pulses(gain * SIGNAL + offset), pulses(SIGNAL), rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", [{"qrs_ms": 40}, {"qrs_ms": 120}, {"t_height": 1.5}])
@pytest.mark.parametrize("bpm", [40, 200])
def test_narrow_and_wide_complexes_and_tall_t_waves(bpm, form):
    beats_s = beat_times((bpm, 16))
    assert errors(beats_s, pulses(ecg(beats_s, **form))) == (0, 0)


def test_after_a_step_from_30_to_220_every_beat_but_the_first_gets_a_pulse():
    beats_s = beat_times((30, 13), (220, 13))
    first = (np.diff(beats_s) < 1).argmax() + 1
    assert errors(np.delete(beats_s, first), pulses(ecg(beats_s))) == (0, 0)


FIRST_IS_UNSURE = pytest.mark.xfail(
    strict=True, reason="the first fast beat lies where T is due, and is withheld"
)


@pytest.mark.parametrize("bpms", [pytest.param((30, 220), marks=FIRST_IS_UNSURE), (220, 30), (70, 140)])
def test_a_sudden_step_of_rate_loses_no_beat(bpms):
    beats_s = beat_times(*[(bpm, 13) for bpm in bpms])
    assert errors(beats_s, pulses(ecg(beats_s))) == (0, 0)


@pytest.mark.parametrize("leads", [1, 2])
def test_ectopic_beats_are_beats_from_the_first(leads):
    premature = (np.arange(len(BEATS_S)) % 2 == 1) & (BEATS_S > 13)
    beats_s = BEATS_S - 0.33 * premature
    assert errors(beats_s, pulses(ecg(beats_s, leads=leads, premature=premature.tolist()))) == (0, 0)


@pytest.mark.parametrize("before_s", [0.2, 0.1, 0.04])
@pytest.mark.parametrize("size", [1.0, -1.0])
def test_a_lead_that_comes_off_with_a_step_gets_no_pulse(size, before_s):
    off = round((BEATS_S[16] - before_s) * RATE_HZ)
    samples = SIGNAL.copy()
    samples[off:] = samples[off - 1] + size * np.ptp(SIGNAL)
    assert pulses(samples).max() < off / RATE_HZ


def test_a_pause_is_sat_out():
    beats_s = BEATS_S[(BEATS_S < 13) | (BEATS_S > 18)]
    assert errors(beats_s, pulses(ecg(beats_s, noise=0.05))) == (0, 0)


@pytest.mark.parametrize("mains_hz", [50.07, 59.9])
def test_hum_taller_than_the_signal_delays_nothing(mains_hz):
    quiet = ecg(BEATS_S, 500.0)
    found_s = pulses(quiet + 5 * waves.hum(np.arange(len(quiet)) / 500, mains_hz)[:, None], 500.0)
    np.testing.assert_allclose(found_s[-12:], pulses(quiet, 500.0)[-12:], rtol=0, atol=0.001)


@pytest.mark.parametrize("dead", [slice(None), slice(3500, None), slice(3500)])
def test_the_second_lead_may_be_constant_or_go_or_come(dead):
    samples = ecg(BEATS_S, leads=2)
    samples[dead, 1] = samples[3500, 1]
    detector = EcgDetector(RATE_HZ, 2)
    assert errors(BEATS_S, pulses(samples, detector=detector)) == (0, 0)
    assert detector.fiducial == 0


@pytest.mark.parametrize("kind", ["flat", "hiss", "drift", "crackle"])
def test_noise_alone_never_locks(kind):
    random = np.random.default_rng(1)
    hiss = random.standard_normal((round(60 * RATE_HZ), 1))
    noise = {
        "flat": 0 * hiss,
        "hiss": hiss,
        "drift": hiss.cumsum(0),
        "crackle": random.standard_t(3, hiss.shape),
    }
    detector = EcgDetector(RATE_HZ, 1)
    assert len(pulses(noise[kind], detector=detector)) == 0
    assert (detector.locked, detector.quality) == (False, 0)


def test_after_a_gap_it_goes_on_at_once_at_the_new_offset():
    detector = EcgDetector(RATE_HZ, 1)
    pulses(SIGNAL[:3000], detector=detector)
    detector.resume(4.0)
    assert errors(BEATS_S, pulses(SIGNAL[4000:] + 50, detector=detector, start_s=16), 16.2) == (0, 0)


def test_beats_that_were_long_lost_in_hiss_are_known_again_by_the_second():
    detector = EcgDetector(RATE_HZ, 1)
    pulses(SIGNAL[:3000], detector=detector)
    assert len(pulses(0.02 * np.random.default_rng(1).standard_normal((3000, 1)), detector=detector)) == 0
    assert not detector.locked
    assert errors(BEATS_S, pulses(SIGNAL, detector=detector), after_s=1.0) == (0, 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_relearning_keeps_the_wave_of_the_same_beat(sign):
    detector = EcgDetector(RATE_HZ, 1)
    before_ms = delays_ms(BEATS_S, pulses(SIGNAL, detector=detector))
    detector.relearn()
    assert not detector.locked
    found_s = pulses(sign * SIGNAL, detector=detector)
    assert errors(BEATS_S, found_s) == (0, 0)
    assert np.median(delays_ms(BEATS_S, found_s)) == pytest.approx(np.median(before_ms), abs=4.5)
    assert detector.fiducial == 0


def test_a_beat_of_another_form_raises_the_wave():
    detector = EcgDetector(RATE_HZ, 1)
    pulses(ecg(BEATS_S, qrs_ms=40), detector=detector)
    detector.relearn()
    pulses(ecg(BEATS_S, premature=[True] * len(BEATS_S)), detector=detector)
    assert (detector.locked, detector.fiducial) == (True, 1)


def test_the_risk_of_a_pulse_rises_with_the_noise():
    risks = []
    for noise in (0.01, 0.15, 0.3):
        detector, samples = EcgDetector(RATE_HZ, 1), SIGNAL + noise * (TIME_S > 10) * ecg(BEATS_S, noise=1.0)
        risks.append(np.mean([it.risk for it in map(detector.step, samples.tolist()) if it][-12:]))
    assert risks[0] < 0.005
    assert risks == sorted(risks)
