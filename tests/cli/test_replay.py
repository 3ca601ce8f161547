import csv
import json
import os
import pty
import subprocess
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile

from edge.analysis.marks import read_marks
from edge.analysis.replay import needed_channels, replay
from edge.analysis.score import score
from edge.formats.registry import open_record
from edge.gate.settings import GateSettings
from tests.conftest import ROOT, command
from tests.formats.made import save, signal, world

SAMPLE_TABLE = ROOT / "tests/formats/samples/format1.triggers.csv"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def pulses(path):
    return np.array([float(row["pulse_s"]) for row in rows(path)])


@pytest.mark.parametrize(
    ("name", "rate_hz"), [("a.hea", 100), ("a.csv", 360), ("a.edf", 1000), ("a.flac", 48000)]
)
def test_every_beat_gives_a_pulse_at_any_rate(padgate, tmp_path, name, rate_hz):
    if name == "a.flac":
        fast = np.interp(np.arange(25 * rate_hz) / 48, np.arange(25_000), signal("ecg", 1000, 25))
        soundfile.write(tmp_path / name, fast - fast.mean(), rate_hz)
    else:
        save(tmp_path / name, rate_hz=rate_hz, seconds=25)
    assert padgate("replay", tmp_path / name, "--source", "ecg", "--out", tmp_path / "out").returncode == 0
    sent_s, true_s = pulses(tmp_path / "out/a.triggers.csv"), world().beats(15, 24.5)
    result = score(true_s, sent_s[(sent_s > true_s[0] - 0.1) & (sent_s < true_s[-1] + 0.1)], lag_s=0)
    assert result.f1_percent == 100


def test_one_table_has_the_pulses_and_the_other_every_beat(padgate, tmp_path):
    path = save(tmp_path / "a.hea")
    padgate("replay", path, "--out", tmp_path / "plain")
    done = padgate("replay", path, "--out", tmp_path, "--delay-ms", 200, "--set", "every=2")
    plain, sent = pulses(tmp_path / "plain/a.triggers.csv"), pulses(tmp_path / "a.triggers.csv")
    assert sent[:8] == pytest.approx(plain[:16:2] + 0.2, abs=2e-6)
    beats = rows(tmp_path / "a.beats.csv")
    assert [float(row["pulse_s"]) for row in beats if not row["reason"]] == sent.tolist()
    assert {row["pulse_s"] for row in beats if row["reason"] == "every"} == {""}
    assert f"{len(sent)} pulses" in done.stdout
    header = (tmp_path / "a.triggers.csv").read_text().splitlines()[0]
    assert header.startswith(SAMPLE_TABLE.read_text().splitlines()[0])
    assert read_marks(SAMPLE_TABLE, "pulse").tolist() == [10.1, 10.9]


def test_a_board_gives_its_gate_and_flags_win(padgate, tmp_path):
    (board := tmp_path / "b.toml").write_text('[gate]\nsource = "ppg"\ndelay_ms = 300\n')
    path = save(tmp_path / "a.hea", ("ecg", "ppg"))
    padgate("replay", path, "--board", board, "--out", tmp_path / "x")
    padgate("replay", path, "--board", board, "--delay-ms", 100, "--out", tmp_path / "y")
    assert {row["source"] for row in rows(tmp_path / "x/a.triggers.csv")} == {"ppg"}
    assert pulses(tmp_path / "x/a.triggers.csv")[0] - pulses(tmp_path / "y/a.triggers.csv")[
        0
    ] == pytest.approx(0.2)


def test_a_batch_keeps_every_good_file(padgate, tmp_path):
    good = [save(tmp_path / name, seconds=12 + n) for n, name in enumerate(("x/a.hea", "y/A.csv", "a-2.csv"))]
    (bad := tmp_path / "bad\x1b.wav").write_text("no sound")
    done = padgate("replay", bad, *good, tmp_path / "absent.csv", "--out", tmp_path / "out")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 3)
    assert "\x1b" not in done.stderr
    tables = sorted(file.name for file in (tmp_path / "out").glob("*.triggers.csv"))
    assert tables == ["A-3.triggers.csv", "a-2.triggers.csv", "a.triggers.csv"]


