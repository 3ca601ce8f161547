import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp

from edge.analysis.score import score
from edge.channels import CHANNELS, Stream
from edge.detect.settings import DetectSettings
from edge.formats.record import Channel
from edge.formats.registry import write_channels
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.hardware.settings import VirtualSettings
from edge.pipeline import Pipeline
from edge.sim.world import Highpass, World

PADS = ("pad", "pad_ref")


def heard(channels, start_s, seconds, rate_hz=1000, **keys):
    return World(VirtualSettings(**keys)).feed(channels, rate_hz, start_s).read(round(seconds * rate_hz))


@given(st.lists(st.integers(0, 9000), min_size=1, max_size=8))
def test_the_samples_do_not_depend_on_how_they_are_read(counts):
    feed = World(VirtualSettings()).feed(PADS, 48000, 11.9)
    pieces = np.concatenate([feed.read(count) for count in counts])
    assert np.array_equal(pieces, World(VirtualSettings()).feed(PADS, 48000, 11.9).read(sum(counts)))


def test_feeds_that_start_apart_agree():
    early, late = heard(CHANNELS, 39_990, 16), heard(CHANNELS, 40_000, 6)
    assert np.allclose(early[10_000:, 2:], late[:, 2:], atol=1e-7)
    assert np.allclose(early[10_000:, :2], late[:, :2], atol=1e-3)  # the high-pass has a short memory
    assert not np.allclose(late, heard(CHANNELS, 40_000, 6, seed=1), atol=0.01)


@pytest.mark.parametrize("rate_bpm", [20, 72, 250])
def test_the_r_peaks_lie_at_the_true_beats(rate_bpm):
    beats_s = World(VirtualSettings(heart_rate_bpm=rate_bpm)).beats(1000.1, 1059.9)
    ecg = heard(["ecg"], 1000, 60, heart_rate_bpm=rate_bpm)[:, 0]
    peaks_s = 1000 + dsp.find_peaks(ecg, prominence=0.12)[0] / 1000
    assert np.abs(peaks_s[:, None] - beats_s).min(axis=0).max() < 0.003
    intervals_s = np.diff(beats_s)
    assert 60 / intervals_s.mean() == pytest.approx(rate_bpm, rel=0.05)
    assert 0.01 < intervals_s.std() / intervals_s.mean() < 0.06


def test_the_breathing_has_its_rate():
    belt = heard(["resp"], 0, 120, 25, breath_rate_bpm=20)[:, 0]
    assert len(dsp.find_peaks(belt, prominence=0.5)[0]) == pytest.approx(40, abs=1)


def test_a_sequence_drowns_the_heartbeat_and_whines():
    quiet, loud = (heard(PADS, start_s, 4, 48000) for start_s in (6, 14))

    def level_db(rows, band_hz):
        frequencies_hz, power = dsp.periodogram(rows, 48000, "hann", axis=0)
        return 10 * np.log10(power[(frequencies_hz > band_hz[0]) & (frequencies_hz < band_hz[1])].sum(axis=0))

    assert 10 < (level_db(loud, (2, 20)) - level_db(quiet, (2, 20)))[0] < 16
    assert (level_db(loud, (500, 4000)) - level_db(quiet, (500, 4000))).min() > 40
    assert np.std(loud[:, 0] - loud[:, 1]) > 0.03  # subtracting the reference is not enough
    assert heard(PADS, 14, 4, scanner=False)[:, 1].std() < 0.003


def test_a_gated_sequence_follows_the_beats():
    reference = heard(["pad_ref"], 33, 8, sound_highpass_hz=0)[:, 0]
    rows = np.rint(1000 * (World(VirtualSettings()).beats(33, 40) - 33)).astype(int)[:, None]
    assert reference[rows + np.arange(400, 600)].std() > 3 * reference[rows + np.arange(0, 300)].std()


