"""The top of the screen, which every page keeps: settings, state, heart rate, phase and alarms."""

import re
import time
from typing import Any, NamedTuple

from rich.segment import Segment
from rich.style import Style

from edge.console import palette
from edge.console.desk import BackgroundCommand
from edge.console.glyphs import Glyphs, large
from edge.console.keys import with_key
from edge.console.model import CONNECTING, ConsoleModel
from edge.console.text import Line, fit, line, number, paragraph, sentence, spread
from edge.messages import Alarm, Status

_LARGE = (150, 36)  # columns and rows from which the letters are doubled
_PLAIN = (78, 18)  # and below which they do not fit
_WITH_TRENDS = 120  # from so many columns on, the trends stand beside the phase
_TREND_CELLS = 12
_SIDE = 11
_BAR = 20
_REVERSE = Style(reverse=True)
_COLOURS = {
    "green": palette.GOOD,
    "yellow": palette.CAUTION,
    "grey": palette.NEUTRAL,
    "blue": palette.WAITING,
    "red": palette.BAD,
}
_OUTCOMES = {
    "running": ("SCAN", palette.TEXT),
    "good": ("GOOD", palette.GREEN),
    "repeat": ("REPEAT", palette.BAD),
    "unchecked": ("SCAN", palette.YELLOW),
}


class Headline(NamedTuple):
    word: str
    advice: str
    style: Style
    heart_rate_bpm: float | None = None


def headline(model: ConsoleModel) -> Headline:
    """The engine's verdict, as it is. The console has one of its own only when it cannot hear the engine."""
    if (status := model.status) is None:
        style = palette.NEUTRAL if model.problem == CONNECTING else palette.BAD
        return Headline("NO ENGINE", model.problem, style)
    verdict, health = status.verdict, status.sources.get(status.gate.source)
    # The gate's rate comes from past beats, and means nothing once they have stopped coming.
    rate = status.gate.heart_rate_bpm if health and health.state == "locked" else None
    return Headline(verdict.word, with_key(verdict.text, verdict.code), _COLOURS[verdict.colour], rate)


def title(model: ConsoleModel, width: int, glyphs: Glyphs) -> Line:
    # Letters of whole blocks reach the top of the band, and would run into a dark bar.
    bar = palette.BAR if glyphs.halves else headline(model).style
    clock = line(time.strftime(" %H:%M:%S "), bar)  # it ticks, so a hung terminal shows
    if (status := model.status) is None:
        return spread(line(" padgate", bar), clock, width, bar)
    if status.virtual:
        drill = (status.settings["virtual"] or {}).get("drill", "none")
        left = line(" VIRTUAL BOARD " if drill == "none" else f" VIRTUAL DRILL {drill} ", palette.VIRTUAL)
    else:
        left = line(f" {status.board[:14]} {glyphs.wall}", bar)
    right = (line(f" {glyphs.bullet} REC ", palette.CHOSEN) if status.recording else []) + clock
    words = [*_settings(status.settings["gate"]), *filter(None, [model.cleaning.summary])]
    words += [f"study {status.study}"] if status.study else []
    spare = width - Segment.get_line_length(left + right)
    for kept in range(len(words), 0, -1):
        text = " " + f" {glyphs.wall} ".join(words[:kept]) + (" ..." if kept < len(words) else "")
        if len(text) <= spare:
            break
    return spread(left + line(text, bar), right, width, bar)


def _settings(gate: dict[str, Any]) -> list[str]:
    """The settings that shape the pulses. The preset comes first, so that a narrow screen keeps it."""
    words = {
        f"preset {gate['preset']}": gate["preset"] != "none",
        f"delay {gate['delay_ms']:g} ms" + (" from R" if gate["delay_from"] == "r" else ""): True,
        gate["mode"]: True,
        f"1 in {gate['every']}": gate["every"] > 1,
        f"predict {gate['predict']}": gate["predict"] != "off",
        "reject arrhythmia": gate["reject"],
        f"hold-off {gate['holdoff_ms']:g} ms": gate["holdoff_ms"] > 0,
    }
    return [word for word, shown in words.items() if shown]


def band(model: ConsoleModel, width: int, screen_rows: int, glyphs: Glyphs) -> list[Line]:
    """The state and the heart rate in large letters, over one sentence of advice."""
    word, advice, style, rate_bpm = headline(model)
    rate, side = number(rate_bpm), _side(model.status)
    if width < _PLAIN[0] or screen_rows < _PLAIN[1]:
        rows = [spread(line(f" {word}", style), line(f"{rate} {'  '.join(side)} ", style), width, style)]
        return rows + paragraph(sentence(advice), width, style)
    doubled = width >= _LARGE[0] and screen_rows >= _LARGE[1]
    letters, digits = large(word, glyphs, doubled), large(rate, glyphs, doubled)
    side = [""] * (len(letters) - len(side)) + side
    margin = "   " if doubled else " "
    rows = [
        spread(_inked(margin + left, style), _inked(f"{right}  {words:<{_SIDE}}", style), width, style)
        for left, right, words in zip(letters, digits, side, strict=True)
    ]
    gap = [fit([], width, style)] if doubled else []
    return gap + rows + gap + paragraph(f"{word}: {advice}.", width, style, margin)


