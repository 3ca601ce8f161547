"""Draws the manual's pictures: the real signal with which each method page opens, and the console.

python -m tests.benchmarks.pictures CORPUS [NAME ...] [--out FOLDER]

Every pulse and label on a real signal comes from a replay with the default detectors.
"""

import argparse
import asyncio
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from edge.analysis.html import COLOURS
from edge.api import Beat, DetectSettings, GateSettings, Health, Stream, Trigger, open_record, replay
from edge.console.app import Console
from edge.console.glyphs import GLYPHS
from edge.detect.source import Source
from edge.dsp.decimate import Decimator
from edge.engine.launch import launched
from edge.engine.settings import load_board
from edge.gate.rhythm import STRIP_S, classify
from tests.benchmarks.tables import PAGE

BLUE, RED, GREEN = COLOURS[:3]
GREY = "#6b7280"
WIDTH_IN, DPI = 9.0, 100
PALETTE = 256  # colours in a file; a drawing of lines needs no more, and the file stays small
LONGEST_DELAY_S = 2.0  # from a beat to its pulse

SCREEN, CELL, FONT_PX = (150, 42), (8, 16), 13  # the console in characters, and a character in pixels
SCREEN_AT_S = 58.0  # two scans have been judged by then, and the third is running
BLOCKS = {"█": (0, 1), "▀": (0, 0.5), "▄": (0.5, 1)}  # the top and the bottom of each, as shares of a cell
BRAILLE = 0x2800  # the blank pattern; each bit that is added to it sets one of the dots below
BRAILLE_DOTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3))


class Excerpt:
    """A few seconds of a recording. The replay runs from the recording's start, as the box would have."""

    def __init__(self, header, start_s, seconds):
        self.record, self.start_s, self.stop_s = open_record(header), start_s, start_s + seconds

    def samples(self, role):
        channel = self.record.roles[role]
        return self.cut(channel.all(), channel.rate_hz)

    def cut(self, values, rate_hz):
        """The times and the values that lie in the excerpt."""
        rows = np.arange(round(self.start_s * rate_hz), round(self.stop_s * rate_hz))
        return rows / rate_hz, np.asarray(values)[rows]

    def events(self, source, **gate):
        for event in replay(self.record, GateSettings(armed=True, source=source, **gate)):
            if isinstance(event, Health) and event.time_s > self.stop_s + LONGEST_DELAY_S:
                return
            yield event

    def triggers(self, source, **gate):
        triggers = (it for it in self.events(source, **gate) if isinstance(it, Trigger))
        return [it for it in triggers if self.start_s < it.pulse_s < self.stop_s]


def panels(rows, height_in, **layout):
    figure = Figure((WIDTH_IN, height_in), DPI, layout="constrained")
    return figure, figure.subplots(rows, **layout)


def trace(axes, times_s, values, title, colour="black"):
    """The recordings have no common unit, so the height has no scale. The top is kept free for marks."""
    axes.plot(times_s, values, color=colour, linewidth=0.9)
    low, high = np.nanmin(values), np.nanmax(values)
    axes.set(xlim=times_s[[0, -1]], ylim=(low - 0.05 * (high - low), high + 0.2 * (high - low)), yticks=[])
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["left", "top", "right"]].set_visible(False)


def mark(axes, triggers):
    """A green line marks each pulse, and a red cross each beat whose pulse was withheld."""
    top = axes.get_xaxis_transform()
    sent_s = [it.pulse_s for it in triggers if not it.reason]
    axes.vlines(sent_s, 0, 0.95, transform=top, color=GREEN, linewidth=1, zorder=0)
    axes.plot(sent_s, [0.95] * len(sent_s), "v", transform=top, color=GREEN, label="pulse")
    if withheld := [it for it in triggers if it.reason]:
        label = f"withheld: {', '.join(sorted({it.reason for it in withheld}))}"
        times_s = [it.pulse_s for it in withheld]
        axes.plot(times_s, [0.95] * len(times_s), "x", transform=top, color=RED, label=label)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=3, frameon=False)


