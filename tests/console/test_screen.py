"""What the operator sees."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from rich.cells import cell_len

from edge.conditions import Condition
from edge.console.glyphs import GLYPHS, large
from edge.console.keys import KEYS
from edge.detect.events import Health
from edge.gate.events import GateStatus, SourcePhase
from edge.messages import Alarm, Event
from tests.console import script
from tests.console.conftest import Rig

FLAT = {"pad": Health("pad", 0.0, "flat")}
PAGES = ("escape", "i", "e", "?", "m", "escape", "d", "escape", "c", "escape")


def shows_large(rig, word, width=80, height=24):
    letters = large(word, GLYPHS["braille"], width > 80)
    return all(any(part in row for row in rig.rows(width, height)[:10]) for part in letters)


@pytest.mark.parametrize("size", [(80, 24), (200, 50)])
@pytest.mark.parametrize(
    ("changes", "word", "rate", "advice"),
    [
        ({}, "TRIGGERING", "75", "pulses go to the scanner"),
        ({"conditions": [Condition("losing", "pad", {"found": 0.6})]}, "POOR SIGNAL", "75", "only 60%"),
        ({"conditions": [Condition("bench")]}, "TESTING", "75", "a new patient ends it (key n)"),
        ({"conditions": [Condition("phase", "pad")]}, "NO PULSES", "75", "accept the new phase (key a)"),
        ({"conditions": [Condition("wave", "ecg")]}, "CAUTION", "75", "another shape of QRS"),
        ({"conditions": [Condition("starting")]}, "ARMED", "75", "wait for green"),
        ({"gate": replace(script.GATE, heart_rate_bpm=208.4)}, "TRIGGERING", "208", "from PAD"),
        ({"armed": False}, "READY", "75", "(key a)"),
        (
            {"conditions": [Condition("learning", "pad")], "gate": GateStatus("pad")},
            "LEARNING",
            "--",
            "still",
        ),
        ({"conditions": [Condition("flat", "pad")], "sources": FLAT}, "FAULT", "--", "flat; check the pad"),
    ],
)
def test_state_and_rate_are_large_and_come_with_advice(changes, word, rate, advice, size):
    rig = Rig(**changes)
    assert shows_large(rig, word, *size)
    assert shows_large(rig, rate, *size)
    assert f"{word}:" in rig.text(*size)
    assert advice in rig.text(*size)


@pytest.mark.parametrize(
    ("phase", "changes", "said"),
    [
        (
            SourcePhase("measured", 212, 5),
            {"pulse_ms": 412.0, "pulse_spread_ms": 5.0},
            "R + 412 ± 5 ms, measured",
        ),
        (
            SourcePhase("calibrated", 212),
            {"pulse_ms": 412.0, "pulse_spread_ms": None},
            "R + 412 ms, calibrated",
        ),
        (
            SourcePhase("estimated", 247, 110),
            {"pulse_ms": 247.0, "pulse_spread_ms": 110.0},
            "estimated, 137 to 357 ms",
        ),
        (
            SourcePhase("measured", 257, 15),
            {"pulse_ms": 257.0, "pulse_spread_ms": 15.0, "rotation_frames": 5},
            "R + 257 ± 15 ms, measured: rotate 5 of 25 frames",
        ),
        (SourcePhase(progress=0.5), {"pulse_ms": None}, "against the ECG: 50%"),
        (SourcePhase(), {"pulse_ms": None}, "R is not known (key c)"),
    ],
)
def test_the_pulses_place_is_told_with_how_it_is_known(phase, changes, said):
    text = Rig(gate=replace(script.GATE, phases={"pad": phase}, **changes)).text()
    assert said in text
    assert f"RR {1e3 * script.GATE.intervals_s[-1]:.0f} ms" in text


def test_each_pulse_is_marked_on_the_sources_trace_and_the_ecg(rig):
    marked = [[n for n, c in enumerate(row[16:]) if c == "▲"] for row in rig.rows(120, 40) if "▲" in row[16:]]
    assert len(marked) == 3
    assert marked[0] == marked[1] == marked[2]


def test_the_events_begin_with_the_start_and_not_with_every_setting(rig):
    rig.take(Event(0.0, "settings", values={"gate.pad_offset_ms": None}))
    rig.press("e")
    assert "The engine started" in rig.text()
    assert "pad_offset_ms" not in rig.text()


def test_a_virtual_board_is_marked_and_a_real_one_is_not():
    assert "VIRTUAL BOARD" in Rig().text()
    assert "VIRTUAL" not in Rig(virtual=False, board="pi4").text()


@pytest.mark.parametrize("key", ["escape", "f", "i", "e"])
def test_a_silent_engine_leaves_no_number_or_trace(rig, key):
    rig.press(key)
    rig.rows(200, 50)
    rig.clock_s += 1.01
    assert shows_large(rig, "NO ENGINE", 200, 50)
    assert not any(c.isdigit() or "\u2800" <= c <= "\u28ff" for row in rig.rows(200, 50)[1:] for c in row)


def test_a_gap_in_contact_stays_until_seen(rig):
    rig.clock_s += 4
    rig.status()
    assert "no contact for 4 s" in rig.text()
    rig.press("enter")
    assert "no contact" not in rig.text()


def test_a_restarted_engine_starts_a_clean_screen(rig):
    rig.press("f", "a")
    rig.status(started="2026-01-05T10:00:00+00:00", time_s=0.2, state="learning", armed=False)
    rig.take(*script.telemetry(0, 0.2))
    assert "The engine has restarted" in rig.text()
    assert "FROZEN" not in rig.text()
    assert "Disarm?" not in rig.text()
    assert not rig.row("Pad clean")[:-4].strip()
    assert rig.row("Pad clean").strip()


def test_found_sent_and_withheld_differ_without_colour(rig):
    found, sent, withheld = (rig.row(label) for label in ("found", "sent", "withheld"))
    assert (found.count("▼"), sent.count("▲"), withheld.strip()) == (7, 6, "x arrhythmia")
    assert found[withheld.index("x")] == "▼"
    assert sent[withheld.index("x")] == " "


def test_every_trace_and_its_quality_fit_a_small_screen(rig):
    for words in (
        "Pad raw",
        "noise -23 dB",
        ">Pad clean",
        "quality 96%",
        "ECG",
        "PPG",
        "15 a minute",
        "-6 s",
    ):
        assert words in rig.text()
    assert 0.2 < rig.row("window").count("═") / 64 < 0.6


def test_freeze_holds_the_traces_but_not_the_state(rig):
    rig.press("f")
    held = rig.row("Pad clean")
    rig.take(*script.telemetry(20, 90))
    rig.status(state="fault", sources=FLAT, time_s=90.0)
    rig.status(time_s=90.0, armed=False)
    assert rig.row("Pad clean") == held
    assert "FROZEN" in rig.text()
    assert "READY" in rig.text()
    rig.press("left")
    assert "-7.5 s" in rig.text()
    rig.press("f")
    assert "FROZEN" not in rig.text()


def test_zoom_and_view(rig):
    rig.press("-")
    assert rig.row("found").count("▼") == 15
    rig.press(*"++++++")
    assert "-1.5 s" in rig.text()
    rig.press("v", "v")
    assert "ECG" in rig.text()
    assert "Pad" not in rig.text()


@pytest.mark.parametrize(("keys", "size"), [("i", (80, 24)), ("", (200, 50))])
def test_statistics(rig, keys, size):
    rig.press(*keys)
    intervals_ms = 1000 * np.array(script.GATE.intervals_s)
    for words in (
        "found 398 / 412",
        "estimated 2",
        "Withheld since arming 3",
        f"{intervals_ms.mean():.0f} ms, SD {intervals_ms.std(ddof=1):.0f}",
        "Latency, ms 3.02 3.31 3.94",
        "jitter, ms 0.02 0.31 0.94",
        "PPG 88% 94% 305",
        "regular",
        "Histogram Poincaré",
    ):
        assert words in rig.text(*size)


def test_alarms_are_told_apart_in_words(rig):
    rig.status(
        alarms=(
            Alarm("a", "the disk was full; free it", 1.0, active=False),
            Alarm("b", "the rhythm is irregular; use no prediction", 2.0, seen=True),
            Alarm("c", "the pad is flat; check it", 3.0),
        )
    )
    assert "ALARM ! The pad is flat; check it. ALARM The rhythm" in rig.text()
    assert "ENDED The disk was full; free it. Press Enter" in rig.text()


def test_a_note_is_shown_until_seen_and_then_kept_with_the_events():
    rig = Rig(notes=("the card is mono, so nothing is cancelled",))
    assert "card is mono" in rig.text()
    rig.press("enter")
    assert "card is mono" not in rig.text()
    rig.press("e")
    assert "card is mono" in rig.text()


def test_a_seen_note_stays_seen_when_its_figure_moves():
    rig = Rig(notes=("the pad lags by 289 ms",))
    rig.press("enter")
    rig.status(notes=("the pad lags by 290 ms",))
    assert "lags" not in rig.text()


def test_settings_that_do_not_fit_are_left_out_whole(rig):
    rig.status({"delay_from": "r", "preset": "cine", "reject": True})
    assert "preset cine │ delay 0 ms from R │ cardiac ..." in rig.text()
    assert "cardiac │ reject arrhythmia" in rig.text(200, 50)
    rig.status({"preset": "inversion-recovery"}, recording="a.padgate")
    assert "preset inversion-recovery" in rig.rows()[0]


def test_a_marker_stays_text_and_is_listed_once(rig):
    marker = Event(16.95, "marker", "[red]hold[/] \x1b[2J")
    rig.take(marker, marker)
    assert rig.row("live").index("M") == 32
    rig.press("e")
    assert rig.text().count("Marker: [red]hold[/] [2J") == 1


def test_help_names_every_key_and_scrolls(rig):
    rig.press("?")
    assert all(f"{key.shown} {key.help}" in rig.text() for key in KEYS)
    rig.press(*["down"] * 9)
    assert "not a medical device" in rig.text()


def test_the_footer_of_a_small_screen_has_the_essential_keys():
    rig = Rig(recording="a.padgate")
    footer = " ".join(rig.rows()[-1].split())
    assert footer == "n New patient s Source p Preset r Stop rec a Disarm ? More q Quit"


@given(st.integers(1, 250), st.integers(1, 70), st.sampled_from(list(GLYPHS)))
def test_any_size_is_filled_exactly(width, height, glyphs):
    rig = Rig(glyphs, alarms=(Alarm("a", "全 wide and long; " * 9, 1.0),), board="板", virtual=False)
    for key in PAGES:
        rig.press(key)
        assert [cell_len(row) for row in rig.rows(width, height)] == [width] * height


@pytest.mark.parametrize("size", [(80, 24), (200, 50)])
def test_the_linux_console_gets_only_what_its_fonts_have(size):
    rig = Rig("linux", recording="a.padgate")
    for key in PAGES:
        rig.press(key)
        assert {c for c in rig.text(*size) if not c.isascii()} <= set("█─│┬═▲▼•é")
