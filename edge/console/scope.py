"""The live traces, with their captions, their marks and the time axis."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from rich.segment import Segment
from rich.style import Style

from edge.console import palette
from edge.console.glyphs import Glyphs
from edge.console.history import CLEANED, KEPT_S, History, ScopeSignal, line_time_s
from edge.console.text import NO_VALUE, Line, line, number, percent
from edge.dsp.types import Floats
from edge.messages import Status

_LEAST_LANE_ROWS = 2
ALL = "all"
SPANS_S = (1.5, 3.0, 6.0, 12.0, 24.0)
_GUTTER = 16
_LEAST_ROWS = 6  # enough for the marks, the axis and one row of trace
_OWN_MARKS_ROWS = 5  # a lane this tall gives its top row to the beats that its source found
_TICK_CELLS = 12  # the least distance between two labels of the axis
_MARGIN = 0.1  # this share of the signal's swing is left free above it and below
_LEAST_FILL = 0.5  # a trace smaller than this share of its lane is enlarged
_LEAST_SWING = 1e-4  # about one step of either converter, so that a flat line is drawn flat
_PIECES = 4
_LOOK_S = 0.2  # the scale is checked this often, since not every frame needs it


class Lane(NamedTuple):
    channel: str
    name: str
    sensor: str
    style: Style
    weight: float  # its share of the height; the lightest lane is the first to go when room is short
    source: str = ""  # whose beats and health it shows
    scale_s: float = 8.0  # the scale looks at least this far back, to see several cycles


_LANES = (
    Lane("pad", "Pad raw", "pad", palette.FAINT, 2.1),
    Lane("pad_clean", "Pad clean", "pad", palette.CYAN, 3.0, "pad"),
    Lane("ecg", "ECG", "ecg", palette.GREEN, 2.8, "ecg"),
    Lane(CLEANED, "ECG PROCESSED", "ecg", palette.TEXT, 2.9),
    Lane("ppg", "PPG", "ppg", palette.PINK, 2.0, "ppg"),
    Lane("breath", "Breathing", "breath", palette.YELLOW, 2.2, scale_s=24.0),
    Lane("resp", "Breathing belt", "breath", palette.YELLOW, 2.2, scale_s=24.0),
)


def available(history: History) -> list[Lane]:
    """The belt's raw signal stands in only while the engine derives no breathing."""
    present = set(history.signals) - ({"resp"} if "breath" in history.signals else set())
    return [lane for lane in _LANES if lane.channel in present]


