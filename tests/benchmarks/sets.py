"""The corpus's sets of recordings, and how each is scored."""

from typing import NamedTuple

import numpy as np
import wfdb

from edge.analysis.replay import replay
from edge.analysis.score import best_lag, pair
from edge.detect.settings import DetectSettings
from edge.formats.registry import open_record
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from training import corpus as records

LEARNING_S = 15.0  # nobody is scored before this, nor in the last second


class Set(NamedTuple):
    kind: str
    lags_s: tuple[float, float]  # a record's one lag behind its marks lies in here
    window_s: float


SETS = {
    "ecg-bore": Set("real", (0, 0), 0.075),
    "ecg-7t": Set("real", (0, 0.04), 0.05),
    "ecg-3t": Set("real", (0, 0), 0.075),
    "ecg-mhd": Set("semi-synthetic", (0, 0), 0.075),
    "ecg-gradient": Set("semi-synthetic", (0, 0), 0.075),
    "ecg-clinic": Set("real", (0, 0), 0.15),
    "ecg-qt": Set("real", (0, 0), 0.15),
    "ecg-af": Set("real", (0, 0), 0.15),
    "ecg-noise": Set("semi-synthetic", (0, 0), 0.15),
    "ppg-bore": Set("real", (-0.05, 0.2), 0.075),
    "ppg-bore2": Set("real", (-0.05, 0.2), 0.075),
    "ppg": Set("real", (0, 1), 0.075),
    "ppg-icu": Set("real", (0, 1.4), 0.075),
    "pad-bed": Set("real", (0.05, 0.45), 0.05),
    "pad-chest": Set("real", (0, 0.2), 0.05),
    "pad-scanner": Set("semi-synthetic", (0, 0.45), 0.05),
}


class Outcome(NamedTuple):
    """Times in seconds."""

    hit_s: np.ndarray
    false_s: np.ndarray
    missed_s: np.ndarray
    delays_s: np.ndarray


class Pooled(NamedTuple):
    hit: int
    false: int
    missed: int
    f1: float
    wrong: float
    delay_ms: float | None
    jitter_ms: float | None


class Case:
    """One recording, with its reference beats."""

    def __init__(self, header):
        self.name, self.rules = header.stem, SETS[header.parent.name]
        self.source = header.parent.name[:3]
        self.record = open_record(header)
        self.channel = self.record.roles[self.source]
        self.beats_s = wfdb.read_annotations(header.with_suffix(".atr")).sample / self.channel.rate_hz

    def replay(self, leads=1, sent=("",), **detect):
        """The times of the pulses, and the stated risk of each. Most boards have one ECG lead."""
        wanted = ["ecg", "ecg2"][:leads] if self.source == "ecg" else [self.source, "pad_ref"]
        channels = [role for role in wanted if role in self.record.roles]
        events = list(
            replay(
                self.record, GateSettings(armed=True, source=self.source), DetectSettings(**detect), channels
            )
        )
        pulses = [event for event in events if isinstance(event, Trigger) and event.reason in sent]
        return np.array([it.pulse_s for it in pulses]), np.array([1 - it.quality for it in pulses])

    def outcome(self, found_s, lags_s=None):
        lag_s = best_lag(self.beats_s, found_s, self.rules.window_s, lags_s or self.rules.lags_s)
        pairs = pair(self.beats_s, found_s, self.rules.window_s, lag_s)
        hit_s, due_s = found_s[pairs.found], self.beats_s + lag_s
        false_s, missed_s = np.delete(found_s, pairs.found), np.delete(due_s, pairs.reference)
        counts = self._scored(due_s[pairs.reference])
        delays_s = (hit_s - self.beats_s[pairs.reference])[counts]
        return Outcome(
            hit_s[counts], false_s[self._scored(false_s)], missed_s[self._scored(missed_s)], delays_s
        )

    def _scored(self, times_s):
        return (times_s > LEARNING_S) & (times_s < self.record.seconds - 1)


def cases(corpus, name):
    headers = sorted((corpus / name).glob("*.hea"))
    if not headers:
        raise SystemExit(f"{corpus / name} holds no recordings")
    return [Case(header) for header in headers]


def held_out(corpus, name):
    """The recordings of people who were in no fit. Of ecg-3t's one person, only the flow waves were."""
    fitted = records.names("fit", "ecg-clinic", "ecg-qt", "ppg", "ppg-icu", "pad-chest")
    people = tuple(record.split("/")[1] for record in fitted)
    return [case for case in cases(corpus, name) if not case.name.endswith(people)]


def pooled(outcomes):
    """F1 and wrong pulses in a thousand over all beats, the median record's delay and jitter in ms."""
    hit, false, missed = (sum(len(outcome[n]) for outcome in outcomes) for n in range(3))
    timings = [(np.median(o.delays_s), o.delays_s.std()) for o in outcomes if len(o.delays_s) > 1]
    delay_ms, jitter_ms = 1e3 * np.median(timings, axis=0) if timings else (None, None)
    f1, wrong = 200 * hit / (2 * hit + false + missed), 1e3 * false / max(1, hit + false)
    return Pooled(hit, false, missed, f1, wrong, delay_ms, jitter_ms)
