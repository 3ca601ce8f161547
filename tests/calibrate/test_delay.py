import json

import numpy as np
import pytest
import wfdb

from edge.calibrate.capture import RawTrace, Refusal
from edge.calibrate.delay import estimate, quartiles
from edge.detect.events import Beat
from edge.files import shipped
from edge.sim import waves
from edge.sim.beats import make_beats

R_S = make_beats(90).times_s


def found(pulses_s, wave=0):
    return [Beat("pad", at_s - 0.03, at_s, at_s, 1.0, wave) for at_s in pulses_s]


def noise_s(sd_ms, count, seed=0):
    return np.random.default_rng(seed).normal(0, sd_ms / 1e3, count)


@pytest.mark.parametrize("rhythm", ["regular", "pvc", "bigeminy", "af"])
def test_missed_false_and_ectopic_beats_do_not_move_it(rhythm):
    beats, random = make_beats(120, rhythm=rhythm), np.random.default_rng(1)
    pulses_s = beats.times_s + 0.25 + 0.05 * beats.premature + noise_s(4, len(beats.times_s))
    pulses_s = np.sort([*pulses_s[random.random(len(pulses_s)) > 0.3], *random.uniform(0, 120, 8)])
    delay = estimate(beats.times_s, found(pulses_s), "pad")
    assert (delay.offset_ms, delay.fiducial_ms) == pytest.approx((250, 220), abs=1.5)
    assert delay.jitter_ms < 8


def test_a_lag_longer_than_the_interval_is_found():
    r_s = make_beats(60, 110).times_s
    assert estimate(r_s, found(r_s + 0.7), "ppg").offset_ms == pytest.approx(700)


def test_the_interval_covers_the_truth_about_as_often_as_it_says():
    breathing_s = 0.004 * np.sin(2 * np.pi * 0.23 * R_S)
    delays = [
        estimate(R_S, found(R_S + 0.25 + breathing_s + noise_s(5, len(R_S), n)), "pad") for n in range(60)
    ]
    assert sum(delay.ci_low_ms <= 250 <= delay.ci_high_ms for delay in delays) >= 52
    assert max(delay.ci_high_ms - delay.ci_low_ms for delay in delays) < 4


def test_only_the_last_wave_counts_and_an_ecg_may_come_off():
    delay = estimate(R_S, found(R_S[:60] + 0.25) + found(R_S[60:] + 0.31, wave=1), "pad")
    assert (delay.offset_ms, delay.wave, delay.left_out) == pytest.approx((310, 1, 60))
    assert estimate(R_S[:30], found(R_S + 0.25), "pad").offset_ms == pytest.approx(250)


@pytest.mark.parametrize(
    ("r_s", "pulses_s", "reason"),
    [
        (R_S[:10], R_S + 0.25, "ECG shows 10 beats"),
        (R_S, R_S[:0], "gave 0 beats"),
        (R_S, make_beats(90, 83, seed=5).times_s, "keep one lag"),
        (R_S, R_S + 0.25 + R_S * 5e-4, "moved from"),
        (R_S, R_S + 0.25 + 0.035 * (-1.0) ** np.arange(len(R_S)), "scatter"),
    ],
)
def test_it_refuses_with_the_reason(r_s, pulses_s, reason):
    with pytest.raises(Refusal, match=reason):
        estimate(r_s, found(pulses_s), "pad")


def test_the_ensemble_lifts_the_beat_out_of_noise_and_gaps():
    time_s, after_ms = np.arange(45_000) / 500, np.arange(-200.0, 700, 2)
    samples = waves.bcg(time_s, make_beats(90)) + noise_s(1000, len(time_s))
    samples[9000:9500] = np.nan
    _, mean, _ = quartiles(RawTrace(samples, 500), R_S, after_ms)
    assert after_ms[mean.argmax()] == pytest.approx(1e3 * waves.J_WAVE_S, abs=12)


def test_on_a_real_bed_it_agrees_with_the_replayed_pulses(padgate, corpus, tmp_path):
    name = "bed3_open"
    header = corpus / "pad-bed" / f"{name}.hea"
    facts = json.loads(
        padgate(
            "calibrate", "delay", header, "--source", "pad", "--json", "--plot", tmp_path / "p.svg"
        ).stdout
    )
    padgate("replay", header, "--source", "pad", "--out", tmp_path)
    pulses_s = np.genfromtxt(tmp_path / f"{name}.triggers.csv", delimiter=",", names=True)["pulse_s"]
    marks_s = wfdb.read_annotations(str(header.with_suffix("")), annotator="atr").sample / 1000
    assert facts["offset_ms"] == pytest.approx(
        1e3 * np.median(pulses_s - marks_s[marks_s.searchsorted(pulses_s) - 1]), abs=5
    )
    assert facts["ci_low_ms"] < facts["offset_ms"] < facts["ci_high_ms"]
    assert (facts["estimate"], facts["beats"] > 80, facts["jitter_ms"] < 10) == (False, True, True)
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_without_an_ecg_it_is_an_estimate(padgate, tmp_path):
    padgate("generate", "bcg", "--seconds", 2, "--out", tmp_path / "g.hea")
    done = padgate("calibrate", "delay", tmp_path / "g.hea", "--json")
    facts = json.loads(done.stdout)
    assert (facts["estimate"], facts["method"], facts["beats"], facts["jitter_ms"]) == (
        True,
        "preset",
        0,
        None,
    )
    assert "estimate" in done.stderr
    assert "no ppg channel" in padgate("calibrate", "delay", tmp_path / "g.hea", "--source", "ppg").stderr


def test_a_short_recording_is_refused_and_nothing_is_saved(padgate, tmp_path):
    padgate("generate", "bcg", "ecg", "--seconds", 8, "--out", tmp_path / "g.hea")
    done = padgate("calibrate", "delay", tmp_path / "g.hea", "--json")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert json.loads(padgate("calibrate", "list", "--json").stdout) == {"results": []}


def test_presets_are_found_by_name_or_file(padgate, tmp_path):
    for path in (shipped("calibration") / "presets").iterdir():
        facts = json.loads(padgate("calibrate", "delay", "--preset", path.stem, "--json").stdout)
        assert facts["ci_low_ms"] < facts["offset_ms"] < facts["ci_high_ms"]
        assert path.stem.startswith(facts["source"])
    text = 'Format = 1\r\nsource = "PPG"\r\nbody_ms = 200\r\ndetector_ms = 10\r\nspread_ms = 5\r\n'
    (tmp_path / "mine.toml").write_bytes(text.encode("utf-16"))
    assert (
        json.loads(padgate("calibrate", "delay", "--preset", tmp_path / "mine.toml", "--json").stdout)[
            "offset_ms"
        ]
        == 210
    )
    assert "'pad-bed'" in padgate("calibrate", "delay", "--preset", "padbed").stderr
    assert "--source pad" in padgate("calibrate", "delay", "--preset", "pad-bed", "--source", "ppg").stderr
