"""Scores the offline beat finder on the corpus, beside the live detectors and the scanners' own triggers.

python -m tests.benchmarks.hindsight CORPUS [--write]
"""

from pathlib import Path

import numpy as np
from scipy import signal

from edge.analysis.marks import find_reference
from edge.analysis.score import score
from edge.formats.record import Channel, Recording
from tests.benchmarks.sets import SETS, cases, pooled
from tests.benchmarks.tables import PAGE, parser, publish

SCANNER_LAGS_S = (-0.05, 0.2)
DISSOCIATED = ("complete block", "2:1 block", "Wenckebach block", "no capture", "intermittent capture")
TRIALS = range(1000, 1040)  # the seeds; the finder was developed on others


def offline_outcome(case):
    return case.outcome(find_reference(case.record, case.source).times_s)


def dissociated_ecg(kind, seed):
    """40 s of a simulated ECG at 500 Hz whose P waves or pacing spikes do not all lead to a beat."""
    random, times_s = np.random.default_rng([seed, DISSOCIATED.index(kind)]), np.arange(80_000) / 2000

    def waves(at_s, width_s):
        return np.exp(-0.5 * ((times_s[::4, None] - at_s) / width_s) ** 2).sum(axis=1)

    def train(least_s, most_s, scatter):
        return np.cumsum(random.uniform(least_s, most_s) * (1 + scatter * random.standard_normal(80)))

    p_s, spikes_s, count = train(0.6, 0.9, 0.02), train(0.7, 1.1, 0), np.arange(80)
    conducted_s = p_s + random.uniform(0.14, 0.26)
    beats_s = {
        "complete block": train(1.3, 1.9, 0.01),
        "2:1 block": conducted_s[::2],
        "Wenckebach block": (conducted_s + 0.04 * (count % 4))[count % 4 < 3],
        "no capture": train(0.8, 1.4, 0.02),
        "intermittent capture": spikes_s[random.random(80) < 0.7] + 0.06,
    }[kind]
    beats_s = beats_s[beats_s < 39.6]
    if kind == "intermittent capture" or random.random() < 0.5:
        ecg = waves(beats_s, 0.024) - random.uniform(0.15, 0.4) * waves(beats_s + 0.32, 0.06)
    else:
        ecg = (
            waves(beats_s, 0.009) - 0.2 * waves(beats_s + 0.025, 0.008) + 0.25 * waves(beats_s + 0.27, 0.045)
        )
    if kind.endswith("block"):
        ecg += random.uniform(0.1, 0.35) * waves(p_s, random.uniform(0.014, 0.028))
    else:
        corner_hz, most = [(40, 1.5), (100, 4), (240, 4)][random.integers(3)]  # of the amplifier
        impulses = np.histogram(spikes_s, len(times_s), (0, 40))[0]
        spikes = signal.sosfilt(signal.butter(2, corner_hz, fs=2000, output="sos"), impulses)
        ecg += random.choice([-1, 1]) * random.uniform(0.5, most) * spikes[::4] / spikes.max()
    return random.choice([-1, 1]) * ecg + random.normal(0, random.uniform(0.003, 0.02), len(ecg)), beats_s


def dissociated_outcome(kind, seed):
    """The false beats, the missed ones, and whether over two false ones passed as sure without a warning."""
    samples, beats_s = dissociated_ecg(kind, seed)
    ecg = Channel.of("ecg", 500, samples)
    found = find_reference(Recording(Path("simulated"), [ecg], {"ecg": ecg}), "ecg")
    every, sure = (
        score(beats_s, times_s, 0.1, 0) for times_s in (found.times_s, found.times_s[~found.unsure])
    )
    return every.fp, every.fn, sure.fp > 2 and not found.warning


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    given = options.parse_args()
    rows = []
    for name, rules in SETS.items():
        records = cases(given.corpus, name)
        offline = pooled([offline_outcome(case) for case in records])
        live = pooled([case.outcome(case.replay()[0]) for case in records])
        marks = [(case, case.record.vendor_marks(case.source)) for case in records]
        logged = [case.outcome(times_s, SCANNER_LAGS_S) for case, times_s in marks if len(times_s)]
        results = [offline, live, *([pooled(logged)] if logged else [])]
        cells = [f"{r.f1:.2f} ({r.false}, {r.missed})" for r in results] + [""] * (not logged)
        rows.append((name, rules.kind, *cells, f"{offline.jitter_ms:.1f}"))
    head = ("set", "data", "with hindsight", "live", "the scanner", "jitter with hindsight, ms")
    publish("hindsight", head, rows, given.write, PAGE.with_name("recordings.md"))
    rows = []
    for kind in DISSOCIATED:
        false, missed, misled = np.transpose([dissociated_outcome(kind, seed) for seed in TRIALS])
        rows.append((kind, len(TRIALS), np.sum(false + missed <= 2), misled.sum()))
    head = ("simulated ECG", "records", "with two errors at most", "wrong without a warning")
    publish("dissociated", head, rows, given.write, PAGE.with_name("recordings.md"))


if __name__ == "__main__":
    main()
