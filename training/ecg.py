"""The ECG's cases: a real or a made-up heart, in a magnet, under a scanner and other disturbances."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import interpolate, signal

from edge.detect.ecg.detector import INPUTS, EcgDetector
from edge.detect.ecg.template import ROW_HZ
from edge.detect.learned import REFRACTORY_S
from edge.detect.network import Weights
from edge.dsp.types import Floats
from training import corpus as records
from training import network
from training.corpus import Kinds
from training.disturbances import (
    bad_contact,
    band,
    bells,
    jolts,
    log_uniform,
    no_heart,
    pick,
    repeated,
    rhythm,
    sequence,
    shot,
    slices,
    spells,
)
from training.network import QUICK, Case, Effort, Sensor

SECONDS = 32.0
RATES_HZ = {125: 0.04, 200: 0.06, 250: 0.3, 360: 0.15, 400: 0.1, 500: 0.3, 1000: 0.05}
# The share of the real hearts that each set gives. The arrhythmias of the first are worth the most.
SETS = {"ecg-clinic": 0.33, "ecg-qt": 0.25, "ecg-short": 0.2, "ppg-icu": 0.14, "pad-chest": 0.05, "ppg": 0.03}
JUDGED_MOTION_S = 620  # the set ecg-noise holds the electrode motion before this, so the fit does without it
QRS_S = 0.07  # to either side of R; a new rhythm leaves this much of each beat as it is


def real_heart(random: Generator, corpus: Path, time_s: Floats) -> tuple[Floats, Floats, Kinds]:
    """Two mixtures of a record's leads, played faster or slower, which makes another person of it."""
    record = records.read(corpus, random.choice(records.names("fit", pick(random, SETS))))
    leads = np.column_stack([record.channels.get(name, record.channels["ecg"]) for name in ("ecg", "ecg2")])
    leads, marks_s, kinds = leads - leads.mean(axis=0), record.beats_s, record.kinds
    if marks_s[-1] < 60:  # a short record is played in a loop, from beat to beat
        first, last = (round((mark_s - 0.25) * record.rate_hz) for mark_s in marks_s[[1, -1]])
        lap = leads[first:last] - np.linspace(leads[first], leads[last], last - first)
        laps = np.arange(round(150 * record.rate_hz / len(lap)))[:, None]
        marks_s = (marks_s[1:-1] + (laps * len(lap) - first) / record.rate_hz).ravel()
        leads, kinds = np.tile(lap, (len(laps), 1)), np.tile(kinds[1:-1], len(laps))
    speed, fastest = log_uniform(random, 0.75, 1.4), min(3.2, np.quantile(np.diff(marks_s), 0.1) / 0.24)
    if random.random() < 0.1:  # a child's heart is faster, and its QRS is narrower
        speed = random.uniform(1, max(1, fastest))
    played_s = speed * (SECONDS + 4)
    if random.random() < 0.35 or marks_s[-1] - marks_s[0] < played_s + 1:
        beats_s = rhythm(random, SECONDS)[: len(marks_s) - 2]
        speed = max(speed, (0.45 / np.diff(beats_s).min()) ** 0.5)
        first = random.integers(len(marks_s) - len(beats_s))
    else:
        first = random.integers(max(1, marks_s.searchsorted(marks_s[-1] - played_s - 1)))
        intervals_s = np.diff(marks_s[first : marks_s.searchsorted(marks_s[first] + played_s)]) / speed
        # The young who lie in scanners have more sinus arrhythmia than these patients.
        intervals_s *= 1 + random.choice((0, 0.05, 0.12)) * np.sin(1.5 * intervals_s.cumsum())
        beats_s = np.append(0, intervals_s.cumsum()) - random.uniform(1, 2)
    marks_s, kinds = marks_s[first:][: len(beats_s)], kinds[first:][: len(beats_s)]
    places = np.interp(time_s, *_knots(beats_s, marks_s, speed)) * record.rate_hz
    rows = np.arange(max(0, int(places[0]) - 2), min(len(leads), int(places[-1]) + 3))
    leads = interpolate.CubicSpline(rows, leads[rows])(places)
    turn = random.choice((0, 0, 0, np.pi / 2, random.uniform(-1.5, 1.5)))
    leads = leads / (leads.std(axis=0) + 1e-9) @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    return leads, beats_s, kinds


