"""Made-up rhythms and disturbances, for the fits and the tests. Sizes are in heights of the beat."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import signal

from edge.dsp.types import Floats

Choice = TypeVar("Choice")


def pick(random: Generator, shares: dict[Choice, float]) -> Choice:
    return list(shares)[random.choice(len(shares), p=list(shares.values()))]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def rhythm(random: Generator, seconds: float, slowest_bpm: float = 30, fastest_bpm: float = 250) -> Floats:
    """Rhythms that the records lack: extreme rates, steps, pauses, fibrillation and a pacemaker's."""
    rates_bpm = [
        log_uniform(random, *((slowest_bpm, fastest_bpm) if random.random() < 0.5 else (45, 120)))
        for _ in "ab"
    ]
    step_s, spread = random.uniform(8, 3 * seconds), random.choice((0, 0.005, 0.02, 0.02, 0.05, 0.2))
    sway, pauses = random.choice((0, 0.03, 0.1)) * (spread > 0), random.choice((0, 0, 0.04))
    beats_s = [-random.uniform(1, 2)]
    while beats_s[-1] < seconds + 2:
        change = random.normal(0, spread) + sway * np.sin(1.5 * beats_s[-1])
        interval_s = max(58 / fastest_bpm, 60 / rates_bpm[int(beats_s[-1] > step_s)] * np.exp(change))
        beats_s.append(beats_s[-1] + interval_s + (random.random() < pauses) * random.uniform(0.5, 6))
    return np.array(beats_s)


def repeated(
    time_s: Floats, at_s: Floats | list[float], wave: Floats, scatter: float, random: Generator
) -> Floats:
    """`wave`, which has the same rate, from each of `at_s` on, with its size scattered by this share."""
    total, since_s = np.zeros(len(time_s)), time_s[: len(wave)]
    for start_s in at_s:
        near = slice(*time_s.searchsorted((start_s, start_s + since_s[-1])))
        total[near] += random.normal(1, scatter) * np.interp(time_s[near] - start_s, since_s, wave)
    return total


def shot(random: Generator, time_s: Floats) -> Floats:
    """What one step of a sequence induces in a lead: a few ramps or a readout, behind an amplifier."""
    rate_hz, since_s = 1 / time_s[1], time_s[: round(0.45 / time_s[1])]
    wave, kind = np.zeros(len(since_s)), random.random()
    for _ in range(random.choice((1, 1, 1, 2, 3)) * (kind < 0.85)):
        at = round(random.choice((0.004, random.uniform(0.004, 0.06))) * rate_hz) + 1
        size, apart = random.normal(), max(1, round(log_uniform(random, 0.002, 0.02) * rate_hz))
        wave[at] += size
        wave[at + apart] -= size * (random.random() < 0.75)
    wave = signal.sosfilt(
        signal.butter(2, min(log_uniform(random, 25, 150), 0.45 * rate_hz), fs=rate_hz, output="sos"), wave
    )
    wave /= np.ptp(wave) or 1.0
    if kind > 0.6:
        start_s = random.uniform(0, 0.15)
        within = (since_s > start_s) & (since_s < start_s + random.uniform(0.04, 0.28))
        turns = 2 * np.pi * log_uniform(random, 25, 400) * since_s
        wave = wave + log_uniform(random, 0.1, 1) * within * (
            np.sin(turns) + random.normal(0, 0.3) * np.sin(3 * turns)
        )
    return np.asarray(wave / (np.ptp(wave) or 1.0))


def slices(random: Generator, time_s: Floats, interval_s: float) -> Floats:
    """The times of an ungated sequence's slices, often with a pause after each volume."""
    slice_s, count = 1 / log_uniform(random, 0.6, 16), random.integers(3, 30)
    pause = random.choice((0, 0, random.uniform(0, 2)))
    if random.random() < 0.15:  # a volume takes about as long as a heartbeat
        count = random.integers(2, max(3, round(interval_s / 0.06)))
        slice_s = interval_s * random.normal(1, 0.015) / (count + pause)
    numbers, pause_s = np.arange(time_s[-1] / slice_s), pause * slice_s
    at_s = random.uniform(0, slice_s) + numbers * slice_s + numbers // count * pause_s
    return np.asarray(np.round(at_s / time_s[1]) * time_s[1] if random.random() < 0.4 else at_s)


