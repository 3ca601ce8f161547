"""The trigger line as an input sees it: latency, jitter, width and polarity.

An edge is timed by the area under it, which gives the path's group delay whatever the edge's shape. On the
sound card, which is band-limited, that is exact between samples. On the ADC it is right on average, because
the pulses fall at every phase of the sample grid.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edge.calibrate.capture import Measurement, RawTrace, Refusal
from edge.calibrate.response import GUARD_S, SETTLE_S, fit_droop
from edge.dsp.types import Floats

WIDTH_MS = 80.0  # the decimator has settled before the pulse ends
# The intervals differ so that no pulse is taken for its neighbour, and none is a multiple of a sample.
INTERVALS_MS = (161.24, 178.76, 197.24, 210.76)
PULSES_EACH = 13
LAGS_S = (-0.01, 0.45)
LEVEL_S = 0.016  # the levels before and after an edge are means over this long
LEAST_PULSES = 8


class Path(NamedTuple):
    latency_ms: float  # from the engine's edge to its arrival, less the known filter delay
    jitter_ms: float
    pulses: int
    worst_ms: float  # the latency of the latest pulse, which the other figures may have left out


class EdgeShape(NamedTuple):
    width_ms: float
    rises: bool  # the pulse goes up from the idle level


def _coarse(trace: RawTrace, edges_s: Floats) -> tuple[float, float]:
    """The lag of the pulses' leading edge to within a sample, and its signed height."""
    if len(edges_s) < LEAST_PULSES:
        raise Refusal(f"only {len(edges_s)} test pulses went out in time; stop other programs")
    step_s = 1 / trace.rate_hz
    lags_s = np.arange(*LAGS_S, step_s / 2)
    around_s = edges_s[:, None] + lags_s
    steps = np.nan_to_num(trace.at(around_s + step_s) - trace.at(around_s - step_s))
    usual = np.median(steps, axis=0)
    first = int(np.argmax(np.abs(usual) >= 0.7 * np.abs(usual).max()))
    best = first + int(np.argmax(np.abs(usual[first : first + 4])))
    # Pulses are all of one height; a heartbeat or noise that happens to line up is not.
    if not usual[best] or np.mean(np.abs(steps[:, best] / usual[best] - 1) < 0.35) < 0.6:
        clipped = (
            "is clipped; fit the divider" if trace.clipped else "does not show the pulses; check the cable"
        )
        raise Refusal(f"the input {clipped}")
    return float(lags_s[best]), float(usual[best])


def path_of(trace: RawTrace, edges_s: Floats) -> Path:
    """Time the leading edges of pulses that are WIDTH_MS wide."""
    lag_s, _ = _coarse(trace, edges_s)
    width_s, guard_s = WIDTH_MS / 1e3, max(GUARD_S, 2 / trace.rate_hz)
    starts_s = np.concatenate((edges_s, edges_s + width_s)) + lag_s
    droop = fit_droop(trace, ((at_s + SETTLE_S, at_s + width_s - guard_s) for at_s in starts_s))
    level = round(LEVEL_S * trace.rate_hz)
    found_ms = []
    for edge_s in edges_s:
        part = trace.between(edge_s + lag_s - guard_s - LEVEL_S, edge_s + lag_s + SETTLE_S + LEVEL_S)
        if droop and len(part.samples) > 2 * level and np.isfinite(part.samples).all():
            wave = droop.undone(part.samples, part.rate_hz)
            low, high = wave[:level].mean(), wave[-level:].mean()
            if high != low:
                rows = len(wave) - level - 0.5 - np.sum(wave[level:-level] - low) / (high - low)
                found_ms.append(1e3 * (part.start_s + rows / part.rate_hz - edge_s) - trace.filter_delay_ms)
    if len(found_ms) < max(LEAST_PULSES, len(edges_s) / 2):
        cause = "clipped; fit the divider" if trace.clipped else "lost in gaps; stop other programs"
        raise Refusal(f"most of the pulses were {cause}")
    errors_ms = np.abs(found_ms - np.median(found_ms))
    # Outliers are left out, since the engine may have been held up between the edge and reading its clock.
    kept_ms = np.array(found_ms)[errors_ms <= max(7 * np.median(errors_ms), 500 / trace.rate_hz)]
    return Path(float(kept_ms.mean()), float(kept_ms.std(ddof=1)), len(kept_ms), max(found_ms))


def shape_of(trace: RawTrace, edges_s: Floats, longest_s: float) -> EdgeShape:
    """The width is the time from the steepest point of one edge to that of the other."""
    lag_s, height = _coarse(trace, edges_s)
    widths_ms = []
    for edge_s in edges_s:
        wave = trace.between(edge_s + lag_s - 2 * GUARD_S, edge_s + lag_s + longest_s).samples
        if len(wave) > 4 and np.isfinite(wave).all():
            slopes = np.sign(height) * np.diff(wave)
            widths_ms.append(1e3 * (_steepest(-slopes) - _steepest(slopes)) / trace.rate_hz)
    if len(widths_ms) < LEAST_PULSES / 2:
        raise Refusal("most of the pulses were clipped or lost in gaps; check the divider and the load")
    low, high = np.percentile(widths_ms, (10, 90), method="nearest")
    return EdgeShape(float(np.clip(widths_ms, low, high).mean()), height > 0)


def _steepest(slopes: Floats) -> float:
    rows = np.clip(slopes.argmax() + np.arange(-1, 2), 0, len(slopes) - 1)
    return float(np.average(rows, weights=np.maximum(slopes[rows], 1e-12)))


def figures(capture: Measurement, units: Mapping[str, str], required: bool) -> dict[str, float]:
    """The path to each input of `units` that shows the pulses. With `required`, all of them must."""
    found = {}
    for name in units:
        trace = capture.traces.get(name, RawTrace(np.zeros(0), 1.0))
        try:
            found[name] = path_of(trace, capture.edges_s)
        except Refusal as refusal:
            if required or trace.clipped or len(capture.edges_s) < LEAST_PULSES:
                raise Refusal(f"{name}: {refusal}") from None
    if not found:
        raise Refusal("no input shows the test pulses; check the cable from the trigger output")
    values = {f"{name}_{key}": value for name, path in found.items() for key, value in path._asdict().items()}
    card, adc = ([path for name, path in found.items() if units[name] == unit] for unit in ("FS", "V"))
    return values | ({"skew_ms": adc[0].latency_ms - card[0].latency_ms} if card and adc else {})
