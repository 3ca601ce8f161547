"""Tells a recording's rhythm, strip by strip, and shows it as lines of text or as a page."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from msgspec import Struct, structs

from edge import schema
from edge.analysis.beats import valley_runs
from edge.analysis.html import COLOURS, Page
from edge.analysis.replay import replay
from edge.detect.events import Beat, Health
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Recording
from edge.gate.rhythm import LABELS, LEAST_INTERVALS, STRIP_S, classify
from edge.gate.settings import GateSettings
from edge.gate.track import Track

# Piekarski et al. (J Cardiovasc Magn Reson, 2016) count the distinct intervals on their scan's time grid, but
# do not state that grid. Their tables fit one of about 50 ms, since a range of 0.22 s holds 4.7 values.
BIN_S = 0.05
REGULAR_BELOW_S = 0.15  # A rhythm whose half range is smaller is regular.
AF_FROM_VALUES = 10
# This is a detector's jitter. Without it, a group of one interval would be infinitely likely.
LEAST_SD_S = 0.005
MOST_STEPS = 200
SETTLED = 1e-6  # A fit ends when a step gains less log likelihood an interval.


class Statistics(Struct, frozen=True):
    """The paper's statistics, with its names in the comments. A ratio whose divisor is zero is None."""

    intervals: int
    median_s: float  # medVV
    mean_s: float
    values: int  # VVval: the occupied bins
    per_value: float  # meanVV, which in the paper's tables is the intervals for each occupied bin
    total_range_s: float  # VVTR
    half_range_s: float  # VVHR: the second and third quartiles
    median_to_half_range: float | None
    half_to_total_range: float | None


class Histogram(Struct, frozen=True):
    """A histogram of intervals that lists only its occupied bins."""

    bin_s: float
    centres_s: list[float]
    counts: list[int]


def histogram(intervals_s: Sequence[float] | Floats) -> Histogram:
    bins, counts = np.unique(np.round(np.asarray(intervals_s) / BIN_S), return_counts=True)
    return Histogram(BIN_S, np.round(bins * BIN_S, 6).tolist(), counts.tolist())


def statistics(intervals_s: Sequence[float] | Floats) -> Statistics:
    least, lower, middle, upper, most = np.percentile(intervals_s, [0, 25, 50, 75, 100]).tolist()
    values = len(histogram(intervals_s).counts)
    half_s, total_s = round(upper - lower, 9), round(most - least, 9)
    return Statistics(
        intervals=len(intervals_s),
        median_s=middle,
        mean_s=float(np.mean(intervals_s)),
        values=values,
        per_value=len(intervals_s) / values,
        total_range_s=total_s,
        half_range_s=half_s,
        median_to_half_range=middle / half_s if half_s else None,
        half_to_total_range=half_s / total_s if total_s else None,
    )


def two_step(intervals_s: Sequence[float] | Floats) -> str:
    """The rule of Piekarski et al."""
    found = statistics(intervals_s)
    if found.half_range_s < REGULAR_BELOW_S:
        return "regular"
    return "af" if found.values >= AF_FROM_VALUES else "pvc"


class Mixture(Struct, frozen=True):
    """Gaussians fitted to the intervals, in order of their means. A lower AIC or BIC is a better fit."""

    weights: list[float]
    means_s: list[float]
    sds_s: list[float]
    nllh: float  # the negative log likelihood
    aic: float
    bic: float


def fit_mixture(intervals_s: Floats, groups: int) -> Mixture:
    """Expectation-maximisation from two fixed starts, so that the result never varies."""
    places = (np.arange(groups) + 0.5) / groups
    starts = (np.quantile(intervals_s, places), intervals_s.min() + places * np.ptp(intervals_s))
    return min((_fit(intervals_s, means) for means in starts), key=lambda mixture: mixture.nllh)


def log_densities(x: Floats, weights: Floats, means: Floats, sds: Floats) -> Floats:
    """The log of each group's weighted density, with a row for each value and a column for each group."""
    deviations = (x[:, None] - means) / sds
    return np.asarray(np.log(weights / (sds * math.sqrt(2 * math.pi))) - deviations**2 / 2)


def _fit(x: Floats, means: Floats) -> Mixture:
    groups = len(means)
    weights, sds = np.full(groups, 1 / groups), np.full(groups, max(LEAST_SD_S, float(x.std()) / groups))
    logs, nllh = log_densities(x, weights, means, sds), math.inf
    for _ in range(MOST_STEPS):
        shares = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)) + 1e-12
        sizes = shares.sum(axis=0)
        weights, means = sizes / sizes.sum(), x @ shares / sizes
        sds = np.maximum(LEAST_SD_S, np.sqrt((shares * (x[:, None] - means) ** 2).sum(axis=0) / sizes))
        logs = log_densities(x, weights, means, sds)
        last, nllh = nllh, -float(np.logaddexp.reduce(logs, axis=1).sum())
        if last - nllh < SETTLED * len(x):
            break
    order, free = means.argsort(), 3 * groups - 1
    aic, bic = 2 * free + 2 * nllh, free * math.log(len(x)) + 2 * nllh
    return Mixture(weights[order].tolist(), means[order].tolist(), sds[order].tolist(), nllh, aic, bic)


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
    rhythm: str  # Most strips have this rhythm.
    counts: dict[str, int]
    advice: str
    heart_rate_bpm: float
    strips: list[Strip]
    statistics: Statistics  # This and the rest are of the whole recording.
    mixtures: list[Mixture]  # They have one, two and three groups.
    histogram: Histogram
    poincare_s: list[tuple[float, float]]  # Each interval is paired with the next.
    intervals_s: list[tuple[float, float]]  # Each has its end and its length.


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
    rhythm = max(reversed(LABELS), key=counts.__getitem__)  # In a tie, the less reassuring one wins.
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


def _paper_figures(found: Statistics) -> tuple[float | None, ...]:
    return found.median_s, found.per_value, found.values, *structs.astuple(found)[-4:]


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
    fits = [(_groups(it), it.nllh, it.aic, it.bic) for it in report.mixtures]
    page.table(("groups", "NLLH", "AIC", "BIC"), fits)
    page.heading("Strips")
    head = ("medVV, s", "meanVV", "VVval", "VVTR, s", "VVHR, s", "medVV/VVHR", "VVHR/VVTR")
    rows = [(round(it.start_s), it.rhythm, *_paper_figures(it.statistics)) for it in report.strips]
    page.table(("from, s", "rhythm", *head), rows)
    return page
