import json

import numpy as np
import pytest
import wfdb


def test_the_demo_arms_itself_and_needs_no_portaudio(padgate, tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    summary = json.loads(padgate("demo", "--headless", "--seconds", 16, "--json", "--field", 7).stdout)
    assert summary["beats"] >= summary["pulses"] >= 5
    assert 62 < summary["heart_rate_bpm"] < 82
    assert summary["source"] == "pad"


def test_the_demo_plays_a_recording_with_the_sensors_it_has(padgate, corpus):
    done = padgate(
        "demo", "--record", corpus / "ecg-clinic/mit101.hea", "--headless", "--seconds", 13, "--json"
    )
    summary = json.loads(done.stdout)
    assert (summary["source"], summary["state"]) == ("ecg", "triggering")
    marks_s = wfdb.read_annotations(str(corpus / "ecg-clinic/mit101"), annotator="atr").sample / 360
    true_bpm = 60 / np.median(np.diff(marks_s[(marks_s > 6) & (marks_s < 14)]))
    assert summary["heart_rate_bpm"] == pytest.approx(true_bpm, abs=3)
