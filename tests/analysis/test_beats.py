import numpy as np
import pytest

from edge.analysis.beats import offline_beats
from edge.analysis.hindsight import cleaned_pad, pad_breathing
from edge.analysis.marks import find_reference
from edge.analysis.score import reference_beats, score
from edge.formats.record import Channel, Recording
from edge.gate.settings import GateSettings
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.benchmarks.hindsight import DISSOCIATED, dissociated_outcome, offline_outcome
from tests.benchmarks.sets import cases, pooled
from tests.formats.made import signal, world


@pytest.mark.parametrize(("rate_hz", "gain"), [(125, 1.0), (500, -1e-4), (2000, 1e4)])
def test_reference_beats_lie_on_the_simulated_r_peaks(tmp_path, rate_hz, gain):
    samples = gain * signal("ecg", rate_hz, 140)
    samples[40 * rate_hz : 45 * rate_hz] = np.nan
    ecg = Channel.of("ecg", rate_hz, samples)
    true_s = world().beats(0.1, 139.9)
    found_s = reference_beats(Recording(tmp_path, [ecg], {"ecg": ecg}))
    result = score(true_s[(true_s < 40) | (true_s > 45)], found_s, lag_s=0)
    assert result.fp + result.fn <= 1
    assert abs(result.delay_ms) < 2
    assert result.jitter_ms < 1.5


@pytest.mark.parametrize(
    ("name", "most_errors"),
    [("ecg-7t", 4), ("ecg-bore", 0), ("ecg-mhd", 16), ("pad-scanner", 6), ("pad-bed", 4), ("ppg-bore", 2)],
)
def test_the_errors_on_real_records(corpus, name, most_errors):
    result = pooled([offline_outcome(case) for case in cases(corpus, name)])
    assert result.false + result.missed <= most_errors


def reference_of(tmp_path, **signals):
    roles = {role: Channel.of(role, 250, samples) for role, samples in signals.items()}
    return find_reference(Recording(tmp_path / "a", list(roles.values()), roles), None)


def after_each(beats_s, shape):
    times_s = np.arange(60 * 250) / 250
    return sum(shape(times_s - beat_s) for beat_s in beats_s)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_reference_keeps_to_r_under_a_taller_flow_wave(tmp_path, sign):
    true_s = world().beats(0.5, 59.5)
    qrs = after_each(true_s, lambda t: np.exp(-0.5 * (t / 0.009) ** 2))
    flow = after_each(
        true_s + 0.11, lambda t: 3 * np.exp(-0.5 * (t / 0.04) ** 2) * np.cos(2 * np.pi * 14 * t)
    )
    marks = reference_of(tmp_path, ecg=sign * (qrs + flow))
    result = score(true_s, marks.times_s, lag_s=0)
    assert (result.fp, result.fn, marks.warning) == (0, 0, "")
    assert abs(result.delay_ms) + result.jitter_ms < 5


@pytest.mark.parametrize("sign", [1, -1])
def test_the_reference_finds_upstrokes_under_a_sequences_ripple(tmp_path, sign):
    true_s = world().beats(0.5, 59.5)
    pulse = after_each(true_s, lambda t: (1 + np.tanh(t / 0.04)) * np.exp(-np.maximum(t, 0) / 0.4))
    marks = reference_of(tmp_path, ppg=sign * pulse + np.sin(2 * np.pi * 13.3 * np.arange(len(pulse)) / 250))
    result = score(true_s, marks.times_s, lag_s=0)
    assert (result.fp, result.fn, marks.warning) == (0, 0, "")
    assert abs(result.delay_ms) + result.jitter_ms < 10


def test_the_reference_says_when_it_is_unsure(tmp_path):
    noise = np.random.default_rng(1).normal(size=60 * 250)
    assert "unsure of" in reference_of(tmp_path, ecg=noise).warning
    assert "unsure of" in reference_of(tmp_path, ppg=noise).warning
    assert "no beat" in reference_of(tmp_path, ecg=0 * noise).warning
    assert reference_of(tmp_path, ecg=noise, ppg=signal("ppg", 250, 60))[2:4] == ("ppg", "")


def simulated(tmp_path, seconds, **settings):
    patient, names = World(VirtualSettings(**settings)), ("pad", "pad_ref", "ecg", "ppg", "resp")
    rows = patient.feed(names, 500).read(500 * seconds)
    roles = {name: Channel.of(name, 500, rows[:, k]) for k, name in enumerate(names)}
    return Recording(tmp_path / "a", list(roles.values()), roles), patient.beats(0, seconds)