def _knots(beats_s: Floats, marks_s: Floats, speed: float) -> tuple[Floats, Floats]:
    """New times and old ones. The QRS keeps its width, P and T give a little, and diastole the rest."""
    new_s, old_s = np.diff(beats_s), np.diff(marks_s)
    qrs_s, t_s, p_s = (
        np.minimum(QRS_S, 0.15 * old_s),
        np.minimum(0.45, 0.55 * old_s),
        np.minimum(0.22, 0.3 * old_s),
    )
    squeeze = np.minimum(1 / speed, new_s / old_s)
    qrs_squeeze = np.minimum(1 / speed, 0.9 * squeeze * p_s / qrs_s)
    old = marks_s[:-1] + np.array([0 * old_s, qrs_s, t_s, old_s - p_s, old_s - qrs_s])
    new = [0 * old_s, qrs_s * qrs_squeeze, t_s * squeeze, new_s - p_s * squeeze, new_s - qrs_s * qrs_squeeze]
    return (beats_s[:-1] + np.array(new)).T.ravel(), old.T.ravel()


def made_up_heart(random: Generator, time_s: Floats) -> tuple[Floats, Floats, Kinds]:
    """What the records lack: heart block, standstill, flutter, tall P and T waves, and other ectopics."""
    uniform, block = random.uniform, random.random() < 0.2
    beats_s = rhythm(random, SECONDS, 30, 55 if block else 255)
    if random.random() < 0.05:  # flutter
        beats_s = np.cumsum(60 / uniform(300, 450) * random.normal(1, 0.02, 300)) - 1
    intervals_s = np.diff(beats_s, prepend=2 * beats_s[0] - beats_s[1])
    kinds, share = np.full(len(beats_s), "N"), random.choice((0, 0, 0.15, 1)) * (not block)
    for n in np.flatnonzero((intervals_s > 0.55) & (beats_s > random.choice((0, 15)))):
        if kinds[n - 1] == "N" and random.random() < share:
            kinds[n], beats_s[n] = "V", beats_s[n] - uniform(0.25, 0.5) * min(1.2, intervals_s[n])
    stretch = min(1.2, intervals_s.min()) ** 0.5
    p_s = beats_s[kinds == "N"] - uniform(0.12, 0.22) * stretch
    if block or random.random() < 0.1:
        p_s = np.arange(0, SECONDS, uniform(0.55, 0.95))
    if random.random() < 0.08:
        beating = abs(beats_s - uniform(16, 30)) > uniform(2, 8)
        beats_s, kinds, intervals_s = beats_s[beating], kinds[beating], intervals_s[beating]
    leads, usual_s = np.zeros((len(time_s), 2)), np.exp(uniform(-5.3 + 0.8 * block, -3.5)) * stretch**0.6
    stretches = intervals_s.clip(max=1.5) ** 0.5 if random.random() < 0.6 else np.full(len(beats_s), stretch)
    for kind, width_s in (("N", usual_s), ("V", uniform(0.014, 0.04))):
        t_wave = np.array((uniform(0.24, 0.33), uniform(0.035, 0.07)))
        for lead in leads.T:
            r = 1 if kind == "N" else random.choice((-1, 1)) * uniform(0.6, 2)
            q, s = -r * uniform(0, (0.2, 0.6)) * random.integers(2, size=2)
            waves = (q, -2.7 * width_s, width_s), (r, 0, width_s), (s, 2.8 * width_s, width_s)
            t = r * (random.normal(0.2, 0.5) if kind == "N" else -uniform(0.2, 0.6))
            for beat_s, own in zip(beats_s[kinds == kind], stretches[kinds == kind], strict=True):
                lead += bells(time_s, [beat_s], *waves, (t, *t_wave * own))
    p_wave = uniform(0.05, 0.35) + 0.07 * block, 0, uniform(0.016, 0.03) * min(1, stretch + 0.2)
    leads += np.outer(bells(time_s, p_s, p_wave), (1, 0.6))
    return leads + np.exp(uniform(-7, -3)) * random.standard_normal(leads.shape), beats_s, kinds


