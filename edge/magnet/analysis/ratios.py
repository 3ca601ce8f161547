"""Each lead's MHD wave against its R wave, and which lead to trigger from."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from edge.dsp.types import Floats

BEAT_S = (-0.25, 0.55)
LEVEL_S, R_S, WAVE_S = (-0.09, -0.05), (-0.03, 0.015), (0.07, 0.45)  # at 7 T the wave starts right after R
USABLE = 0.3  # of the tallest R: a lower one drowns in noise, however small its wave
CLEAR, MARGINAL = 0.5, 1.0  # ratios


class LeadRatio(Struct, frozen=True):
    lead: str
    unit: str
    r_height: float
    wave_height: float
    ratio: float


def usual_beat(rows: Floats, rate_hz: float, beats_s: Floats) -> tuple[Floats, Floats]:
    """Times after R, and the median beat against the level before its QRS."""
    offsets = np.arange(*(round(s * rate_hz) for s in BEAT_S))
    at = np.rint(beats_s * rate_hz).astype(int)
    beats = rows[at[(at >= -offsets[0]) & (at < len(rows) - offsets[-1]), None] + offsets]
    after_r_s = offsets / rate_hz
    level = beats[:, _within(after_r_s, LEVEL_S)].mean(axis=1, keepdims=True)
    return after_r_s, np.median(beats - level, axis=0)


def lead_ratio(name: str, unit: str, after_r_s: Floats, inside: Floats, outside: Floats | None) -> LeadRatio:
    """Without an outside beat to subtract, the T wave counts as part of the MHD wave."""
    r_height = float(np.abs(inside[_within(after_r_s, R_S)]).max())
    wave = inside if outside is None else inside - outside
    wave_height = float(np.abs(wave[_within(after_r_s, WAVE_S)]).max())
    return LeadRatio(name, unit, r_height, wave_height, wave_height / r_height if r_height else math.nan)


def best_lead(ratios: Sequence[LeadRatio]) -> LeadRatio:
    least = USABLE * max(lead.r_height for lead in ratios)
    return min((lead for lead in ratios if lead.r_height >= least), key=lambda lead: lead.ratio)


def advice(best: LeadRatio) -> str:
    size = f"its MHD wave is {best.ratio:.2f} times its R wave"
    if best.ratio < CLEAR:
        return f"Trigger from {best.lead}: {size}."
    if best.ratio < MARGINAL:
        return f"Trigger from {best.lead}, and watch for pulses on the wave: {size}."
    return (
        f"No lead is good. The best is {best.lead}: {size}. "
        "Trigger from the pad, or move the electrodes closer together and away from the aorta."
    )


def _within(time_s: Floats, span_s: tuple[float, float]) -> np.typing.NDArray[np.bool_]:
    return (time_s >= span_s[0]) & (time_s <= span_s[1])
