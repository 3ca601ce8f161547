"""Pad signals with known beats, and a detector run over them."""

from typing import NamedTuple

import numpy as np

from edge.detect.pad.detector import PadDetector
from edge.sim import waves
from edge.sim.beats import make_beats

RATE_HZ = 250.0


class Pulses(NamedTuple):
    times_s: np.ndarray
    waves: np.ndarray
    qualities: np.ndarray

    def lags(self, beats_s, start_s=0.0, stop_s=np.inf):
        """How long after the last beat each pulse from `start_s` to `stop_s` came."""
        times_s = self.times_s[(self.times_s >= start_s) & (self.times_s < stop_s)]
        return times_s - beats_s[beats_s.searchsorted(times_s) - 1]


def body(seconds, noise=0.03, rate_hz=RATE_HZ, **rhythm):
    """The simulated body's recoil and its R times."""
    beats = make_beats(seconds, **rhythm)
    wave = waves.bcg(np.arange(round(seconds * rate_hz)) / rate_hz, beats)
    return wave + noise * np.random.default_rng(0).standard_normal(len(wave)), beats.times_s


def chest(seconds, second=0.5, noise=0.05, **rhythm):
    """A first heart sound 60 ms after R, and a sharper one `second` times as tall at 380 ms."""
    beats_s = make_beats(seconds, **rhythm).times_s
    since_s = np.arange(round(seconds * RATE_HZ))[:, None] / RATE_HZ - beats_s
    wave = noise * np.random.default_rng(0).standard_normal(len(since_s))
    for height, at_s, width_s, tone_hz in ((1.0, 0.06, 0.022, 16), (second, 0.38, 0.012, 26)):
        bell = np.exp(-0.5 * np.minimum(((since_s - at_s) / width_s) ** 2, 50))
        wave += height * (bell * np.cos(2 * np.pi * tone_hz * (since_s - at_s))).sum(axis=1)
    return wave, beats_s


def run(wave, rate_hz=RATE_HZ, kind=PadDetector, actions=()):
    """`actions` are (time, function of the detector). NaNs are withheld, as a source does."""
    detector, found, withheld = kind(rate_hz, 1), [], 0
    due = {round(at_s * rate_hz): action for at_s, action in actions}
    for n, sample in enumerate(wave.tolist()):
        if n in due:
            due[n](detector)
        if sample != sample:
            withheld += 1
            continue
        if withheld:
            detector.resume(withheld / rate_hz)
            withheld = 0
        if (beat := detector.step((sample,))) and not beat.unsure:
            found.append((n / rate_hz + beat.wait_s, detector.fiducial, detector.quality))
    return Pulses(*np.reshape(found, (-1, 3)).T)


def assert_follows(pulses, beats_s, start_s, stop_s, spread_s=0.02):
    """Each beat from `start_s` to `stop_s` has one pulse, all at one lag, which is returned."""
    due_s = beats_s[(beats_s >= start_s) & (beats_s < stop_s)]
    lags_s = pulses.lags(beats_s, due_s[0], due_s[-1] + 0.35)
    assert len(lags_s) == len(due_s)
    assert np.ptp(lags_s) < spread_s
    return np.median(lags_s)
