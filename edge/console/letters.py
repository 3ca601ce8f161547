"""Large letters, for reading from across the room."""

from functools import lru_cache

from edge.console.glyphs import Glyphs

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


@lru_cache(maxsize=64)
def large(word: str, glyphs: Glyphs, roomy: bool) -> tuple[str, ...]:
    """The rows of `word`: seven when `roomy`, else four in half blocks or five in whole ones."""
    dots = [".".join(row) for row in zip(*(_FONT[letter] for letter in word), strict=True)]
    if roomy or not glyphs.halves:
        across = 2 if roomy else 1
        inks = {ord("#"): glyphs.solid * across, ord("."): " " * across}
        return tuple(dots[row].translate(inks) for row in (range(len(dots)) if roomy else _SHORT_ROWS))
    cells = {"..": " ", "#.": glyphs.halves[0], ".#": glyphs.halves[1], "##": glyphs.solid}
    dots.insert(0, "." * len(dots[0]))
    return tuple(
        "".join(cells[a + b] for a, b in zip(upper, lower, strict=True))
        for upper, lower in zip(dots[::2], dots[1::2], strict=True)
    )
