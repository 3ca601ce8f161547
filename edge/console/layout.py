"""Puts a frame together from the banner, the traces or a page of text, and the keys."""

import time
from datetime import datetime, timedelta

from edge.console import banner, keys, palette, stats
from edge.console.desk import Desk
from edge.console.glyphs import Glyphs
from edge.console.model import ConsoleModel
from edge.console.text import Line, beside, fit, heading, line, paragraph, sentence
from edge.messages import Event, Status

_WITH_COLUMN = (150, 40)  # columns and rows from which the statistics stand beside the traces
_COLUMN = 48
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


class Layout:
    """Traces move with every frame. The rest is drawn again only for a status, a key or the clock."""

    def __init__(self, model: ConsoleModel, desk: Desk, glyphs: Glyphs) -> None:
        self._model, self._desk, self._glyphs = model, desk, glyphs
        self._drawn_for: object = None
        self._above: list[Line] = []
        self._right: list[Line] = []  # a whole page, or what stands beside the traces
        self._below: list[Line] = []
        self._traces_width = 0

    def frame(self, width: int, height: int) -> list[Line]:
        """`height` rows of exactly `width` cells."""
        model, desk, status = self._model, self._desk, self._model.status
        moment = (status, model.problem, desk.touches, desk.notice, width, height, int(time.time()))
        if moment != self._drawn_for:
            self._drawn_for = moment
            self._draw_still(status, width, height)
        middle = self._right
        if status and self._traces_width:
            traces = desk.scope.draw(model.history, status, self._traces_width, len(middle))
            middle = [left + right for left, right in zip(traces, middle, strict=True)]
        return self._above + middle + self._below

    def _draw_still(self, status: Status | None, width: int, height: int) -> None:
        below = self._bottom(status, width)[:height]
        above = self._top(width, height)[: height - len(below)]
        rows = height - len(above) - len(below)
        if status is None or self._desk.page != "traces":
            self._traces_width = 0
            page = self._page(status, width, rows)
            right, self._desk.first_row = scrolled(page, self._desk.first_row, rows)
        elif width >= _WITH_COLUMN[0] and height >= _WITH_COLUMN[1]:
            self._traces_width = width - _COLUMN
            right = stats.column(status, _COLUMN, rows, self._glyphs)
        else:
            self._traces_width, right = width, []
        self._right = [fit(row, width - self._traces_width) for row in (right + [[]] * rows)[:rows]]
        self._above, self._below = ([fit(row, width) for row in part] for part in (above, below))

    def _top(self, width: int, height: int) -> list[Line]:
        model, desk, glyphs = self._model, self._desk, self._glyphs
        rows = [banner.title(model, width, glyphs), *banner.band(model, width, height, glyphs)]
        rows += banner.phase_row(model, width, glyphs) if desk.page == "traces" else []
        rows += banner.scans(model, width)
        alarms, desk.alarms_fit = banner.alarms(model, width, max(2, height // 5))
        return rows + ([] if desk.page == "events" else alarms) + banner.waits(model, desk.job, width, glyphs)

    def _bottom(self, status: Status | None, width: int) -> list[Line]:
        if prompt := self._desk.prompt:
            return prompt.lines(width)
        footer = keys.footer(width, status.armed, bool(status.recording)) if status else keys.footer(width)
        words, style = self._desk.notice or ("", None)
        rows = paragraph(words, width, style) if style else []
        return rows + footer

    def _page(self, status: Status | None, width: int, height: int) -> list[Line]:
        if self._desk.page == "help":
            return help_page(width, self._glyphs)
        if status is None:
            return absent_page(width)
        if self._desk.page == "stats":
            return stats.page(status, self._model.trend, width, height, self._glyphs)
        return events_page(self._model, status, width, self._glyphs)


def help_page(width: int, glyphs: Glyphs) -> list[Line]:
    listed = [line(f" {key.shown:>5} ", palette.STRONG) + line(key.help) for key in keys.KEYS]
    if width >= 2 * _KEY_COLUMN:
        half = (len(listed) + 1) // 2
        listed = beside(listed[:half], _KEY_COLUMN, listed[half:])
    marks = {
        glyphs.beat: "A beat was found.",
        glyphs.sent: "A pulse went to the scanner. A line shows its place on the traces.",
        "x": "A beat was withheld; the reason follows where there is room.",
        glyphs.window: "The breathing window is open.",
        "M, S": "On the time axis: your marker, and the scanner's sync signal.",
        ">": "The source in use.",
    }
    rows = [heading("Keys", width, glyphs.rule), *listed]
    for name, meanings in (("States", _STATES), ("Marks", marks)):
        rows.append(heading(name, width, glyphs.rule))
        for sign, meaning in meanings.items():
            rows += paragraph(meaning, width, lead=f" {sign:<12}")
    return rows + paragraph("padgate is a research instrument, not a medical device.", width, palette.FAINT)


def events_page(model: ConsoleModel, status: Status, width: int, glyphs: Glyphs) -> list[Line]:
    recording = [f"the recording {status.recording} is running"] if status.recording else []
    events = sorted(model.events.values(), key=lambda event: -event.time_s)
    parts = {
        "Alarms": [row for alarm in model.alarms for row in banner.alarm_lines(alarm, width)],
        "Notes": [row for note in model.notes + recording for row in paragraph(sentence(note), width)],
        "Events, newest first": [
            row for event in events for row in paragraph(_told(event), width, lead=_when(event, status))
        ],
    }
    none = [line(" None.", palette.FAINT)]
    return banner.reminder(model) + [
        row for name, rows in parts.items() for row in (heading(name, width, glyphs.rule), *(rows or none))
    ]


def _when(event: Event, status: Status) -> str:
    moment = datetime.fromisoformat(status.started) + timedelta(seconds=event.time_s)
    return f" {moment.astimezone():%H:%M:%S}  "


def _told(event: Event) -> str:
    if event.kind == "settings" and not event.time_s:  # all of them, for a recorder
        return "The engine started"
    if event.kind in ("verdict", "scan"):
        return event.details
    kind = event.kind.replace("_", " ").capitalize()
    return f"{kind}: {event.details}" if event.details else kind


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
