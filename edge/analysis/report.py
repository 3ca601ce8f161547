"""The report of one recording, as an HTML page."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs

from edge.analysis import score as scoring
from edge.analysis.hindsight import LEAST_PAD_RATE_HZ
from edge.analysis.html import COLOURS, Page
from edge.analysis.judge import judge_scan
from edge.analysis.marks import ReferenceBeats, signal_of
from edge.analysis.replay import ENDED, Replay, live_seconds_by_verdict
from edge.analysis.scans import find_scans
from edge.analysis.score import PADGATE, PARTLY_MARKED, SCANNER, Comparison, Pulses
from edge.dsp.types import Floats
from edge.engine.settings import Settings
from edge.formats.record import BEAT_KINDS, BLOCK_ROWS, Channel, Recording, gaps_of, notes_of, sent_times
from edge.gate.events import REASONS, Trigger
from edge.gate.settings import GateSettings

# Each grade limits the shares of false pulses and missed beats, and the jitter in ms. We chose them:
# a false pulse spoils an image, a missed beat only costs time, and a cine frame lasts about 40 ms.
GRADES = {"Good": (0.005, 0.05, 20.0), "Fair": (0.02, 0.2, 40.0)}
DETAIL_S = 10.0
MOST_EVENTS, MOST_STRIPS = 1000, 40
EARLY_S = 0.05  # An ECG's pulse can come a little before its R peak.
STRIP_S = 3.0  # A strip reaches this far on either side of a doubtful pulse.
_REASONS = REASONS | {ENDED: "the recording ended before the pulse was due"}
# These events come by the hundred, so they are counted instead of listed.
_TRAINS = ("sync", "vendor", "test", "heartbeat")
COLUMNS = 1500  # A trace is drawn in so many columns, about one a pixel.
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
    both: Mapping[str, Comparison], reference: ReferenceBeats | None, sent: int, start_s: float
) -> str:
    """The pulses judged in one sentence. `both` is what `side_by_side` gives from `start_s` on."""
    if not reference:
        return f"Not judged: there is no reference for the {sent} pulses that were sent."
    ours = both[PADGATE].score
    if not ours.tp + ours.fn + ours.fp:
        why = reference.warning or f"the reference has no beat after {start_s:g} s while the box was armed"
        return f"Not judged: {why}."
    figures = (ours.fp / max(1, ours.tp + ours.fp), ours.fn / max(1, ours.tp + ours.fn), ours.jitter_ms)
    fits = (name for name, most in GRADES.items() if all(a <= b for a, b in zip(figures, most, strict=True)))
    grade = f"Uncertain, as {reference.warning}" if reference.warning else next(fits, "Poor")
    clauses = [f"{PADGATE} {_hits(both[PADGATE])}"]
    if SCANNER in both:
        clauses.append(f"the {SCANNER} {_hits(both[SCANNER])}")
    return f"{grade}: {'; '.join(clauses)}."


def _hits(found: Comparison) -> str:
    score = found.score
    text = f"hit {score.tp} of {score.tp + score.fn} beats"
    if not found.whole:
        text = f"hit at least {score.tp} beats (its log cannot hold all its triggers)"
    text += f" (and left out {found.withheld} more as set)" * bool(found.withheld)
    text += f" with {score.fp or 'no'} false pulse{'s' * (score.fp > 1)}"
    return text + f", at a delay of {score.delay_ms:z.0f} ± {score.jitter_ms:.0f} ms" * (score.tp > 1)


def build_report(
    record: Recording,
    triggers: Sequence[Trigger],
    settings: Settings,
    replayed: Replay | None,
    reference: ReferenceBeats | None,
    chosen: bool = False,
    detail_s: float | None = None,
) -> Page:
    """`replayed` is None for live triggers. The close view starts at `detail_s`, or else in the middle.

    Each scan is judged by its own surest beats, unless the `reference` is one that was `chosen` or read.
    """
    found = Recording(record.path, record.channels, notes=notes_of(triggers))
    marks = {"reference": reference.times_s if reference else np.empty(0)}
    marks |= {kind: np.sort(found.times_of(kind)) for kind in BEAT_KINDS}
    marks |= {kind: record.times_of(kind) for kind in ("sync", "marker")}
    marks["scanner"] = record.vendor_marks(scoring.scanner_role(record, settings.gate.source) or "pad")
    judged_s = scoring.judged_from_s(record)
    against, pulses = reference or ReferenceBeats(marks["beat"], ""), Pulses.of(triggers, live=not replayed)
    both = scoring.side_by_side(record, against, pulses, settings.gate, judged_s)
    page = Page(f"padgate report: {Path(record.title).name}")
    triggers = [trigger for trigger in triggers if trigger.source != "test"]

    def rotation(beats: ReferenceBeats | None, start_s: float, stop_s: float) -> str:
        gate = record.live.gate_at(stop_s) if record.live and not replayed else settings.gate
        return _rotation(record, [it for it in triggers if start_s <= it.pulse_s <= stop_s], beats, gate)

    fixed = reference if reference and (chosen or not reference.signal) else None
    doubts = _scans(page, record, triggers, fixed, rotation)
    page.verdict(verdict(both, reference, len(marks["pulse"]), judged_s))
    for warning in record.warnings:
        page.warning(warning.replace(str(record.path), record.path.name))
    if record.live and record.live.header.virtual:
        page.warning("Recorded on a virtual board: the devices were simulated.")
    if doubts is None and reference:
        unpaired_s = np.delete(both[PADGATE].pulses_s, both[PADGATE].pairs.found)
        doubts = [_Doubt(time_s, "", reference.times_s) for time_s in unpaired_s]
    _strips(page, record, doubts or [], triggers)
    page.heading("The recording")
    shift = rotation(reference, judged_s, record.seconds)
    page.facts(_summary(record, triggers, settings, bool(replayed), shift))
    if states := replayed.seconds_by_verdict() if replayed else live_seconds_by_verdict(record):
        page.heading("What the box showed" if not replayed else "What the box would have shown")
        page.table(("seconds", "state", "why"), [(s, it.word, it.text) for it, s in states.most_common()])

    page.heading("Traces")
    channels = [replace(channel, name=role) for role, channel in record.roles.items()]
    _traces(page, "The whole recording.", channels, marks, (0, record.seconds))
    start_s = max(0.0, min(record.seconds // 2 if detail_s is None else detail_s, record.seconds - DETAIL_S))
    stop_s = min(record.seconds, start_s + DETAIL_S)
    if "pad" in record.roles and record.roles["pad"].rate_hz >= LEAST_PAD_RATE_HZ:
        channels.insert(1 + ("pad_ref" in record.roles), signal_of(record, "pad"))
    _traces(page, f"From {start_s:.0f} s. A vertical line is a pulse.", channels, marks, (start_s, stop_s))
    _intervals(page, marks["beat"], marks["reference"])
    _agreement(page, both, against, judged_s, bool(record.live) and not replayed)
    _events(page, record)
    return page


class _Doubt(NamedTuple):
    time_s: float
    label: str
    reference_s: Floats


def _scans(
    page: Page,
    record: Recording,
    triggers: Sequence[Trigger],
    reference: ReferenceBeats | None,
    rotation: Callable[[ReferenceBeats | None, float, float], str],
) -> list[_Doubt] | None:
    """Adds the table of the scans, and returns their doubtful pulses. With no scan it returns None."""
    rows, doubts = [], []
    for number, scan in enumerate(find_scans(record), 1):
        found, beats = judge_scan(record, scan, number, triggers, reference)
        start = f"{scan.start_s:.0f} s"
        if record.live:
            start += f" ({record.live.started + timedelta(seconds=scan.start_s):%H:%M:%S})"
        length = f"{scan.stop_s - scan.start_s:.0f} s"
        place = rotation(beats, scan.start_s, scan.stop_s)
        rows.append((number, start, length, scan.found_from, found.outcome.upper(), found.reason, place))
        for time_s in found.doubtful_s:
            label = f"scan {number} at {max(0, time_s - scan.start_s):.0f} s\n"
            doubts.append(_Doubt(time_s, label, beats.times_s if beats else np.empty(0)))
    if not rows:
        return None
    page.table(("scan", "start", "length", "found from", "verdict", "why", "rotate a cine by"), rows)
    return doubts


def _rotation(
    record: Recording, triggers: Sequence[Trigger], beats: ReferenceBeats | None, gate: GateSettings
) -> str:
    """Where the pulses fall after R, and by how many frames that shifts a retrospective cine."""
    sent = [it for it in triggers if not it.reason and it.source != "breath"]
    if not sent or len(triggers) < 3:
        return ""
    source, pulses_s = sent[-1].source, np.array([it.pulse_s for it in sent])
    # The marks beside a lone PPG lie on its upstrokes.
    if beats and beats.role == "ecg" and len(beats.times_s) and (source != "ppg" or "ecg" in record.roles):
        last_r = np.searchsorted(beats.times_s, pulses_s + EARLY_S) - 1
        after_ms = 1e3 * float(np.median(pulses_s - beats.times_s.take(last_r, mode="clip")))
    elif (offset_ms := gate.offset_ms(source)) is not None and gate.predict == "off":
        after_ms = gate.delay_ms + (0.0 if gate.counts_from_r else offset_ms)
    else:
        return "not known without an ECG or a calibration"
    interval_ms = 1e3 * float(np.median(np.diff([it.beat_s for it in triggers])))
    frames = round(after_ms / interval_ms * gate.cine_frames) % gate.cine_frames
    sign = "-" if after_ms <= -0.5 else "+"
    return f"R {sign} {abs(after_ms):.0f} ms: {frames} of {gate.cine_frames} frames"


def _strips(page: Page, record: Recording, doubts: Sequence[_Doubt], triggers: Sequence[Trigger]) -> None:
    """A strip of the signal at each doubtful moment. Doubtful pulses that lie close together share one."""
    moments: list[_Doubt] = []
    for doubt in doubts:
        if not moments or doubt.time_s > moments[-1].time_s + STRIP_S:
            moments.append(doubt)
    if not (shown := moments[:MOST_STRIPS]):
        return
    page.heading("Doubtful pulses")
    pulses_s, doubtful_s = sent_times(triggers), np.array([it.time_s for it in doubts])
    caption = "The trigger source. Dots are reference beats, lines are pulses, and crosses mark the doubtful."
    with page.figure(caption, height_in=0.9 + 0.8 * len(shown), left_in=1.2) as figure:
        axes = figure.subplots()
        for row, (time_s, _, reference_s) in enumerate(shown):
            source = min(triggers, key=lambda it: abs(it.pulse_s - time_s)).source
            signal = signal_of(record, source if source in record.roles else next(iter(record.roles)))
            times_s, values = _outline(signal, max(0, time_s - STRIP_S), time_s + STRIP_S)
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            heights = (values - low) / (high - low or 1)
            axes.plot(times_s - time_s, row + 0.4 - 0.7 * heights, color=_BLUE, linewidth=0.7)
            marks = reference_s - time_s, pulses_s - time_s, doubtful_s - time_s
            beats, sent, bad = (it[np.abs(it) < STRIP_S] for it in marks)
            axes.vlines(sent, row - 0.4, row + 0.4, color=_GREEN, linewidth=0.8)
            axes.plot(beats, 0 * beats + row - 0.38, "o", color="black", markersize=3)
            axes.plot(bad, 0 * bad + row + 0.4, "x", color=_RED, markersize=8)
        axes.set_yticks(range(len(shown)), [f"{it.label}({it.time_s:.1f} s)" for it in shown])
        axes.set(xlim=(-STRIP_S, STRIP_S), ylim=(len(shown) - 0.45, -0.55), xlabel="time from the pulse (s)")
    if len(moments) > len(shown):
        page.text(f"{len(moments) - len(shown)} more moments are not shown. `--at-s` shows any of them.")


def _summary(
    record: Recording, triggers: Sequence[Trigger], settings: Settings, replayed: bool, rotation: str
) -> dict[str, object]:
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
    if rotation:
        facts["Rotate a retrospective cine by"] = rotation
    facts |= {f"Withheld: {_REASONS.get(reason, reason)}": count for reason, count in fates.most_common()}
    if errors_us := [1e6 * abs(t.edge_s - t.pulse_s) for t in triggers if t.edge_s is not None]:
        median_us, most_us = np.median(errors_us), max(errors_us)
        facts["Edge against its deadline"] = f"median {median_us:.0f} µs, at most {most_us:.0f} µs"
    return facts


def _unusual(settings: Settings) -> str:
    tables = {"gate": settings.gate, "detect": settings.detect}
    return ", ".join(
        f"{name}.{key} = {getattr(table, key)}"
        for name, table in tables.items()
        for key, usual in structs.asdict(type(table)()).items()
        if key not in ("armed", "source") and getattr(table, key) != usual
    )


def _agreement(
    page: Page, both: Mapping[str, Comparison], reference: ReferenceBeats, start_s: float, is_live: bool
) -> None:
    page.heading("Agreement and delay")
    if reference.origin:
        when = f"from {start_s:g} s on" + ", while the box was armed" * is_live
        page.text(
            f"Pulses against {reference.origin}, {when}. A beat that the settings withheld is not missed."
        )
        if reference.warning:
            page.warning(f"Trust these figures only as far as the traces bear them out: {reference.warning}.")
        page.table(("", *both), scoring.in_columns(both))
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
        if comparison.score.tp:
            _plot_agreement(page, name, comparison, "reference" if reference.origin else "beat")
        else:
            page.text(f"No pulse could be paired with a beat ({name}).")


def _events(page: Page, record: Recording) -> None:
    page.heading("Events")
    notes = [note for note in record.notes if note.kind not in (*BEAT_KINDS, *_TRAINS)]
    # A channel that starts after the record's zero has lost nothing.
    notes += [gap for channel in record.channels for gap in gaps_of(channel) if gap.time_s > 0]
    rows = [(n.time_s, n.kind, n.text + f", for {n.duration_s:.3f} s" * bool(n.duration_s)) for n in notes]
    for kind in _TRAINS:
        if times_s := record.times_of(kind).tolist():
            rows.append((times_s[0], kind, f"the first of {len(times_s)}; the last at {times_s[-1]:.2f} s"))
    # Where there are too many, gaps are left out first: the operator's markers matter more.
    if kept := sorted(sorted(rows, key=lambda row: row[1] == "gap")[:MOST_EVENTS]):
        shown = [(f"{time_s:.2f}", kind.replace("_", " "), text) for time_s, kind, text in kept]
        page.table(("time (s)", "event", "details"), shown)
    if len(rows) > len(kept) or not rows:
        page.text(f"{len(rows) - len(kept)} more are in `padgate export`'s events." if rows else "None.")


def _traces(
    page: Page,
    caption: str,
    channels: Sequence[Channel],
    marks: Mapping[str, Floats],
    span_s: tuple[float, float],
) -> None:
    shown = {kind: it[(it >= span_s[0]) & (it <= span_s[1])] for kind, it in marks.items() if len(it)}
    heights = [1.0] * len(channels) + [0.2 * max(1, len(shown))]
    with page.figure(caption, height_in=1.6 + 0.9 * len(channels), left_in=1.0) as figure:
        *lanes, strip = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes, channel in zip(lanes, channels, strict=True):
            axes.plot(*_outline(channel, *span_s), linewidth=0.7)
            axes.set_ylabel(channel.name + (f"\n({channel.unit})" if channel.unit else ""))
            axes.yaxis.set_label_coords(-0.065, 0.5)
            axes.locator_params(axis="y", nbins=3)
            if len(pulses := shown.get("pulse", ())) < 40:
                for time_s in pulses:
                    axes.axvline(time_s, color=_GREEN, linewidth=0.6, alpha=0.6)
        for row, (kind, times) in enumerate(shown.items()):
            shape, colour = _MARKS[kind]
            strip.plot(times, 0 * times + row, shape, color=colour, markersize=6 if len(times) < 60 else 3)
        strip.set_yticks(range(len(shown)), list(shown))
        strip.set(xlim=span_s, ylim=(max(1, len(shown)) - 0.4, -0.6), xlabel="time (s)")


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


def _intervals(page: Page, beats_s: Floats, reference_s: Floats) -> None:
    page.heading("Intervals")
    if len(found_ms := 1e3 * np.diff(beats_s)) < 2:
        page.text("Too few beats were found to show intervals.")
        return
    # Pauses of many seconds are lost signal, and would flatten all the rest.
    top_ms = min(found_ms.max(), 3 * np.median(found_ms))
    margin_ms = max(20.0, 0.05 * (top_ms - found_ms.min()))
    limits = (found_ms.min() - margin_ms, top_ms + margin_ms)
    with page.figure("Intervals between the beats found, sent or not.", height_in=3.3, left_in=0.8) as figure:
        series, poincare = figure.subplots(1, 2, width_ratios=(2.2, 1))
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


def _plot_agreement(page: Page, name: str, comparison: Comparison, origin: str) -> None:
    """`origin` names what the delays are counted from."""
    reference, found = scoring.heart_rates(comparison.reference_s, comparison.pulses_s, comparison.pairs)
    rate, delays_ms = comparison.score.heart_rate, comparison.delays_ms
    caption = f"{name}: heart rate from pulse to pulse against beat to beat, and each pulse's delay."
    with page.figure(caption, left_in=0.8) as figure:
        left, right = figure.subplots(1, 2)
        left.plot((reference + found) / 2, found - reference, ".", markersize=3, alpha=0.6)
        if rate.intervals > 1:
            left.axhline(rate.bias_bpm, color=_RED, label="bias")
            left.axhline(rate.lower_bpm, color=_RED, linestyle="--", label="± 1.96 SD")
            left.axhline(rate.upper_bpm, color=_RED, linestyle="--")
            reach = max(0.1, 1.35 * float(np.abs(found - reference).max()), 1.35 * abs(rate.upper_bpm))
            left.set_ylim(-reach, reach)
            left.legend(loc="upper right", ncols=2)
        left.set(xlabel="mean heart rate (bpm)", ylabel="pulses less beats (bpm)", title="Bland-Altman")
        low, high = math.floor(delays_ms.min()) - 2, math.ceil(delays_ms.max()) + 2
        step = math.ceil((high - low) / 50)
        right.hist(delays_ms, (np.arange(low, high + step, step) + 0.5).tolist())
        right.axvline(comparison.score.delay_ms, color=_RED, label="median")
        right.set(xlabel=f"{origin} to pulse (ms)", ylabel="pulses", title="Delay")
        right.legend()
