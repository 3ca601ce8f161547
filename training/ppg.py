"""The PPG's cases: a real or a made-up finger pulse, behind a scanner's filters, with ripple and movement."""

from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.random import Generator
from scipy import interpolate, signal

from edge.detect.network import Weights
from edge.detect.ppg import INPUTS, ROW_HZ, PpgDetector
from edge.dsp.types import Floats
from training import corpus as records
from training import network
from training.disturbances import bad_contact, band, bells, jolts, log_uniform, no_heart, pick, rhythm, spells
from training.network import QUICK, Case, Effort, Sensor

SECONDS = 40.0
DRAWN_HZ = 500
RATES_HZ = {25: 0.04, 40: 0.12, 50: 0.14, 100: 0.1, 125: 0.25, 250: 0.2, 500: 0.15}
SMOOTH = signal.butter(2, 7, fs=DRAWN_HZ, output="sos")  # the fiducial is the steepest rise behind this
FAINTEST = 0.12  # of the usual slope; a beat that ejects less leaves no pulse


def steepest(pulse: Floats, near_s: Floats, reach_s: float) -> tuple[Floats, Floats]:
    """The time and the slope of the steepest rise near each time. The slope is zero if there is no top."""
    slope = np.gradient(signal.sosfiltfilt(SMOOTH, pulse))
    reach = round(reach_s * DRAWN_HZ)
    rows = (np.round(near_s * DRAWN_HZ).astype(int)[:, None] + np.arange(-reach, reach + 1)).clip(
        0, len(pulse) - 1
    )
    best = slope[rows].argmax(axis=1)
    tops = rows[np.arange(len(rows)), best]
    return tops / DRAWN_HZ, slope[tops] * (best > 0) * (best < 2 * reach)


@cache
def marked(corpus: Path, name: str) -> tuple[Floats, Floats]:
    """A record's pulse and its upstrokes. The ECG beside it says which rises are beats."""
    record = records.read(corpus, name)
    pulse = record.channels["ppg"]
    pulse = signal.resample_poly(pulse - pulse.mean(), DRAWN_HZ, round(record.rate_hz))
    rows = (record.beats_s[record.beats_s < len(pulse) / DRAWN_HZ - 2] * DRAWN_HZ).astype(int)
    slopes = np.gradient(signal.sosfiltfilt(SMOOTH, pulse))[rows[:, None] + np.arange(round(1.4 * DRAWN_HZ))]
    beats_s, heights = steepest(pulse, (rows + slopes.mean(axis=0).argmax()) / DRAWN_HZ, 0.13)
    return pulse, np.unique(beats_s[heights > FAINTEST * np.median(heights)])


def real_pulse(random: Generator, corpus: Path, time_s: Floats) -> tuple[Floats, Floats]:
    pulse, marks_s = marked(
        corpus, random.choice(records.names("fit", random.choice(("ppg", "ppg-icu"), p=(0.3, 0.7))))
    )
    speed, marks_s = log_uniform(random, 0.6, 1.35), marks_s[2:-2]
    if random.random() < 0.3:
        beats_s = rhythm(random, SECONDS, 30, 240)[: len(marks_s) - 1]
        first = random.integers(len(marks_s) - len(beats_s))
    else:
        first = random.integers(max(1, marks_s.searchsorted(marks_s[-1] - 1.4 * SECONDS - 6)))
        intervals_s = (
            np.diff(marks_s[first : marks_s.searchsorted(marks_s[first] + 1.4 * SECONDS + 5)]) / speed
        )
        intervals_s *= 1 + random.choice((0, 0.05, 0.12)) * np.sin(1.5 * intervals_s.cumsum())
        beats_s = np.append(0, intervals_s.cumsum()) - random.uniform(1, 2)
    marks_s = marks_s[first:][: len(beats_s)]
    # The systole keeps its length where it can, and the diastole takes up the rest.
    new_s, old_s = np.diff(beats_s), np.diff(marks_s)
    squeeze = np.minimum(1 / max(speed, 0.8), 1.25 * new_s / old_s)
    after_s, before_s = np.minimum(0.3, 0.45 * old_s), np.minimum(0.12, 0.2 * old_s)
    old = marks_s[:-1] + np.array([0 * old_s, after_s, old_s - before_s])
    new = beats_s[:-1] + np.array([0 * old_s, after_s * squeeze, new_s - before_s * squeeze])
    played_s = interpolate.PchipInterpolator(new.T.ravel(), old.T.ravel())(time_s.clip(max=new.max()))
    return np.interp(played_s * DRAWN_HZ, np.arange(len(pulse)), pulse), beats_s[beats_s < new.max()]


def made_up_pulse(random: Generator, time_s: Floats) -> tuple[Floats, Floats]:
    """With what intensive care lacks: a young artery's late and tall dicrotic wave, and extreme rates."""
    uniform, beats_s = random.uniform, rhythm(random, SECONDS, 30, 245)
    intervals_s = np.diff(beats_s, prepend=2 * beats_s[0] - beats_s[1])
    early = (
        (np.arange(len(beats_s)) % random.choice((2, 7)) == 1)
        & (intervals_s > 0.55)
        & (random.random() < 0.25)
    )
    beats_s = beats_s - early * uniform(0.25, 0.4) * intervals_s.clip(max=1.2)
    width_s, weak = uniform(0.04, 0.085), uniform(0.4, 0.9)
    waves = np.array([(1, width_s, width_s), (uniform(0, 0.6), uniform(0.15, 0.25), uniform(0.07, 0.14))])
    waves = np.vstack((waves, (uniform(0.1, 0.65), uniform(0.3, 0.58), uniform(0.06, 0.12))))
    pulse = np.zeros(len(time_s))
    for beat_s, interval_s, premature in zip(beats_s, intervals_s, early, strict=True):
        stretch = min(1.0, interval_s / 0.85) ** 0.6
        pulse += bells(time_s, [beat_s], *waves * ((weak if premature else 1), stretch, stretch))
    return pulse, beats_s


