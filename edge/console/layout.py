"""Puts a frame together: banner, then a page with the statistics beside it if there is room, then keys."""

import time

from edge.console import banner, keys, pages, phase, stats
from edge.console.desk import Desk
from edge.console.glyphs import Glyphs
from edge.console.model import ConsoleModel
from edge.console.text import Line, fit, paragraph
from edge.messages import Status

_WITH_COLUMN = (150, 40)  # columns and rows from which the statistics stand beside the traces
_COLUMN = 48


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
            right, self._desk.first_row = pages.scrolled(page, self._desk.first_row, rows)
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
        rows += phase.row(model, width, glyphs) if desk.page == "traces" else []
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
            return pages.help_page(width, self._glyphs)
        if status is None:
            return pages.absent_page(width)
        if self._desk.page == "stats":
            return stats.page(status, self._model.trend, width, height, self._glyphs)
        return pages.events_page(self._model, status, width, self._glyphs)
