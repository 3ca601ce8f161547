"""Where in a mean beat the R wave lies, and how soon after it the beat can be told."""

import numpy as np

from edge.dsp.types import Floats

LEAD_WEIGHTS = (1.0, 0.35)  # by custom the R wave is the first lead's, unless that lead shows little
REACH_S = 0.11  # how far the R wave may lie from the row on which its beat was found
SEARCH_S = (-0.1, 0.06)
FLANK_S = 0.045  # a wave of the QRS has risen, and fallen again, within this
TIP_S = 0.012
# What sets R apart from a Q wave or a hump of MHD before it, as shares of the most in the complex:
PROMINENT, SHARP, SURPRISING = 0.28, 0.45, 0.2
EVIDENCE = 45.0  # whitened energy that a decision should rest on: near seven standard deviations
LAGS_S = (-0.003, 0.016)  # the earliest and the latest end of a template, from the R peak


def _levels(slopes: Floats) -> Floats:
    return np.asarray(slopes.cumsum(axis=0) * LEAD_WEIGHTS[: slopes.shape[1]])


def r_wave(slopes: Floats, white: Floats, found: int, rate_hz: float) -> int:
    """The tip of the first major wave. Taller ones after it are S or MHD."""
    first, last = (found + round(s * rate_hz) for s in SEARCH_S)
    flank, tip, lag = (max(1, round(s * rate_hz)) for s in (FLANK_S, TIP_S, LAGS_S[1]))
    rows, leads = np.nonzero(slopes[first:last] * slopes[first + 1 : last + 1] <= 0)
    if not len(rows):
        return found
    rows += first
    around = _levels(slopes)[rows[:, None] + np.arange(-flank, flank + 1), leads[:, None]]
    below = (around[:, flank, None] - around) * np.sign(slopes[rows, leads])[:, None]
    prominence = np.minimum(below[:, :flank].max(axis=1), below[:, flank:].max(axis=1))
    sharpness = below[:, flank - tip] + below[:, flank + tip]
    energy = (white[first - lag : last + lag] ** 2).sum(axis=1).cumsum()
    major = (
        (prominence >= PROMINENT * prominence.max())
        & (sharpness >= SHARP * sharpness.max())
        & (energy[rows - first + 2 * lag] >= SURPRISING * energy[-1])
    )
    if major.any():
        # The leads show one wave at slightly different times, and a deep Q has a far taller R close behind.
        after = rows - rows[major][0]
        prominence *= major * np.where(after <= 2 * tip, 1.0, 0.6 * (after <= flank))
    return int(rows[prominence.argmax()])


def drift(slopes: Floats, peak: int, rate_hz: float) -> int:
    """A row's step towards the R wave's tip, off which a running mean would wander over the hours."""
    reach = max(2, round(TIP_S * rate_hz))
    near = _levels(slopes[peak - reach : peak + reach + 1])
    heights = (near @ (2 * near[reach] - near[0] - near[-1]))[reach - 2 : reach + 3].tolist()
    return int(min(heights[3:]) > heights[2]) - int(min(heights[:2]) > heights[2])


def last_row(white: Floats, peak: int, rate_hz: float) -> int:
    """Just before the R peak if enough of the QRS has been seen by then, else as soon after as that is so."""
    first, last = (peak + round(lag_s * rate_hz) for lag_s in LAGS_S)
    seen = evidence(white, peak, last - 1, rate_hz)
    end = max(first, last - int((seen > EVIDENCE).sum()))
    # The decision itself takes a row and a half. A strong QRS can spare one of them.
    return end - int(seen[first - 1 - last] > 5 * EVIDENCE)


def evidence(white: Floats, peak: int, end: int, rate_hz: float) -> Floats:
    """The whitened energy of the QRS so far, at each row up to `end`."""
    return np.asarray((white[peak - round(FLANK_S * rate_hz) : end + 1] ** 2).sum(axis=1).cumsum())


def heights(slopes: Floats, peak: int, rate_hz: float) -> Floats:
    """The QRS from its lowest to its highest point, in each lead's own unit."""
    reach = round(FLANK_S * rate_hz)
    return np.asarray(np.ptp(slopes[peak - reach : peak + reach].cumsum(axis=0), axis=0))
