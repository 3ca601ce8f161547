import json
import re

import numpy as np
import pytest

from edge.analysis.marks import ReferenceBeats
from edge.analysis.report import verdict
from edge.analysis.score import PADGATE, Pulses, compare
from edge.gate.events import Trigger
from tests.formats.made import run_live, signal, world

BEATS_S = np.cumsum(0.8 + 0.1 * np.sin(np.arange(100)))
TRUE = ReferenceBeats(BEATS_S, "marks")


def opening(page):
    return re.search(r"</h1>\s*<p[^>]*>(.*?)</p>", page)[1]


@pytest.mark.parametrize(
    ("pulses_s", "reason", "reference", "words"),
    [
        (
            BEATS_S + 0.02,
            "",
            TRUE,
            "Good: padgate hit 100 of 100 beats with no false pulse, at a delay of 20 ± 0 ms.",
        ),
        (BEATS_S[10:], "noisy", TRUE, "Fair: padgate hit 90 of 100"),
        (BEATS_S[::2], "noisy", TRUE, "Poor: padgate hit 50 of 100"),
        (BEATS_S[::2], "every", TRUE, "Good: padgate hit 50 of 50 beats (and left out 50 more as set)"),
        (
            np.sort([*BEATS_S, *BEATS_S[:3] + 0.3]),
            "",
            TRUE,
            "Poor: padgate hit 100 of 100 beats with 3 false pulses",
        ),
        (BEATS_S[:0], "learning", TRUE, "Poor: padgate hit 0 of 100"),
        (BEATS_S, "", TRUE._replace(warning="it is noise"), "Uncertain, as it is noise: "),
        (BEATS_S, "", None, "Not judged: "),
    ],
)
def test_the_verdict(pulses_s, reason, reference, words):
    pulses = Pulses.of([Trigger("ecg", t, t, t, reason) for t in np.setdiff1d(BEATS_S, pulses_s)])
    both = {PADGATE: compare(BEATS_S, pulses_s, 0, withheld_s=pulses.withheld_s)}
    assert verdict(both, reference, len(pulses_s), 0).startswith(words)


def test_only_the_armed_time_is_judged_and_no_gap_precedes_the_first_sample(padgate, tmp_path):
    script = {n: ("settings", {"gate.armed": armed}) for n, armed in ((20, False), (24, True), (32, False))}
    path = run_live(tmp_path / "a.padgate", 36, script=script, from_s=0.4)
    result = json.loads(padgate("score", path, "--json").stdout)
    assert (result["fp"], result["fn"], result["scanner"]) == (0, 0, None)
    assert result["tp"] == len(world().beats(15, 20)) + len(world().beats(24, 32))
    padgate("report", path, "--out", tmp_path)
    page = (tmp_path / "a.html").read_text()
    assert opening(page).startswith(f"Good: padgate hit {result['tp']} of {result['tp']} beats")
    assert "<td>gap</td>" not in page


def test_a_short_log_is_judged_on_its_second_half(padgate, tmp_path):
    (path := tmp_path / "a.csv").write_text("ecg\n" + "".join(f"{v}\n" for v in signal("ecg", 500, 14)))
    result = json.loads(padgate("score", path, "--rate", 500, "--json").stdout)
    assert (result["tp"], result["fp"], result["fn"]) == (len(world().beats(7, 13.9)), 0, 0)


def test_padgate_and_the_scanner_stand_side_by_side(padgate, tmp_path):
    """The scanner marks each beat 100 ms late, but for every fourth."""
    marked = {round(500 * (t + 0.1)) for n, t in enumerate(world().beats(0, 32)) if n % 4}
    rows = (
        f"0 0 {1000 * v:.0f} 0 0 0 0 0 0 {n in marked:04x}\n" for n, v in enumerate(signal("ecg", 500, 32))
    )
    (path := tmp_path / "a.log").write_text("# v1raw v2raw v1 v2 ppu resp gx gy gz mark\n" + "".join(rows))
    ours = json.loads(padgate("score", path, "--json").stdout)
    theirs = ours["scanner"]
    assert (ours["fp"], ours["fn"], theirs["fp"], ours["reference_warning"]) == (0, 0, 0, "")
    assert theirs["sensitivity_percent"] == pytest.approx(75, abs=5)
    assert theirs["delay_ms"] == pytest.approx(100, abs=3)
    assert re.search(rf"Missed beats \(FN\) +0 +{theirs['fn']}\n", padgate("score", path).stdout)
    padgate("report", path, "--out", tmp_path)
    assert f"; the scanner hit {theirs['tp']} of" in opening((tmp_path / "a.html").read_text())


@pytest.mark.parametrize("whole", [False, True])
def test_no_miss_is_laid_to_a_scanner_whose_log_cannot_hold_its_marks(padgate, tmp_path, whole):
    """The scanner marks every beat. The log has a row for every second tic, and keeps the marks on those."""
    tics = {round(400 * (t + 0.3)) for t in world().beats(0, 40)}
    marked = {tic + tic % 2 for tic in tics} if whole else tics
    rows = (
        f"{2 * n} PULS {3000 + 500 * v:.0f} {'PULS_TRIGGER' * (2 * n in marked)}\n"
        for n, v in enumerate(signal("ppg", 200, 40))
    )
    path = tmp_path / "a.log"
    path.write_text(
        "LogDataType = PULS\nSampleTime = 2\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n" + "".join(rows)
    )
    result = json.loads(padgate("score", path, "--json").stdout)
    theirs = result["scanner"]
    assert (theirs["fn"], theirs["sensitivity_percent"]) == ((0, 100) if whole else (None, None))
    assert (theirs["ppv_percent"], bool(result["scanner_warning"])) == (100, not whole)
    assert (
        bool(re.search(r"(?s)Sensitivity +100.00 % +-\n.*cannot tell", padgate("score", path).stdout))
        != whole
    )
    padgate("report", path, "--out", tmp_path)
    assert ("the scanner hit at least" in opening((tmp_path / "a.html").read_text())) != whole
    rows = json.loads(padgate("cine", path, "--out", tmp_path, "--json").stdout)["rows"]
    assert ("scanner's own" in rows) == whole


def test_score_and_report_both_leave_out_the_beats_that_the_settings_withhold(padgate, tmp_path):
    path = run_live(tmp_path / "a.padgate", 36, script={2: ("settings", {"gate.every": 3})})
    padgate("replay", path, "--out", tmp_path)
    for words in ((), ("--pulses", tmp_path)):
        result = json.loads(padgate("score", path, "--json", *words).stdout)
        assert (result["sensitivity_percent"], result["withheld_as_set"]) == (
            100,
            pytest.approx(2 * result["tp"], abs=2),
        )
    padgate("report", path, "--out", tmp_path)
    hits, left_out = result["tp"], result["withheld_as_set"]
    assert opening((tmp_path / "a.html").read_text()).startswith(
        f"Good: padgate hit {hits} of {hits} beats (and left out {left_out} more as set)"
    )
