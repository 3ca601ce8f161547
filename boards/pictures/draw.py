"""Draws the build guide's pictures beside this file. Parts take their values from the netlists."""

import math
import re
from pathlib import Path

import schemdraw
from schemdraw import Drawing, logic
from schemdraw import elements as e

HERE = Path(__file__).parent
AIR, COPPER, LIGHT, GREY = "#1565c0", "black", "#c62828", "#666666"
PREFIXES = {"": "", "n": "n", "u": "µ", "k": "k", "meg": "M"}
Point = tuple[float, float]


def value(name: str) -> str:
    netlists = "".join(path.read_text() for path in (HERE.parent / "circuits").glob("*.cir"))
    ((number, prefix),) = re.findall(rf"^{name} \S+ \S+ ([\d.]+)([a-z]*)$", netlists, re.MULTILINE)
    return f"{number} {PREFIXES[prefix]}{'Ω' if name[0] == 'R' else 'F'}"


def text(d: Drawing, at: Point, words: str, align: str = "center", color: str = "black") -> None:
    at = (at[0] - 0.1, at[1] - 0.1)  # a label sits this far right of and above its anchor
    d.add(e.Label().at(at).theta(0).label(words, halign=align, valign="center", ofst=(0, 0), color=color))


def wire(d: Drawing, *points: Point, color: str = COPPER, style: str = "-", width: float = 1.4) -> None:
    line = e.Element()
    line.segments.append(schemdraw.Segment(points, color=color, ls=style, lw=width))
    d.add(line.at((0, 0)).theta(0))


def box(d: Drawing, low: Point, high: Point, words: str = "", color: str = "black", style: str = "-") -> None:
    wire(d, low, (high[0], low[1]), high, (low[0], high[1]), low, color=color, style=style)
    if words:
        text(d, ((low[0] + high[0]) / 2, (low[1] + high[1]) / 2), words)


def dots(d: Drawing, *points: Point) -> None:
    for point in points:
        d.add(e.Dot().at(point))


def part(d: Drawing, name: str, start: Point, end: Point) -> None:
    d.add((e.Resistor() if name[0] == "R" else e.Capacitor()).endpoints(start, end))
    x, y = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
    if start[1] == end[1]:
        text(d, (x, y + 0.6), f"{name} {value(name)}")
    else:
        text(d, (x + 0.4, y), f"{name}\n{value(name)}", "left")


def ground(d: Drawing, at: Point, isolated: bool = False) -> None:
    d.add((e.GroundSignal() if isolated else e.Ground()).at(at).theta(0))


def shunt(d: Drawing, name: str, at: Point, isolated: bool = False) -> None:
    part(d, name, at, (at[0], at[1] - 2))
    dots(d, at)
    ground(d, (at[0], at[1] - 2), isolated)


def rail(d: Drawing, at: Point, name: str) -> None:
    d.add(e.Vdd().at(at).theta(0).label(name))


def port(d: Drawing, at: Point, name: str, side: str) -> None:
    d.add(e.Dot(open=True).at(at))
    left = side == "left"
    text(d, (at[0] + (-0.25 if left else 0.25), at[1]), name, "right" if left else "left")


def gate(d: Drawing, name: str, at: Point, pins: tuple[int, int, int], tied: bool = True) -> None:
    """Its inputs are a quarter above and below `at`, and its output 2.5 to the right."""
    x, y = at
    nand = d.add(logic.SchmittNand().right().anchor("in1").at((x + 0.3, y + 0.25)))
    wire(d, (x, y + 0.25), nand.in1)
    wire(d, (x, y - 0.25), nand.in2)
    wire(d, nand.out, (x + 2.5, y))
    if tied:
        wire(d, (x, y + 0.25), (x, y - 0.25))
        dots(d, at)
    text(d, (x + 1.2, y + 0.85), name)
    for pin, place in zip(pins, [(x + 0.3, y + 0.55), (x + 0.3, y - 0.5), (x + 2.2, y + 0.25)], strict=True):
        text(d, place, str(pin), color=GREY)


