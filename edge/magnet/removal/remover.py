"""Waits for the MHD wave, learns its usual shape once, and then has the chosen method estimate it.

The usual shape, or template, is the ECG inside less the ECG outside. It is fitted by least squares over many
beats, because at a fast rate the waves of successive beats overlap.
"""

from collections import deque
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from edge.analysis.hindsight import filled
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats, Indices
from edge.magnet.removal.beats import Baseline, BeatBuffer, Heartbeat, sharp
from edge.magnet.removal.follow import Follower
from edge.magnet.removal.lms import GregoryFilter, GuptaFilter
from edge.magnet.removal.traces import ratio


class Method(StrEnum):
    """These names are kept for good."""

    FOLLOW = "follow"
    GUPTA = "gupta"
    GREGORY = "gregory"


HIDDEN_BEAT = 1.6  # An interval this many times the usual may hold a beat that was not found.
EJECTION_S = 0.4  # Only this much of such an interval is used.
ODD = 3.0  # A beat whose error has this many times the usual power is left out.
# At a steady fast rate, a wave's tail cannot be told from the next one's head. These penalties favour the
# head.
LATE_LEVEL_RIDGE, LATE_STEP_RIDGE = 300.0, 0.1
END_RIDGE = 1e3  # This penalty makes a wave end at the level where it began.


class Piece(NamedTuple):
    """What one normal beat shows of the wave."""

    row: int  # Its R peak lies at this row.
    steps: Floats  # These are differences from row to row, which the baseline's wander hardly enters.
    offsets: list[int]  # Its first row lies this far into each wave that is still running.


def piece_of(beats: BeatBuffer, beat: Heartbeat) -> Piece:
    baseline, half, length = beats.baseline, beats.baseline.half, len(beats.template)
    following = beats.after(beat)
    gap = following.row - beat.row if following else length
    own = min(gap, length)
    if following and not following.normal:
        own = min(gap - half, length)
    elif gap > HIDDEN_BEAT * baseline.interval:
        own = min(own, beats.rows(EJECTION_S))
    start, stop = beat.row - 2 * half, beat.row - half + own
    rows = filled(beats.excess(start, stop))
    # A QRS that is taller, lower or a little later than outside is the heart's doing, not the wave's.
    near_r = np.interp(np.arange(len(rows)) / half, (0.5, 1, 3, 3.5), (0, 1, 1, 0))[:, None]
    outside, qrs = baseline.expected([beat.row], start, stop), slice(half, 3 * half + 1)
    for shape in (near_r * outside, near_r * np.gradient(outside, axis=0)):
        edge, seen = (sharp(trace, baseline.rate_hz)[qrs] for trace in (shape, rows))
        rows = rows - shape * ratio((seen * edge).sum(axis=0), (edge**2).sum(axis=0))
    offsets = [beat.row - other.row for other in beats.found if 0 <= beat.row - other.row < length]
    return Piece(beat.row, np.diff(rows[half - 1 :], axis=0), offsets)


def fit_template(beats: BeatBuffer, pieces: list[Piece]) -> tuple[Floats, Floats]:
    """The least-squares wave, and its size in each piece."""
    steps = _solved(pieces, len(beats.template))
    misses, sizes = np.transpose([_compared(piece, steps, beats) for piece in pieces])
    usual = [piece for piece, fits in zip(pieces, misses <= ODD * np.median(misses), strict=True) if fits]
    if len(usual) < len(pieces):
        steps = _solved(usual, len(steps))
    return np.cumsum(steps, axis=0), sizes


def _spans(piece: Piece, length: int) -> list[Indices]:
    return [np.arange(offset, min(length, offset + len(piece.steps))) for offset in piece.offsets]


def _solved(pieces: list[Piece], length: int) -> Floats:
    at = np.arange(length)
    late = (at / length) ** 4
    on_levels = np.append(LATE_LEVEL_RIDGE / length**2 * late[:-1], END_RIDGE)
    normal = np.cumsum(on_levels[::-1])[::-1][np.maximum(at, at[:, None])]
    normal[at, at] += LATE_STEP_RIDGE * late + 1e-6
    sums = np.zeros((length, pieces[0].steps.shape[1]))
    for piece in pieces:
        spans = _spans(piece, length)
        for one in spans:
            sums[one] += piece.steps[: len(one)]
            for other in spans:
                normal[one[: len(other)], other[: len(one)]] += 1
    return np.asarray(np.linalg.solve(normal, sums), dtype=np.float64)