def case(random: Generator, corpus: Path) -> Case:
    uniform, count = random.uniform, round(SECONDS * DRAWN_HZ)
    time_s = np.arange(count) / DRAWN_HZ
    pulse, beats_s = (
        made_up_pulse(random, time_s) if random.random() < 0.22 else real_pulse(random, corpus, time_s)
    )
    odds = {"dicrotic": 0.2, "high-pass": 0.35, "breath": 0.25, "clipped": 0.07, "moves": 0.2, "noise": 0.2}
    odds |= {
        "ripple": 0.14,
        "jolts": 0.07,
        "off": 0.12,
        "hiss": 0.05,
        "gain": 0.12,
        "held": 0.04,
        "wander": 0.25,
    }
    on = {name: random.random() < chance for name, chance in odds.items()}

    def filtered(samples: Floats, order: int, corner_hz: float, kind: Literal["low", "high"]) -> Floats:
        return signal.sosfilt(
            signal.butter(order, corner_hz, kind, fs=DRAWN_HZ, output="sos"), samples - samples[0]
        )

    if on["dicrotic"] and (interval_s := np.median(np.diff(beats_s))) > 0.6:
        late = round(uniform(0.2, min(0.45, interval_s / 2)) * DRAWN_HZ)
        pulse = pulse + uniform(0.15, 0.5) * filtered(np.roll(pulse, late), 2, uniform(4, 10), "low")
    if on["high-pass"]:
        pulse = filtered(pulse, int(random.integers(1, 3)), log_uniform(random, 0.2, 1.3), "high")
    beats_s, heights = steepest(pulse, beats_s, 0.05)
    pulse = filtered(pulse, 1, 0.1, "high")
    pulse /= np.median(np.ptp(pulse.reshape(-1, 2 * DRAWN_HZ), axis=1)) + 1e-9
    moving, off_s, breath = (
        spells(random, time_s),
        uniform(-10, 35),
        np.sin(2 * np.pi * uniform(0.1, 0.45) * time_s),
    )
    if on["breath"]:
        pulse = pulse * (1 + uniform(0, 0.7) * breath) + uniform(0, 2) * np.roll(breath, random.integers(999))
    if on["gain"]:
        pulse *= np.interp(
            time_s - uniform(8, 25), (0, log_uniform(random, 0.02, 6)), (1, log_uniform(random, 0.05, 10))
        )
    if on["clipped"]:
        pulse = np.minimum(
            pulse, np.where(time_s > uniform(-10, 25), np.quantile(pulse, uniform(0.55, 0.95)), np.inf)
        )
    if on["wander"]:
        pulse += log_uniform(random, 0.03, 0.6) * band(random, count, DRAWN_HZ, 0.05, uniform(0.3, 1.2))
    if on["moves"]:
        pulse += log_uniform(random, 0.1, 3.5) * moving * band(random, count, DRAWN_HZ, 0.3, uniform(2, 8))
    if on["noise"]:
        pulse += log_uniform(random, 0.02, 0.2) * band(
            random, count, DRAWN_HZ, uniform(1, 5), uniform(10, 40)
        )
    if on["ripple"]:
        swell = 1 + uniform(0, 0.4) * band(random, count, DRAWN_HZ, 0.2, 2)
        turns = 2 * np.pi * log_uniform(random, 6, 30) * time_s
        ripple = np.sin(turns) + random.normal(0, 0.15) * np.sin(2 * turns + 1)
        pulse += log_uniform(random, 0.05, 1) * swell * ripple * (time_s > uniform(-20, 25))
    if on["jolts"]:
        pulse += uniform(0.3, 2) * jolts(random, time_s, uniform(1, 5))
    if on["off"]:
        pulse[time_s > off_s] = log_uniform(random, 0.02, 2) * no_heart(random, time_s)[time_s > off_s]
    if on["hiss"]:
        pulse[moving > 0] = bad_contact(random, time_s)[moving > 0]
    rate_hz = pick(random, RATES_HZ)
    taken_s = np.arange(round(SECONDS * rate_hz)) / rate_hz
    samples = np.interp(taken_s, time_s, pulse) + log_uniform(random, 2e-4, 0.012) * random.standard_normal(
        len(taken_s)
    )
    if on["held"] and rate_hz >= 100:  # a slower converter lies behind the input
        held = random.integers(2, 6)
        samples, beats_s = samples[::held].repeat(held)[: len(samples)], beats_s + (held - 1) / 2 / rate_hz
    if rate_hz < 100:  # as a replay brings it up
        rate_hz *= -(-100 // rate_hz)
        samples = np.interp(np.arange(round(SECONDS * rate_hz)) / rate_hz, taken_s, samples)
    beating = (beats_s < (off_s if on["off"] else np.inf)) & ~(
        on["hiss"] & (np.interp(beats_s, time_s, moving) > 0)
    )
    beating &= (beats_s > 0.1) & (beats_s < SECONDS - 0.1)
    return Case(random.choice((-1, 1)) * samples[:, None], rate_hz, beats_s[beating], heights[beating] > 0)


# A pulse is right from 20 to 75 ms after the steepest point, and wrong outside -10 to 110 ms.
SENSOR = Sensor("ppg", PpgDetector, INPUTS, ROW_HZ, case, (-0.01, 0.02, 0.075, 0.11))
EFFORT = Effort(cases=(14_000,), steps=(12_000,), calibration_cases=1_000)


def train(corpus: Path, quick: bool) -> Weights:
    return network.train(SENSOR, corpus, QUICK if quick else EFFORT)