def coupler(d: Drawing, name: str, at: Point, supply: str, isolated: bool) -> None:
    """The anode is at `at`, the cathode 1.5 below it, and the output 3 to the right of the cathode."""
    x, y = at
    box(d, (x + 0.3, y - 2), (x + 2.7, y + 0.5))
    wire(d, at, (x + 0.9, y))
    d.add(e.LED().endpoints((x + 0.9, y), (x + 0.9, y - 1.5)))
    wire(d, (x + 0.9, y - 1.5), (x, y - 1.5))
    wire(d, (x + 2.7, y - 1.5), (x + 3, y - 1.5))
    rail(d, (x + 2.2, y + 0.5), supply)
    ground(d, (x + 2.2, y - 2), isolated)
    text(d, (x + 0.5, y - 2.4), f"{name} H11L1M")
    places = {1: (0.1, 0.25), 2: (0.1, -1.25), 4: (2.5, -1.4), 5: (2.2, -1.75), 6: (2.2, 0.2)}
    for pin, (right, up) in places.items():
        text(d, (x + right, y + up), str(pin), color=GREY)


def trigger(d: Drawing) -> None:
    port(d, (0, 0), "GPIO17", "left")
    wire(d, (0, 0), (2.8, 0))
    shunt(d, "R1", (0.8, 0))
    gate(d, "U1A", (2.8, 0), (1, 2, 3))
    part(d, "R2", (5.3, 0), (9.5, 0))
    wire(d, (5.3, 0), (5.3, -1.6))
    part(d, "R3", (5.3, -1.6), (7.5, -1.6))
    d.add(e.Diode().endpoints((7.5, -1.6), (9.5, -1.6)))
    text(d, (8.4, -1), "D1 1N4148")
    wire(d, (9.5, -1.6), (9.5, 0), (12, 0))
    shunt(d, "C1", (10.4, 0))
    wire(d, (0.8, 0), (0.8, 1.6), (11.4, 1.6), (11.4, 0.5), (12, 0.5))
    dots(d, (5.3, 0), (9.5, 0))
    gate(d, "U1B", (12, 0.25), (4, 5, 6), tied=False)
    port(d, (14.5, 0.25), "K", "right")
    rail(d, (11.4, 2.4), "3.3 V")
    wire(d, (11.4, 2.4), (12, 2.4))
    part(d, "R4", (12, 2.4), (14.5, 2.4))
    port(d, (14.5, 2.4), "A", "right")
    text(d, (-1.5, 3), "Limiter, on the Pi's supply", "left")
    wire(d, (-1.5, -3.2), (17, -3.2), color=GREY, style=":")

    text(d, (-1.5, -3.8), "Link and line driver, on a supply and ground of their own", "left")
    port(d, (0, -6), "A", "left")
    port(d, (0, -7.5), "K", "left")
    coupler(d, "U2", (0, -6), "5 V iso", isolated=True)
    wire(d, (3, -7.5), (5.2, -7.5))
    rail(d, (3.6, -5.5), "5 V iso")
    part(d, "R5", (3.6, -5.5), (3.6, -7.5))
    gate(d, "U3A", (5.2, -7.5), (1, 2, 3))
    wire(d, (7.7, -7.5), (8.4, -7.5))
    gate(d, "U3B", (8.4, -7.5), (4, 5, 6))
    wire(d, (7.9, -7.5), (7.9, -6), (11.2, -6))
    wire(d, (10.9, -7.5), (11.2, -7.5))
    wire(d, (11.2, -6), (12.2, -6.75), width=3)
    dots(d, (3.6, -7.5), (7.9, -7.5), (11.2, -6), (11.2, -7.5), (12.2, -6.75))
    text(d, (11.2, -5.5), "JP1 high")
    text(d, (11.2, -8), "low")
    part(d, "R6", (12.2, -6.75), (15, -6.75))
    port(d, (15, -6.75), "centre", "right")
    wire(d, (15, -7.8), (14.2, -7.8))
    ground(d, (14.2, -7.8), isolated=True)
    port(d, (15, -7.8), "shield", "right")

    box(d, (2, -12.4), (5, -10), "NME0505SC")
    for y, name in ((-10.2, "Pi 5 V"), (-12.2, "Pi ground")):
        wire(d, (1, y), (2, y))
        port(d, (1, y), name, "left")
        wire(d, (5, y), (6.2, y))
    for x, y, pin in ((2.25, -10.3, 2), (2.25, -12.1, 1), (4.75, -10.3, 4), (4.75, -12.1, 3)):
        text(d, (x, y), str(pin), color=GREY)
    shunt(d, "R7", (6.2, -10.2), isolated=True)
    rail(d, (6.2, -10.2), "5 V iso")
    dots(d, (6.2, -12.2))
    notes = "U1, U3: 74HC132, pin 14 to the supply, 7 to ground.\nGround the inputs of unused gates."
    text(d, (8.4, -11.2), f"{notes}\nFit 100 nF across the supply of every chip.", "left")