def flow(random: Generator, corpus: Path, time_s: Floats, beats_s: Floats) -> Floats:
    """The MHD voltage: real ST-T stretches from 3 T, some smooth shape, or the ringing of higher fields."""
    record, uniform, kind = records.read(corpus, "ecg-3t/skyra3t"), random.uniform, random.random()
    rate_hz, speed, begin_s = record.rate_hz, uniform(0.8, 1.3), uniform(0.02, 0.06)
    trace = np.column_stack(list(record.channels.values())) @ random.normal(size=2)
    after_s = np.arange(round(0.7 * rate_hz)) / rate_hz
    rings = kind > 0.6

    def smooth(low_hz: float, high_hz: float, decay_s: float) -> Floats:
        return band(random, 2000, rate_hz, low_hz, high_hz)[-len(after_s) :] * np.exp(-after_s / decay_s)

    shape = smooth(0.5, uniform(3, 12), 0.4)
    if rings:
        ring = np.sin(2 * np.pi * uniform(6, 17) * after_s) * np.exp(-after_s / uniform(0.05, 0.25))
        shape = random.choice((-1, 1)) * ring + uniform(0.1, 0.5) * smooth(2, 16, 0.3)
    taper = signal.windows.tukey(len(after_s), uniform(0.04, 0.12 if rings else 0.3))
    total, scatter = np.zeros(len(time_s)), uniform(0, 0.2)
    for beat_s in beats_s:
        wave = shape
        if kind < 0.45:
            wave = trace[round((random.choice(record.beats_s[1:-2]) + 0.05) * rate_hz) :][: len(after_s)]
            wave = wave - np.linspace(wave[0], wave[-1], len(wave))
        near = slice(*time_s.searchsorted((beat_s, beat_s + 1)))
        since_s = (time_s[near] - beat_s - begin_s) * speed * random.normal(1, scatter / 3)
        total[near] += (
            random.normal(1, scatter) / np.ptp(wave * taper) * np.interp(since_s, after_s, wave * taper)
        )
    if rings:  # the flow is turbulent, so part of the ringing differs from beat to beat
        total += uniform(0.1, 0.8) * total.std() * band(random, len(time_s), 1 / time_s[1], 6, 14)
    return total


def real_noise(random: Generator, corpus: Path, time_s: Floats, kind: str) -> Floats:
    """Electrode motion, muscle or wander of the Noise Stress Test, with an SD of 1."""
    record = records.read(corpus, f"noise/nst_{kind}")
    start_s = random.uniform(JUDGED_MOTION_S * (kind == "em"), 1740)
    trace = record.channels[random.choice(("ecg", "ecg2"))][round(start_s * record.rate_hz) :][
        : round(50 * record.rate_hz)
    ]
    played = np.interp(time_s * random.uniform(0.75, 1.4) * record.rate_hz, np.arange(len(trace)), trace)
    return np.asarray(random.choice((-1, 1)) * (played - played.mean()) / played.std())