def point_out(axes, text, at, offset):
    arrow = {"arrowstyle": "->", "color": BLUE}
    axes.annotate(text, at, offset, textcoords="offset points", color=BLUE, arrowprops=arrow)


def ecg(corpus):
    excerpt = Excerpt(corpus / "ecg-7t/achieva7t_open.hea", 60, 5)
    figure, axes = panels(1, 2.8)
    times_s, values = excerpt.samples("ecg")
    triggers = excerpt.triggers("ecg")
    trace(axes, times_s, values, "ECG inside a 7 T magnet, during fMRI")
    mark(axes, triggers)
    r_s = triggers[1].beat_s
    point_out(axes, "QRS", (r_s, np.interp(r_s, times_s, values)), (-45, 20))
    after = np.flatnonzero((times_s > r_s + 0.08) & (times_s < r_s + 0.5))
    peak = after[values[after].argmax()]
    point_out(axes, "flow waves", (times_s[peak], values[peak]), (15, 8))
    return figure


def pad(corpus):
    excerpt = Excerpt(corpus / "pad-bed/bed0_open.hea", 60, 7)
    figure, (above, below) = panels(2, 3.4, sharex=True, height_ratios=(2, 1))
    trace(above, *excerpt.samples("pad"), "The body's recoil, from a bed's load cells")
    mark(above, excerpt.triggers("pad"))
    trace(below, *excerpt.samples("ecg"), "The ECG at the same time, which the detector does not see", GREY)
    return figure


def ppg(corpus):
    excerpt = Excerpt(corpus / "ppg-bore/siemens_a1.hea", 30, 8)
    figure, axes = panels(1, 2.6)
    trace(axes, *excerpt.samples("ppg"), "Finger pulse, as a Siemens scanner logged it")
    mark(axes, excerpt.triggers("ppg"))
    return figure


def gating(corpus):
    figure, (ectopic, breathing, beats) = panels(3, 4.8, height_ratios=(3, 2, 2))
    excerpt = Excerpt(corpus / "ecg-clinic/mit119.hea", 60, 14)
    trace(ectopic, *excerpt.samples("ecg"), "--preset cine, on an ECG with premature beats")
    mark(ectopic, excerpt.triggers("ecg", preset="cine"))
    excerpt = Excerpt(corpus / "ppg/bidmc07.hea", 60, 14)
    trace(breathing, *excerpt.samples("resp"), "--mode end-expiration, over the breathing", BLUE)
    mark(breathing, excerpt.triggers("ecg", mode="end-expiration"))
    trace(beats, *excerpt.samples("ecg"), "The same person's ECG")
    return figure


def canceller(corpus):
    """The two inputs are drawn at the canceller's own rate, so that it gets no credit for the decimation."""
    excerpt = Excerpt(corpus / "pad-scanner/steady_bed0.hea", 16, 12)
    stream = Stream(("pad", "pad_ref"), excerpt.record.roles["pad"].rate_hz)
    count = round((excerpt.stop_s + 1) * stream.rate_hz)
    rows = np.column_stack([excerpt.record.roles[name].read(0, count) for name in stream.channels])
    source = Source(stream, DetectSettings())
    source.push(rows)
    inputs = Decimator(round(stream.rate_hz / source.rate_hz)).push(rows)
    heard, noise, cleaned = (excerpt.cut(it, source.rate_hz) for it in (*inputs.T, source.cleaned))
    figure, (top, middle, bottom) = panels(3, 4.4, sharex=True)
    trace(top, *heard, "The pad: a sequence starts at 20 s")
    trace(middle, *noise, "The reference circuit, which hears only the scanner", GREY)
    zoom = np.ptp(heard[1]) / np.ptp(cleaned[1])
    trace(bottom, *cleaned, f"The pad after cancelling, drawn {zoom:.0f} times as large", BLUE)
    mark(bottom, excerpt.triggers("pad"))
    return figure


