"""Scores pulses against reference beats, which it pairs with them one to one."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import Struct, structs
from numpy.typing import ArrayLike, NDArray

from edge.analysis.beats import offline_beats
from edge.analysis.marks import ReferenceBeats
from edge.dsp.types import Floats
from edge.formats.record import Recording, sent_times
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings

WINDOW_S = 0.075  # This is half of the 150 ms that ANSI/AAMI EC57 allows, because a trigger has to be steady.
EARLIEST_LAG_S = -0.1  # An ECG pulse can come before a mark on a late part of the QRS.
LATEST_LAG_S = 1.0
_LAG_STEP_S = 0.005
_LIMIT_SDS = 1.96  # These limits hold 95 % of a normal distribution.
LEARNING_S = 15.0  # The detectors are to be locked by then.
TRANSIT_S = 0.4  # A finger's upstroke, or a wave of the pad, lies at most this long after R.
PARTLY_MARKED = (
    "The scanner's log keeps a trigger only where it falls on one of the log's rows, "
    "so it cannot tell whether the scanner missed a beat."
)
_FIGURES = {
    "True pulses (TP)": "{tp}",
    "False pulses (FP)": "{fp}",
    "Missed beats (FN)": "{fn}",
    "Withheld as set": "{withheld_as_set}",
    "Sensitivity": "{sensitivity_percent:.2f} %",
    "PPV": "{ppv_percent:.2f} %",
    "Accuracy": "{accuracy_percent:.2f} %",
    "F1": "{f1_percent:.2f} %",
    "Delay, median": "{delay_ms:z.1f} ms",
    "Jitter, SD": "{jitter_ms:.1f} ms",
    "Heart rate bias": "{bias_bpm:z.2f} bpm",
    "Limits of agreement": "{lower_bpm:z.2f} to {upper_bpm:z.2f} bpm",
    "Intervals within": "{within_percent:.1f} % of {intervals}",
}
_FROM_MISSES = ("fn", "sensitivity_percent", "accuracy_percent", "f1_percent")
PADGATE, SCANNER = "padgate", "scanner"
ON_PURPOSE = ("every", "holdoff", "breath", "arrhythmia")  # A beat that is withheld as set is not missed.


class Pairs(NamedTuple):
    """Indices of the reference beats that were found, and of what found them."""

    reference: NDArray[np.intp]
    found: NDArray[np.intp]


class Agreement(Struct, frozen=True):
    """Bland and Altman's comparison of beat-to-beat heart rate, found less reference."""

    intervals: int
    bias_bpm: float
    sd_bpm: float
    lower_bpm: float
    upper_bpm: float
    within_percent: float  # This share of the differences lies between the two limits.


class Score(Struct, frozen=True):
    """How well some times match the reference. A figure for which there are no data is NaN."""

    tp: int
    fp: int
    fn: int
    sensitivity_percent: float
    ppv_percent: float
    accuracy_percent: float  # It is TP / (TP + FP + FN), because beats have no true negatives.
    f1_percent: float
    delay_ms: float  # This is the median time from a reference beat to its pulse.
    jitter_ms: float  # This is the standard deviation of that time.
    heart_rate: Agreement


def reference_beats(record: Recording) -> Floats:
    """The R peaks of the record's ECG, found offline."""
    return offline_beats(record.need("ecg"), "ecg").times_s


def pair(reference_s: Floats, found_s: Floats, window_s: float = WINDOW_S, lag_s: float = 0.0) -> Pairs:
    """As many pairs as possible, each within `window_s` of its beat plus `lag_s`. Both are sorted."""
    due, found = (reference_s + lag_s).tolist(), found_s.tolist()
    pairs, j = [], 0
    for i, time_s in enumerate(due):
        while j < len(found) and found[j] < time_s - window_s:
            j += 1
        # Of two pulses for one beat the nearer counts, unless the next beat may need it.
        needed_s = due[i + 1] - window_s if i + 1 < len(due) else math.inf
        while (
            j + 1 < len(found)
            and found[j + 1] < needed_s
            and abs(found[j + 1] - time_s) <= abs(found[j] - time_s)
        ):
            j += 1
        if j < len(found) and found[j] <= time_s + window_s:
            pairs.append((i, j))
            j += 1
    both = np.array(pairs, dtype=np.intp).reshape(-1, 2)
    return Pairs(both[:, 0], both[:, 1])


