"""The report of one recording, as an HTML page."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from edge.analysis.hindsight import LEAST_PAD_RATE_HZ, cleaned_pad
from edge.analysis.html import COLOURS, Page
from edge.analysis.marks import ReferenceBeats
from edge.analysis.replay import ENDED, Replay, live_seconds_by_verdict
from edge.analysis.score import (
    PADGATE,
    PARTLY_MARKED,
    SCANNER,
    Comparison,
    heart_rates,
    in_columns,
    judged_from_s,
    scanner_role,
    side_by_side,
)
from edge.detect.settings import DetectSettings
from edge.dsp.types import Floats
from edge.engine.settings import Settings
from edge.formats.record import BEAT_KINDS, BLOCK_ROWS, Channel, Recording, gaps_of, notes_of
from edge.gate.events import REASONS, Trigger
from edge.gate.settings import GateSettings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most false pulses and missed beats, as shares, and the most jitter in ms. These are our own choice:
# a false pulse spoils an image, a missed beat only costs time, and a cine frame lasts about 40 ms.
GRADES = {"Good": (0.005, 0.05, 20.0), "Fair": (0.02, 0.2, 40.0)}
ON_PURPOSE = ("every", "holdoff", "breath", "arrhythmia")  # withheld as the settings ask, so no fault
DETAIL_S = 10.0
MOST_EVENTS = 1000
_REASONS = REASONS | {ENDED: "the recording ended before the pulse was due"}
# These events come by the hundred, so they are counted instead of listed.
_TRAINS = ("sync", "vendor", "test", "heartbeat")
COLUMNS = 1500  # of a trace: about one a pixel
_BLUE, _RED, _GREEN, _PINK, *_ = COLOURS
# Each kind of mark has its own row and shape, so that none rests on colour.
_MARKS = {
    "reference": ("o", "black"),
    "beat": ("v", _BLUE),
    "pulse": ("|", _GREEN),
    "withheld": ("x", _RED),
    "scanner": ("s", "grey"),
    "sync": ("+", "grey"),
    "marker": ("D", _PINK),
}


def verdict(
    both: Mapping[str, Comparison],
    reference: ReferenceBeats | None,
    triggers: Sequence[Trigger],
    start_s: float,
) -> str:
    """The pulses judged in one sentence. `both` is what `side_by_side` gives from `start_s` on."""
    if not reference:
        sent = sum(not trigger.reason for trigger in triggers)
        return f"Not judged: there is no reference for the {sent} pulses that were sent."
    ours = both[PADGATE].score
    if not ours.tp + ours.fn + ours.fp:
        why = reference.warning or f"the reference has no beat after {start_s:g} s while the box was armed"
        return f"Not judged: {why}."
    skipped = min(ours.fn, sum(t.reason in ON_PURPOSE and t.pulse_s >= start_s for t in triggers))
    shares = (ours.fp / max(1, ours.tp + ours.fp), (ours.fn - skipped) / max(1, ours.tp + ours.fn - skipped))
    figures = (*shares, ours.jitter_ms)
    fits = (name for name, most in GRADES.items() if all(a <= b for a, b in zip(figures, most, strict=True)))
    grade = f"Uncertain, as {reference.warning}" if reference.warning else next(fits, "Poor")
    clauses = [f"{PADGATE} {_hits(both[PADGATE], skipped)}"]
    if SCANNER in both:
        clauses.append(f"the {SCANNER} {_hits(both[SCANNER], 0)}")
    return f"{grade}: {'; '.join(clauses)}."


def _hits(found: Comparison, skipped: int) -> str:
    score = found.score
    text = f"hit {score.tp} of {score.tp + score.fn} beats"
    if not found.whole:
        text = f"hit at least {score.tp} beats (its log cannot hold all its triggers)"
    text += f" (and left out {skipped} as set)" * bool(skipped)
    text += f" with {score.fp or 'no'} false pulse{'s' * (score.fp > 1)}"
    return text + f", at a delay of {score.delay_ms:z.0f} ± {score.jitter_ms:.0f} ms" * (score.tp > 1)


def build_report(
    record: Recording,
    triggers: Sequence[Trigger],
    settings: Settings,
    replayed: Replay | None,
    reference: ReferenceBeats | None,
    detail_s: float | None = None,
) -> Page:
    """`replayed` is None for live triggers. The close view starts at `detail_s`, or else in the middle."""
    found = Recording(record.path, record.channels, notes=notes_of(triggers))
    marks = {"reference": reference.times_s if reference else np.empty(0)}
    marks |= {kind: np.sort(found.times_of(kind)) for kind in BEAT_KINDS}
    marks |= {kind: record.times_of(kind) for kind in ("sync", "marker")}
    marks["scanner"] = record.vendor_marks(scanner_role(record, settings.gate.source) or "pad")
    judged_s = judged_from_s(record)
    against = reference or ReferenceBeats(marks["beat"], "")
    both = side_by_side(record, against, marks["pulse"], settings.gate, not replayed, judged_s)
    page = Page(f"padgate report: {record.path.name}")
    triggers = [trigger for trigger in triggers if trigger.source != "test"]
    page.verdict(verdict(both, reference, triggers, judged_s))
    for warning in record.warnings:
        page.warning(warning.replace(str(record.path), record.path.name))
    if record.live and record.live.header.virtual:
        page.warning("Recorded on a virtual board: the devices were simulated.")
    _summary(page, record, triggers, settings, bool(replayed))
    if states := replayed.seconds_by_verdict() if replayed else live_seconds_by_verdict(record):
        page.heading("What the box showed" if not replayed else "What the box would have shown")
        page.table(("seconds", "state", "why"), [(s, it.word, it.text) for it, s in states.most_common()])

    page.heading("Traces")
    channels = [replace(channel, name=role) for role, channel in record.roles.items()]
    with page.figure("The whole recording.", height_in=1.6 + 0.9 * len(channels)) as figure:
        _draw_traces(figure, channels, marks, 0, record.seconds)
    start_s = max(0.0, min(record.seconds // 2 if detail_s is None else detail_s, record.seconds - DETAIL_S))
    stop_s = min(record.seconds, start_s + DETAIL_S)
    if "pad" in record.roles and record.roles["pad"].rate_hz >= LEAST_PAD_RATE_HZ:
        channels.insert(1 + ("pad_ref" in record.roles), cleaned_pad(record))
    caption = f"From {start_s:.0f} s. A vertical line is a pulse."
    with page.figure(caption, height_in=1.6 + 0.9 * len(channels)) as figure:
        _draw_traces(figure, channels, marks, start_s, stop_s)

    page.heading("Intervals")
    if len(marks["beat"]) > 2:
        with page.figure("Intervals between the beats found, sent or not.", height_in=3.3) as figure:
            _draw_intervals(figure, marks["beat"], marks["reference"])
    else:
        page.text("Too few beats were found to show intervals.")
    _agreement(page, both, against, judged_s, bool(record.live) and not replayed)
    _events(page, record)
    return page


def _summary(
    page: Page, record: Recording, triggers: Sequence[Trigger], settings: Settings, replayed: bool
) -> None:
    fates = Counter(trigger.reason for trigger in triggers)
    intervals_s = np.diff([trigger.beat_s for trigger in triggers])
    minutes, seconds = divmod(round(record.seconds), 60)
    facts: dict[str, object] = {"Length": f"{minutes} min {seconds} s"}
    if live := record.live:
        facts |= {"Started": f"{live.started:%Y-%m-%d %H:%M:%S %z}", "Board": live.header.board}
    facts |= {
        "Channels": ", ".join(f"{channel.name} at {channel.rate_hz:g} Hz" for channel in record.channels),
        "Beats and pulses": "from a replay" if replayed else "as found and sent live",
        "Source": ", ".join(dict.fromkeys(t.source for t in triggers)) or settings.gate.source,
        "Settings at the start": _unusual(settings) or "the defaults",
        "Beats found": len(triggers),
        "Pulses sent": fates.pop("", 0),
    }
    if len(intervals_s) and np.median(intervals_s) > 0:
        facts["Median rate"] = f"{60 / np.median(intervals_s):.0f} a minute"
    facts |= {f"Withheld: {_REASONS.get(reason, reason)}": count for reason, count in fates.most_common()}
    errors_us = [1e6 * abs(t.edge_s - t.pulse_s) for t in triggers if t.edge_s is not None]
    if errors_us:
        facts["Edge against its deadline"] = (
            f"median {np.median(errors_us):.0f} µs, at most {max(errors_us):.0f} µs"
        )
    page.facts(facts)


def _unusual(settings: Settings) -> str:
    return ", ".join(
        f"{name}.{key} = {getattr(table, key)}"
        for name, table, usual in (
            ("gate", settings.gate, GateSettings()),
            ("detect", settings.detect, DetectSettings()),
        )
        for key in table.__struct_fields__
        if key not in ("armed", "source") and getattr(table, key) != getattr(usual, key)
    )


def _agreement(
    page: Page, both: Mapping[str, Comparison], reference: ReferenceBeats, start_s: float, is_live: bool
) -> None:
    page.heading("Agreement and delay")
    if reference.origin:
        when = f"from {start_s:g} s on" + ", while the box was armed" * is_live
        page.text(f"Pulses against {reference.origin}, {when}. A withheld beat counts as missed.")
        if reference.warning:
            page.warning(f"Trust these figures only as far as the traces bear them out: {reference.warning}.")
        page.table(("", *both), in_columns(both))
        if SCANNER in both:
            page.text("The scanner's marks are where it logged them, which may not be when it fired.")
            if not both[SCANNER].whole:
                page.warning(PARTLY_MARKED)
    else:
        page.warning(
            "There is no reference. Pulses are compared with padgate's own beats, "
            "which shows the gate's timing and says nothing of whether the beats are right."
        )
    for name, comparison in both.items():
        if not comparison.score.tp:
            page.text(f"No pulse could be paired with a beat ({name}).")
            continue
        caption = f"{name}: heart rate from pulse to pulse against beat to beat, and each pulse's delay."
        with page.figure(caption) as figure:
            _draw_agreement(figure, comparison, "reference" if reference.origin else "beat")


def _events(page: Page, record: Recording) -> None:
    page.heading("Events")
    notes = [note for note in record.notes if note.kind not in (*BEAT_KINDS, *_TRAINS)]
    # A channel that starts after the record's zero has lost nothing.
    notes += [gap for channel in record.channels for gap in gaps_of(channel) if gap.time_s > 0]
    rows = [
        (n.time_s, n.kind, n.text + (f", for {n.duration_s:.3f} s" if n.duration_s else "")) for n in notes
    ]
    for kind in _TRAINS:
        if len(times_s := record.times_of(kind)):
            rows.append(
                (float(times_s[0]), kind, f"the first of {len(times_s)}; the last at {times_s[-1]:.2f} s")
            )
    # Where there are too many, gaps are left out first: the operator's markers matter more.
    kept = sorted(sorted(rows, key=lambda row: row[1] == "gap")[:MOST_EVENTS])
    if kept:
        page.table(
            ("time (s)", "event", "details"),
            [(f"{t:.2f}", kind.replace("_", " "), text) for t, kind, text in kept],
        )
    if len(rows) > len(kept) or not rows:
        page.text(f"{len(rows) - len(kept)} more are in `padgate export`'s events." if rows else "None.")


def _draw_traces(
    figure: "Figure", channels: Sequence[Channel], marks: Mapping[str, Floats], start_s: float, stop_s: float
) -> None:
    shown = {
        kind: times[(times >= start_s) & (times <= stop_s)] for kind, times in marks.items() if len(times)
    }
    heights = [1.0] * len(channels) + [0.2 * max(1, len(shown))]
    *lanes, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for axes, channel in zip(lanes, channels, strict=True):
        axes.plot(*_outline(channel, start_s, stop_s), linewidth=0.7)
        axes.set_ylabel(channel.name + (f"\n({channel.unit})" if channel.unit else ""))
        if len(pulses := shown.get("pulse", ())) < 40:
            for time_s in pulses:
                axes.axvline(time_s, color=_GREEN, linewidth=0.6, alpha=0.6)
    for row, (kind, times) in enumerate(shown.items()):
        shape, colour = _MARKS[kind]
        strip.plot(
            times, np.full(len(times), row), shape, color=colour, markersize=6 if len(times) < 60 else 3
        )
    strip.set_yticks(range(len(shown)), list(shown))
    strip.set(xlim=(start_s, stop_s), ylim=(max(1, len(shown)) - 0.4, -0.6), xlabel="time (s)")
    figure.align_ylabels()


def _outline(channel: Channel, start_s: float, stop_s: float) -> tuple[Floats, Floats]:
    """The least and the greatest sample for each column of pixels, so that narrow peaks still show."""
    start, stop = math.ceil(start_s * channel.rate_hz), math.ceil(stop_s * channel.rate_hz)
    width = max(1, (stop - start) // COLUMNS)
    step = width * max(1, BLOCK_ROWS // width)
    parts = [np.empty(0)]
    for first in range(start, stop, step):
        samples = channel.padded(first, min(first + step, stop))
        samples[np.isinf(samples)] = np.nan
        cuts = np.arange(0, len(samples), width)
        parts.append(np.column_stack([pick.reduceat(samples, cuts) for pick in (np.fmin, np.fmax)]).ravel())
    values = np.concatenate(parts)
    return (start + np.arange(len(values)) // 2 * width) / channel.rate_hz, values


def _draw_intervals(figure: "Figure", beats_s: Floats, reference_s: Floats) -> None:
    series, poincare = figure.subplots(1, 2, width_ratios=(2.2, 1))
    found_ms = 1e3 * np.diff(beats_s)
    # Pauses of many seconds are lost signal, and would flatten all the rest.
    top_ms = min(found_ms.max(), 3 * np.median(found_ms))
    margin_ms = max(20.0, 0.05 * (top_ms - found_ms.min()))
    limits = (found_ms.min() - margin_ms, top_ms + margin_ms)
    if len(reference_s):
        series.plot(reference_s[1:], 1e3 * np.diff(reference_s), color="darkgrey", label="reference")
    series.plot(beats_s[1:], found_ms, ".", markersize=3, label="beats found")
    if (longer := found_ms > limits[1]).any():
        series.plot(beats_s[1:][longer], np.full(longer.sum(), top_ms), "^", color=_RED, label="longer")
    series.set(xlabel="time (s)", ylabel="interval (ms)", ylim=limits)
    series.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    poincare.axline((limits[0], limits[0]), slope=1, color="darkgrey", linewidth=0.6)
    poincare.plot(found_ms[:-1], found_ms[1:], ".", markersize=3, alpha=0.6)
    poincare.set(xlabel="interval (ms)", ylabel="next interval (ms)", xlim=limits, ylim=limits, aspect=1)
    poincare.set_title("Poincaré")


def _draw_agreement(figure: "Figure", comparison: Comparison, origin: str) -> None:
    """`origin` names what the delays are counted from."""
    left, right = figure.subplots(1, 2)
    _bland_altman(left, comparison)
    delays_ms = comparison.delays_ms
    low, high = math.floor(delays_ms.min()) - 2, math.ceil(delays_ms.max()) + 2
    step = math.ceil((high - low) / 50)
    right.hist(delays_ms, (np.arange(low, high + step, step) + 0.5).tolist())
    right.axvline(comparison.score.delay_ms, color=_RED, label="median")
    right.set(xlabel=f"{origin} to pulse (ms)", ylabel="pulses", title="Delay")
    right.legend()


def _bland_altman(axes: "Axes", comparison: Comparison) -> None:
    reference, found = heart_rates(comparison.reference_s, comparison.pulses_s, comparison.pairs)
    rate = comparison.score.heart_rate
    axes.plot((reference + found) / 2, found - reference, ".", markersize=3, alpha=0.6)
    if rate.intervals > 1:
        axes.axhline(rate.bias_bpm, color=_RED, label="bias")
        axes.axhline(rate.lower_bpm, color=_RED, linestyle="--", label="± 1.96 SD")
        axes.axhline(rate.upper_bpm, color=_RED, linestyle="--")
        reach = max(0.1, 1.35 * float(np.abs(found - reference).max()), 1.35 * abs(rate.upper_bpm))
        axes.set_ylim(-reach, reach)
        axes.legend(loc="upper right", ncols=2)
    axes.set(xlabel="mean heart rate (bpm)", ylabel="pulses less beats (bpm)", title="Bland-Altman")