def case(random: Generator, corpus: Path) -> Case:
    rate_hz, uniform, made_up = pick(random, RATES_HZ), random.uniform, random.random() < 0.2
    time_s, count = np.arange(round(SECONDS * rate_hz)) / rate_hz, round(SECONDS * rate_hz)
    leads, beats_s, kinds = made_up_heart(random, time_s) if made_up else real_heart(random, corpus, time_s)
    if random.random() < 0.04:  # an electrode is moved, or the conduction changes
        leads[:, 0] += (time_s - uniform(12, 22)).clip(0, 1) * (
            random.choice((-1, 1)) * leads[:, 1] - leads[:, 0]
        )
    leads = leads[:, : 1 + (random.random() < 0.2)].copy()
    if random.random() < 0.2:  # a scanner's own monitor
        leads = signal.filtfilt(*signal.butter(2, uniform(16, 45), fs=rate_hz), leads, axis=0)
    odds = {
        "flow": 0.4,
        "motion": 0.22,
        "moves": 0.14,
        "muscle": 0.12,
        "wander": 0.15,
        "jolts": 0.06,
        "echo": 0.13,
    }
    odds |= {
        "slices": 0.13,
        "epi": 0.1,
        "hum": 0.06,
        "tall t": 0.06,
        "paced": 0.05,
        "off": 0.07,
        "hiss": 0.04,
    }
    odds |= {"overdriven": 0.02, "gain": 0.07}
    calm = random.choice((1, 1, 1, 0.3))
    on = {name: random.random() < calm * chance for name, chance in odds.items()}
    onset = (time_s - random.choice((-10, uniform(8, 20)))).clip(0, 5) / 5
    moving, scan_s, off_s = spells(random, time_s), random.choice((-1, *uniform(6, 20, 3))), uniform(-8, 28)
    # Under a scanner's artefact the heart may fade away, as a lead comes loose, while the artefact goes on.
    gone_s = (
        max(scan_s, 5) + uniform(1, 12) if (on["echo"] or on["slices"]) and random.random() < 0.35 else np.inf
    )
    echoes_s = _echoes(random, beats_s, scan_s, gone_s)
    slices_s, flowing_s = slices(random, time_s, np.median(np.diff(beats_s))), beats_s[beats_s > -1]
    rows = (beats_s[1:-1, None] * rate_hz + np.arange(-0.06 * rate_hz, 0.06 * rate_hz)).astype(int)
    fade = ((gone_s - time_s) / uniform(0.05, 3)).clip(0, 1)
    for lead in leads.T:
        size = np.median(np.ptp(lead.take(rows, mode="clip"), axis=1))
        if on["tall t"]:
            stretch = min(1.0, np.median(np.diff(beats_s)) / 0.7)
            t_wave = (
                size * random.choice((-1, 1)) * uniform(0.5, 1.6),
                uniform(0.2, 0.34) * stretch,
                uniform(0.018, 0.05),
            )
            lead += bells(time_s, beats_s, t_wave)
        if on["flow"]:
            lead += size * log_uniform(random, 0.5, 4.5) * onset * flow(random, corpus, time_s, flowing_s)
        lead[:] = (lead - np.median(lead)) * fade + size * log_uniform(
            random, 5e-4, 0.02
        ) * random.standard_normal(count)
        if on["paced"]:
            spikes_s = np.append(beats_s, uniform(0, SECONDS, random.choice((0, 6))))
            for before_s in (uniform(0.03, 0.09), uniform(0.15, 0.26))[: random.integers(1, 3)]:
                lead += bells(
                    time_s, spikes_s, (size * random.normal(0, 2.5), -before_s, uniform(5e-4, 15e-4))
                )
        if on["motion"]:
            lead += size * uniform(0.08, 0.7) * (onset > 0) * real_noise(random, corpus, time_s, "em")
        if on["moves"]:
            lead += (
                size
                * log_uniform(random, 0.2, 3.5)
                * moving
                * band(random, count, rate_hz, 0.5, random.choice((6, 12, 12, 20)))
            )
        if on["muscle"]:
            real = real_noise(random, corpus, time_s, "ma")
            noise = real if random.random() < 0.6 else band(random, count, rate_hz, uniform(5, 30), 100)
            lead += size * uniform(0.03, 0.35) * noise * (moving if random.random() < 0.4 else 1)
        if on["wander"]:
            lead += size * log_uniform(random, 0.1, 3) * real_noise(random, corpus, time_s, "bw")
        if on["jolts"]:
            lead += size * uniform(0.5, 2) * jolts(random, time_s, uniform(0.5, 3))
        if on["echo"]:
            for later_s in (0, uniform(0.05, 0.3))[: random.choice((1, 1, 2))]:
                lead += (
                    size
                    * log_uniform(random, 0.5, 4)
                    * repeated(time_s, echoes_s + later_s, shot(random, time_s), 0.03, random)
                )
        if on["slices"]:
            wave = shot(random, time_s)[: max(8, round(np.diff(slices_s).min() * rate_hz))]
            lead += (
                size
                * log_uniform(random, 0.3, 3.5)
                * repeated(time_s, slices_s[slices_s > scan_s], wave, 0.03, random)
            )
        if on["epi"]:  # it may swell and shrink, as the patient breathes
            swell = 1 + random.choice((0, 0.02, 0.1)) * band(random, count, rate_hz, 0.1, 0.5)
            lead += size * log_uniform(random, 0.3, 7) * (time_s > scan_s) * swell * sequence(random, time_s)
        if on["hum"]:
            lead += (
                size
                * log_uniform(random, 0.03, 3)
                * np.sin(2 * np.pi * (random.choice((50, 60)) + uniform(-0.1, 0.1)) * time_s)
            )
        if on["off"]:
            lead[time_s > off_s] = (
                size * log_uniform(random, 0.02, 2) * no_heart(random, time_s)[time_s > off_s]
            )
        if on["hiss"]:  # in the heart's place
            lead[moving > 0] = size * bad_contact(random, time_s)[moving > 0]
        if on["overdriven"]:
            lead[moving > 0] = (uniform(8, 60) * (lead - lead.mean())).clip(-3 * size, 3 * size)[moving > 0]
    if leads.shape[1] > 1 and random.random() < 0.25:  # the second lead comes or goes
        dead = (time_s > (change_s := uniform(8, 26))) ^ (random.random() < 0.5)
        leads[dead, 1] = leads[time_s.searchsorted(change_s), 1]
    if on["gain"]:
        leads *= np.interp(
            time_s - uniform(10, 20), (0, uniform(0.01, 3)), (1, log_uniform(random, 0.05, 8))
        )[:, None]
    if random.random() < 0.2:  # the monitor's high-pass
        leads = signal.lfilter(
            *signal.butter(1, log_uniform(random, 0.5, 6), "high", fs=rate_hz), leads - leads[0], axis=0
        )
    hidden = (on["hiss"] or on["overdriven"]) & (np.interp(beats_s, time_s, moving) > 0)
    beating = (
        (beats_s < (off_s if on["off"] else np.inf)) & ~hidden & (np.interp(beats_s, time_s, fade) > 0.03)
    )
    beating &= np.median(np.diff(beats_s)) > REFRACTORY_S + 0.01  # flutter is to get no pulse at all
    usual = kinds == max(sorted(set(kinds)), key=list(kinds).count)
    return Case(leads, rate_hz, beats_s[beating], usual[beating])


