import json

import numpy as np
import pytest
import wfdb

from edge.formats.registry import open_record
from tests.corpus import read_signals


@pytest.mark.parametrize("ending", [".hea", ".wav", ".csv", ".edf"])
def test_a_file_holds_the_signals(padgate, tmp_path, ending):
    path = tmp_path / f"g{ending}"
    flags = (
        "--rate-bpm",
        60,
        "--variability",
        0,
        "--scanner",
        0.1,
        "--seconds",
        5,
        "--rate",
        500,
        "--amplitude",
        0.5,
    )
    facts = json.loads(padgate("generate", "ecg", "BCG", *flags, "--out", path, "--json").stdout)
    record = open_record(path)
    assert (facts["beats"], record.seconds, set(record.roles)) == (5, 5, {"ecg", "pad", "pad_ref"})
    assert record.roles["ecg"].all()[250::500] == pytest.approx(0.5, abs=0.06)


def test_the_true_beats_lie_beside_it(padgate, tmp_path):
    padgate("generate", "ecg", "--rhythm", "pvc", "--dropout-s", 3, "--out", tmp_path / "g.hea")
    marks, ecg = (
        wfdb.read_annotations(str(tmp_path / "g"), annotator="atr"),
        read_signals(str(tmp_path / "g")).values[:, 0],
    )
    assert ecg[marks.sample].min() > 0.9
    assert len(set(marks.symbol)) == 2
    assert not ((marks.sample >= 5000) & (marks.sample < 8000)).any()


def test_a_waveform_for_a_generator(padgate, tmp_path):
    facts = json.loads(
        padgate(
            "generate", "ecg", "--seconds", 8, "--points", 4096, "--awg", tmp_path / "a.csv", "--json"
        ).stdout
    )
    values, beats_s = np.loadtxt(tmp_path / "a.csv"), np.loadtxt(tmp_path / "a.beats.csv", skiprows=1)
    assert (len(values), np.abs(values).max()) == (4096, 1)
    assert values[np.rint(beats_s * facts["rate_hz"]).astype(int)].min() > 0.98


def test_nothing_is_overwritten_unasked(padgate, tmp_path):
    (path := tmp_path / "a.csv").write_text("mine")
    for flag in ("--awg", "--out"):
        assert "--force" in padgate("generate", "sine", flag, path).stderr
    assert path.read_text() == "mine"
    assert padgate("generate", "sine", "--out", path, "--force").returncode == 0


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("egc --out x.csv", "did you mean 'ecg'"),
        ("sine", "give one of"),
        ("sine ecg --out x.csv", "alone"),
        ("ecg ppg --awg x.csv", "only --out"),
        ("ecg --rate-bpm 400 --out x.csv", "250"),
        ("ecg --rhythm afib --out x.csv", "'af'"),
        ("ecg --seconds nan --out x.csv", "--seconds"),
        ("ecg --hum 1 --rate 100 --out x.csv", "200 samples"),
        ("ecg --seconds 600 --awg x.csv", "--points"),
        ("ecg --seconds 86400 --out x.wav", "fewer --seconds"),
        ("ecg --out x.mp3", ".wav"),
    ],
)
def test_bad_input_is_refused_in_one_line(padgate, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    done = padgate("generate", *words.split())
    assert (done.returncode, done.stderr.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert said in done.stderr
