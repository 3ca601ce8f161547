"""Recordings whose true ECG is known, and the measures of a cleaning. The benchmarks use them too."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import signal

from edge.formats.record import Channel
from edge.magnet.model.anatomy import TWELVE_LEADS
from edge.magnet.model.flow import standard_flow
from edge.magnet.model.forward import ForwardModel, Scene
from edge.magnet.model.simulate import RATE_HZ, Visit, simulate
from edge.magnet.offline import clean
from edge.magnet.removal.remover import Method
from tests.corpus import read_signals

ST_MV = 0.2


@dataclass(frozen=True)
class Case:
    rate_hz: float
    seen: np.ndarray
    truth: np.ndarray
    beats_s: np.ndarray
    outside_s: float
    scored_from_s: float
    reference: np.ndarray | None = None
    is_ppg: bool = False

    def leads(self):
        return [Channel.of(str(n), self.rate_hz, lead) for n, lead in enumerate(self.seen.T)]

    def run(self, method=Method.FOLLOW):
        reference = None if self.reference is None else Channel.of("flow", self.rate_hz, self.reference)
        outside = self.seen[: round(self.outside_s * self.rate_hz)]
        return clean(self.leads(), outside, method, reference, self.is_ppg)

    def cleaned(self, method=Method.FOLLOW):
        return np.column_stack([lead.all() for lead in self.run(method).leads])

    def rows(self, from_s=None):
        """The R peaks from then on, short of the end."""
        late = self.beats_s[self.beats_s > (from_s or self.scored_from_s)]
        return np.rint(late[late < len(self.seen) / self.rate_hz - 2] * self.rate_hz).astype(int)

    def plus(self, shape, rows):
        """With the heart adding `shape` to every lead from each of `rows` on, and what was added."""
        added = np.zeros((len(self.seen), 1))
        for row in rows:
            added[row : row + len(shape), 0] += shape
        return replace(self, seen=self.seen + added, truth=self.truth + added), added

    def with_st_shift(self, rows):
        """A plateau from 80 to 260 ms after R, with sloping ends."""
        time_s = np.arange(0, 0.3, 1 / self.rate_hz)
        return self.plus(np.interp(time_s, (0.04, 0.08, 0.26, 0.3), (0, ST_MV, ST_MV, 0)), rows)[0]

    def with_ectopics(self, rows):
        """A wide QRS of 1.5 mV, half a second after R, and its inverted T. It ejects nothing."""
        time_s = np.arange(0, 0.9, 1 / self.rate_hz)
        bells = ((1.5, 0.5, 0.03), (-0.5, 0.7, 0.05))
        return self.plus(sum(mv * np.exp(-0.5 * ((time_s - at) / sd) ** 2) for mv, at, sd in bells), rows)


@cache
def simulation(seconds, outside_s, exercise_from_s=np.inf, field_t=3.0, heart_rate_bpm=72.0):
    visit = Visit(seconds, outside_s, heart_rate_bpm, exercise_from_s)
    return simulate(ForwardModel(Scene(field_t)), standard_flow(heart_rate_bpm), visit)


def simulated(made, outside_s, scored_from_s, leads=TWELVE_LEADS, ppg=False):
    columns = [TWELVE_LEADS.index(lead) for lead in leads]
    truth, reference = made.truth_mv[:, columns], made.ppg if ppg else made.wave_mv[:, -1] + made.noise_mv
    seen = truth + made.wave_mv[:, columns]
    return Case(RATE_HZ, seen, truth, made.beats_s, outside_s, scored_from_s, reference, ppg)


def entering(header, seconds=300):
    """One of the corpus's records that go into the bore at 40 s."""
    import wfdb

    name = str(header.with_suffix(""))
    record = read_signals(name, stop=360 * seconds)
    beats_s = wfdb.read_annotations(name, annotator="atr").sample / record.fs
    return Case(record.fs, record.values[:, :2], record.values[:, 2:], beats_s, 40, 90)


def banded(case, rows):
    return signal.sosfiltfilt(signal.butter(2, (0.5, 40), "bandpass", fs=case.rate_hz, output="sos"), rows, 0)


def correlations(case, rows):
    start = round(case.scored_from_s * case.rate_hz)
    pairs = zip(banded(case, rows)[start:].T, banded(case, case.truth)[start:].T, strict=True)
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in pairs])


def r_error_percent(case, rows):
    """Of the mean R height above the level 60 ms before it, on the lead where that is greatest."""
    at, before = case.rows(), round(0.06 * case.rate_hz)
    got, true = (
        (x[at] - x[at - before]).mean(axis=0) for x in (banded(case, rows), banded(case, case.truth))
    )
    lead = np.abs(true).argmax()
    return 100 * (got[lead] / true[lead] - 1)


def _rise_error_mv(case, rows, from_s, to_s):
    """The median over beats of its size, and the mean over leads."""
    error, at = banded(case, rows - case.truth), case.rows()
    first, second = (round(s * case.rate_hz) for s in (from_s, to_s))
    return np.median(np.abs(error[at + second] - error[at + first]), axis=0).mean()


def st_level_error_mv(case, rows):
    return _rise_error_mv(case, rows, -0.06, 0.12)


def st_slope_error_mv_s(case, rows):
    return _rise_error_mv(case, rows, 0.08, 0.16) / 0.08


def st_percent(case, change, rows):
    """For each lead: how much of the shift is in `change`, 120 ms after these R peaks."""
    level, st = (round(s * case.rate_hz) for s in (-0.06, 0.12))
    return 100 * (change[rows + st] - change[rows + level]).mean(axis=0) / ST_MV


def kept_percent(change, added):
    return 100 * (change * added).sum(axis=0) / (added**2).sum(axis=0)
