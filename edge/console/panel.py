"""The one kind of widget: it shows ready-made lines, and repaints only those that changed."""

import unicodedata
from itertools import zip_longest

from rich.segment import Segment
from textual.geometry import Region
from textual.strip import Strip
from textual.widget import Widget

from edge.console import palette
from edge.console.glyphs import Glyphs
from edge.console.text import Line


class Panel(Widget):
    def __init__(self, name: str, glyphs: Glyphs) -> None:
        super().__init__(id=name)
        self.auto_links = False
        self._ascii = glyphs.solid.isascii()
        self._lines: list[Line] = []
        self._shape = (-1, -1)

    def show(self, lines: list[Line], width: int, height: int) -> None:
        old, self._lines = self._lines, lines
        if (width, height) != self._shape:
            self._shape = (width, height)
            self.styles.width, self.styles.height = width, height
            self.display = bool(width and height)
            self.refresh()
        elif changed := [y for y, (a, b) in enumerate(zip_longest(old, lines)) if a != b]:
            self.refresh(*(Region(0, y, width, 1) for y in changed))

    def render_line(self, y: int) -> Strip:
        parts = self._lines[y] if y < len(self._lines) else []
        strip = Strip([Segment(self._harmless(part.text), part.style) for part in parts if part.text])
        return strip.adjust_cell_length(self._shape[0], palette.TEXT)

    def _harmless(self, text: str) -> str:
        """No control character reaches the terminal, and nothing that it cannot encode."""
        if not text.isprintable():
            text = "".join(c if c.isprintable() else " " for c in text)
        if self._ascii and not text.isascii():
            text = (
                "".join(unicodedata.normalize("NFKD", c)[0] for c in text).encode("ascii", "replace").decode()
            )
        return text
