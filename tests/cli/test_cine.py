import json
import re

import numpy as np
import pytest
from PIL import Image

from edge.analysis.cine import study
from edge.analysis.cine.page import NOTICE
from edge.analysis.marks import read_marks
from edge.formats.record import Channel, Note, Recording


@pytest.fixture
def made(padgate, tmp_path):
    def make(*words):
        assert padgate("generate", *words, "--rate", 250, "--out", tmp_path / "made.hea").returncode == 0
        return tmp_path / "made.hea"

    return make


def test_each_source_is_shown_beside_the_true_beats(padgate, made, tmp_path):
    words = ("cine", made("ecg", "ppg"), "--out", tmp_path / "out")
    found = json.loads(padgate(*words, "--json").stdout)
    assert list(found["rows"]) == ["true beats", "padgate, ecg", "padgate, ppg", "no triggering"]
    assert found["ssim"] == found["rows"]["padgate, ecg"]["ssim"] > 0.98
    ppg = found["rows"]["padgate, ppg"]
    assert ppg["delay_ms"] > 200 and ppg["ssim"] > 0.95 > 0.8 > ppg["ssim_with_delay"]
    assert NOTICE in (tmp_path / "out" / "made.cine.html").read_text()
    with Image.open(found["picture"]) as picture:
        assert picture.n_frames > 20
    again = padgate(*words)
    assert again.returncode == 1 and "--force" in again.stderr


def test_pulses_that_run_out_get_no_score(padgate, made, tmp_path):
    recording, table = made("ecg"), tmp_path / "<few>.csv"
    np.savetxt(
        table,
        read_marks(recording.with_suffix(".atr"), "beat", rate_hz=250)[:24],
        header="pulse_s",
        comments="",
    )
    done = padgate("cine", recording, "--pulses", table, "--sequence", "psir", "--out", tmp_path)
    assert done.returncode == 0 and "the pulses ran out in 1 of 1 scans" in done.stderr
    assert re.search(r"SSIM +1.000 +- +0\.\d+\n", done.stdout)
    assert "&lt;few&gt;.csv" in (tmp_path / "made.psir.html").read_text()


def test_rejecting_ectopic_cycles_helps_in_bigeminy(padgate, made, tmp_path):
    recording = made("ecg", "--rhythm", "bigeminy")
    found = json.loads(padgate("cine", recording, "--self-gated", "--out", tmp_path, "--json").stdout)
    every = found["rows"]["all cycles"]
    assert found["rhythm"] == "pvc" and found["ectopic_valleys"] == pytest.approx(13.5, abs=1)
    assert found["ssim"] > 0.97 > 0.93 > every["ssim"]
    assert found["sharpness_per_mm"] > 1.2 * every["sharpness_per_mm"]
    assert (
        abs(found["ejection_fraction_error_percent"]) < 1.5 < 10 < -every["ejection_fraction_error_percent"]
    )


@pytest.mark.parametrize(
    ("words", "fix"),
    [
        ((), "lower --skip-s"),
        (("--self-gated",), "a longer recording"),
        (("--self-gated", "--sequence", "psir"), "drop --sequence"),
        (("--free-breathing",), "--channel resp=NAME"),
    ],
)
def test_bad_input_gets_one_line(padgate, made, tmp_path, words, fix):
    done = padgate("cine", made("ecg", "--seconds", 20), *words, "--out", tmp_path / "out")
    assert done.returncode == 1 and fix in done.stderr and done.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_the_belt_and_the_scanners_marks_come_from_the_recording(tmp_path):
    times_s, beats_s = np.arange(0, 30, 0.02), np.arange(0.5, 30)
    values = 2000 + 500 * np.sin(times_s * np.pi / 2)
    values[500:520] = np.nan
    belt, ecg = Channel.of("belt", 50, values), Channel.of("lead", 50, times_s)
    notes = [Note(t + 0.04, "vendor", "ECG") for t in beats_s] + [Note(29.9, "vendor", "belt")]
    record = Recording(tmp_path / "log", [belt, ecg], {"resp": belt, "ecg": ecg}, notes=notes)
    assert study.heart_of(record, beats_s, True).inspiration(np.array([9.0, 11])) == pytest.approx(
        [1, 0], abs=0.02
    )
    assert study.heart_of(record, beats_s, False).breath is None
    (train,) = study.scanner_trains(record, beats_s, 0, 0.075).values()
    assert (train.delay_ms, train.false_pulses) == (pytest.approx(40), 0)