def sync(d: Drawing) -> None:
    port(d, (0, 0), "TTL sync", "left")
    part(d, "R8", (0, 0), (3, 0))
    wire(d, (0, -1.5), (3, -1.5))
    port(d, (0, -1.5), "its shield", "left")
    coupler(d, "U4", (3, 0), "3.3 V", isolated=False)
    wire(d, (6, -1.5), (8.4, -1.5))
    rail(d, (6.8, 0.5), "3.3 V")
    part(d, "R9", (6.8, 0.5), (6.8, -1.5))
    dots(d, (6.8, -1.5))
    gate(d, "U1C", (8.4, -1.5), (9, 10, 8))
    part(d, "R10", (10.9, -1.5), (13.5, -1.5))
    port(d, (13.5, -1.5), "GPIO25", "right")


def adc_input(d: Drawing) -> None:
    for y, span, names in ((0, "0 to 3.3 V", "R11 C11 R12 C12"), (-6, "−5 to +5 V", "R13 C13 R16 C14")):
        first, first_shunt, second, second_shunt = names.split()
        port(d, (0, y), span, "left")
        part(d, first, (0, y), (3, y))
        wire(d, (3, y), (5.2, y))
        shunt(d, first_shunt, (5.2, y))
        part(d, second, (5.2, y), (8.4, y))
        shunt(d, second_shunt, (8.4, y))
        wire(d, (8.4, y), (10, y))
        port(d, (10, y), "A0", "right")
    rail(d, (3, -4), "3.3 V")
    part(d, "R14", (3, -4), (3, -6))
    shunt(d, "R15", (3, -6))


