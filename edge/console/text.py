"""Lines of styled text. Nothing here is markup, so the engine's and the user's words stay words."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from rich.segment import Segment
from rich.style import Style

from edge.console import palette
from edge.files import printable

Line = list[Segment]
NO_VALUE = "--"


def line(text: str = "", style: Style = palette.TEXT) -> Line:
    return [Segment(printable(text), style)]


def fit(parts: Line, width: int, style: Style = palette.TEXT) -> Line:
    """Cut or padded to exactly `width` cells."""
    return Segment.adjust_line_length(parts, max(0, width), style)


def spread(left: Line, right: Line, width: int, style: Style = palette.TEXT) -> Line:
    """`left` and `right` at the two ends of a line; `left` is cut if both do not fit."""
    return fit(left, width - Segment.get_line_length(right), style) + right


def paragraph(text: str, width: int, style: Style = palette.TEXT, lead: str = " ") -> list[Line]:
    """`text` wrapped to `width`. The first row begins with `lead`, and the others are indented as far."""
    room = max(len(lead) + 1, width - 1)
    rows = textwrap.wrap(printable(text), room, initial_indent=lead, subsequent_indent=" " * len(lead))
    return [fit(line(row, style), width, style) for row in rows]


def heading(title: str, width: int, rule: str) -> Line:
    return fit([Segment(f" {title} ", palette.STRONG), Segment(rule * width, palette.FAINT)], width - 1)


def beside(left: Sequence[Line], left_width: int, right: Sequence[Line]) -> list[Line]:
    """Two blocks side by side."""
    return [fit(a, left_width) + b for a, b in zip_longest(left, right, fillvalue=line())]


def number(value: float | None) -> str:
    return NO_VALUE if value is None else str(round(value))


def percent(share: float | None) -> str:
    return NO_VALUE if share is None else f"{share:.0%}"


def sentence(words: str) -> str:
    """A message of the engine's with a capital and a full stop."""
    return words[:1].upper() + words[1:].rstrip(".") + "."