def test_other_results_are_replaced_only_when_asked(padgate, tmp_path):
    words = ("replay", save(tmp_path / "a.hea", seconds=15), "--out", tmp_path)
    assert padgate(*words).returncode == padgate(*words).returncode == 0
    before = pulses(tmp_path / "a.triggers.csv")[0]
    assert "--force" in padgate(*words, "--delay-ms", 50).stderr
    assert pulses(tmp_path / "a.triggers.csv")[0] == before
    padgate(*words, "--delay-ms", 50, "--force")
    assert pulses(tmp_path / "a.triggers.csv")[0] == pytest.approx(before + 0.05)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--source", "pad"), "no pad channel, only ecg; pick one with --channel pad=NAME"),
        (("--source", "ekg"), "did you mean 'ecg'"),
        (("--mode", "end-expiration"), "no resp channel"),
        (("--set", "line.pin=4"), "no effect on a replay"),
        (("--channel", "ekg=1"), "did you mean 'ecg'"),
        (("--channel", "ecg"), "ROLE=NAME"),
        (("--rate", "nan"), "impossible"),
        ((), "has 50 Hz, and ecg needs 100 Hz"),
    ],
)
def test_bad_requests_get_one_line_and_no_table(padgate, tmp_path, words, cause):
    done = padgate(
        "replay", save(tmp_path / "a.csv", rate_hz=50, seconds=2), "--out", tmp_path / "out", *words
    )
    assert (done.returncode, done.stderr.count("\n"), list(tmp_path.glob("out/*"))) == (1, 1, [])
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("gate", "expected"),
    [
        ({"source": "pad"}, ["pad", "pad_ref"]),
        ({"source": "auto"}, ["pad", "pad_ref", "ecg"]),
        ({"source": "ecg", "mode": "end-expiration"}, ["ecg", "resp"]),
        ({"source": "ecg", "mode": "end-expiration", "breath_source": "pad"}, ["pad", "pad_ref", "ecg"]),
    ],
)
def test_only_the_needed_channels_are_heard(tmp_path, gate, expected):
    record = open_record(save(tmp_path / "a.csv", ("pad", "pad_ref", "ecg", "resp"), seconds=1))
    assert needed_channels(record, GateSettings(**gate)) == expected


def test_a_slow_pulse_wave_is_raised_without_a_look_ahead(padgate, tmp_path):
    padgate("replay", save(tmp_path / "a.csv", ("ppg",), 50), "--out", tmp_path)
    whole = rows(tmp_path / "a.triggers.csv")
    lines = (tmp_path / "a.csv").read_text().splitlines()
    known = 2 + int(50 * float(whole[-3]["decided_s"]))
    wild = [line.partition(",")[0] + ",99" for line in lines[known:]]
    (tmp_path / "b.csv").write_text("\n".join(lines[:known] + wild))
    padgate("replay", tmp_path / "b.csv", "--out", tmp_path)
    assert len(whole) > 15
    assert [row["decided_s"] for row in rows(tmp_path / "b.beats.csv")].count(whole[-3]["decided_s"]) == 1


def test_memory_does_not_grow_with_the_length(tmp_path):
    peaks = []
    for seconds in (40, 120):
        soundfile.write(tmp_path / "a.wav", np.zeros(48_000 * seconds, np.int16), 48_000)
        tracemalloc.start()
        for _ in replay(open_record(tmp_path / "a.wav", source="ppg"), GateSettings(source="ppg")):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("name", ["replay", "rhythm"])
