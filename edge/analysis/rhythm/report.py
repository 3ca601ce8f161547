"""A recording's rhythm: its intervals, cut into strips and labelled, with the paper's statistics."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from msgspec import Struct

from edge import schema
from edge.analysis.replay import replay
from edge.analysis.rhythm import valleys
from edge.analysis.rhythm.methods import METHODS
from edge.analysis.rhythm.mixture import Mixture, fit_mixture
from edge.analysis.rhythm.paper import Histogram, Statistics, histogram, statistics
from edge.detect.events import Beat, Health
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Recording
from edge.gate.rhythm import LABELS, LEAST_INTERVALS, STRIP_S
from edge.gate.settings import GateSettings
from edge.gate.track import Track

FORMAT = 1
LEAST_STRIP_S = 12.0
ADVICE = {
    "regular": "any mode will do, prediction included",
    "pvc": "set reject = true, or sort the images by the label in the trigger table",
    "af": "leave rejection and prediction off, and prefer real-time or single-shot imaging",
}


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
    """The same from a self-gating signal: the channel with the role `aux`, or the only one."""
    channel = record.channels[0] if len(record.channels) == 1 else record.need("aux")
    if channel.rate_hz < valleys.LEAST_RATE_HZ:
        raise RecordError(
            f"{record.path}: {channel.name} has {channel.rate_hz:g} Hz, and valleys need "
            f"{valleys.LEAST_RATE_HZ:g}; check the time unit or --rate"
        )
    runs = valleys.valley_runs(channel.all(), channel.rate_hz)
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
    """Counted back from the end, so that the last strip is the one that the live box would show."""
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
