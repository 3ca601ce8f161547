"""Where in a mean beat the R wave lies, and how soon after it the beat can be told."""

import numpy as np

from edge.dsp.types import Floats

LEAD_WEIGHTS = (1.0, 0.35)  # by custom the R wave is the first lead's, unless that lead shows little
REACH_S = 0.11  # how far the QRS may begin before the row on which it was found
ONSET = 0.3  # of the tallest innovation
MAJOR = 0.45  # of the tallest deflection
EVIDENCE = 50.0  # whitened energy that a decision should rest on: seven standard deviations
LAGS_S = (-0.003, 0.016)  # the earliest and the latest end of a template, from the R peak


def _levels(slopes: Floats) -> Floats:
    return np.asarray(slopes.cumsum(axis=0) * LEAD_WEIGHTS[: slopes.shape[1]])


def r_wave(slopes: Floats, white: Floats, found: int, rate_hz: float) -> int:
    """The tip of the first major deflection. Taller waves after it are S or MHD."""
    reach = round(REACH_S * rate_hz)
    taps = np.hanning(round(0.02 * rate_hz) + 2)
    surprise = np.linalg.norm([np.convolve(lead, taps, "same") for lead in white.T], axis=0)
    surprise = surprise[found - reach : found + reach // 4]
    onset = found - reach + int(np.argmax(surprise >= ONSET * surprise.max())) - len(taps) // 3
    height = np.linalg.norm(_levels(slopes[onset : onset + reach]), axis=1)
    tallest = np.maximum.accumulate(height)
    over = np.flatnonzero((height < 0.6 * tallest) & (tallest >= MAJOR * tallest[-1]))
    return onset + int(height[: over[0] if len(over) else None].argmax())


def drift(slopes: Floats, peak: int, rate_hz: float) -> int:
    """A row's step towards the R wave's tip, off which a running mean would wander over the hours."""
    reach = max(2, round(0.012 * rate_hz))
    near = _levels(slopes[peak - reach : peak + reach + 1])
    heights = (near @ (2 * near[reach] - near[0] - near[-1]))[reach - 2 : reach + 3].tolist()
    return int(min(heights[3:]) > heights[2]) - int(min(heights[:2]) > heights[2])


def last_row(white: Floats, peak: int, rate_hz: float) -> int:
    """At the R peak if enough of the QRS has been seen by then, else as soon after as that is so."""
    first, last = (peak + round(lag_s * rate_hz) for lag_s in LAGS_S)
    energy = (white[peak - round(0.06 * rate_hz) : last] ** 2).sum(axis=1).cumsum()
    return max(first, last - int((energy > EVIDENCE).sum()))


def heights(slopes: Floats, peak: int, rate_hz: float) -> Floats:
    """The QRS from its lowest to its highest point, in each lead's own unit."""
    reach = round(0.045 * rate_hz)
    return np.asarray(np.ptp(slopes[peak - reach : peak + reach].cumsum(axis=0), axis=0))
