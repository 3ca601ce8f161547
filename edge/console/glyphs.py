"""The characters that a terminal can be trusted to show."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

GlyphChoice = Literal["auto", "braille", "linux", "ascii"]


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
