"""Measures what each canceller leaves of the scanner's noise, against the known heartbeat.

python -m tests.benchmarks.cancellers CORPUS [--write]
"""

import time
from pathlib import Path

import numpy as np
from scipy import signal

from edge.channels import Stream
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.dsp.cancel import CANCELLERS
from edge.dsp.decimate import Decimator
from edge.formats.registry import open_record
from tests.benchmarks.sets import cases, pooled
from tests.benchmarks.tables import parser, publish

RATE_HZ = 500
QUIET = slice(2 * RATE_HZ, 19 * RATE_HZ)  # the first sequence starts at 20 s
SCANNING = slice(20 * RATE_HZ, -RATE_HZ)
BAND = np.vstack(
    (
        signal.butter(2, 2, "highpass", fs=RATE_HZ, output="sos"),
        signal.butter(4, 40, fs=RATE_HZ, output="sos"),
        signal.tf2sos(*signal.iirnotch(50, 5, RATE_HZ)),
    )
)


def in_band(x):
    return signal.sosfilt(BAND, np.nan_to_num(x))


def heartbeat(corpus, case, pad):
    """The recording that `case` was made from, through the gain and high-pass that fit its quiet start."""
    person = case.name.split("_")[1]
    origin = open_record(next(corpus.glob(f"pad-[bc]*/{person}*.hea"))).roles["pad"]
    samples, rate_hz = origin.all(), round(case.channel.rate_hz)
    fast = signal.resample_poly(samples - samples.mean(), rate_hz, round(origin.rate_hz))
    beat = Decimator(rate_hz // RATE_HZ).push(fast[: case.channel.length, None])[:, 0]
    corners_hz = np.arange(0.3, 5, 0.1)
    heard = [
        in_band(signal.lfilter(*signal.butter(1, hz, "highpass", fs=RATE_HZ), beat)) for hz in corners_hz
    ]
    fits = [x * (x[QUIET] @ pad[QUIET]) / (x[QUIET] @ x[QUIET]) for x in heard]
    return min(fits, key=lambda x: np.var((pad - x)[QUIET]))


def cleaned(case, method):
    rows = np.column_stack([case.record.roles[name].all() for name in ("pad", "pad_ref")])
    settings = DetectSettings(pad="martinek", canceller=method)  # the cheaper detector; it is not used
    source = Source(Stream(("pad", "pad_ref"), case.channel.rate_hz), settings)
    source.push(rows)
    return in_band(source.cleaned)


def cost_us(case, method):
    rows = np.column_stack([case.record.roles[name].all() for name in ("pad", "pad_ref")])
    pad, reference = Decimator(round(case.channel.rate_hz / RATE_HZ)).push(rows)[SCANNING].T.tolist()
    canceller, started_s = CANCELLERS[method](RATE_HZ), time.process_time()
    for row in zip(pad, reference, strict=True):
        canceller.step(*row)
        if not canceller.due_in:
            canceller.end_batch(True)
    return 1e6 * (time.process_time() - started_s) / len(pad)


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    given = options.parse_args()
    recordings = cases(given.corpus, "pad-scanner")
    hearts = [heartbeat(given.corpus, case, cleaned(case, "off")) for case in recordings]
    gated = np.array([case.name.startswith("gated") for case in recordings])
    left_db, rows = {}, []
    for method in ("off", *reversed(CANCELLERS)):
        left_db[method] = left = 10 * np.log10(
            [
                np.var((cleaned(case, method) - heart)[SCANNING]) / np.var(heart[SCANNING])
                for case, heart in zip(recordings, hearts, strict=True)
            ]
        )
        removed = left_db["off"] - left
        f1 = pooled([case.outcome(case.replay(canceller=method)[0]) for case in recordings]).f1
        figures = removed[~gated].mean(), removed[gated].mean(), left.mean(), left.max(), f1
        cost = "" if method == "off" else f"{cost_us(recordings[-1], method):.1f}"
        rows.append((f"`{method}`", *(f"{figure:.1f}" for figure in figures), cost))
    head = (
        "attenuation, steady, dB",
        "attenuation, gated, dB",
        "left over the heartbeat, dB",
        "worst record, dB",
    )
    publish("cancellers", ("canceller", *head, "F1 %", "µs a sample"), rows, given.write)


if __name__ == "__main__":
    main()