def _inked(row: str, style: Style) -> Line:
    """ASCII has no solid character, so its strokes are filled in by reverse video."""
    parts = re.split("(#+)", row)
    return [Segment(part, style + _REVERSE if "#" in part else style) for part in parts if part]


def _side(status: Status | None) -> list[str]:
    if status is None:
        return ["bpm"]
    chooser = "auto" if status.settings["gate"]["source"] == "auto" else "from"
    return ["bpm", f"{chooser} {status.gate.source.upper()}", "ARMED" if status.armed else "disarmed"]


def phase_row(model: ConsoleModel, width: int, glyphs: Glyphs) -> list[Line]:
    """The row that says where in the heartbeat the pulse falls, beside the last interval and the trends."""
    if (status := model.status) is None:
        return []
    gate, phase = status.gate, status.gate.phase
    intervals_s = gate.intervals_s if gate.heart_rate_bpm else ()
    right = line(f" RR {number(1e3 * intervals_s[-1] if intervals_s else None)} ms ")
    if width >= _WITH_TRENDS:
        for name, shares in (("rate", model.trend.rate_shares()), ("quality", model.trend.qualities)):
            (trend,) = glyphs.trend(shares, _TREND_CELLS, 1)
            right += line(f" {name} ", palette.FAINT) + line(trend, palette.CYAN)
    words = status.phase_words("±" if glyphs.halves else "+/-")
    if phase.basis == "unknown" and phase.progress is None and gate.phase_known:
        words += " (key c)"
    sure = gate.pulse_ms is not None and phase.basis != "estimated"
    return [spread(line(f" {words}", palette.STRONG if sure else palette.YELLOW), right, width)]


def scans(model: ConsoleModel, width: int) -> list[Line]:
    """The verdict on the last scan. It stays in view while the next one runs."""
    if (status := model.status) is None or not (status.last_scan or status.running_scan):
        return []
    words = [status.last_scan.text] if status.last_scan else []
    words += [f"Scan {status.running_scan} is running"] if status.running_scan else []
    tag, style = _OUTCOMES[status.last_scan.outcome if status.last_scan else "running"]
    return paragraph(sentence(". ".join(words)), width, style, f" {tag:<8}")


def alarm_lines(alarm: Alarm, width: int) -> list[Line]:
    tag, style = _look(alarm)
    return paragraph(sentence(with_key(alarm.text, alarm.code)), width, style, f" {tag} ")


def _look(alarm: Alarm) -> tuple[str, Style]:
    if not alarm.active:
        return "ENDED  ", palette.YELLOW
    return ("ALARM  ", palette.RED) if alarm.seen else ("ALARM !", palette.RED + _REVERSE)


def alarms(model: ConsoleModel, width: int, most_rows: int) -> tuple[list[Line], bool]:
    """The alarms and new notes, and whether all of them fit."""
    blocks = [alarm_lines(alarm, width) for alarm in model.alarms]
    blocks += [paragraph(sentence(note), width, palette.TEXT, " NOTE    ") for note in model.unseen_notes]
    rows = [row for block in blocks for row in block]
    if len(whole := rows + reminder(model)) <= most_rows:
        return whole, True
    return [*rows[: most_rows - 1], _hint(f"to read all {len(blocks)}")], False


def reminder(model: ConsoleModel) -> list[Line]:
    unseen = model.unseen_notes or not all(alarm.seen for alarm in model.alarms)
    return [_hint("when you have read this")] if unseen else []


def _hint(purpose: str) -> Line:
    return [
        Segment(" " * 9 + "Press ", palette.FAINT),
        Segment("Enter", palette.STRONG),
        Segment(f" {purpose}.", palette.FAINT),
    ]


def waits(model: ConsoleModel, job: BackgroundCommand | None, width: int, glyphs: Glyphs) -> list[Line]:
    """What the operator is waiting for, and how far it has come."""
    rows = []
    if model.live and (left_s := model.cleaning.baseline_left_s) is not None:
        words = f"Taking the ECG baseline: keep the patient outside the bore for {left_s:.0f} s more."
        rows += paragraph(words, width, palette.WAITING)
    if job:
        done = min(_BAR - 1, int(_BAR * (time.monotonic() - job.begun_at) / job.seconds))
        rows += paragraph(f"{job.doing} {glyphs.solid * done}{'.' * (_BAR - done)}", width, palette.WAITING)
    return rows