def _echoes(random: Generator, beats_s: Floats, start_s: float, gone_s: float) -> Floats:
    """A triggered sequence answers most beats. When the heart has gone, it answers itself."""
    delay_s = random.uniform(0.04, 0.6)
    answered = (beats_s > start_s) & (random.random(len(beats_s)) > random.choice((0, 0.1, 0.5)))
    alone_s = np.arange(min(gone_s, SECONDS), SECONDS, max(0.25, delay_s + 0.02))
    return np.append(beats_s[answered & (beats_s < gone_s)] + delay_s, alone_s)


def own_fiducial_s(detector: EcgDetector) -> float | None:
    """Where the template had the last R wave. A mixture of leads does not peak at the record's mark."""
    shapes = detector.learner.shapes.all
    return shapes[0].seen / ROW_HZ if detector.learner.template and shapes[0].count > 3 else None


# A pulse is right from 12 ms before R to 40 ms after it, and wrong outside -28 to 64 ms.
SENSOR = Sensor("ecg", EcgDetector, INPUTS, ROW_HZ, case, (-0.028, -0.012, 0.04, 0.064), own_fiducial_s)
EFFORT = Effort(cases=(10_000, 8_000), steps=(6_000, 12_000), calibration_cases=1_000)


def train(corpus: Path, quick: bool) -> Weights:
    return network.train(SENSOR, corpus, QUICK if quick else EFFORT)
