"""The pad's two sets of weights: which complex is the first heart sound, and the risk of a call.

Both are fitted to chest recordings. The only bed in the corpus is one person's, and is held out, so the
chests are also played through a made-up mattress.
"""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import optimize, signal, special

from edge.detect.network import Weights
from edge.detect.pad.beats import LEAD
from edge.detect.pad.detector import TERMS, PadDetector
from edge.detect.pad.frames import FRAME_HZ, Framer
from edge.detect.pad.history import make_view
from edge.detect.pad.landmark import first_sound_terms, mean_cycle
from edge.dsp.types import Floats, Job, Result
from training import corpus as records
from training.disturbances import band, bells, jolts, log_uniform, repeated, spells
from training.logistic import regress

RATE_HZ = 250
FIRST_SOUND_S, FIRST_SOUND_SD_S = 0.06, 0.025  # after R
WINDOW_S = 0.05  # a pulse within this of the case's usual lag is right
SEED = 0


def chest(
    random: Generator, corpus: Path, seconds: float, role: str = "fit", altered: float = 0.7
) -> tuple[Floats, Floats, Floats]:
    """Another person's chest, made from a real one: at another rate, and with other sizes of its waves."""
    record = records.read(corpus, random.choice(records.names(role, "pad-chest")))
    speed, trace = log_uniform(random, 0.85, 1.2), record.channels["pad"]
    start_s = random.uniform(5, len(trace) / record.rate_hz - 1.2 * seconds - 1)
    time_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    trace = signal.sosfiltfilt(signal.butter(2, 1, "high", fs=record.rate_hz, output="sos"), trace)
    wave = np.interp(
        (start_s + speed * time_s) * record.rate_hz * 4,
        np.arange(4 * len(trace)),
        signal.resample_poly(trace, 4, 1),
    )
    beats_s = (record.beats_s - start_s) / speed
    beats_s = beats_s[(beats_s > 0) & (beats_s < seconds)]
    systole_s = 0.4 * np.median(np.diff(beats_s)) ** 0.5
    atrial, first, second = random.normal((0.3, 0, 0.2), (0.5, 0.3, 0.4)) * (random.random() < altered)
    wave *= np.exp(
        bells(time_s, beats_s, (atrial, -0.09, 0.045), (first, 0.07, 0.05), (second, systole_s, 0.06))
    )
    if random.random() < 0.4 * altered:  # a microphone hears the sounds, and little of the movement
        wave = signal.sosfilt(signal.butter(2, random.uniform(8, 35), "high", fs=RATE_HZ, output="sos"), wave)
    return (
        time_s,
        random.choice((-1, 1)) * wave / np.median(np.ptp(wave.reshape(-1, 2 * RATE_HZ), axis=1)),
        beats_s,
    )


def finished(job: Job[Result]) -> Result:
    try:
        while True:
            next(job)
    except StopIteration as end:
        result: Result = end.value
        return result