def test_a_terminal_gets_a_progress_bar(tmp_path, name):
    screen, terminal = pty.openpty()
    words = command(name, save(tmp_path / "[bold]a.csv", seconds=5), "--out", tmp_path / "a.html")
    shown = b""
    with subprocess.Popen(
        words, stderr=terminal, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(terminal)
        with suppress(OSError):
            while part := os.read(screen, 4096):
                shown += part
    os.close(screen)
    assert b"[bold]a.csv" in shown
    assert b"100%" in shown


def test_score_takes_pulses_and_references_from_anywhere(padgate, tmp_path):
    path, table = save(tmp_path / "a.hea", marked=True), tmp_path / "a.triggers.csv"
    np.savetxt(marks := tmp_path / "r.txt", world().beats(0, 30))
    padgate("replay", path, "--out", tmp_path, "--delay-ms", 200)
    for words in (
        (path, "--set", "delay_ms=200"),
        (path, "--pulses", tmp_path),
        (path, "--pulses", table, "--reference", "ecg"),
        (path, "--pulses", table, "--reference", marks),
        (table, "--reference", path),
    ):
        result = json.loads(padgate("score", *words, "--json").stdout)
        assert (result["tp"] > 15, result["fp"]) == (True, 0)
        assert result["fn"] <= (words[0] == table)  # a table alone does not say where the record ends
        assert result["delay_ms"] == pytest.approx(200, abs=30)
        assert abs(result["heart_rate"]["bias_bpm"]) < 0.2
    late = json.loads(padgate("score", path, "--set", "delay_ms=1900", "--json").stdout)
    assert late["delay_ms"] == pytest.approx(1900, abs=30)
    assert "Missed beats (FN)    0\n" in padgate("score", path).stdout
    assert json.loads(padgate("score", path, "--lag-ms", 400, "--json").stdout)["tp"] == 0


def test_score_of_silence_and_without_a_reference(padgate, tmp_path):
    path = save(tmp_path / "a.hea", ("ppg",), seconds=20, marked=True)
    padgate("replay", path, "--out", tmp_path, "--set", "armed=false")
    result = json.loads(padgate("score", path, "--pulses", tmp_path, "--json").stdout)
    assert (result["f1_percent"], result["ppv_percent"]) == (0, None)
    assert "no reference beat after 60 s" in padgate("score", path, "--skip-s", 60).stderr
    (tmp_path / "a.atr").unlink()
    assert "upstrokes found offline in channel ppg" in padgate("score", path).stdout
    assert "give --reference" in padgate("score", save(tmp_path / "b.hea", ("resp",), seconds=2)).stderr


def test_a_beat_whose_pulse_is_due_after_the_end_has_its_row(padgate, tmp_path):
    padgate("replay", save(tmp_path / "a.hea", seconds=15), "--out", tmp_path, "--delay-ms", 1500)
    last = rows(tmp_path / "a.beats.csv")[-1]
    assert (last["reason"], last["pulse_s"]) == ("ended", "")
    assert float(last["beat_s"]) == pytest.approx(world().beats(0, 14.9)[-1], abs=0.03)


def test_with_no_phase_a_replay_names_its_own_flags(padgate, tmp_path):
    done = padgate(
        "replay", save(tmp_path / "a.hea", ("ppg",), seconds=20), "--out", tmp_path, "--set", "delay_from=r"
    )
    assert "NO PULSES" in done.stdout
    assert "--set ppg_offset_ms=MS" in done.stderr
    assert "key " not in done.stderr


@pytest.mark.parametrize(("rate_hz", "words"), [(0, "check --source"), (6.5, "times a minute")])
def test_with_no_beat_a_replay_gives_the_sources_own_reason(padgate, tmp_path, rate_hz, words):
    time_s = np.arange(30 * 250) / 250
    ecg = np.sin(np.pi * rate_hz * time_s) ** 40 + 0.01 * np.random.default_rng(0).standard_normal(
        len(time_s)
    )
    np.savetxt(tmp_path / "a.csv", np.c_[time_s, ecg], delimiter=",", header="time,ecg", comments="")
    assert words in padgate("replay", tmp_path / "a.csv", "--out", tmp_path).stderr
