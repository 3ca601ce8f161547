"""The time that a pressure wave takes from the pad to its microphone."""

import math

import numpy as np

from edge.calibrate.capture import RawTrace, Refusal
from edge.errors import SettingsError

SOUND_AT_0_C = 331.3  # m/s in dry air
KELVIN_AT_0_C = 273.15
LONGEST_S = 0.25  # 85 m of tube
LEAST_TAPS = 3
MOST_SPREAD_MS = 2.0
SHARP = 12.0  # a tap's slope must be this many times the median slope


def from_length(length_m: float, temperature_c: float) -> dict[str, float]:
    if not 0 < length_m <= 85:
        raise SettingsError(f"a tube of {length_m:g} m is out of range; give its length in metres, up to 85")
    if not -10 <= temperature_c <= 50:
        raise SettingsError(f"{temperature_c:g} °C is out of range; give the room's, from -10 to 50")
    speed = SOUND_AT_0_C * math.sqrt(1 + temperature_c / KELVIN_AT_0_C)
    return {"tube_ms": 1e3 * length_m / speed, "length_m": length_m, "temperature_c": temperature_c}


def from_taps(pad: RawTrace, near: RawTrace) -> dict[str, float]:
    """The delay between taps as heard through the tube and by a microphone beside the pad."""
    through_s, direct_s = _onsets(pad), _onsets(near)
    for name, found in (("pad", through_s), ("pad_ref", direct_s)):
        if len(found) < LEAST_TAPS:
            raise Refusal(
                f"{name} heard {len(found)} clear taps, under {LEAST_TAPS}; tap sharply, once a second"
            )
    lags_s = np.array([min((at_s - tap_s for at_s in through_s), key=abs) for tap_s in direct_s])
    lags_ms = 1e3 * lags_s[np.abs(lags_s) < LONGEST_S]
    kept_ms = lags_ms[np.abs(lags_ms - np.median(lags_ms)) <= MOST_SPREAD_MS] if len(lags_ms) else lags_ms
    if len(kept_ms) < max(LEAST_TAPS, 0.6 * len(direct_s)):
        raise Refusal("the taps disagree; tap one spot, more gently if they clip, in a quiet room")
    if kept_ms.mean() < -MOST_SPREAD_MS:
        raise Refusal("pad heard the taps before pad_ref; the channels are swapped, so check sound.pad_on")
    return {
        "tube_ms": max(0.0, float(kept_ms.mean())),
        "spread_ms": float(kept_ms.std(ddof=1)),
        "taps": len(kept_ms),
    }


def _onsets(trace: RawTrace) -> list[float]:
    """When each tap passed half the height of its first swing."""
    samples = trace.bridged()
    slopes = np.abs(np.diff(samples))
    if not len(slopes):
        return []
    steep = np.flatnonzero(slopes > max(SHARP * np.median(slopes), 0.2 * slopes.max()))
    reach = max(3, round(0.016 * trace.rate_hz))
    onsets = []
    for row in steep[np.diff(steep, prepend=0) > LONGEST_S * trace.rate_hz]:
        swing = np.abs(samples[row - reach : row + reach] - samples[row - reach])
        over = int(np.argmax(swing >= swing.max() / 2))
        exact = over - (swing[over] - swing.max() / 2) / (swing[over] - swing[over - 1])
        onsets.append(
            float(trace.start_s + (row - reach + exact) / trace.rate_hz - trace.filter_delay_ms / 1e3)
        )
    return onsets