def best_lag(
    reference_s: Floats,
    found_s: Floats,
    window_s: float = WINDOW_S,
    lags_s: tuple[float, float] = (EARLIEST_LAG_S, LATEST_LAG_S),
) -> float:
    """The lag behind the reference, within `lags_s`, that the pulses keep most steadily.

    Pairing with the beat before also fits a regular rhythm, but less tightly; where nothing tells the
    two apart, the shorter lag wins.
    """
    if not len(reference_s) or not len(found_s):
        return max(lags_s[0], min(0.0, lags_s[1]))
    lags = np.arange(lags_s[0], lags_s[1] + _LAG_STEP_S / 2, _LAG_STEP_S)
    batches = np.array_split(lags[:, None], min(len(lags), 1 + len(lags) * len(found_s) // 2**15))
    misses = (np.abs(to_nearest(reference_s, found_s - batch)) for batch in batches)
    fits = np.concatenate([np.maximum(0, 1 - miss / window_s).sum(axis=1) for miss in misses])
    best = int(np.argmax(fits >= 0.98 * fits.max()))
    near = to_nearest(reference_s, found_s - lags[best])
    near = near[np.abs(near) <= window_s]
    return float(np.clip(lags[best] + (np.median(near) if len(near) else 0.0), *lags_s))


def to_nearest(marks_s: Floats, times_s: Floats) -> Floats:
    """How long after the nearest mark each time lies."""
    nearest = np.searchsorted((marks_s[1:] + marks_s[:-1]) / 2, times_s)
    return np.asarray(times_s - marks_s[nearest])


def heart_rates(reference_s: Floats, found_s: Floats, pairs: Pairs) -> tuple[Floats, Floats]:
    """Reference and found rate in beats a minute, over each interval whose two beats were both found."""
    reference, found = np.diff(reference_s[pairs.reference]), np.diff(found_s[pairs.found])
    whole = (np.diff(pairs.reference) == 1) & (reference > 0) & (found > 0)
    return 60 / reference[whole], 60 / found[whole]


def agreement(reference_bpm: Floats, found_bpm: Floats) -> Agreement:
    differences = found_bpm - reference_bpm
    if len(differences) < 2:
        return Agreement(len(differences), *[math.nan] * 5)
    bias, sd = float(differences.mean()), float(differences.std(ddof=1))
    reach = _LIMIT_SDS * sd
    within = 100 * float(np.mean(np.abs(differences - bias) <= reach + 1e-9))
    return Agreement(len(differences), bias, sd, bias - reach, bias + reach, within)


def score(
    reference_s: ArrayLike, found_s: ArrayLike, window_s: float = WINDOW_S, lag_s: float | None = None
) -> Score:
    """Score every one of the times given. Without `lag_s`, the best lag is used."""
    reference, found = (np.sort(np.asarray(times, dtype=np.float64)) for times in (reference_s, found_s))
    lag_s = best_lag(reference, found, window_s) if lag_s is None else lag_s
    pairs = pair(reference, found, window_s, lag_s)
    delays_ms = 1e3 * (found[pairs.found] - reference[pairs.reference])
    tp = len(delays_ms)
    fp, fn = len(found) - tp, len(reference) - tp
    return Score(
        tp,
        fp,
        fn,
        _percent(tp, tp + fn),
        _percent(tp, tp + fp),
        _percent(tp, tp + fp + fn),
        _percent(2 * tp, 2 * tp + fp + fn),
        float(np.median(delays_ms)) if tp else math.nan,
        float(delays_ms.std(ddof=1)) if tp > 1 else math.nan,
        agreement(*heart_rates(reference, found, pairs)),
    )


def _percent(part: int, whole: int) -> float:
    return 100 * part / whole if whole else math.nan


class Comparison(NamedTuple):
    reference_s: Floats
    pulses_s: Floats
    pairs: Pairs
    score: Score
    # It is false for a log that may lack the marks of beats that seem to have been missed.
    whole: bool = True
    withheld: int = 0  # The settings left out so many beats, which are not among `reference_s`.

    @property
    def figures(self) -> dict[str, Any]:
        """The score by its keys, with NaN for what rests on marks that the log cannot hold."""
        known = structs.asdict(self.score) | {"withheld_as_set": self.withheld}
        return known | dict.fromkeys(() if self.whole else _FROM_MISSES, math.nan)

    @property
    def delays_ms(self) -> Floats:
        return 1e3 * (self.pulses_s[self.pairs.found] - self.reference_s[self.pairs.reference])


def judged_from_s(record: Recording | None) -> float:
    """A record that ends too soon after the time for learning is judged on its second half."""
    return LEARNING_S if not record or record.seconds >= LEARNING_S + 5 else float(round(record.seconds / 2))


def compare(
    reference_s: Floats,
    pulses_s: Floats,
    start_s: float = LEARNING_S,
    stop_s: float = math.inf,
    window_s: float = WINDOW_S,
    lag_s: float | None = None,
    delay_s: float = 0.0,
    pauses_s: Sequence[tuple[float, float]] = (),
    withheld_s: ArrayLike = (),
) -> Comparison:
    """Score the beats whose pulse was due from `start_s` to `stop_s`. Neither end splits a pair.

    Without `lag_s` the best lag is sought, over a range that the gate's `delay_s` widens.
    A beat does not count as missed if it lies within `pauses_s`, or its pulse is among `withheld_s`.
    """
    if lag_s is None:
        lags_s = (EARLIEST_LAG_S + min(0.0, delay_s), LATEST_LAG_S + delay_s)
        lag_s = best_lag(reference_s, pulses_s[pulses_s >= start_s], window_s, lags_s)
    pairs = pair(reference_s, pulses_s, window_s, lag_s)
    due_s = reference_s + lag_s
    beats = (due_s >= start_s) & (due_s <= stop_s - window_s)
    unpaired = np.isin(np.arange(len(beats)), pairs.reference, invert=True)
    for first_s, last_s in pauses_s:
        beats &= ~(unpaired & (due_s > first_s - window_s) & (due_s < last_s + window_s))
    lacking = np.flatnonzero(beats & unpaired)
    spared = lacking[pair(due_s[lacking], np.sort(withheld_s), 2 * window_s).reference]
    beats[spared] = False
    pulses = (pulses_s >= start_s) & (pulses_s <= stop_s - window_s)
    pulses[pairs.found] = beats[pairs.reference]
    reference_s, pulses_s = reference_s[beats], np.asarray(pulses_s[pulses])
    pairs = pair(reference_s, pulses_s, window_s, lag_s)
    result = score(reference_s, pulses_s, window_s, lag_s)
    return Comparison(reference_s, pulses_s, pairs, result, withheld=len(spared))


def disarmed_spans(record: Recording) -> list[tuple[float, float]]:
    """When the box was disarmed, in one of its own recordings."""
    if not (live := record.live):
        return []
    # What became of each beat shows this too, which helps where an event was lost.
    beats = [it for it in live.triggers if it.source != "test" and it.reason in ("", "disarmed")]
    changes = [it for it in live.events if "gate.armed" in it.values]
    states = [(it.pulse_s, not it.reason) for it in beats]
    states += [(it.time_s - live.zero_s, bool(it.values["gate.armed"])) for it in changes]
    states = [(-math.inf, live.gate.armed), *sorted(states), (math.inf, True)]
    turns_s = [time_s for (_, was), (time_s, armed) in pairwise([(0.0, True), *states]) if armed != was]
    return list(zip(turns_s[::2], turns_s[1::2], strict=True))


class Pulses(NamedTuple):
    """A train of pulses to score."""

    sent_s: Floats
    withheld_s: Floats = np.empty(0)  # The pulses that the settings left out were due at these times.
    live: bool = False  # The box sent them, so it may have been disarmed at times.

    @classmethod
    def of(cls, triggers: Sequence[Trigger], live: bool = False) -> Self:
        withheld_s = np.array([it.pulse_s for it in triggers if it.reason in ON_PURPOSE])
        return cls(sent_times(triggers), withheld_s, live)


def side_by_side(
    record: Recording | None,
    reference: ReferenceBeats,
    pulses: Pulses,
    gate: GateSettings,
    start_s: float,
    window_s: float = WINDOW_S,
    lag_s: float | None = None,
) -> dict[str, Comparison]:
    """padgate's pulses, and the scanner's own where it logged any, over the same stretch."""
    stop_s = record.seconds if record else math.inf
    # A pulse can come before a reference that lags behind R. The pad's detector may pick an earlier wave.
    early_s = TRANSIT_S * (reference.role == "pad" or (reference.role == "ppg" and gate.source != "ppg"))
    pauses_s = disarmed_spans(record) if record and pulses.live else []
    rules = start_s, stop_s, window_s, lag_s, gate.delay_ms / 1e3 - early_s
    both = {PADGATE: compare(reference.times_s, pulses.sent_s, *rules, pauses_s, pulses.withheld_s)}
    if record and (role := scanner_role(record, gate.source)):
        both[SCANNER] = scanner_comparison(record, role, reference.times_s, start_s, window_s, early_s)
    return both


def scanner_role(record: Recording, source: str) -> str:
    """The sensor whose triggers the scanner logged: `source`, or for the pad its best one. Empty if none."""
    roles = [source] if source in ("ecg", "ppg") else ["ecg", "ppg"]
    return next((role for role in roles if len(record.vendor_marks(role))), "")


def scanner_comparison(
    record: Recording, role: str, reference_s: Floats, start_s: float, window_s: float, early_s: float = 0.0
) -> Comparison:
    found = compare(reference_s, record.vendor_marks(role), start_s, record.seconds, window_s, None, -early_s)
    partly = role in record.roles and record.roles[role].name in record.partly_marked
    return found._replace(whole=not (partly and found.score.fn))


def in_columns(both: Mapping[str, Comparison]) -> list[tuple[str, ...]]:
    """A row for each figure: its name, and its value for each comparison. An unknown one is a dash."""
    columns = [{**c.figures, **structs.asdict(c.score.heart_rate)} for c in both.values()]
    cells = {name: [form.format(**column) for column in columns] for name, form in _FIGURES.items()}
    return [(name, *("-" if "nan" in cell else cell for cell in row)) for name, row in cells.items()]