def preamp(d: Drawing) -> None:
    box(d, (0, -1.5), (2.6, 1.5), "S1\nMPX2010GP")
    wire(d, (-1.2, 0), (0, 0), color=AIR, width=4)
    text(d, (-0.7, 0.4), "tube", color=AIR)
    box(d, (3.8, -1.5), (6.4, 1.5), "U5\nINA128P")
    for x in (1.3, 4.6):
        rail(d, (x, 1.5), "9 V")
        ground(d, (x, -1.5))
    for y, sign in ((0.9, "+"), (-0.9, "−")):
        wire(d, (2.6, y), (3.8, y))
        text(d, (3.2, y + 0.25), sign)
    pins = [(1.3, 1.2, 3), (1.3, -1.2, 1), (2.35, 0.9, 2), (2.35, -0.9, 4), (4.05, 0.9, 3), (4.05, -0.9, 2)]
    pins += [(4.6, 1.2, 7), (4.6, -1.2, 4), (5.6, -1.2, 5), (6.15, 1.2, 1), (6.15, 0.5, 8), (6.15, -0.9, 6)]
    for x, y, pin in pins:
        text(d, (x, y), str(pin), color=GREY)
    wire(d, (6.4, 1.2), (6.8, 1.2), (6.8, 2.5), (7.4, 2.5))
    part(d, "R21", (7.4, 2.5), (7.4, 0.5))
    wire(d, (7.4, 0.5), (6.4, 0.5))
    wire(d, (6.4, -0.9), (7, -0.9))
    part(d, "C21", (7, -0.9), (9, -0.9))
    part(d, "R22", (9, -0.9), (9, -3))
    amp = d.add(e.Opamp().right().flip().anchor("in2").at((11.4, -0.9)))
    text(d, (12.6, 0.2), "U6 ½ TLV2372")
    y = amp.out[1]
    wire(d, (9, -0.9), amp.in2)
    wire(d, amp.in1, (10.9, amp.in1[1]), (10.9, -5.2))
    wire(d, amp.out, (14.2, y), (14.2, -5.2))
    part(d, "R24", (10.9, -3.8), (14.2, -3.8))
    part(d, "C22", (10.9, -5.2), (14.2, -5.2))
    part(d, "R23", (7.6, -5.2), (10.9, -5.2))
    wire(d, (5.6, -1.5), (5.6, -5.2), (7.6, -5.2))
    wire(d, (9, -3), (5.6, -3))
    part(d, "C23", (14.2, y), (16.4, y))
    text(d, (14.9, y - 0.35), "+")
    part(d, "R25", (16.4, y), (18.6, y))
    shunt(d, "R26", (18.6, y))
    wire(d, (18.6, y), (19.3, y))
    port(d, (19.3, y), "line in", "right")
    dots(d, (9, -0.9), (10.9, -3.8), (10.9, -5.2), (14.2, -3.8), (14.2, y), (5.6, -3), (5.6, -5.2))

    port(d, (0, -7.5), "12 V", "left")
    wire(d, (0, -7.5), (0.6, -7.5))
    box(d, (0.6, -8.3), (2.8, -6.7), "L78L09")
    wire(d, (2.8, -7.5), (4, -7.5))
    rail(d, (3.4, -7.5), "9 V")
    box(d, (4, -8.3), (6.4, -6.7), "TLE2426")
    wire(d, (5.6, -6.7), (5.6, -5.2))
    pins = [(0.8, -7.5, 3), (1.7, -8.05, 2), (2.6, -7.5, 1), (4.2, -7.5, 3), (5.1, -8.05, 2), (5.6, -6.95, 1)]
    for x, y, pin in pins:
        text(d, (x, y), str(pin), color=GREY)
    text(d, (5.4, -4.1), "4.5 V", "right")
    dots(d, (3.4, -7.5))
    for x in (1.7, 5.1):
        ground(d, (x, -8.3))
    notes = [
        "The regulator and the TLE2426 serve both channels.",
        "Fit 330 nF across the 12 V, 10 µF across the 9 V, and 100 nF at each amplifier.",
        "U6 has 9 V on pin 8 and ground on 4. Its +, − and output are 3, 2, 1 and 5, 6, 7.",
    ]
    text(d, (7.2, -7.6), "\n".join(notes), "left")


def rooms(d: Drawing) -> None:
    box(d, (0, 0), (9, 10), color=GREY)
    text(d, (0.3, 9.5), "MAGNET ROOM, inside the RF cage", "left")
    text(d, (11, 9.5), "CONTROL ROOM", "left")
    box(d, (0.5, 2), (5, 8.6))
    text(d, (2.75, 8.1), "scanner")
    box(d, (1, 6.5), (4.5, 7.5), "patient circuit", AIR)
    box(d, (1, 5.3), (4.5, 6.2), "reference circuit", AIR)
    box(d, (1, 2.3), (4.5, 4.3), "trigger input")
    box(d, (8.2, 4.6), (9.8, 7.4), color=GREY)
    text(d, (7.9, 7.8), "waveguide")
    box(d, (11, 5.4), (14, 7.4), "two sensors and\npreamplifiers")
    for y in (7, 5.75):
        wire(d, (4.5, y), (11, y), color=AIR, width=3)
    text(d, (6.6, 6.35), "air tubes", color=AIR)
    wire(d, (14, 6.4), (14.7, 6.4))
    box(d, (14.7, 5.9), (17, 6.9), "sound card")
    wire(d, (17, 6.4), (17.7, 6.4))
    box(d, (17.7, 0.5), (20, 8.9), "Raspberry\nPi")
    box(d, (11, 7.8), (14, 8.9), "isolated ECG\nand PPG outputs")
    wire(d, (14, 8.35), (14.7, 8.35))
    box(d, (14.7, 7.85), (17, 8.85), "ADCs")
    wire(d, (17, 8.35), (17.7, 8.35))
    box(d, (14.7, 2.3), (17, 4.3), "limiter")
    wire(d, (17, 3.3), (17.7, 3.3))
    box(d, (11, 2.2), (14, 3.3), "optocoupler and\nline driver")
    wire(d, (14.7, 2.75), (14, 2.75))
    box(d, (8.2, 2.35), (9.8, 3.15))
    wire(d, (11, 2.75), (4.5, 2.75))
    text(d, (6.9, 1.5), "filter in the\npenetration panel")
    wire(d, (7.9, 1.8), (8.4, 2.35), color=GREY, width=0.7)
    wire(d, (14.7, 3.9), (10.6, 3.9), (10.6, 5), (6.9, 5), (6.9, 4.4), color=LIGHT, style="--")
    text(d, (12.6, 4.25), "or a plastic fibre", color=LIGHT)
    box(d, (5.7, 3.3), (8.1, 4.4), "receiver and\nline driver", LIGHT)
    wire(d, (5.7, 3.85), (4.5, 3.85), style="--")
    box(d, (11, 0.5), (14, 1.6), "converter of the\noptical sync")
    wire(d, (14, 1.05), (14.7, 1.05))
    box(d, (14.7, 0.55), (17, 1.55), "sync input")
    wire(d, (17, 1.05), (17.7, 1.05))


