"""A scanner and its cold head, as the pad, its reference circuit and the ECG hear them. All of it is made up.

Steady sequences and triggered ones take turns. A triggered one plays a shot for each pulse that it is sent.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats
from edge.hardware.settings import VirtualSettings

FIRST_S = 12.0  # the patient is positioned before the first sequence
SLOT_S = 20.0  # one sequence and the quiet after it
RAMP_S = 0.03
VOLUME_S = 2.0  # between the syncs of a steady sequence
# A shot starts DELAY_S after its pulse. The virtual board reads less far ahead, so it never misses a shot.
DELAY_S, SHOT_S = 0.15, 0.3
SLICE_S, SPIKE_S = 0.07, 0.003  # the period of the gradient artefact on an ECG, and its spike's SD
COLD_HEAD_HZ, COLD_HEAD = 1.04, 0.3  # its strokes' rate, and their height over a sequence's RMS
HARMONICS = (0.8, 0.7, 0.55, 0.4, 0.3)  # the heights of the slice rate's harmonics; their RMS is about 0.9
# The ways from the gradient coil to the pad and to the reference circuit: (gain, delay in seconds).
PATHS = (((0.75, 0.004), (0.45, 0.010), (-0.25, 0.018)), ((1.0, 0.0), (0.2, 0.003)))
WHINE_HZ = ((523, 1.0), (1046, 0.6), (1492, 0.8), (2011, 0.4), (2995, 0.2))  # some of these would alias
WHINE_FROM_HZ = 8000.0  # slower streams are taken to have lost the whine in their anti-alias filter


Pulses = Callable[[float, float], Floats]  # gives the times of the trigger pulses between two times


class Sequence(NamedTuple):
    start_s: float
    stop_s: float
    triggered: bool
    slice_hz: float
    phases: Floats

    def coil(self, since_s: Floats, length_s: float) -> tuple[Floats, Floats]:
        """The gradient coil's vibration from a start on, and its loudness from 0 to 1."""
        loudness = np.clip(np.minimum(since_s, length_s - since_s) / RAMP_S, 0, 1)
        turns = 2 * np.pi * self.slice_hz * np.outer(since_s, np.arange(1, len(HARMONICS) + 1))
        return loudness * (np.sin(turns + self.phases) @ HARMONICS), loudness

    def shot(self, since_s: Floats) -> tuple[Floats, Floats]:
        """The same for one shot. It is added behind the card's high-pass, so it must have no mean."""
        whole, envelope = self.coil(np.linspace(0, SHOT_S, 200), SHOT_S)
        vibration, loudness = self.coil(since_s, SHOT_S)
        return vibration - loudness * whole.sum() / envelope.sum(), loudness


@lru_cache(maxsize=4)
def _sequence(seed: int, slot: int) -> Sequence:
    random, start_s = np.random.default_rng([seed, 3, slot]), FIRST_S + slot * SLOT_S
    length_s, slice_hz = random.uniform(10, 15), random.uniform(3.1, 5.3)
    phases = random.uniform(0, 2 * np.pi, len(HARMONICS))
    return Sequence(start_s, start_s + length_s, bool(slot % 2), slice_hz, phases)


def endless_sound(seed: int, time_s: Floats) -> Floats:
    """The sound of a steady sequence that never ends, with the columns of `Scanner.sound`."""
    return _heard(time_s, lambda at_s: _sequence(seed, 0).coil(at_s, np.inf))


class Scanner:
    def __init__(self, seed: int, pulses: Pulses) -> None:
        self._seed, self._pulses = seed, pulses

    def sequences(self, start_s: float, stop_s: float) -> Iterator[Sequence]:
        """The sequences that can be heard between these times."""
        for slot in range(max(0, int((start_s - FIRST_S) // SLOT_S)), int((stop_s - FIRST_S) // SLOT_S) + 1):
            if (sequence := _sequence(self._seed, slot)).stop_s + 1 > start_s:
                yield sequence

    def syncs(self, start_s: float, stop_s: float) -> list[float]:
        """A sync comes with each volume of a steady sequence, and with each shot of a triggered one."""
        times_s: list[float] = []
        for it in self.sequences(start_s, stop_s):
            steady = np.arange(it.start_s, it.stop_s, VOLUME_S).tolist()
            times_s += self._shot_starts(it, start_s, stop_s) if it.triggered else steady
        return [time_s for time_s in times_s if start_s <= time_s < stop_s]

    def sound(self, time_s: Floats) -> Floats:
        """The sound that does not depend on the pulses.

        The columns are the vibration at the pad and at the reference, and the loudness from 0 to 1.
        """
        out = _heard(time_s, _cold_head)
        for it in self.sequences(time_s[0], time_s[-1]):
            if not it.triggered:
                out += _heard(time_s - it.start_s, partial(it.coil, length_s=it.stop_s - it.start_s))
        return out

    def shots(self, time_s: Floats) -> Floats | None:
        """The shots, if there are any: the columns of `sound`, and then their spikes in an ECG."""
        out = None
        for it in self.sequences(time_s[0], time_s[-1]):
            for shot_s in (
                self._shot_starts(it, time_s[0] - SHOT_S - RAMP_S, time_s[-1]) if it.triggered else ()
            ):
                heard = _heard(since_s := time_s - shot_s, it.shot)
                spike = gradient_artefact(since_s) * (since_s > 0) * (since_s < SLICE_S)
                out = np.column_stack((heard, spike)) + (0.0 if out is None else out)
        return out

    def _shot_starts(self, sequence: Sequence, start_s: float, stop_s: float) -> list[float]:
        """The scanner ignores a pulse that comes before the last pulse's shot is over."""
        busy_s = DELAY_S + SHOT_S
        pulses_s = self._pulses(start_s - DELAY_S - busy_s, stop_s - DELAY_S)
        heard_s = pulses_s[np.diff(pulses_s, prepend=-np.inf) > busy_s]
        return [
            it + DELAY_S
            for it in heard_s.tolist()
            if max(sequence.start_s, start_s - DELAY_S) <= it < sequence.stop_s
        ]


def scanner_of(virtual: VirtualSettings, pulses: Pulses) -> Scanner | None:
    return Scanner(virtual.seed, pulses) if virtual.scanner and not virtual.record else None


def _cold_head(time_s: Floats) -> tuple[Floats, Floats]:
    since_s = time_s % (1 / COLD_HEAD_HZ)
    thump = np.sin(2 * np.pi * 11 * since_s) * np.exp(-since_s / 0.07)
    return COLD_HEAD * (thump + 0.5 * np.sin(2 * np.pi * 42 * since_s) * np.exp(-since_s / 0.03)), 0 * since_s


def _heard(time_s: Floats, source: Callable[[Floats], tuple[Floats, Floats]]) -> Floats:
    """A source's vibration along each path, and its loudness. One rendering serves every path."""
    if not len(time_s):
        return np.zeros((0, 3))
    grid_s = np.arange(np.floor(time_s[0] * 1e3) - 20, time_s[-1] * 1e3 + 1) / 1e3
    vibration, loudness = source(grid_s)
    paths = [
        sum(gain * np.interp(time_s - lag_s, grid_s, vibration) for gain, lag_s in path) for path in PATHS
    ]
    return np.column_stack((*paths, np.interp(time_s, grid_s, loudness)))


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