@pytest.mark.parametrize("heart_rate_bpm", [35, 72, 190])
def test_every_sensor_gives_every_beat_at_one_fiducial_while_the_scanner_runs(tmp_path, heart_rate_bpm):
    record, true_s = simulated(tmp_path, 135, heart_rate_bpm=heart_rate_bpm, field_t=3)
    for role in ("ecg", "ppg", "pad"):
        found = find_reference(record, role)
        result = score(true_s, found.times_s)
        assert (result.fp + result.fn <= 2, result.jitter_ms < 3, found.warning) == (True, True, ""), role


def test_wide_ectopic_beats_are_found_between_the_others(tmp_path):
    normal_s = np.arange(0.5, 59, 1.55)
    ecg = after_each(
        normal_s, lambda t: np.exp(-0.5 * (t / 0.009) ** 2) + 0.3 * np.exp(-0.5 * (t / 0.04 - 6) ** 2)
    )
    ecg -= after_each(normal_s + 0.48, lambda t: 1.5 * np.exp(-0.5 * (t / 0.03) ** 2))
    noise = np.random.default_rng(0).normal(0, 0.01, len(ecg))
    result = score([*normal_s, *normal_s + 0.48], reference_of(tmp_path, ecg=ecg + noise).times_s, lag_s=0)
    assert (result.fp, result.fn) == (0, 0)


@pytest.mark.parametrize("kind", DISSOCIATED)
def test_waves_that_the_ventricles_do_not_follow_are_no_beats(kind):
    outcomes = [dissociated_outcome(kind, seed) for seed in range(6)]
    assert not any(misled for *_, misled in outcomes)
    assert sum(false + missed <= 1 for false, missed, _ in outcomes) >= 5


@pytest.mark.parametrize("interval_s", [0.5, 1.0])
def test_the_harmonics_of_a_paced_heart_are_not_cut_as_tones(tmp_path, interval_s):
    true_s = np.arange(0.5, 59, interval_s)
    ecg = after_each(true_s, lambda t: np.exp(-0.5 * (t / 0.009) ** 2))
    ecg += np.random.default_rng(0).normal(0, 0.02, len(ecg))
    assert reference_of(tmp_path, ecg=ecg).times_s == pytest.approx(true_s, abs=0.002)


@pytest.mark.parametrize("role", ["ecg", "ppg", "pad"])
@pytest.mark.parametrize("seconds", [0.01, 1, 2.1, 3, 5])
@pytest.mark.parametrize("spoil", [np.nan, np.inf, 0.0, None])
def test_no_short_or_spoilt_signal_is_an_error(role, seconds, spoil):
    samples = signal(role, 250, 5)[: round(250 * seconds)].copy()
    samples[10:700] = samples[10:700] if spoil is None else spoil
    times_s, unsure = offline_beats(Channel.of(role, 250, samples), role)
    assert len(times_s) == len(unsure) <= 5 * seconds


@pytest.mark.parametrize(("sign", "corner_hz"), [(1, 0.3), (-1, 0.3), (1, 2.0)])
def test_the_pads_breathing_follows_the_belt(tmp_path, sign, corner_hz):
    record, _ = simulated(tmp_path, 100, sound_highpass_hz=corner_hz)
    pad = record.roles["pad"] = Channel.of("pad", 500, sign * record.roles["pad"].all())
    breath = pad_breathing(pad, cleaned_pad(record), GateSettings(pad_highpass_hz=corner_hz))
    assert np.corrcoef(breath.all(), record.roles["resp"].all()[::2])[0, 1] > 0.9


def test_a_pad_without_a_baseline_breathes_by_the_size_of_its_beats(tmp_path):
    beats_s, times_s = np.arange(0.3, 60, 0.83), np.arange(60 * 250) / 250
    chest = np.sin(2 * np.pi * 0.22 * times_s)
    wave = after_each(beats_s, lambda t: np.exp(-0.5 * (t / 0.06) ** 2) * np.sin(2 * np.pi * 7 * t))
    pad = Channel.of("pad", 250, wave * (1 + 0.2 * chest))
    breath = pad_breathing(pad, cleaned_pad(Recording(tmp_path, [pad], {"pad": pad})), GateSettings())
    assert np.corrcoef(breath.all(), chest)[0, 1] > 0.8
