"""The pages of plain text: help, events, and what stands in for the traces without an engine."""

from datetime import datetime, timedelta

from edge.console import palette
from edge.console.banner import alarm_lines, reminder
from edge.console.glyphs import Glyphs
from edge.console.keys import KEYS
from edge.console.model import ConsoleModel
from edge.console.text import Line, beside, heading, line, paragraph, sentence
from edge.messages import Event, Status

_STATES = {
    "TRIGGERING": "Green. Pulses go out at the phase that is shown. This is the only time to scan.",
    "ARMED": "The first pulse has not gone out yet.",
    "READY": "The signal is good, but the box is disarmed. Press a.",
    "CAUTION": "Something casts doubt on the pulses. The line below it says what.",
    "POOR SIGNAL": "Beats are being lost. Check the sensor.",
    "NO PULSES": "The beats are being withheld. The line below it says why.",
    "LEARNING": "The box is studying the heartbeat. Keep the patient still, and wait.",
    "FAULT": "The signal has failed. Do what the line below it says.",
    "TESTING": "The bench mode is on, or test pulses go out.",
    "NO ENGINE": "The console cannot hear the engine. Assume that there are no pulses.",
}
_KEY_COLUMN = 40


def help_page(width: int, glyphs: Glyphs) -> list[Line]:
    keys = [line(f" {key.shown:>5} ", palette.STRONG) + line(key.help) for key in KEYS]
    if width >= 2 * _KEY_COLUMN:
        half = (len(keys) + 1) // 2
        keys = beside(keys[:half], _KEY_COLUMN, keys[half:])
    marks = {
        glyphs.beat: "A beat was found.",
        glyphs.sent: "A pulse went to the scanner. A line shows its place on the traces.",
        "x": "A beat was withheld; the reason follows where there is room.",
        glyphs.window: "The breathing window is open.",
        "M, S": "On the time axis: your marker, and the scanner's sync signal.",
        ">": "The source in use.",
    }
    rows = [heading("Keys", width, glyphs.rule), *keys]
    for name, meanings in (("States", _STATES), ("Marks", marks)):
        rows.append(heading(name, width, glyphs.rule))
        for sign, meaning in meanings.items():
            rows += paragraph(meaning, width, lead=f" {sign:<12}")
    return rows + paragraph("padgate is a research instrument, not a medical device.", width, palette.FAINT)


def events_page(model: ConsoleModel, status: Status, width: int, glyphs: Glyphs) -> list[Line]:
    recording = [f"the recording {status.recording} is running"] if status.recording else []
    events = sorted(model.events.values(), key=lambda event: -event.time_s)
    parts = {
        "Alarms": [row for alarm in model.alarms for row in alarm_lines(alarm, width)],
        "Notes": [row for note in model.notes + recording for row in paragraph(sentence(note), width)],
        "Events, newest first": [
            row for event in events for row in paragraph(_told(event), width, lead=_when(event, status))
        ],
    }
    none = [line(" None.", palette.FAINT)]
    return reminder(model) + [
        row for name, rows in parts.items() for row in (heading(name, width, glyphs.rule), *(rows or none))
    ]


def _when(event: Event, status: Status) -> str:
    moment = datetime.fromisoformat(status.started) + timedelta(seconds=event.time_s)
    return f" {moment.astimezone():%H:%M:%S}  "


def _told(event: Event) -> str:
    if event.kind == "settings" and not event.time_s:  # all of them, for a recorder
        return "The engine started"
    if event.kind == "verdict":
        return f"{event.values['word']}: {event.text}"
    values = {key: "not set" if value in (None, []) else value for key, value in event.values.items()}
    details = event.text or ", ".join(f"{key} = {value}" for key, value in values.items())
    kind = event.kind.replace("_", " ").capitalize()
    return f"{kind}: {details}" if details else kind


def absent_page(width: int) -> list[Line]:
    return [
        line(),
        *paragraph("There is nothing live to show. Assume that the scanner gets no pulses.", width),
        *paragraph("The console keeps trying, and reconnects by itself.", width),
    ]


def scrolled(rows: list[Line], first: int, height: int) -> tuple[list[Line], int]:
    """The part of a long page from row `first`, and where that really begins."""
    if len(rows) <= height:
        return rows, 0
    room = max(1, height - 1)
    first = min(max(first, 0), len(rows) - room)
    hint = f" Rows {first + 1}-{first + room} of {len(rows)}. Up and Down scroll; Esc returns to the traces."
    return [*rows[first : first + room], line(hint, palette.CYAN)], first
