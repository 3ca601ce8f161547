"""A generator's wave as an input sees it: its cycles, and the corner of the input's high-pass."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge.calibrate.capture import RawTrace, Refusal
from edge.dsp.types import Floats

HEART_HZ, BREATH_HZ = 1.2, 0.25  # 72 beats and 15 breaths a minute
HEART_LOSS_DB, BREATH_LOSS_DB = 3.0, 6.0  # a greater loss bends the pad's waves, or lets them sink into noise
SETTLE_S = 0.024  # the decimator rings for this long after an edge
GUARD_S = 0.01  # the decimator starts to move this long before an edge's steepest point
GONE = 0.02  # with less than this share of a step left after the ringing, there is no droop to fit
HYSTERESIS = 0.15  # the thresholds lie this share of the swing either side of its middle
STEADY = 0.1  # the periods of a generator's wave differ by less than this share


class Wave(NamedTuple):
    starts_s: Floats  # where each cycle rises
    frequency_hz: float | None  # None when the samples hold no steady wave
    peak_to_peak: float


def crossings(samples: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """The fractional rows at which a Schmitt trigger switches up, and down."""
    outside = np.flatnonzero((samples > high) | (samples < low))
    above = samples[outside] > high
    switched = np.flatnonzero(above[1:] != above[:-1]) + 1
    rows, up = outside[switched], above[switched]
    exact = rows - (samples[rows] - np.where(up, high, low)) / (samples[rows] - samples[rows - 1])
    return exact[up], exact[~up]


def find_wave(trace: RawTrace) -> Wave:
    samples = trace.bridged()
    if not len(samples):
        return Wave(np.zeros(0), None, 0.0)
    middle, swing = (samples.max() + samples.min()) / 2, float(np.ptp(samples))
    rises, _ = crossings(samples, middle - HYSTERESIS * swing, middle + HYSTERESIS * swing)
    starts_s = trace.start_s + rises / trace.rate_hz
    periods_s = np.diff(starts_s)
    if len(periods_s) < 2:
        return Wave(starts_s, None, swing)
    usual = np.abs(periods_s / np.median(periods_s) - 1) < STEADY
    return Wave(starts_s, float(1 / periods_s[usual].mean()) if usual.mean() >= 0.8 else None, swing)


class Droop(NamedTuple):
    """A high-pass turns a constant into y with y + decay * integral(y) + drift * t constant."""

    decay: float  # 2 pi times the corner
    drift: float  # it comes from an offset behind the coupling capacitor
    residual: float  # RMS

    def undone(self, samples: Floats, rate_hz: float) -> Floats:
        """The input before the high-pass, apart from a constant."""
        times_s = np.arange(len(samples)) / rate_hz
        return samples + self.decay * _integral(samples, rate_hz) + self.drift * times_s


def _integral(samples: Floats, rate_hz: float) -> Floats:
    return np.asarray((np.cumsum(samples) - samples / 2) / rate_hz)


def fit_droop(trace: RawTrace, flats_s: Iterable[tuple[float, float]]) -> Droop | None:
    """Fit the droop in stretches where the input was constant. Returns None if too many have gaps."""
    tables = []
    for start_s, stop_s in flats_s:
        y = trace.between(start_s, stop_s).samples
        if len(y) > 2 and np.isfinite(y).all():
            table = np.column_stack((y, _integral(y, trace.rate_hz), np.arange(len(y)) / trace.rate_hz))
            tables.append(table - table.mean(axis=0))
    if len(tables) < 2:
        return None
    rows = np.concatenate(tables)
    terms = np.linalg.lstsq(rows[:, 1:], -rows[:, 0], rcond=None)[0]
    return Droop(float(terms[0]), float(terms[1]), float((rows[:, 0] + rows[:, 1:] @ terms).std()))


def corner_from_steps(trace: RawTrace) -> float:
    """The high-pass corner, from the droop of a square wave or of wide pulses."""
    samples = _unclipped(trace)
    slopes = np.abs(np.diff(samples, prepend=samples[0]))
    steep = np.flatnonzero(slopes > 0.35 * slopes.max())
    rows = steep[np.diff(steep, prepend=-len(samples)) > SETTLE_S * trace.rate_hz]
    edges_s = [*(trace.start_s + rows / trace.rate_hz), trace.start_s + len(samples) / trace.rate_hz]
    guard_s = max(GUARD_S, 2 / trace.rate_hz)
    flats_s = [(a + SETTLE_S, b - guard_s) for a, b in pairwise(edges_s) if b - a > 0.15]
    droop = fit_droop(trace, flats_s)
    if droop is None or slopes.max() < 20 * np.median(slopes) or droop.residual > 0.03 * np.ptp(samples):
        raise Refusal("the input shows no clean steps that last 150 ms or more; check the cable")
    shapes = trace.at(np.array(flats_s)[:, :1] + np.arange(-SETTLE_S - guard_s, 0.1, 1 / trace.rate_hz))
    shapes -= shapes[:, :1]
    shapes = shapes[np.isfinite(shapes).all(axis=1)]
    if len(shapes):
        shape = np.mean(
            shapes * np.sign(shapes[:, : round(2 * guard_s * trace.rate_hz)].sum(axis=1))[:, None], 0
        )
        if abs(shape[round((SETTLE_S + guard_s) * trace.rate_hz)]) < GONE * shape.max() and shape.sum() > 0:
            return float(shape.max() / shape.sum() * trace.rate_hz / (2 * math.pi))  # a lower bound
    return max(0.0, droop.decay / (2 * math.pi))


def corner_from_sweep(trace: RawTrace) -> float:
    """The high-pass corner, from a slow sine sweep. Each half cycle gives a frequency and a gain."""
    samples = _unclipped(trace)
    samples = samples - np.median(samples)
    band = 0.01 * np.abs(samples).max()
    rows = np.sort(np.concatenate(crossings(samples, -band, band)))
    lengths = np.diff(rows)
    points = [
        (trace.rate_hz / (2 * lengths[n]), np.abs(samples[int(rows[n]) : int(rows[n + 1]) + 1]).max())
        for n in range(1, len(lengths) - 1)
        if lengths[n] > 10 and np.ptp(np.log2(lengths[n - 1 : n + 2])) < 1.5
    ]
    frequencies_hz, heights = np.reshape(points, (-1, 2)).T
    if len(points) < 12 or frequencies_hz.min() > 0.5 or frequencies_hz.max() < 8:
        raise Refusal("the input shows no sweep from 0.5 Hz or less to 8 Hz or more; check the cable")
    corners_hz = np.geomspace(0.01, 100, 1000)
    errors_db = 20 * np.log10(heights) + 10 * np.log10(1 + (corners_hz[:, None] / frequencies_hz) ** 2)
    weights = 1 / frequencies_hz  # every octave counts alike
    errors_db -= np.average(errors_db, axis=1, weights=weights)[:, None]
    misfit_db = np.average(np.abs(errors_db), axis=1, weights=weights)
    if misfit_db.min() > 1.5:
        raise Refusal(
            "the sweep's height follows no first-order high-pass; keep the generator's level steady"
        )
    return float(corners_hz[misfit_db.argmin()])


def _unclipped(trace: RawTrace) -> Floats:
    if trace.clipped:
        raise Refusal("the input is clipped; lower the level, or fit the divider")
    if np.isfinite(trace.samples).sum() < trace.rate_hz:
        raise Refusal("there is under a second of samples; check the input")
    return trace.bridged()


def loss_db(corner_hz: float, frequency_hz: float) -> float:
    return 10 * math.log10(1 + (corner_hz / frequency_hz) ** 2)


def verdict(corner_hz: float) -> tuple[dict[str, float], list[str]]:
    """The figures to keep, and the warnings."""
    heart_db, breath_db = loss_db(corner_hz, HEART_HZ), loss_db(corner_hz, BREATH_HZ)
    warnings = []
    if heart_db > HEART_LOSS_DB:
        warnings.append(
            f"the high-pass cuts into the heartbeat ({heart_db:.0f} dB at {HEART_HZ} Hz); "
            "switch the codec's filter off, or use another card"
        )
    if breath_db > BREATH_LOSS_DB:
        warnings.append(
            f"the high-pass cuts into the breathing ({breath_db:.0f} dB at {BREATH_HZ} Hz); "
            "gate on breathing from a belt"
        )
    return {"corner_hz": corner_hz, "heart_loss_db": heart_db, "breath_loss_db": breath_db}, warnings
