"""ECG, BCG, PPG and carotid waves for given beats, at any rising sample times.

Each beat is a sum of Gaussian bells (height, centre, SD), so that no sample depends on another.
"""

import math
from collections.abc import Callable

import numpy as np

from edge.dsp.types import Floats
from edge.sim.beats import Beats

QRS_MS = 90.0
T_HEIGHT = 0.25  # the T wave's height over the R wave's
J_WAVE_S = 0.22  # from R to the BCG's tallest wave
PPG_PEAK_S = 0.36  # from R to the systolic peak at the finger
REACH = 4.5  # beyond this many SDs a bell is under 0.01% of its height
BEFORE_S, AFTER_S = 0.35, 1.5  # no beat's waves reach further from its R

# These are the heights of P, Q, R, S and T in the two leads, for a normal beat and a ventricular one.
_NORMAL = ((0.12, -0.10, 1.0, -0.22, 1.0), (0.06, -0.04, 0.55, -0.50, 0.7))
_VENTRICULAR = ((0.0, 0.0, 1.25, -0.45, -1.8), (0.0, 0.1, -0.9, 0.15, 1.4))
# These are the BCG's waves H to M, each with its height, its time from J and its SD.
_BCG = np.array(
    [
        (0.25, -0.125, 0.018),
        (-0.65, -0.062, 0.019),
        (1.0, 0.0, 0.021),
        (-0.72, 0.072, 0.025),
        (0.32, 0.150, 0.028),
        (-0.14, 0.230, 0.032),
    ]
)


def ecg(
    time_s: Floats, beats: Beats, lead: int = 0, qrs_ms: float = QRS_MS, t_height: float = T_HEIGHT
) -> Floats:
    """Lead 0 has an R wave of about 1 that peaks at the beat's time; lead 1 has a deep S wave."""

    def bells(before_s: float, premature: bool) -> Floats:
        qrs_s = (max(qrs_ms, 150.0) if premature else qrs_ms) / 1e3
        stretch = min(before_s, 1.5) ** 0.5  # Bazett: QT grows with the root of the interval
        heights = np.array((_VENTRICULAR if premature else _NORMAL)[lead])
        heights[0] *= beats.p_waves
        heights[4] *= t_height
        t_wave_s = (0.33 if premature else 0.28) * stretch
        centres = (-0.16 * min(stretch, 1.0), -0.32 * qrs_s, 0.0, 0.32 * qrs_s, t_wave_s)
        widths = (0.022 * min(stretch, 1.0), 0.08 * qrs_s, 0.11 * qrs_s, 0.09 * qrs_s, 0.045 * stretch)
        return np.column_stack((heights, centres, widths))

    wave = _render(time_s, beats, bells)
    if not beats.p_waves:  # fibrillation waves take their place
        wave += 0.03 * np.sin(2 * np.pi * 6.1 * time_s + 2 * np.sin(2 * np.pi * 0.7 * time_s))
    return wave


def bcg(time_s: Floats, beats: Beats) -> Floats:
    """The body's recoil, with a J wave of about 1 at J_WAVE_S after R."""

    def bells(before_s: float, premature: bool) -> Floats:
        stretch = min(1.0, before_s / 0.6) ** 0.5
        return _placed(_BCG, J_WAVE_S + 0.03 * premature, _stroke(before_s, premature), stretch)

    return _render(time_s, beats, bells)


def ppg(time_s: Floats, beats: Beats) -> Floats:
    """The finger's pulse, about 1 high, with its peak near PPG_PEAK_S after R."""
    return _render(time_s, beats, lambda before_s, premature: _pulse(PPG_PEAK_S, before_s, premature))


def carotid(time_s: Floats, beats: Beats) -> Floats:
    """The pulse at the neck, about 1 high."""
    return _render(time_s, beats, lambda before_s, premature: _pulse(0.19, before_s, premature))


def at_each_beat(time_s: Floats, beats: Beats, wave: Floats, rate_hz: float) -> Floats:
    """A sampled wave that starts at each R, and at zero."""
    after_s = np.arange(len(wave)) / rate_hz
    return sum(
        (np.interp(time_s - at_s, after_s, wave, 0, 0) for at_s in beats.times_s), np.zeros(len(time_s))
    )


def hum(time_s: Floats, mains_hz: float = 50.0) -> Floats:
    """Mains pick-up with a fundamental of height 1."""
    phase = 2 * np.pi * mains_hz * time_s
    return np.sin(phase) + 0.2 * np.sin(3 * phase + 1.0)


def taps(time_s: Floats) -> Floats:
    """A fingertip on the pad about once a second: a sharp swing of height 1, and its rebound."""
    since_s = time_s % 0.9873 - 0.5
    return np.exp(-0.5 * (since_s / 0.003) ** 2) - 0.5 * np.exp(-0.5 * ((since_s - 0.015) / 0.006) ** 2)


def _stroke(before_s: float, premature: bool) -> float:
    """A heart that had less time to fill ejects less."""
    return (0.55 if premature else 1.0) * math.pow(min(1.1, before_s / 0.8), 0.3)


def _pulse(peak_s: float, before_s: float, premature: bool) -> Floats:
    stretch = min(1.0, before_s / 0.8) ** 0.7
    shape = np.array([(0.8, -0.015, 0.045), (0.5, 0.08, 0.07), (0.36, 0.28, 0.08), (0.12, 0.45, 0.13)])
    return _placed(shape, peak_s, _stroke(before_s, premature), stretch)


def _placed(bells: Floats, at_s: float, height: float, stretch: float) -> Floats:
    return np.asarray(bells * (height, stretch, stretch) + (0, at_s, 0))


def _render(time_s: Floats, beats: Beats, bells: Callable[[float, bool], Floats]) -> Floats:
    wave = np.zeros(len(time_s))
    if not len(time_s):
        return wave
    for n in range(*beats.times_s.searchsorted((time_s[0] - AFTER_S, time_s[-1] + BEFORE_S))):
        for height, centre_s, width_s in bells(float(beats.before_s[n]), bool(beats.premature[n])).tolist():
            centre_s += beats.times_s[n]
            start, stop = time_s.searchsorted((centre_s - REACH * width_s, centre_s + REACH * width_s))
            if stop > start:
                wave[start:stop] += height * np.exp(-0.5 * ((time_s[start:stop] - centre_s) / width_s) ** 2)
    return wave