@lru_cache(maxsize=8)
def arrange(lanes: tuple[Lane, ...], rows: int, source: str) -> dict[Lane, int]:
    """The height of each lane that fits. The source in use gets the most, and always stays."""
    weights = {lane: lane.weight + (1 if lane.source == source else 0) for lane in lanes}
    kept = sorted(lanes, key=weights.__getitem__, reverse=True)[: max(1, rows // _LEAST_LANE_ROWS)]
    heights = {lane: min(rows, _LEAST_LANE_ROWS) for lane in lanes if lane in kept}
    for _ in range(rows - sum(heights.values()) if heights else 0):
        heights[min(heights, key=lambda lane: heights[lane] / weights[lane])] += 1
    return heights


def caption(lane: Lane, status: Status) -> tuple[str, Style]:
    """The line under a lane's name."""
    if health := status.sources.get(lane.source):
        if health.state == "locked":
            return f"quality {percent(health.quality)}", palette.TEXT
        return health.state.upper(), palette.TEXT if health.state == "learning" else palette.RED
    if lane.channel == CLEANED:
        return "not diagnostic", palette.FAINT
    if lane.channel == "pad":
        pad = status.sources.get("pad")
        if pad and pad.attenuation_db is not None:
            return f"noise {-round(pad.attenuation_db)} dB", palette.TEXT
        paired = any("pad_ref" in stream.channels for stream in status.streams)
        cancels = paired and status.settings["detect"]["canceller"] != "off"
        return f"noise {NO_VALUE} dB" if cancels else "no cancelling", palette.TEXT
    if status.gate.breath_hold:
        return "BREATH HELD", palette.STRONG
    return f"{number(status.gate.breath_rate_bpm)} a minute", palette.TEXT


class Scale:
    """A lane's range. It holds still while the trace fits, and one jolt cannot flatten the rest."""

    def __init__(self) -> None:
        self.low = self.high = 0.0
        self._looked_s = (0.0, 0.0)

    def follow(self, signal: ScopeSignal, start_s: float, stop_s: float) -> None:
        if max(abs(start_s - self._looked_s[0]), abs(stop_s - self._looked_s[1])) < _LOOK_S:
            return
        self._looked_s = (start_s, stop_s)
        lows, highs = signal.envelope(np.linspace(start_s, stop_s, _PIECES + 1))
        lows, highs = np.sort(lows[np.isfinite(lows)]), np.sort(highs[np.isfinite(highs)])[::-1]
        if not len(lows) or not len(highs):
            return
        # So that a jolt cannot set the scale, the extreme piece counts for at most one more usual swing.
        usual_low, usual_high = (ends[1 if len(ends) > 2 else 0] for ends in (lows, highs))
        swing = abs(usual_high - usual_low)
        low, high = float(max(lows[0], usual_low - swing)), float(min(highs[0], usual_high + swing))
        swing = max(high - low, _LEAST_SWING)
        if low < self.low or high > self.high or swing < _LEAST_FILL * (self.high - self.low):
            middle, reach = (low + high) / 2, (0.5 + _MARGIN) * swing
            self.low, self.high = middle - reach, middle + reach

    def share(self, values: Floats) -> Floats:
        """0 at the lane's foot and 1 at its top."""
        return (values - self.low) / ((self.high - self.low) or 1.0)


class Ruler:
    """Time across the screen. A column keeps its span of time as it scrolls, so no trace shimmers."""

    def __init__(self, stop_s: float, span_s: float, cells: int, glyphs: Glyphs) -> None:
        self.cells, self.span_s = cells, span_s
        dots = cells * glyphs.dots_across
        step_s = span_s / dots
        self.edges_s: Floats = (math.floor(stop_s / step_s) + np.arange(-dots, 1.0)) * step_s
        self.start_s, self.stop_s = float(self.edges_s[0]), float(self.edges_s[-1])

    def cell(self, time_s: float) -> int:
        return math.floor((time_s - self.start_s) / self.span_s * self.cells)

    def marks(self, marks: Iterable[tuple[float, str]], ground: str = " ") -> str:
        """Each mark's first character at its time. The rest is a label, written where it fits."""
        placed = {self.cell(time_s): text for time_s, text in marks if self.start_s <= time_s < self.stop_s}
        row, limit = [ground] * self.cells, self.cells + 1
        for cell in sorted(placed, reverse=True):
            text = placed[cell] if cell + len(placed[cell]) < limit else placed[cell][0]
            row[cell : cell + len(text)] = text
            limit = cell
        return "".join(row)


class Scope:
    def __init__(self, glyphs: Glyphs) -> None:
        self.span_s = 6.0
        self.view = ALL
        self.frozen: History | None = None
        self._back_s = 0.0
        self._glyphs = glyphs
        self._scales: defaultdict[str, Scale] = defaultdict(Scale)

    def zoom(self, steps: int) -> None:
        self.span_s = SPANS_S[min(max(SPANS_S.index(self.span_s) - steps, 0), len(SPANS_S) - 1)]
        self.pan(0)

    def freeze(self, history: History | None) -> None:
        """Hold a copy of `history` on the screen; None returns to the live one."""
        self.frozen, self._back_s = copy.deepcopy(history), 0.0

    def pan(self, steps: int) -> None:
        if self.frozen:
            self._back_s = min(max(self._back_s - steps * self.span_s / 4, 0), KEPT_S - self.span_s)

    def next_view(self, history: History) -> None:
        views = [ALL, *dict.fromkeys(lane.sensor for lane in available(history))]
        self.view = views[(views.index(self.view) + 1) % len(views)] if self.view in views else ALL

    def draw(self, live: History, status: Status, width: int, height: int) -> list[Line]:
        """`height` rows of exactly `width` cells."""
        if width <= _GUTTER or height < _LEAST_ROWS:
            return [line(" " * width)] * height
        history = self.frozen or live
        ruler = Ruler(history.now_s - self._back_s, self.span_s, width - _GUTTER, self._glyphs)
        present = available(history)
        shown = [lane for lane in present if lane.sensor == self.view] or present
        foot = [
            *self._window(history, status, ruler),
            *self._fates(history, status, ruler),
            self._axis(history, ruler),
        ]
        room = height - len(foot)
        rows = [
            row
            for lane, tall in arrange(tuple(shown), room, status.gate.source).items()
            for row in self._lane(lane, tall, history, status, ruler)
        ]
        return rows + [line(" " * width)] * (room - len(rows)) + foot

    def _row(self, label: str, label_style: Style, body: str, style: Style) -> Line:
        return [
            Segment(label[: _GUTTER - 1].ljust(_GUTTER - 1), label_style),
            Segment(self._glyphs.wall, palette.FAINT),
            Segment(body, style),
        ]

    def _lane(self, lane: Lane, rows: int, history: History, status: Status, ruler: Ruler) -> list[Line]:
        signal, scale = history.signals[lane.channel], self._scales[lane.channel]
        scale.follow(signal, ruler.stop_s - max(lane.scale_s, self.span_s), ruler.stop_s)
        low, high = signal.envelope(ruler.edges_s)
        body = [self._beats(history, lane.source, ruler)] if lane.source and rows >= _OWN_MARKS_ROWS else []
        body += self._glyphs.trace(scale.share(low), scale.share(high), rows - len(body))
        words, style = caption(lane, status)
        in_use = lane.source == status.gate.source
        labels = [
            (f">{lane.name}", lane.style + Style(reverse=True)) if in_use else (f" {lane.name}", lane.style),
            (f" {words}", style),
            (_range(lane, scale, status), palette.FAINT),
        ]
        labels += [("", palette.TEXT)] * rows
        drawn = [self._row(*label, text, lane.style) for label, text in zip(labels, body, strict=False)]
        if in_use or lane.source == "ecg":
            sent_s = (line_time_s(it) for it in history.triggers if not it.reason)
            cells = sorted(
                {ruler.cell(time_s) for time_s in sent_s if ruler.start_s <= time_s < ruler.stop_s}
            )
            for n, row in enumerate(drawn, 1):
                row[-1:] = self._with_pulses(row[-1], cells, foot=n == len(drawn))
        return drawn

    def _with_pulses(self, trace: Segment, cells: list[int], foot: bool) -> Line:
        """Draws a vertical line behind the trace at each pulse, with the pulse's mark in the lowest row."""
        glyphs, text, parts, done = self._glyphs, trace.text, [], 0
        for cell in cells:
            if foot or text[cell] in (" ", glyphs.cells[0]):
                mark = Segment(glyphs.sent, palette.STRONG) if foot else Segment(glyphs.wall, palette.FAINT)
                parts += [Segment(text[done:cell], trace.style), mark]
                done = cell + 1
        return [*parts, Segment(text[done:], trace.style)]

    def _beats(self, history: History, source: str, ruler: Ruler) -> str:
        return ruler.marks(
            (beat.beat_s, self._glyphs.beat) for beat in history.beats if beat.source == source
        )

    def _window(self, history: History, status: Status, ruler: Ruler) -> list[Line]:
        if (window := history.signals.get("breath_window")) is None:
            return []
        _, opened = window.envelope(ruler.edges_s[:: self._glyphs.dots_across])
        body = "".join(np.where(opened > 0.5, self._glyphs.window, " "))
        unused = status.settings["gate"]["mode"] == "cardiac"
        words, style = ("window (off)", palette.FAINT) if unused else ("window", palette.YELLOW)
        return [self._row(f" {self._glyphs.window} {words}", style, body, style)]

    def _fates(self, history: History, status: Status, ruler: Ruler) -> list[Line]:
        """The rows of the beats that were found, sent and withheld. Each has its own shape and colour."""
        glyphs, gate = self._glyphs, status.gate
        triggers = [t for t in history.triggers if t.pulse_s > ruler.start_s - 1]
        sent = ruler.marks((line_time_s(t), glyphs.sent) for t in triggers if not t.reason)
        withheld = ruler.marks(
            (t.pulse_s, f"x {t.reason}") for t in triggers if t.reason not in ("", "disarmed")
        )
        rows = (
            (f"{glyphs.beat} found", gate.beats, self._beats(history, gate.source, ruler), palette.TEXT),
            (f"{glyphs.sent} sent", gate.pulses, sent, palette.GREEN),
            ("x withheld", sum(gate.withheld_armed.values()), withheld, palette.RED),
        )
        return [self._row(_counted(name, count), style, body, style) for name, count, body, style in rows]

    def _axis(self, history: History, ruler: Ruler) -> Line:
        glyphs = self._glyphs
        step_s = next(
            (s for s in (0.25, 0.5, 1, 2, 3, 6) if s * ruler.cells >= _TICK_CELLS * self.span_s), 12
        )
        events = ruler.marks((e.time_s, "M" if e.kind == "marker" else "S") for e in history.markers)
        axis = list(events.replace(" ", glyphs.rule))
        for n in range(1, int(self.span_s / step_s) + 1):
            label = f"{glyphs.tick}-{n * step_s + self._back_s:g} s"
            at = round(ruler.cells * (1 - n * step_s / self.span_s))
            if events[at : at + len(label)].isspace():
                axis[at : at + len(label)] = label
        label, style = (" FROZEN (f)", palette.CAUTION) if self.frozen else (" live", palette.FAINT)
        return self._row(label, style, "".join(axis), palette.FAINT)


def _counted(name: str, count: int) -> str:
    room = _GUTTER - 3 - len(name)
    return f" {name} {count if count < 10**room else f'{count // 1000}k':>{room}}"


def _range(lane: Lane, scale: Scale, status: Status) -> str:
    """The lane's height at the converter's input, where the trace is in that unit."""
    unit = next((stream.unit for stream in status.streams if lane.sensor in stream.channels), "")
    return f" span {scale.high - scale.low:.2g} {unit}" if unit else ""
