"""Shares the screen out among its four panels."""

from edge.console import banner, keys, pages, stats
from edge.console.desk import Desk
from edge.console.glyphs import Glyphs
from edge.console.model import Model
from edge.console.text import Line, paragraph

_WITH_COLUMN = (150, 40)  # columns and rows from which the statistics stand beside the traces
_COLUMN = 48


def top(model: Model, desk: Desk, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    rows = [banner.title(model, width, glyphs), *banner.band(model, width, height, glyphs)]
    alarms, desk.alarms_fit = banner.alarms(model, width, max(2, height // 5))
    return rows + ([] if desk.page == "events" else alarms) + banner.baseline(model, width)


def bottom(model: Model, desk: Desk, width: int) -> list[Line]:
    if desk.prompt:
        return desk.prompt.lines(width)
    footer = keys.footer(model.status, width)
    if desk.notice is None:
        return footer
    words, style = desk.notice
    rows = paragraph(words, width, style)
    return rows + footer[len(rows) :]


def column_width(model: Model, desk: Desk, width: int, height: int) -> int:
    roomy = width >= _WITH_COLUMN[0] and height >= _WITH_COLUMN[1]
    return _COLUMN if roomy and model.live and desk.page == "traces" else 0


def column(model: Model, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    status = model.status
    return stats.column(status, width, height, glyphs) if status and width else []


def middle(model: Model, desk: Desk, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    status = model.status
    if desk.page == "help":
        rows = pages.help_page(width, glyphs)
    elif status is None:
        rows = pages.absent_page(width)
    elif desk.page == "stats":
        rows = stats.page(status, width, height, glyphs)
    elif desk.page == "events":
        rows = pages.events_page(model, status, width, glyphs)
    else:
        return desk.scope.draw(model.history, status, width, height)
    rows, desk.first_row = pages.scrolled(rows, desk.first_row, height)
    return rows
