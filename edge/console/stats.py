"""Trigger statistics and the rhythm, as a page or as a column beside the traces."""

import math
from functools import lru_cache

import numpy as np

from edge.console import palette
from edge.console.glyphs import Glyphs
from edge.console.history import LEAST_QUALITY, TREND_S, Trend
from edge.console.text import NO_VALUE, Line, beside, heading, line, number, percent, spread
from edge.gate.events import REASONS
from edge.messages import Spread, Status

_RHYTHMS = {"regular": "regular", "af": "irregular, like AF", "pvc": "premature beats"}
_AXIS_STEP_MS = 100  # the plots' ends move in such steps, and so seldom
_LEAST_RANGE_MS = 400  # so that a steady rhythm looks steady
_LEAST_PLOT_ROWS, _MOST_PLOT_ROWS = 3, 10
_LABEL = 5


def page(status: Status, trend: Trend, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    half = min(width // 2, 60)
    left = _pulses(status, half, glyphs) + _timing(status, half, glyphs) + _trend(trend, half, glyphs)
    right = _sources(status, half, glyphs)
    return beside(left, half, _rhythm(status, half, height - 1 - len(right), glyphs) + right)


def column(status: Status, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    rows = [row for part in (_pulses, _timing, _sources) for row in (*part(status, width, glyphs), line())]
    return rows + _rhythm(status, width, height - len(rows), glyphs)


def _entry(name: str, value: object, width: int) -> Line:
    return spread(line(f" {name}"), line(f" {value}  ", palette.STRONG), width)


def _pulses(status: Status, width: int, glyphs: Glyphs) -> list[Line]:
    gate = status.gate
    reasons = sorted(gate.withheld_armed.items(), key=lambda item: -item[1])
    cycles = "breaths" if status.settings["gate"]["mode"] == "respiratory" else "beats"
    entries: list[tuple[str, object]] = [
        (f"Sent / {cycles} found", f"{gate.pulses} / {gate.beats}"),
        ("Found, of the beats due", percent(gate.found)),
        (f"Recent {cycles} with a pulse", percent(gate.efficiency)),
        ("Beats missed, estimated", gate.missed),
        ("Withheld since arming", sum(count for _, count in reasons)),
        *((f"  {_reason(key, width - 7 - len(str(count)))}", count) for key, count in reasons),
    ]
    return [heading("Pulses", width, glyphs.rule), *(_entry(*entry, width) for entry in entries)]


def _trend(trend: Trend, width: int, glyphs: Glyphs) -> list[Line]:
    low, high = trend.range_bpm()
    rows = [heading(f"Trend, last {TREND_S // 60} min", width, glyphs.rule)]
    for labels, shares in (
        ((f"rate {high}", str(low)), trend.rate_shares()),
        (("quality 100%", f"{LEAST_QUALITY:.0%}"), trend.qualities),
    ):
        for label, text in zip(labels, glyphs.trend(shares, max(1, width - 16), 2), strict=True):
            rows.append(line(f"{label:>13}{glyphs.wall}", palette.FAINT) + line(text, palette.CYAN))
    return rows


def _reason(key: str, room: int) -> str:
    """In full where it fits; else the short name that the traces use."""
    return REASONS[key] if key in REASONS and len(REASONS[key]) <= room else key


def _timing(status: Status, width: int, glyphs: Glyphs) -> list[Line]:
    def figures(*texts: str) -> str:
        return "".join(f"{text:>7}" for text in texts)

    def spread_of(values: Spread | None, scale: float) -> str:
        if values is None:
            return figures(*[NO_VALUE] * 3)
        return figures(*(f"{value * scale:.2f}" for value in (values.p50, values.p99, values.max)))

    rows = [
        spread(heading("Timing", width - 21, glyphs.rule), line(figures("p50", "p99", "max") + "  "), width),
        _entry("Latency, ms", spread_of(status.latency_ms, 1), width),
        _entry("Edge jitter, ms", spread_of(status.edge_error_us, 1e-3), width),
    ]
    if status.gate.prediction_error_ms is not None:
        rows.append(_entry("Prediction error, ms", number(status.gate.prediction_error_ms), width))
    return rows


def _sources(status: Status, width: int, glyphs: Glyphs) -> list[Line]:
    def figures(quality: str, agrees: str, lag: str) -> str:
        return f"{quality:>8}{agrees:>8}{lag:>8}"

    gate = status.gate
    names = line(figures("quality", "agrees", "lag ms") + "  ")
    rows = [spread(heading("Sources", width - 24, glyphs.rule), names, width)]
    for name, health in status.sources.items():
        quality = percent(health.quality) if health.state == "locked" else health.state
        agrees = "in use" if name == gate.source else percent(gate.agreement.get(name))
        rows.append(_entry(name.upper(), figures(quality, agrees, number(gate.offsets_ms.get(name))), width))
    return rows


def _rhythm(status: Status, width: int, height: int, glyphs: Glyphs) -> list[Line]:
    gate = status.gate
    intervals_ms = np.array(gate.intervals_s) * 1000
    enough = len(intervals_ms) > 2
    interval = f"{intervals_ms.mean():.0f} ms, SD {intervals_ms.std(ddof=1):.0f}" if enough else NO_VALUE
    rows = [
        heading("Rhythm, last 23 s", width, glyphs.rule),
        _entry("Looks", _RHYTHMS.get(gate.rhythm or "", NO_VALUE), width),
        _entry("Mean interval", interval, width),
    ]
    plot_rows = min(max(height - len(rows) - 2, _LEAST_PLOT_ROWS), _MOST_PLOT_ROWS)
    return rows + (_plots(gate.intervals_s, width, plot_rows, glyphs) if enough else [])


@lru_cache(maxsize=1)  # they change once a beat, and the status five times a second
def _plots(intervals_s: tuple[float, ...], width: int, rows: int, glyphs: Glyphs) -> list[Line]:
    """The histogram, and the Poincaré plot of each interval against the one before."""
    intervals_ms = np.array(intervals_s) * 1000
    spare_ms = max(1, _LEAST_RANGE_MS - _AXIS_STEP_MS - np.ptp(intervals_ms)) / 2
    low = max(0, math.floor((intervals_ms.min() - spare_ms) / _AXIS_STEP_MS) * _AXIS_STEP_MS)
    high = math.ceil((intervals_ms.max() + spare_ms) / _AXIS_STEP_MS) * _AXIS_STEP_MS
    cells = max(1, (width - _LABEL - 5) // 2)
    shares = (intervals_ms - low) / (high - low)
    bars = glyphs.bars(np.histogram(shares, cells, (0, 1))[0], rows)
    points = glyphs.scatter(shares[:-1], shares[1:], cells, rows)
    ends = [str(high), *[""] * (rows - 2), str(low)]
    axis = f"{low}{'ms':{glyphs.rule}^{max(2, cells - len(f'{low}{high}'))}}{high}"
    between = " " * (_LABEL + 1)
    return [
        line(f"  {'Histogram':<{cells}}{between}Poincaré", palette.FAINT),
        *(
            line(f" {glyphs.wall}", palette.FAINT)
            + line(bar, palette.CYAN)
            + line(f"{end:>{_LABEL}}{glyphs.wall}", palette.FAINT)
            + line(dots, palette.CYAN)
            for bar, end, dots in zip(bars, ends, points, strict=True)
        ),
        line(f"  {axis}{between}{axis}", palette.FAINT),
    ]
