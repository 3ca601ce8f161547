"""The usual MHD wave: inside less outside, fitted over many beats whose waves may overlap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats
from edge.magnet.removal.beats import Beats, Heartbeat
from edge.magnet.removal.traces import filled, taper

HIDDEN_BEAT = 1.6  # an interval this many times the usual may hold a beat that was not found
EJECTION_S = 0.35  # only so much of such an interval is used
ODD = 3.0  # a beat that misses the fit by this many times the usual power is left out
LATE_RIDGE = 1.0  # in beats' worth of evidence, at the wave's end


class _Piece(NamedTuple):
    """One beat's steps from row to row, and how far into each running wave its first row lies."""

    steps: Floats
    offsets: list[int]


def fit_template(beats: Beats, chosen: list[Heartbeat]) -> Floats:
    """A least-squares fit to the steps between rows, which the baseline's wander hardly enters."""
    length = len(beats.template)
    pieces = [_piece(beats, beat) for beat in chosen]
    steps = _solved(pieces, length)
    misses = np.array([_miss(piece, steps, beats) for piece in pieces])
    usual = [piece for piece, miss in zip(pieces, misses, strict=True) if miss <= ODD * np.median(misses)]
    wave = np.cumsum(_solved(usual, length), axis=0)
    # A wave ends where it began, by the time that the next one starts.
    ends = int(np.quantile([len(piece.steps) for piece in usual], 0.75))
    wave -= np.minimum(np.arange(length) / ends, 1)[:, None] * wave[-1]
    return wave * taper(length, 2, 2)


def _piece(beats: Beats, beat: Heartbeat) -> _Piece:
    half, length = beats.baseline.half, len(beats.template)
    later = (other.row - beat.row for other in beats.found if other.row > beat.row)
    gap = next(later, length)
    next_beat = beats.after(beat)
    own = min(gap, length)
    if next_beat and not next_beat.normal:
        own = min(gap - half, length)
    elif gap > HIDDEN_BEAT * beats.baseline.interval or (not next_beat and length > HIDDEN_BEAT * beats.baseline.interval):
        own = beats.rows(EJECTION_S) + half
    rows = filled(beats.excess(beat.row - half - 1, beat.row - half + own))
    # A line across the QRS: any change in it belongs to the heart.
    rows[: 2 * half] = np.linspace(rows[0], rows[2 * half], 2 * half, endpoint=False)
    offsets = [beat.row - other.row for other in beats.found if 0 <= beat.row - other.row < length]
    return _Piece(np.diff(rows, axis=0), offsets)


def _columns(piece: _Piece, offset: int, length: int) -> NDArray[np.intp]:
    return np.arange(offset, min(length, offset + len(piece.steps)))


def _solved(pieces: list[_Piece], length: int) -> Floats:
    # At a steady fast rate a wave's tail cannot be told from the next one's head; the ridge picks the head.
    normal = np.diag(1e-6 + LATE_RIDGE * np.linspace(0, 1, length) ** 4)
    sums = np.zeros((length, pieces[0].steps.shape[1]))
    for piece in pieces:
        spans = [_columns(piece, offset, length) for offset in piece.offsets]
        for one in spans:
            sums[one] += piece.steps[: len(one)]
            for other in spans:
                normal[one[: len(other)], other[: len(one)]] += 1
    return np.asarray(np.linalg.solve(normal, sums), dtype=np.float64)


def _miss(piece: _Piece, steps: Floats, beats: Beats) -> float:
    rest = piece.steps.copy()
    for offset in piece.offsets:
        columns = _columns(piece, offset, len(steps))
        rest[: len(columns)] -= steps[columns]
    return float((beats.slope(np.cumsum(rest, axis=0)) ** 2).mean())
