"""Scores arrhythmia rejection, failover and prediction, with the default detectors on real recordings.

python -m tests.benchmarks.gating CORPUS [rejection] [failover] [prediction] [--write]
"""

from collections import Counter

import numpy as np
import wfdb

from edge.analysis.score import best_lag, pair
from edge.detect.events import Beat
from edge.gate.rhythm import LABELS
from edge.gate.track import Track
from tests.benchmarks.breathing import events_of
from tests.benchmarks.tables import run_parts
from tests.corpus import read_signals
from tests.gate.drive import Drive
from training.rhythm import load

FAILOVER_DELAY_MS = 450.0  # longer than the pad's lag
KINDS = {"V": "V", "N": "normal", "L": "normal", "R": "normal"}


def records(corpus, name, wanted):
    """Each record's channels by stream, its rate and its marks."""
    for header in sorted((corpus / name).glob("*.hea")):
        stem = str(header.with_suffix(""))
        record = read_signals(stem)
        columns = dict(zip(record.names, record.values.T, strict=True))
        groups = [tuple(name for name in group if name in columns) for group in wanted]
        signals = {group: np.column_stack([columns[name] for name in group]) for group in groups}
        yield signals, record.fs, wfdb.read_annotations(stem, annotator="atr")


def rejection(corpus):
    seen = Counter()
    for signals, rate_hz, marks in records(corpus, "ecg-clinic", [("ecg",)]):
        events = events_of(signals, rate_hz)
        for percent in (10, 20, 30):
            triggers = Drive(events, reject=True, reject_window_percent=percent).until().triggers
            pairs = pair(marks.sample / rate_hz, np.array([t.pulse_s for t in triggers]), 0.15)
            for mark, found in zip(*pairs, strict=True):
                kind = KINDS.get(marks.symbol[mark], "other")
                beside = {KINDS.get(symbol) for symbol in marks.symbol[max(0, mark - 1) : mark + 1]}
                for name in (kind, *["normal after normal"] * (beside == {"normal"})):
                    seen[percent, name] += 1
                    seen[percent, name, "withheld"] += triggers[found].reason == "arrhythmia"
    names = ("V", "normal", "normal after normal")
    yield "window %", *(f"{name} ({seen[20, name]:,})" for name in names)
    for percent in (10, 20, 30):
        yield (
            percent,
            *(f"{100 * seen[percent, name, 'withheld'] / seen[percent, name]:.0f}%" for name in names),
        )


def cut_off(ecg, row, how):
    ecg = ecg.copy()
    noise = np.random.default_rng(0).normal(0, 0.1 * ecg.std(), ecg[row:].shape)
    ecg[row:] = {"lost": np.nan, "frozen": ecg[row], "zero": 0.0, "noise": ecg[row] + noise}[how]
    return ecg


def switch_of(pulses_s, r_s, cut_s):
    """Beats lost and extra pulses in the 10 s about the cut, and the step of the median phase in ms."""
    due_s = r_s + FAILOVER_DELAY_MS / 1e3
    pairs = pair(due_s, pulses_s, 0.075)
    lost = np.delete(due_s, pairs.reference)
    extra = np.delete(pulses_s, pairs.found)
    times_s, phases_s = due_s[pairs.reference], pulses_s[pairs.found] - due_s[pairs.reference]
    before, after = (phases_s[(times_s > cut_s + a) & (times_s < cut_s + a + 20)] for a in (-20, 0.5))
    near = [int(((t > cut_s - 2) & (t < cut_s + 8)).sum()) for t in (lost, extra)]
    return *near, 1e3 * abs(np.median(after) - np.median(before))


def failover(corpus):
    yield "ECG", "most beats lost", "extra pulses", "largest phase step ms"
    for how in ("lost", "frozen", "zero", "noise"):
        results = []
        for signals, rate_hz, marks in records(corpus, "pad-bed", [("pad",), ("ecg",)]):
            row = len(signals["ecg",]) // 2
            events = events_of(signals | {("ecg",): cut_off(signals["ecg",], row, how)}, rate_hz)
            pulses_s = Drive(events, source="auto", delay_ms=FAILOVER_DELAY_MS).until().pulses_s
            results.append(switch_of(pulses_s, marks.sample / rate_hz, row / rate_hz))
        lost, extra, step_ms = np.array(results).T
        yield how, f"{lost.max():.0f}", f"{extra.sum():.0f}", f"{step_ms.max():.1f}"


def prediction_errors(events, source, r_s):
    """For each predicted pulse: its error, that of repeating the last interval, and the running estimate."""
    beats = [event for event in events if isinstance(event, Beat) and not event.reason]
    offset_s = best_lag(r_s, np.array([beat.ready_s for beat in beats]))
    drive = Drive(events, source=source, predict="next-r", **{f"{source}_offset_ms": 1e3 * offset_s})
    estimates = {
        beat.beat_s: drive.until(beat.decided_s + 1e-6).status().prediction_error_ms for beat in beats
    }
    place = {beat.beat_s: n for n, beat in enumerate(beats)}
    rows = []
    for trigger in drive.until().triggers:
        if trigger.reason:
            continue
        before, beat = beats[place[trigger.beat_s] - 1], beats[place[trigger.beat_s]]
        following = np.abs(r_s - (beat.ready_s - offset_s)).argmin() + 1
        if trigger.predicted and following < len(r_s):
            repeated_s = beat.ready_s - offset_s + beat.beat_s - before.beat_s
            errors_ms = 1e3 * np.abs(np.array([trigger.pulse_s, repeated_s]) - r_s[following])
            rows.append((*errors_ms, estimates[beat.beat_s]))
    return rows


def prediction(corpus):
    yield "set", "predicted %", "padgate", "repeating", "its own estimate"
    for name, source in (("pad-bed", "pad"), ("pad-chest", "pad"), ("ppg", "ppg"), ("ecg-clinic", "ecg")):
        rows, beats = [], 0
        for signals, rate_hz, marks in records(corpus, name, [(source,)]):
            r_s = marks.sample / rate_hz
            rows += prediction_errors(events_of(signals, rate_hz), source, r_s)
            beats += len(r_s)
        if not rows:  # the rhythm is too irregular, so the gate stays silent
            yield name, 0, "-", "-", "-"
            continue
        own, repeated, estimate = np.array(rows, dtype=float).T
        cells = [f"{e.mean():.0f} ({np.percentile(e, 95):.0f})" for e in (own, repeated)]
        share = 100 * len(rows) / beats
        yield name, f"{share:.0f}", *cells, f"{np.nanmean(estimate):.0f}"
    strips, truth, _ = load(corpus)
    for n, label in enumerate(LABELS):
        on = [_predicts(strip) for strip, kind in zip(strips, truth, strict=True) if kind == n]
        print(f"prediction is on at the end of {100 * np.mean(on):.1f}% of {label} strips")


def _predicts(strip):
    track = Track()
    for time_s in np.cumsum([0, *strip]).tolist():
        track.add(Beat("ecg", time_s, time_s, time_s, 1.0), 0.2)
    return track.predictor.regular


if __name__ == "__main__":
    run_parts(__doc__, (rejection, failover, prediction))