def cycle_case(random: Generator, corpus: Path, role: str = "fit") -> tuple[Floats, Floats]:
    """The terms of one mean cycle, and how far each of its frames lies from the first sound, in seconds."""
    _, wave, beats_s = chest(random, corpus, random.choice((8, 8, 16)), role)
    framer = Framer(RATE_HZ)
    raw, power = np.array([(framer.wave, framer.power) for sample in wave.tolist() if framer.push(sample)]).T
    view = finished(make_view(0, raw.copy(), power.copy(), np.arange(len(raw)) / FRAME_HZ))
    marks = (FRAME_HZ * (beats_s + FIRST_SOUND_S)).round().astype(int)
    terms = first_sound_terms(*mean_cycle(view, marks[(marks > LEAD) & (marks < len(raw))]))
    return terms, (np.arange(len(terms)) - len(terms) // 2) / FRAME_HZ


def fit_landmark(corpus: Path, count: int) -> Floats:
    """A conditional logit: of a cycle's frames, those near the first sound should score highest."""
    cases = [cycle_case(np.random.default_rng([SEED, n]), corpus) for n in range(count)]

    def cost(weights: Floats) -> tuple[float, Floats]:
        total, slope = 0.5 * weights @ weights, weights.copy()
        for terms, away_s in cases:
            wanted, scores = (
                special.softmax(-0.5 * (away_s / FIRST_SOUND_SD_S) ** 2),
                special.log_softmax(terms @ weights),
            )
            total, slope = total - wanted @ scores, slope + (np.exp(scores) - wanted) @ terms
        return float(total), slope

    return optimize.minimize(cost, np.zeros(cases[0][0].shape[1]), jac=True, method="L-BFGS-B").x


def ringing(random: Generator, time_s: Floats, low_hz: float, high_hz: float) -> Floats:
    since_s = time_s[: RATE_HZ * 7 // 10]
    wave = np.sin(2 * np.pi * random.uniform(low_hz, high_hz) * since_s) * np.exp(
        -since_s / random.uniform(0.04, 0.16)
    )
    return np.asarray(wave / np.ptp(wave))


def disturbed(random: Generator, corpus: Path, role: str = "fit") -> tuple[Floats, Floats]:
    plain = random.random() < 0.5
    time_s, wave, beats_s = chest(random, corpus, 60, role, 0.0 if plain else 0.7)
    if plain:
        return wave, beats_s
    uniform, count = random.uniform, len(time_s)
    if random.random() < 0.35:  # a mattress rings, and passes on none of the sounds
        wave = signal.lfilter(np.convolve(ringing(random, time_s, 4, 9), np.hanning(15)), [1.0], wave)
        wave /= np.median(np.ptp(wave.reshape(-1, 2 * RATE_HZ), axis=1))
    if random.random() < 0.3:
        moving = spells(random, time_s, 18)
        wave += (
            log_uniform(random, 0.15, 3)
            * moving
            * band(random, count, RATE_HZ, 0.5, random.choice((6, 12, 30)))
        )
    if random.random() < 0.15:
        wave += uniform(0.5, 3) * jolts(random, time_s, uniform(1.5, 5)) * (time_s > 18)
    if random.random() < 0.15:  # knocks and coughs
        wave += uniform(0.5, 4) * repeated(
            time_s, uniform(18, 60, 12), ringing(random, time_s, 4, 16), 0.4, random
        )
    if random.random() < 0.1:  # a triggered sequence that the reference does not hear
        answered_s = beats_s[(beats_s > 20) & (random.random(len(beats_s)) < 0.7)] + uniform(0.15, 0.6)
        wave += uniform(0.5, 3) * repeated(time_s, answered_s, ringing(random, time_s, 6, 20), 0.03, random)
    return wave + log_uniform(random, 0.002, 0.06) * random.standard_normal(count), beats_s


def calls(weights: Weights, corpus: Path, seed: int) -> Floats:
    """The terms of each call in one case, and whether it was wrong. Nothing, where the lock itself was."""
    wave, beats_s = disturbed(np.random.default_rng([SEED, 1, seed]), corpus)
    detector, made = PadDetector(RATE_HZ, 1, weights), []
    for n, sample in enumerate(wave.tolist()):
        if found := detector.step((sample,)):
            made.append((n / RATE_HZ - found.ago_s, detector.fiducial, *detector.terms))
    rows = np.array([row for row in made if not row[1] and row[0] > beats_s[0]]).reshape(-1, 2 + TERMS)
    lags_s = rows[:, :1] - beats_s
    usual_s = max(np.arange(-0.05, 0.5, 0.01), key=lambda lag_s: (abs(lags_s - lag_s) < 0.02).sum())
    wrong = abs(lags_s - usual_s).min(axis=1, initial=9) > WINDOW_S
    other = max((abs(lags_s[wrong] - lag_s) < 0.02).sum() for lag_s in np.arange(0, 1.2, 0.01))
    locked = (~wrong).sum() > len(beats_s) / 4 and other < len(beats_s) / 8
    return np.column_stack((rows[:, 2:], wrong))[: len(rows) * locked]


def train(corpus: Path, quick: bool) -> Weights:
    """Which calls are made depends on the risk itself, so it is fitted again on its own calls."""
    cycles, cases = (4, 3) if quick else (1500, 1200)
    weights = {"landmark": fit_landmark(corpus, cycles), "risk": np.eye(TERMS)[0] * -3.0}
    weights["risk"][1] = 2.0  # at first, the innovation alone decides
    for seeds in (range(cases // 3), range(cases // 3, cases)):
        rows = np.concatenate([calls(weights, corpus, seed) for seed in seeds])
        weights["risk"] = regress(rows[:, :-1], rows[:, -1])
    return weights
