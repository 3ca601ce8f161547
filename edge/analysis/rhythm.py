"""Tells a recording's rhythm, strip by strip, and shows it as lines of text or as a page."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from msgspec import Struct

from edge import schema
from edge.analysis.beats import valley_runs
from edge.analysis.html import COLOURS, Page
from edge.analysis.intervals import (
    Histogram,
    Mixture,
    Statistics,
    fit_mixture,
    histogram,
    log_densities,
    statistics,
    two_step,
)
from edge.analysis.replay import replay
from edge.detect.events import Beat, Health
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Recording
from edge.gate.rhythm import LABELS, LEAST_INTERVALS, STRIP_S, classify
from edge.gate.settings import GateSettings
from edge.gate.track import Track

# These names are kept for good, so that results can be compared.
METHODS: dict[str, Callable[[Floats], str]] = {"default": classify, "piekarski": two_step}
FORMAT = 1
LEAST_VALLEY_RATE_HZ = 10.0
LEAST_STRIP_S = 12.0
ADVICE = {
    "regular": "any mode will do, prediction included",
    "pvc": "set reject = true, or sort the images by the label in the trigger table",
    "af": "leave rejection and prediction off, and prefer real-time or single-shot imaging",
}
CAUTION = "This is advice on gating, not a diagnosis."


class Strip(Struct, frozen=True):
    start_s: float
    stop_s: float
    rhythm: str
    statistics: Statistics


class RhythmReport(Struct, frozen=True):
    format: int
    source: str
    method: str
    rhythm: str  # that of most strips
    counts: dict[str, int]
    advice: str
    heart_rate_bpm: float
    strips: list[Strip]
    statistics: Statistics  # from here on, of the whole recording
    mixtures: list[Mixture]  # of one, two and three groups
    histogram: Histogram
    poincare_s: list[tuple[float, float]]  # each interval and the next
    intervals_s: list[tuple[float, float]]  # when each ended, and its length


def beat_intervals(record: Recording, source: str, progress: Callable[[float], None] | None = None) -> Floats:
    """A row for each interval, its end and its length, as the live box would have taken them."""
    track, locked, rows = Track(), False, []
    for event in replay(record, schema.changed(GateSettings(), {"source": source}), progress=progress):
        if isinstance(event, Health) and event.source == source:
            locked = event.state == "locked"
            track.judge(event)
        elif isinstance(event, Beat) and event.source == source and locked and not event.reason:
            track.add(event, 0.0)
            if track.interval_s and not track.missed:
                rows.append((event.beat_s, track.interval_s))
    return np.array(rows).reshape(-1, 2)


def valley_intervals(record: Recording) -> Floats:
    """Rows as from `beat_intervals`, for a self-gating signal in the channel `aux` or the only one."""
    channel = record.channels[0] if len(record.channels) == 1 else record.need("aux")
    if channel.rate_hz < LEAST_VALLEY_RATE_HZ:
        raise RecordError(
            f"{record.path}: {channel.name} has {channel.rate_hz:g} Hz, and valleys need "
            f"{LEAST_VALLEY_RATE_HZ:g}; check the time unit or --rate"
        )
    runs = valley_runs(channel)
    return np.array([(b, b - a) for run in runs for a, b in pairwise(run)]).reshape(-1, 2)


def report_on(
    record: Recording, source: str, method: str, progress: Callable[[float], None] | None = None
) -> RhythmReport:
    """`progress` is told the seconds done."""
    rows = valley_intervals(record) if source == "valleys" else beat_intervals(record, source, progress)
    strips = _strips(rows, method)
    if not strips:
        raise RecordError(
            f"{record.path}: the {source} gave {len(rows)} intervals, too few to tell the rhythm; "
            f"it takes {STRIP_S:g} s of clear beats, so check --source and the signal"
        )
    ends_s, lengths_s = rows.T
    counts = Counter(strip.rhythm for strip in strips)
    rhythm = max(reversed(LABELS), key=counts.__getitem__)  # in a tie, not the reassuring one
    adjacent = np.abs(np.diff(ends_s) - lengths_s[1:]) < 1e-6
    rounded = np.round(lengths_s, 4)
    return RhythmReport(
        FORMAT,
        source,
        method,
        rhythm,
        {label: counts[label] for label in LABELS},
        ADVICE["pvc" if rhythm == "regular" and counts["pvc"] else rhythm],
        60 / float(lengths_s.mean()),
        strips,
        statistics(lengths_s),
        [fit_mixture(lengths_s, groups) for groups in (1, 2, 3)],
        histogram(lengths_s),
        list(zip(rounded[:-1][adjacent].tolist(), rounded[1:][adjacent].tolist(), strict=True)),
        list(zip(np.round(ends_s, 4).tolist(), rounded.tolist(), strict=True)),
    )


def _strips(rows: Floats, method: str) -> list[Strip]:
    """Strips are counted back from the end, so that the last is the one that the live box would show."""
    if not len(rows):
        return []
    ends_s, lengths_s = rows.T
    strips = []
    for n in reversed(range(math.ceil((ends_s[-1] - ends_s[0]) / STRIP_S))):
        first, last = np.searchsorted(ends_s, ends_s[-1] - STRIP_S * np.array([n + 1, n]), side="right")
        part = lengths_s[first:last]
        if len(part) >= LEAST_INTERVALS and part.sum() >= LEAST_STRIP_S:
            start_s, stop_s = float(ends_s[first] - part[0]), float(ends_s[last - 1])
            strips.append(Strip(start_s, stop_s, METHODS[method](part), statistics(part)))
    return strips


def _best(report: RhythmReport) -> Mixture:
    return min(report.mixtures, key=lambda mixture: mixture.bic)


def _groups(mixture: Mixture) -> str:
    parts = zip(mixture.weights, mixture.means_s, mixture.sds_s, strict=True)
    return ", ".join(f"{100 * weight:.0f}% at {mean:.2f} s (SD {sd:.3f})" for weight, mean, sd in parts)


def facts(report: RhythmReport) -> dict[str, str]:
    found = report.statistics
    return {
        "rhythm": report.rhythm,
        "strips": ", ".join(f"{count} {label}" for label, count in report.counts.items())
        + f"; the last is {report.strips[-1].rhythm}",
        "from": f"{found.intervals} intervals of the {report.source}, by the {report.method} method",
        "heart rate": f"{report.heart_rate_bpm:.0f} bpm",
        "intervals": f"median {found.median_s:.3f} s, half range {found.half_range_s:.3f} s, "
        f"total range {found.total_range_s:.3f} s, {found.values} values",
        "groups": _groups(_best(report)),
        "advice": report.advice,
    }


def page_of(report: RhythmReport, name: str) -> Page:
    page = Page(f"Rhythm of {name}")
    page.facts(facts(report))
    page.text(CAUTION)
    with page.figure("Each interval, over the label of its strip.") as figure:
        axes = figure.subplots()
        axes.plot(*np.array(report.intervals_s).T, ".", color="black", markersize=3)
        for label, colour in zip(LABELS, COLOURS, strict=False):
            if spans := [(s.start_s, s.stop_s - s.start_s) for s in report.strips if s.rhythm == label]:
                across = axes.get_xaxis_transform()
                axes.broken_barh(spans, (0, 1), transform=across, facecolor=colour, alpha=0.2, label=label)
        axes.set(xlabel="time, s", ylabel="interval, s")
        figure.legend(loc="outside upper right", ncols=3)
    with page.figure("The histogram with the mixture of lowest BIC, and the Poincaré plot.", 10, 4) as figure:
        bars, pairs = figure.subplots(1, 2, width_ratios=(3, 2))
        bins, best = report.histogram, _best(report)
        bars.bar(bins.centres_s, bins.counts, 0.9 * bins.bin_s)
        x = np.linspace(bins.centres_s[0] - 2 * bins.bin_s, bins.centres_s[-1] + 2 * bins.bin_s, 400)
        density = np.exp(log_densities(x, *np.array([best.weights, best.means_s, best.sds_s]))).sum(axis=1)
        bars.plot(x, density * sum(bins.counts) * bins.bin_s, color=COLOURS[1])
        bars.set(xlabel="interval, s", ylabel="count")
        pairs.plot(x[[0, -1]], x[[0, -1]], color="lightgrey")
        pairs.plot(*np.array(report.poincare_s).reshape(-1, 2).T, ".", markersize=4, alpha=0.6)
        pairs.set(xlabel="interval, s", ylabel="the next interval, s", aspect="equal")
    page.heading("Gaussian mixtures")
    page.table(
        ("groups", "NLLH", "AIC", "BIC"), [(_groups(m), m.nllh, m.aic, m.bic) for m in report.mixtures]
    )
    page.heading("Strips")
    page.table(
        ("from, s", "rhythm", "medVV, s", "meanVV", "VVval", "VVTR, s", "VVHR, s", "medVV/VVHR", "VVHR/VVTR"),
        [
            (
                *(round(strip.start_s), strip.rhythm, s.median_s, s.per_value, s.values),
                *(s.total_range_s, s.half_range_s, s.median_to_half_range, s.half_to_total_range),
            )
            for strip in report.strips
            for s in [strip.statistics]
        ],
    )
    return page