def bend(x: float, y: float, radius: float, side: int) -> list[Point]:
    """Half a circle from top to bottom, bulging to the right for a side of 1."""
    angles = [math.pi * step / 12 for step in range(13)]
    return [(x + side * radius * math.sin(angle), y + radius * math.cos(angle)) for angle in angles]


def pad(d: Drawing) -> None:
    """From above, a unit is 100 mm."""
    box(d, (0, 0), (16.5, 4.8))
    text(d, (0, 5.3), "From above: 1650 × 480 mm, head end to the left", "left")
    loop = [*bend(1, 4 - 0.4, 0.4, -1), *bend(14.2, 2.8, 0.4, 1), *bend(1, 2, 0.4, -1)]
    wire(d, *loop, *bend(14.6, 2.8, 1.2, 1)[::-1], loop[0], color=AIR, width=3)
    text(d, (7.5, 2.8), "patient circuit: a loop of 6 m, its runs 80 mm apart")
    loop = [*bend(1, 0.45, 0.3, -1), *bend(15.5, 0.45, 0.3, 1)[::-1]]
    wire(d, *loop, loop[0], color=AIR, width=3)
    wire(d, (0, 0.9), (16.5, 0.9), color=GREY, style="--")
    text(d, (7.5, 0.45), "reference circuit: a loop of 3 m, under a stiff cover")
    for y, name in ((2.8, "to the left input"), (0.45, "to the right input")):
        wire(d, (15.8, y), (17.5, y), color=AIR)
        dots(d, (15.8, y))
        text(d, (17.7, y), f"tee, then 10 m\n{name}", "left")

    text(d, (0, -0.9), "In section, not to scale", "left")
    box(d, (0, -2.1), (9, -1.6), "5 mm soft foam")
    box(d, (0, -3.1), (9, -2.2))
    box(d, (0, -3.6), (11.6, -3.1), "5 mm dense foam, against the table's vibration")
    wire(d, (9.2, -3.1), (9.2, -1.8), (11.6, -1.8), (11.6, -3.1), width=3)
    for x in (1.5, 3.5, 5.5, 7.5, 9.8, 11):
        wire(d, *bend(x, -2.6, 0.48, 1), *bend(x, -2.6, 0.48, -1)[::-1], color=AIR, width=3)
    text(d, (12, -2.6), "12 mm tube in slots in 10 mm of foam;\nthe cover does not touch its tubes", "left")


def pictures() -> dict[str, bytes]:
    drawn = {}
    for draw in (rooms, pad, preamp, trigger, sync, adc_input):
        d = Drawing(canvas="svg", show=False)
        d.config(fontsize=11, lw=1.4, bgcolor="white", margin=0.6)
        draw(d)
        svg = re.sub(rb"(\.\d\d)\d+", rb"\1", d.get_imagedata("svg"))  # further digits only add bytes
        svg = svg.replace(b'"sans"', b'"sans-serif"')  # schemdraw's name is not one of CSS
        drawn[draw.__name__.replace("_", "-")] = svg + b"\n"
    return drawn


if __name__ == "__main__":
    for name, svg in pictures().items():
        (HERE / f"{name}.svg").write_bytes(svg)