def rhythm(corpus):
    figure, rows = panels(3, 5.0, ncols=2, width_ratios=(3, 2))
    starts_s = {101: 60, 119: 60, 203: 113}  # the database labels the last of these stretches as AF
    for (signal, series), (number, start_s) in zip(rows, starts_s.items(), strict=True):
        excerpt = Excerpt(corpus / f"ecg-clinic/mit{number}.hea", start_s, STRIP_S)
        beats_s = [it.beat_s for it in excerpt.events("ecg") if isinstance(it, Beat) and not it.reason]
        beats_s = [time_s for time_s in beats_s if excerpt.start_s < time_s < excerpt.stop_s]
        intervals_s = np.diff(beats_s)
        trace(signal, *excerpt.samples("ecg"), f"ECG of record {number}")
        series.plot(beats_s[1:], intervals_s, ".-", color=BLUE, linewidth=0.6)
        series.set(ylim=(0.2, 1.5), ylabel="interval, s")
        series.set_title(f"labelled {classify(intervals_s)}", loc="left", fontsize=10)
        series.spines[["top", "right"]].set_visible(False)
    return figure


async def console_lines(socket):
    app = Console(socket, GLYPHS["braille"])
    async with app.run_test(size=SCREEN) as pilot:
        await pilot.pause(SCREEN_AT_S)
        return [app.screen.render_line(row) for row in range(SCREEN[1])]


def draw_cell(pen, x, y, character, style, fonts):
    """Blocks and braille dots are drawn as shapes, because a font leaves gaps between them or lacks them."""
    (width, height), ink, paper = CELL, style.color.get_truecolor(), style.bgcolor.get_truecolor()
    if style.reverse:
        ink, paper = paper, ink
    pen.rectangle((x, y, x + width - 1, y + height - 1), paper)
    if character in BLOCKS:
        top, bottom = BLOCKS[character]
        pen.rectangle((x, y + top * height, x + width - 1, y + bottom * height - 1), ink)
    elif 0 <= (bits := ord(character) - BRAILLE) < 256:
        for bit, (column, row) in enumerate(BRAILLE_DOTS):
            if bits >> bit & 1:
                left, top = x + 1 + column * width // 2, y + 1 + row * height // 4
                pen.rectangle((left, top, left + 1, top + 1), ink)
    else:
        pen.text((x, y), character, ink, fonts[bool(style.bold)])


def console():
    """The real console, on an engine with the simulated patient. It runs in real time."""
    with launched(load_board("virtual", ["armed=true", "virtual.field_t=3"])) as socket:
        lines = asyncio.run(console_lines(socket))
    image = Image.new("RGB", (SCREEN[0] * CELL[0], SCREEN[1] * CELL[1]))
    files = [findfont(f"DejaVu Sans Mono:weight={weight}") for weight in ("normal", "bold")]
    pen, fonts = ImageDraw.Draw(image), [ImageFont.truetype(str(file), FONT_PX) for file in files]
    for row, line in enumerate(lines):
        cells = [(character, segment.style) for segment in line for character in segment.text]
        for column, (character, style) in enumerate(cells):
            draw_cell(pen, column * CELL[0], row * CELL[1], character, style, fonts)
    return image


def image_of(figure):
    figure.supxlabel("time in the recording, s", fontsize=10)
    figure.savefig(file := io.BytesIO(), format="png")
    return Image.open(file).convert("RGB")


def main():
    plots = {draw.__name__: draw for draw in (ecg, pad, ppg, gating, canceller, rhythm)}
    names = [*plots, "console"]
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("corpus", type=Path)
    options.add_argument("names", nargs="*", help=f"some of {', '.join(names)}; all by default")
    options.add_argument("--out", type=Path, default=PAGE.parent, help="the folder; docs by default")
    given = options.parse_args()
    if unknown := set(given.names) - set(names):
        options.error(f"there is no picture {unknown.pop()!r}; choose from {', '.join(names)}")
    for name in given.names or names:
        image = image_of(plots[name](given.corpus)) if name in plots else console()
        image.quantize(PALETTE, Image.Quantize.MAXCOVERAGE).save(
            path := given.out / f"{name}.png", optimize=True
        )
        print(path)


if __name__ == "__main__":
    main()
