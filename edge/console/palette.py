"""Colours, each picked to stay readable when a terminal rounds it to one of sixteen.

Black is never bold, because the Linux console draws bold black as grey.
"""

from rich.style import Style

TEXT = Style.parse("#e4e4e4 on #000000")
STRONG = Style.parse("bold #ffffff on #000000")
FAINT = Style.parse("#9e9e9e on #000000")
BAR = Style.parse("#e4e4e4 on #262626")
KEY = Style.parse("bold #5fd7ff on #262626")
CHOSEN = Style.parse("#000000 on #e4e4e4")
VIRTUAL = Style.parse("bold #ffffff on #af00af")

GOOD = Style.parse("#000000 on #00d700")
WAITING = Style.parse("bold #ffffff on #0037af")
NEUTRAL = Style.parse("#000000 on #bcbcbc")
CAUTION = Style.parse("#000000 on #ffd700")
BAD = Style.parse("bold #ffffff on #c00000")

GREEN = Style.parse("#5fff5f on #000000")
CYAN = Style.parse("#5fffff on #000000")
YELLOW = Style.parse("#ffd75f on #000000")
PINK = Style.parse("#ff87ff on #000000")
RED = Style.parse("#ff5f5f on #000000")
