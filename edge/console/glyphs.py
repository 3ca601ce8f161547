"""The characters that a terminal can be trusted to show, and the plots and large letters made of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats

GlyphChoice = Literal["auto", "braille", "linux", "ascii"]
_NAMES = "ADEFGILNOPRSTUY0123456789-CM"
_ART = """
.##. ###. #### #### .### ### #... #...# .##. ###. ###. .### ##### #..# #...#
#..# #..# #... #... #... .#. #... ##..# #..# #..# #..# #... ..#.. #..# .#.#.
#..# #..# #... #... #... .#. #... ##..# #..# #..# #..# #... ..#.. #..# .#.#.
#### #..# ###. ###. #.## .#. #... #.#.# #..# ###. ###. .##. ..#.. #..# ..#..
#..# #..# #... #... #..# .#. #... #..## #..# #... #.#. ...# ..#.. #..# ..#..
#..# #..# #... #... #..# .#. #... #..## #..# #... #..# ...# ..#.. #..# ..#..
#..# ###. #### #... .### ### #### #...# .##. #... #..# ###. ..#.. .##. ..#..

#### ..#. #### #### #..# #### #### #### #### #### .... .### #...#
#..# .##. ...# ...# #..# #... #... ...# #..# #..# .... #... ##.##
#..# ..#. ...# ...# #..# #... #... ...# #..# #..# .... #... ##.##
#..# ..#. #### .### #### #### #### ..#. #### #### #### #... #.#.#
#..# ..#. #... ...# ...# ...# #..# ..#. #..# ...# .... #... #...#
#..# ..#. #... ...# ...# ...# #..# .#.. #..# ...# .... #... #...#
#### .### #### #### ...# #### #### .#.. #### #### .... .### #...#
"""
_SHAPES = [
    shape
    for block in _ART.strip().split("\n\n")
    for shape in zip(*map(str.split, block.splitlines()), strict=True)
]
_FONT = dict(zip(_NAMES, _SHAPES, strict=True)) | {" ": ("..",) * 7}
_SHORT_ROWS = (0, 1, 3, 5, 6)  # every letter still reads with only these


@dataclass(frozen=True)
class Glyphs:
    dot_bits: tuple[tuple[int, ...], ...]  # the bit of each dot in a cell, by row and column
    cells: str  # the character for each sum of bits
    solid: str
    halves: str  # the upper and the lower half of `solid`, where the font has them
    beat: str
    sent: str
    window: str
    rule: str
    tick: str
    wall: str
    bullet: str

    @property
    def dots_across(self) -> int:
        return len(self.dot_bits[0])

    @property
    def dots_down(self) -> int:
        return len(self.dot_bits)

    def trace(self, low: Floats, high: Floats, rows: int) -> list[str]:
        """One stroke for each column of dots, from `low` to `high` (0 to 1). NaN leaves a gap."""
        count = rows * self.dots_down
        levels = np.arange(count - 1, -1, -1)[:, None]
        foot, top = (np.clip(np.floor(ends * count), 0, count - 1) for ends in (low, high))
        return self._characters((levels >= foot) & (levels <= top))

    def trend(self, shares: Iterable[float], width: int, rows: int) -> list[str]:
        """A long series (0 to 1) in `width` cells, with the extremes of each column."""
        values = np.array(list(shares))
        starts = np.linspace(0, len(values), width * self.dots_across, endpoint=False).astype(int)
        return self.trace(np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts), rows)

    def scatter(self, x: Floats, y: Floats, width: int, rows: int) -> list[str]:
        """A dot for each point (0 to 1 on both axes)."""
        dots = np.zeros((rows * self.dots_down, width * self.dots_across), np.bool_)
        up, across = (np.clip(v * n, 0, n - 1).astype(int) for v, n in zip((y, x), dots.shape, strict=True))
        dots[-1 - up, across] = True
        return self._characters(dots)

    def bars(self, counts: NDArray[np.intp], rows: int) -> list[str]:
        """One column for each count. Any count above zero shows."""
        steps = " " + self.halves[1:] + self.solid
        full = len(steps) - 1
        heights = np.ceil(counts / max(1, counts.max()) * rows * full).astype(int)
        return ["".join(steps[n] for n in np.clip(heights - row * full, 0, full)) for row in range(rows)][
            ::-1
        ]

    def _characters(self, dots: NDArray[np.bool_]) -> list[str]:
        rows, width = len(dots) // self.dots_down, dots.shape[1] // self.dots_across
        cells = dots.reshape(rows, self.dots_down, width, self.dots_across)
        sums = np.zeros((rows, width), np.uint8)
        for (down, across), bit in np.ndenumerate(np.array(self.dot_bits, np.uint8)):
            sums += cells[:, down, :, across] * bit
        text = np.frombuffer(self.cells.encode("utf-32-le"), "<u4")[sums].tobytes().decode("utf-32-le")
        return [text[row * width : (row + 1) * width] for row in range(rows)]


_THIRDS = ((1,), (2,), (4,))
_BRAILLE = " " + "".join(chr(0x2800 + bits) for bits in range(1, 256))
GLYPHS = {
    "braille": Glyphs(((1, 8), (2, 16), (4, 32), (64, 128)), _BRAILLE, "█", "▀▄", *"▼▲═─┬│•"),
    # Only what the kernel's font and Debian's console fonts share. Debian's have no half blocks.
    "linux": Glyphs(_THIRDS, " '─'_:,│", "█", "", *"▼▲═─┬│•"),
    "ascii": Glyphs(_THIRDS, " '-'_:,|", "#", "", *"v^=-+|*"),
}


def choose(choice: GlyphChoice, environment: Mapping[str, str], encoding: str) -> Glyphs:
    """The named set; for `auto`, the best that this terminal and encoding can show."""
    if choice != "auto":
        return GLYPHS[choice]
    term = environment.get("TERM", "")
    if not encoding.lower().startswith("utf") or term.startswith(("vt", "dumb")):
        return GLYPHS["ascii"]
    # screen names itself after the terminal that it runs on, as in `screen.linux`.
    return GLYPHS["linux" if "linux" in term else "braille"]


@lru_cache(maxsize=64)
def large(word: str, glyphs: Glyphs, doubled: bool) -> tuple[str, ...]:
    """The rows of `word`: seven when `doubled`, else four in half blocks or five in whole ones."""
    dots = [".".join(row) for row in zip(*(_FONT[letter] for letter in word), strict=True)]
    if doubled or not glyphs.halves:
        across = 2 if doubled else 1
        inks = {ord("#"): glyphs.solid * across, ord("."): " " * across}
        return tuple(dots[row].translate(inks) for row in (range(len(dots)) if doubled else _SHORT_ROWS))
    cells = {"..": " ", "#.": glyphs.halves[0], ".#": glyphs.halves[1], "##": glyphs.solid}
    dots.insert(0, "." * len(dots[0]))
    return tuple(
        "".join(cells[a + b] for a, b in zip(upper, lower, strict=True))
        for upper, lower in zip(dots[::2], dots[1::2], strict=True)
    )
