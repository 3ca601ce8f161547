"""The one screen: it shows ready-made lines, and repaints only those that changed.

A tree of widgets, each with its own styling pass, costs too much at 20 frames a second.
"""

import unicodedata

from rich.segment import Segment
from textual.color import Color
from textual.filter import NoColor
from textual.geometry import Region
from textual.screen import Screen
from textual.strip import Strip

from edge.console import palette
from edge.console.text import Line


class Display(Screen[None]):
    def __init__(self, only_ascii: bool) -> None:
        super().__init__()
        self._only_ascii = only_ascii
        self._lines: list[Line] = []
        self._strips: list[Strip] = []
        self._width = 0

    def show(self, lines: list[Line], width: int) -> None:
        """Each of `lines` is exactly `width` cells long."""
        if (width, len(lines)) != (self._width, len(self._lines)):
            self._width, self._lines = width, [[]] * len(lines)
            self._strips = [Strip.blank(width)] * len(lines)
        changed = [y for y, row in enumerate(lines) if row != self._lines[y]]
        self._lines = lines
        for y in changed:
            self._strips[y] = self._strip(lines[y])
        if changed:
            self.refresh(*(Region(0, y, width, 1) for y in changed))

    def render_line(self, y: int) -> Strip:
        if y < len(self._strips):
            return self._strips[y]
        return Strip.blank(self._width, palette.TEXT)

    def render_lines(self, crop: Region) -> list[Strip]:
        return [self.render_line(y).crop_extend(crop.x, crop.right, palette.TEXT) for y in crop.line_range]

    def _strip(self, parts: Line) -> Strip:
        if self._only_ascii:
            parts = [Segment(_as_ascii(part.text), part.style) for part in parts]
        if self.app.no_color:
            parts = NoColor().apply(parts, Color(0, 0, 0))
        return Strip(parts, self._width)


def _as_ascii(text: str) -> str:
    """Accents are dropped, and anything else outside ASCII becomes a question mark."""
    if text.isascii():
        return text
    return "".join(unicodedata.normalize("NFKD", c)[0] for c in text).encode("ascii", "replace").decode()
