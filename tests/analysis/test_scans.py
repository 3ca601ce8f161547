"""Finding the scans, and the verdict on each."""

import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from edge.analysis import judge
from edge.analysis.scans import find_scans
from edge.formats.record import Channel, Note, Recording
from edge.formats.registry import open_record
from edge.gate.events import Trigger
from tests.benchmarks.scans import Simulated, counts, live_verdicts, outcomes
from tests.benchmarks.sets import Case
from tests.formats.made import run_live, signal, world

SYNCS_S = np.arange(20.0, 34).tolist()


def recording(notes=(), seconds=60, **signals):
    roles = {
        role: Channel.of(role, 250, it) for role, it in (signals or {"ppg": np.zeros(250 * seconds)}).items()
    }
    return Recording(Path("a"), list(roles.values()), roles, notes=sorted(notes))


def spans(record):
    return [(round(it.start_s), round(it.stop_s), it.found_from, it.ended) for it in find_scans(record)]


def on_beats(seconds, lag_s=0.005):
    return [Trigger("ecg", t, t, t + lag_s, quality=0.99) for t in world().beats(1, seconds - 1).tolist()]


def verdict_on(triggers, seconds=40):
    (_, running), (time_s, verdict) = live_verdicts(
        {"ecg": Channel.of("ecg", 250, signal("ecg", 250, seconds))}, triggers, SYNCS_S
    )
    assert (running.text, verdict.number) == ("Scan 1 is running", 1)
    assert time_s <= verdict.stop_s + 4
    return verdict


def test_syncs_come_before_noise_and_noise_before_markers():
    times_s = np.arange(250 * 100) / 250
    loud = (np.abs(times_s - 15) < 7) | (np.abs(times_s - 45) < 5) | (np.abs(times_s - 60) < 0.3)
    cold_head = 0.3 * np.exp(-(times_s % 1.1) / 0.07) * np.sin(70 * times_s)
    reference = loud * np.sin(100 * times_s) + cold_head + np.random.default_rng(0).normal(0, 0.01, len(loud))
    notes = [Note(time_s, "sync") for time_s in (10, 12, 14, 16, 18, 30)]
    markers = {39: "start T1", 52: "stop", 65: "coughs", 70: "Scan start", 80: "End", 95: "begin"}
    notes += [Note(time_s, "marker", text) for time_s, text in markers.items()]
    assert spans(recording(notes, pad_ref=reference)) == [
        (10, 20, "syncs", True),
        (40, 50, "noise in pad_ref", True),
        (70, 80, "markers", True),
        (95, 100, "markers", False),
    ]


def test_a_triggered_scan_goes_on_after_the_box_has_withheld_its_pulses():
    beats_s = np.arange(1.0, 59)
    syncs = [Note(time_s + 0.15, "sync") for time_s in beats_s if 10 <= time_s < 16 or 23 <= time_s < 30]
    pulses = [Note(time_s, "pulse") for time_s in beats_s]
    assert len(spans(recording(syncs + pulses))) == 2
    assert spans(recording(syncs + [it for it in pulses if not 16 <= it.time_s < 23])) == [
        (10, 30, "syncs", True)
    ]


def test_a_sparse_run_is_one_scan():
    assert spans(recording([Note(5.0 + 9 * n, "sync") for n in range(6)], 100)) == [(5, 59, "syncs", True)]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ecg-gradient/epi101", [(30, 130), (150, 240)]),
        ("pad-scanner/gated_bed0", [(20, 55), (65, 100), (108, 143)]),
        ("pad-scanner/steady_cp57", [(20, 55), (65, 100), (108, 143)]),
        ("ecg-7t/achieva7t_open", [(0, 11), (33, 37), (52, 260)]),
        ("ecg-noise/nst118e06", []),
        ("ecg-clinic/mit203", []),
    ],
)
def test_scans_are_heard_in_real_signals_and_muscles_are_not(corpus, name, expected):
    found = [it[:2] for it in spans(open_record(corpus / f"{name}.hea"))]
    assert np.ravel(found) == pytest.approx(np.ravel(expected), abs=1)


def test_right_pulses_make_a_good_scan_and_withheld_beats_are_not_missed():
    triggers = on_beats(40)
    count = sum(19 <= it.pulse_s <= 34 for it in triggers)
    assert verdict_on(triggers).text == f"Scan 1, 14 s: {count} pulses, all on time"
    triggers[28:31] = [
        replace(it, reason=why) for it, why in zip(triggers[28:31], ("every", "every", "unsure"), strict=True)
    ]
    assert verdict_on(triggers).reason == f"{count - 3} pulses, all on time; 1 beat missed"


