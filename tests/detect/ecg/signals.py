"""Simulated ECGs, and a detector's pulses on them."""

import numpy as np

from edge.analysis.score import pair
from edge.detect.ecg.detector import EcgDetector
from edge.sim import waves
from edge.sim.beats import Beats

RATE_HZ = 250.0


def beat_times(*spells):
    """Beats through spells of (bpm, seconds), which vary a little with the breath."""
    times, stop_s = [0.5], 0.0
    for bpm, seconds in spells:
        stop_s += seconds
        while times[-1] < stop_s:
            times.append(times[-1] + 60 / bpm * (1 + 0.02 * np.sin(1.5 * times[-1])))
    return np.array(times[:-1])


def ecg(beats_s, rate_hz=RATE_HZ, leads=1, premature=None, noise=0.01, **form):
    time_s = np.arange(round((beats_s[-1] + 0.25) * rate_hz)) / rate_hz
    beats = Beats.at(beats_s, premature)
    clean = np.column_stack([waves.ecg(time_s, beats, lead, **form) for lead in range(leads)])
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def pulses(samples, rate_hz=RATE_HZ, detector=None, start_s=0.0):
    detector = detector or EcgDetector(rate_hz, samples.shape[1])
    found = enumerate(map(detector.step, samples.tolist()))
    return start_s + np.array([n / rate_hz + beat.wait_s for n, beat in found if beat and not beat.unsure])


def errors(beats_s, pulses_s, after_s=10.0, window_s=0.03):
    """The numbers of missed beats and of false pulses."""
    first_s = beats_s[beats_s > after_s][0] - window_s
    beats_s, pulses_s = beats_s[beats_s > first_s], pulses_s[pulses_s > first_s]
    hits = len(pair(beats_s, pulses_s, window_s)[0])
    return len(beats_s) - hits, len(pulses_s) - hits


def delays_ms(beats_s, pulses_s):
    return 1e3 * (pulses_s - beats_s[np.abs(pulses_s[:, None] - beats_s).argmin(axis=1)])
