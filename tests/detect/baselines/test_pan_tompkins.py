import numpy as np
import pytest
import wfdb

from edge.detect.baselines.pan_tompkins import PanTompkinsDetector
from edge.sim import waves
from edge.sim.beats import Beats
from tests.corpus import read_signals
from tests.detect.ecg.signals import RATE_HZ, beat_times, delays_ms, ecg, errors, pulses

BEATS_S = beat_times((70, 30))
LAG_S = 0.1  # of its filters


def run(samples, rate_hz=RATE_HZ):
    return pulses(samples, rate_hz, PanTompkinsDetector(rate_hz, samples.shape[1]))


@pytest.mark.parametrize("rate_hz", [100, 200, 360, 1024])
def test_every_beat_fires_once_and_only_after_the_filters_have_passed_it(rate_hz):
    found_s = run(ecg(BEATS_S, rate_hz, leads=2), rate_hz)
    assert errors(BEATS_S + LAG_S, found_s) == (0, 0)
    assert delays_ms(BEATS_S, found_s[found_s > 10]).min() > 70


def test_polarity_gain_and_offset_change_nothing():
    samples = ecg(BEATS_S)
    np.testing.assert_array_equal(run(7 - 1e-3 * samples), run(samples))


def test_a_tall_t_wave_is_told_by_its_slope():
    assert errors(BEATS_S + LAG_S, run(ecg(BEATS_S, t_height=1.0))) == (0, 0)


def test_a_beat_found_by_the_search_back_gives_no_pulse():
    samples = ecg(BEATS_S)
    time_s = np.arange(len(samples)) / RATE_HZ
    samples[:, 0] -= 0.58 * waves.ecg(time_s, Beats.at(BEATS_S[25:26]))
    assert errors(BEATS_S + LAG_S, run(samples)) == (1, 0)


def test_it_learns_again_when_the_signal_has_shrunk():
    samples = ecg(BEATS_S)
    samples[2500:] *= 0.1
    assert errors(BEATS_S + LAG_S, run(samples), after_s=24) == (0, 0)


def test_a_flat_line_gives_no_pulse():
    assert len(run(np.full((5000, 1), 3.0))) == 0


def test_it_finds_the_beats_of_a_clean_real_record(corpus):
    path = str(corpus / "ecg-clinic" / "mit115")
    samples, beats = (
        read_signals(path, stop=43_300).values,
        wfdb.read_annotations(path, annotator="atr", stop=43_200).sample,
    )
    assert errors(beats / 360 + LAG_S, run(samples, 360)) == (0, 0)