def _compared(piece: Piece, steps: Floats, beats: BeatBuffer) -> tuple[float, float]:
    """The power by which a piece misses the fit, and its size against the fit."""
    fitted = np.zeros_like(piece.steps)
    for span in _spans(piece, len(steps)):
        fitted[: len(span)] += steps[span]
    seen, due = (beats.slope(np.cumsum(rows, axis=0)) for rows in (piece.steps, fitted))
    return float(((seen - due) ** 2).mean()), float(ratio((seen * due).sum(), (due**2).sum()))


Stage = Literal["outside", "learning", "cleaning"]
FIRST_FIT_BEATS = 8  # So many beats are enough to see that there is a wave.
LEARNING_BEATS = 32
REFIT_BEATS = 4
VISIBLE = 0.2  # A wave counts from this share of the QRS's height on.
IN_MOST_BEATS = 0.7  # Most beats must show at least this share of the fitted wave.
STEADY = 0.12  # The first beats' waves may differ in size from the later ones' by this share at most.
GROWN = 2.0  # The table has moved on if the wave grows by this factor.
RESHAPED = 4.0  # It has also moved if the lasting remainder is this many times the wave.


class Remover:
    """The template stands still once it is learned, so that no later change in the ECG can enter it."""

    def __init__(self, baseline: Baseline, method: Method, reference_is_ppg: bool = False) -> None:
        self.beats = BeatBuffer(baseline)
        self.stage: Stage = "outside"
        self._follower = Follower(self.beats)
        self._reference = RingBuffer(self.beats.ecg.capacity)
        self._method, self._reference_is_ppg = method, reference_is_ppg
        self._filter: GuptaFilter | GregoryFilter | None = None
        self._training: deque[Piece] = deque(maxlen=LEARNING_BEATS)
        self._taken = 0
        self._done = -1  # The waves of the beats up to this row are final.

    def push(self, rows: Floats, reference: Floats) -> list[Heartbeat]:
        """Returns the beats whose waves these rows made final."""
        beats = self.beats
        beats.push(rows)
        self._reference.write(reference)
        last = beats.searched - len(beats.template)
        settled = [beat for beat in beats.found if self._done < beat.row <= last]
        for beat in settled:
            self._done = beat.row
            if beat.normal:
                self._take(beat)
        return settled

    def estimate(self, start: int, stop: int) -> Floats:
        """What to subtract from these rows."""
        if self._method is Method.FOLLOW:
            return self.beats.waves(start, stop)
        leads = self.beats.baseline.leads
        return self._filter.estimate(start, stop) if self._filter else np.zeros((stop - start, leads))

    def _take(self, beat: Heartbeat) -> None:
        beats = self.beats
        if self.stage != "cleaning":
            self._training.append(piece_of(beats, beat))
            self._taken += 1
            if len(self._training) >= FIRST_FIT_BEATS and self._taken % REFIT_BEATS == 0:
                self._learn(beat.row)
        if self.stage != "outside":
            self._follower.refine(beat)
        reshaped = np.linalg.norm(self._follower.lasting) > RESHAPED * np.linalg.norm(beats.template)
        if self.stage == "cleaning" and (beats.gain > GROWN or reshaped):
            self.stage = "learning"
            self._training.clear()

    def _learn(self, row: int) -> None:
        beats, training = self.beats, self._training
        template, sizes = fit_template(beats, list(training))
        # Only ejection counts: later in a beat, ectopic beats that were not found could pass for a wave.
        visible = np.abs(template[: beats.rows(EJECTION_S)]).max() > VISIBLE * beats.baseline.height
        visible &= np.median(sizes) > IN_MOST_BEATS
        self._follower.adopt(template * visible)
        self.stage = "learning" if visible else "outside"
        if not visible:
            while len(training) > FIRST_FIT_BEATS - REFIT_BEATS:
                training.popleft()
        elif len(training) == LEARNING_BEATS and abs(sizes[:4].mean() - np.median(sizes[4:])) < STEADY:
            self.stage = "cleaning"
            start = max(training[0].row, beats.ecg.oldest + len(beats.template))
            if self._method is Method.GUPTA:
                self._filter = GuptaFilter(beats, start, row)
            elif self._method is Method.GREGORY:
                self._filter = GregoryFilter(beats, self._reference, self._reference_is_ppg, start, row)
        for later in beats.found:
            if later.row >= row:
                later.wave = later.gain * beats.template