def bells(time_s: Floats, at_s: Floats | list[float], *waves: Sequence[float] | Floats) -> Floats:
    """The same waves, each (height, centre, SD), at every one of `at_s`."""
    total = np.zeros(len(time_s))
    for height, centre_s, width_s in waves:
        for peak_s in np.add(at_s, centre_s):
            near = slice(*time_s.searchsorted((peak_s - 5 * width_s, peak_s + 5 * width_s)))
            total[near] += height * np.exp(-0.5 * ((time_s[near] - peak_s) / width_s) ** 2)
    return total


def band(random: Generator, count: int, rate_hz: float, low_hz: float, high_hz: float) -> Floats:
    sections = signal.butter(2, (low_hz, min(high_hz, 0.45 * rate_hz)), "band", fs=rate_hz, output="sos")
    noise = signal.sosfilt(sections, random.standard_normal(count))
    return np.asarray(noise / noise.std())


def spells(random: Generator, time_s: Floats, first_s: float = 7.0) -> Floats:
    """From 0 to 1 and back, for a few seconds at a time."""
    level, start_s = np.zeros(len(time_s)), first_s + random.uniform(0, 3)
    while start_s < time_s[-1]:
        length_s, edge_s = random.uniform(0.5, 6), random.choice((0.03, 0.3, 0.8))
        level += (np.minimum(time_s - start_s, start_s + length_s - time_s) / edge_s).clip(0, 1) ** 2
        start_s += length_s + random.uniform(2, 6)
    return level


def jolts(random: Generator, time_s: Floats, every_s: float) -> Floats:
    """An electrode that is knocked: steps and bumps that die away."""
    total = np.zeros(len(time_s))
    for at_s in random.uniform(0, time_s[-1], round(time_s[-1] / every_s)):
        near = slice(*time_s.searchsorted((at_s, at_s + 2)))
        since_s, rise_s = time_s[near] - at_s, np.exp(random.uniform(-6.5, -2.5))
        ring = np.cos(2 * np.pi * random.choice((0, 2, 6, 12)) * random.random() * since_s)
        fall = np.exp(-since_s / np.exp(random.uniform(-3.5, -1.2)))
        total[near] += random.normal() * ring * fall * (1 - np.exp(-since_s / rise_s)) ** 2
    return total


def sequence(random: Generator, time_s: Floats) -> Floats:
    """A gradient artefact of height 1: a few spikes a slice, and perhaps a pause after each volume."""
    slice_s, slices = random.uniform(0.04, 0.12), random.integers(12, 35)
    within_s = time_s % (slice_s * (slices + random.choice((0, random.random()))))
    total, width_s = np.zeros(len(time_s)), random.uniform(0.002, 0.006)
    for centre in random.uniform(0.2, 0.8, 3):
        away = (within_s % slice_s - centre * slice_s) / width_s
        total += random.normal() * np.exp(-(away**2) / 2) * (away if random.random() < 0.7 else 1)
    return np.asarray(total * (within_s < slices * slice_s) / np.ptp(total))


def no_heart(random: Generator, time_s: Floats) -> Floats:
    """What a loose electrode picks up: wander, hiss, crackle, a swing or knocks."""
    rate_hz, count, kind = 1 / time_s[1], len(time_s), random.integers(8)
    hiss = random.standard_normal(count)
    if kind < 2:
        return band(random, count, rate_hz, 0.3, random.uniform(4, 25)) + 0.01 * hiss
    if kind == 2:
        return np.sin(2 * np.pi * random.uniform(0.4, 3) * time_s) + 0.01 * hiss
    if kind == 3:
        return jolts(random, time_s, random.uniform(0.3, 2)) + 0.01 * hiss
    if kind > 5:  # a random walk, or a slow wander that is nearly a swing
        drift = (
            signal.detrend(hiss.cumsum())
            if kind == 6
            else band(random, count, rate_hz, 0.2, random.uniform(1, 3))
        )
        return np.asarray(drift / drift.std())
    return 0.2 * (random.standard_t(3, count) if kind == 4 else hiss)


def bad_contact(random: Generator, time_s: Floats) -> Floats:
    """Hiss, and at times the mains too."""
    hum = random.choice((0, 0, 2)) * np.sin(2 * np.pi * random.choice((50, 60)) * time_s)
    return np.asarray(log_uniform(random, 0.005, 1) * random.standard_normal(len(time_s)) + hum)