@pytest.mark.parametrize("changes", [{"beat_s": 29.0, "pulse_s": 29.0}, {"edge_s": 29.0}])
def test_a_pulse_off_its_beat_spoils_the_scan(changes):
    triggers = on_beats(40)
    n = int(np.argmin([abs(it.pulse_s - 28.8) for it in triggers]))
    at_s = triggers[n].pulse_s + 0.2
    triggers[n] = replace(triggers[n], **dict.fromkeys(changes, at_s))
    verdict = verdict_on(triggers)
    assert (verdict.outcome, verdict.doubtful_s) == ("repeat", (pytest.approx(at_s),))
    assert verdict.reason == f"1 doubtful pulse at {at_s - 20:.0f} s: repeat"


def test_a_scan_that_is_steadily_on_the_t_wave_is_not_good():
    verdict = verdict_on(
        [replace(it, beat_s=it.beat_s + 0.28, pulse_s=it.pulse_s + 0.28) for it in on_beats(40)]
    )
    assert len(verdict.doubtful_s) == verdict.pulses > 10


def test_a_long_delay_and_a_prediction_are_on_time():
    assert verdict_on(on_beats(40, lag_s=1.7)).outcome == "good"
    beats = on_beats(40)
    aimed = [
        replace(a, pulse_s=0.25 * a.beat_s + 0.75 * b.beat_s, predicted=True) for a, b in pairwise(beats)
    ]
    assert verdict_on(aimed).outcome == "good"


def test_what_cannot_be_checked_is_never_called_good():
    assert verdict_on([replace(it, reason="disarmed") for it in on_beats(40)]).reason == "no pulses were sent"
    assert verdict_on([replace(it, source="breath") for it in on_beats(40)]).outcome == "unchecked"
    for samples in (np.zeros(10_000), np.random.default_rng(0).normal(size=10_000)):
        assert (
            live_verdicts({"ecg": Channel.of("ecg", 250, samples)}, on_beats(40), SYNCS_S)[-1][1].outcome
            != "good"
        )


def test_the_judge_forgets_the_distant_past_and_keeps_its_count(monkeypatch):
    monkeypatch.setattr(judge, "KEPT_S", 80)
    syncs_s = [start_s + n for start_s in range(10, 170, 30) for n in range(12)]
    told = live_verdicts({"ecg": Channel.of("ecg", 250, signal("ecg", 250, 180))}, on_beats(180), syncs_s)
    verdicts = [(it.number, it.start_s, it.outcome, it.missed) for _, it in told if it.outcome != "running"]
    assert verdicts == [(n + 1, 10 + 30 * n, "good", 0) for n in range(6)]


def test_the_judge_loads_nothing_heavy():
    check = "import sys, edge.analysis.judge; sys.exit(bool({'scipy', 'wfdb', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_nine_in_ten_spoilt_scans_are_flagged_and_few_good_ones(corpus):
    found = outcomes(Simulated("ecg", 1, 140), ecg="pan-tompkins") + outcomes(Simulated("pad", 3, 140))
    for name in ("ecg-7t/achieva7t_open", "ecg-clinic/mit101", "pad-scanner/gated_cp57"):
        found += outcomes(Case(corpus / f"{name}.hea"))
    found += outcomes(Case(corpus / "ecg-mhd/inside119.hea"), ecg="pan-tompkins")
    flagged, wrong, false_alarms, good = counts(found)
    assert flagged >= 0.9 * wrong >= 9
    assert false_alarms <= 0.05 * good


def test_the_report_opens_with_the_scans_and_shows_each_doubtful_moment(padgate, tmp_path):
    script = dict.fromkeys([*range(16, 24), *range(30, 40)], ("sync", ""))
    script |= {12: ("settings", {"gate.delay_ms": 260.0}), 38: ("settings", {"gate.delay_ms": 400.0})}
    padgate("report", run_live(tmp_path / "a.padgate", 46, script=script), "--out", tmp_path)
    page = (tmp_path / "a.html").read_text()
    rows = re.search(r"(?s)</h1>\s*<table>(.*?)</table>", page)[1].splitlines()
    first, second = (re.findall(r"<td[^>]*>(.*?)</td>", row) for row in rows[1:])
    assert first[:5] == ["1", "16 s (03:04:21)", "8 s", "syncs", "GOOD"]
    after_ms, frames = map(int, re.fullmatch(r"R \+ (\d+) ms: (\d+) of 25 frames", first[6]).groups())
    assert (after_ms, frames) == (pytest.approx(265, abs=12), 8)
    assert second[4] == "REPEAT"
    assert re.fullmatch(r"[23] doubtful pulses at [\d, ]+ s: repeat", second[5])
    assert "<h2>Doubtful pulses</h2>" in page