def test_the_scanner_answers_the_pulses_that_it_is_sent_and_the_cold_head_never_rests():
    pulses_s = np.array([28.0, 33.0, 33.2, 35.0])  # before its sequence, heard, while it is busy, heard
    world = World(
        VirtualSettings(), lambda start_s, stop_s: pulses_s[(pulses_s >= start_s) & (pulses_s < stop_s)]
    )
    assert world.scanner.syncs(27, 40) == pytest.approx([33.15, 35.15])
    assert world.scanner.syncs(0, 17) == [12, 14, 16]
    reference = world.feed(["pad_ref"], 1000, 30).read(8000)[:, 0]
    loud = reference.reshape(-1, 250).std(axis=1) > 0.025
    assert (30 + np.flatnonzero(loud) / 4).tolist() == [33.25, 35.25]
    # A stroke has two peaks of almost one height, so it is timed by its whole shape.
    quiet = heard(["pad_ref"], 0, 10.5)[:, 0]
    fits = dsp.correlate(quiet, quiet[950:1200], "valid")
    strokes = dsp.find_peaks(fits, height=0.8 * fits.max(), distance=500)[0]
    assert np.diff(strokes) == pytest.approx([1000 / 1.04] * 9, abs=6)


def test_the_analogue_side():
    assert np.array_equal(heard(PADS, 0, 3, sound_swapped=True), heard(PADS, 0, 3)[:, ::-1])
    assert heard(PADS, 0, 8, sound_highpass_hz=20)[:, 0].std() < heard(PADS, 0, 8)[:, 0].std() / 4
    near, far = (heard(["pad"], 0, 8, tube_delay_ms=ms, sound_highpass_hz=3)[:, 0] for ms in (0, 40))
    assert dsp.correlation_lags(8000, 8000)[dsp.correlate(far, near).argmax()] == 40


def test_the_field_spoils_the_ecg_alone_and_7_t_stays_off_the_rails():
    outside, inside = (heard(["pad", "ecg", "ecg2"], 0, 10, field_t=field_t) for field_t in (0, 7))
    assert np.array_equal(outside[:, 0], inside[:, 0])
    assert np.ptp(inside[:, 1]) > 2 * np.ptp(outside[:, 1])
    assert 0 < inside[:, 1:].min() < inside[:, 1:].max() < 3.3


def test_a_recording_is_scaled_and_looped(tmp_path):
    time_s = np.arange(16_000) / 8000
    wave = 5000 + 300 * np.sin(2 * np.pi * 3 * time_s)
    whine = 300 * np.sin(2 * np.pi * 1005 * time_s)  # it would fold to 5 Hz
    write_channels(tmp_path / "r.hea", [Channel.of("ecg", 8000, wave + whine)])
    rows = heard(["ecg", "ppg"], 0, 6, record=str(tmp_path / "r.hea"))
    assert np.allclose(rows[:2000], rows[4000:], atol=1e-6)
    spectrum = np.abs(np.fft.rfft(rows[:2000, 0])) / 1000
    assert spectrum[6] == pytest.approx(0.45, rel=0.05)
    assert spectrum[10] < 0.005
    assert np.ptp(rows[:, 1]) == 0


def test_a_recording_may_need_its_rate_and_roles(tmp_path):
    np.savetxt(tmp_path / "r.csv", np.sin(np.arange(200) * np.pi / 50), header="x", comments="")
    rows = heard(["ppg"], 0, 2, record=str(tmp_path / "r.csv"), record_rate_hz=100, record_roles={"ppg": "x"})
    assert rows[[250, 750], 0] == pytest.approx([2.55, 0.75], abs=0.01)


def test_memory_stays_flat():
    feed = World(VirtualSettings()).feed(["ecg"], 2000)
    feed.read(2000)
    tracemalloc.start()
    for _ in range(60):
        feed.read(2000)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 200_000


@pytest.mark.parametrize("corner_hz", [0.3, 100])
def test_the_high_pass_is_of_first_order(corner_hz):
    rows = Highpass(corner_hz, 10_000)(np.sin(2 * np.pi * corner_hz * np.arange(200_000) / 10_000))
    assert rows[100_000:].max() == pytest.approx(0.5**0.5, rel=0.01)


def test_the_demos_pad_locks_in_10_s_and_carries_on_through_sequences():
    pipeline = Pipeline([Stream(PADS, 500.0)], GateSettings(armed=True), DetectSettings())
    events = pipeline.run({"pad": heard(PADS, 0, 70, 500)})
    pulses_s = np.array([it.pulse_s for it in events if isinstance(it, Trigger) and not it.reason])
    assert pulses_s[0] < 10
    beats_s = World(VirtualSettings()).beats(pulses_s[0] - 0.5, 69)
    found = score(beats_s, pulses_s[pulses_s < beats_s[-1] + 0.5], 0.05)
    assert found.fp == 0
    assert found.fn <= 2
