"""A scanner's sequences, as the pad and its reference circuit hear them. All of it is made up."""

from functools import cache

import numpy as np

from edge.dsp.types import Floats

FIRST_S = 12.0  # the patient is positioned before the first sequence
SLOT_S = 20.0  # one sequence and the quiet after it
RAMP_S = 0.03
BURST_S = (0.33, 0.63)  # after R, in a gated sequence
SLICE_S, SPIKE_S = 0.07, 0.003  # of the artefact on an ECG
HARMONICS = (0.8, 0.7, 0.55, 0.4, 0.3)  # of the slice rate; an RMS of about 0.9
# The ways from the gradient coil to the pad and to the reference circuit: (gain, delay in seconds).
PATHS = (((0.75, 0.004), (0.45, 0.010), (-0.25, 0.018)), ((1.0, 0.0), (0.2, 0.003)))
WHINE_HZ = ((523, 1.0), (1046, 0.6), (1492, 0.8), (2011, 0.4), (2995, 0.2))  # some would fold into the band
WHINE_FROM_HZ = 8000.0  # slower streams are taken to have lost the whine in their anti-alias filter


class Scanner:
    """Steady and beat-gated sequences take turns. A `steady` one starts at zero and never ends."""

    def __init__(self, seed: int = 0, steady: bool = False) -> None:
        self._seed = seed
        self._steady = steady

    def sound(self, time_s: Floats, beats_s: Floats) -> Floats:
        """Columns: vibration at the pad and at the reference (RMS near 1), and the loudness from 0 to 1."""
        out = np.zeros((len(time_s), 3))
        if not len(time_s):
            return out
        first, last = (0, 0) if self._steady else ((time_s[[0, -1]] - FIRST_S) // SLOT_S).astype(int)
        for slot in range(max(0, first), last + 1):
            random = np.random.default_rng([self._seed, 3, slot])
            start_s = 0.0 if self._steady else FIRST_S + slot * SLOT_S
            stop_s = np.inf if self._steady else start_s + random.uniform(10, 15)
            if time_s[0] > stop_s + 1:
                continue
            bursts = beats_s[(beats_s > start_s) & (beats_s < stop_s)] if slot % 2 else None
            slice_hz = random.uniform(3.1, 5.3)
            phases = random.uniform(0, 2 * np.pi, len(HARMONICS))
            # One rendering on a 1 ms grid serves every path.
            grid_s = np.arange(np.floor(time_s[0] * 1e3) - 20, time_s[-1] * 1e3 + 1) / 1e3
            loudness = _loudness(grid_s, start_s, stop_s, bursts)
            turns = 2 * np.pi * slice_hz * (grid_s - start_s)
            coil = loudness * sum(h * np.sin((n + 1) * turns + phases[n]) for n, h in enumerate(HARMONICS))
            for column, path in enumerate(PATHS):
                out[:, column] += sum(gain * np.interp(time_s - lag_s, grid_s, coil) for gain, lag_s in path)
            out[:, 2] += np.interp(time_s, grid_s, loudness)
        return out


def _loudness(time_s: Floats, start_s: float, stop_s: float, bursts_s: Floats | None) -> Floats:
    if bursts_s is None:
        return np.asarray(np.clip(np.minimum(time_s - start_s, stop_s - time_s) / RAMP_S, 0, 1))
    loudness = np.zeros(len(time_s))
    for beat_s in bursts_s[(bursts_s > time_s[0] - BURST_S[1]) & (bursts_s < time_s[-1])]:
        loudness = np.maximum(loudness, _loudness(time_s, beat_s + BURST_S[0], beat_s + BURST_S[1], None))
    return loudness


def gradient_artefact(time_s: Floats) -> Floats:
    """What the gradients induce in an ECG lead: a biphasic spike of height 1 at each slice."""
    within = (time_s % SLICE_S - SLICE_S / 2) / SPIKE_S
    return np.asarray(-within * np.exp(0.5 - within**2 / 2))


def whine(first_row: int, count: int, rate_hz: float) -> Floats:
    """The audible tones, at most 1 high, from a table of one second."""
    table = _whine_table(round(rate_hz))
    at = first_row % len(table)
    return table[at : at + count] if at + count <= len(table) else np.resize(np.roll(table, -at), count)


@cache
def _whine_table(rate_hz: int) -> Floats:
    phase = 2 * np.pi * np.arange(rate_hz) / rate_hz
    tones = sum(height * np.sin(tone_hz * phase) for tone_hz, height in WHINE_HZ)
    return np.asarray(tones / sum(height for _, height in WHINE_HZ))
