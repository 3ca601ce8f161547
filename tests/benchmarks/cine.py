"""Image quality against jitter and wrong pulses, and the 7 T log under each trigger.

python -m tests.benchmarks.cine CORPUS [--write]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from edge.analysis.cine import page, study
from edge.analysis.cine.phantom import BeatingHeart
from edge.analysis.cine.segmented import SEQUENCES
from edge.analysis.html import COLOURS
from edge.analysis.score import LEARNING_S, WINDOW_S, compare
from edge.sim.beats import make_beats
from tests.benchmarks import tables
from tests.benchmarks.sets import cases

DOCS = Path(__file__).resolve().parents[2] / "docs"
SCANS = 32
JITTERS_MS = (0, 2, 5, 10, 20, 40, 80)
WRONG_PERCENT = (0, 1, 2, 5, 10, 20)


def spoilt(beats_s, fault, amount):
    """Each larger amount keeps the faults of the smaller ones."""
    random = np.random.default_rng(0)
    if fault == "jitter":
        return np.sort(beats_s + amount / 1e3 * random.standard_normal(len(beats_s)))
    hit = random.permutation(len(beats_s) - 1) < round(amount / 100 * len(beats_s))
    false_s = (beats_s[:-1] + random.random(len(hit)) * np.diff(beats_s))[hit]
    return np.sort(np.append(beats_s if fault == "extra" else beats_s[:-1][~hit], false_s))


def curves(write):
    heart = BeatingHeart(make_beats(16 * SCANS, 72, variability=0.03).times_s)
    figure = Figure(figsize=(9, 3), layout="constrained")
    faults = (
        ("jitter", JITTERS_MS, "jitter, SD (ms)"),
        ("extra", WRONG_PERCENT, "extra pulses (% of beats)"),
        ("misplaced", WRONG_PERCENT, "misplaced pulses (% of beats)"),
    )
    trains = {
        f"{fault} {amount}": study.PulseTrain(spoilt(heart.beats_s, fault, amount))
        for fault, amounts, _ in faults
        for amount in amounts
    }
    means = {
        name: {
            key: row.mean for key, row in study.triggered_study(heart, trains, scan, scans=SCANS).rows.items()
        }
        for name, scan in SEQUENCES.items()
    }
    for axes, (fault, amounts, label) in zip(figure.subplots(1, 3, sharey=True), faults, strict=True):
        for (name, found), colour, shape in zip(means.items(), COLOURS, "os^", strict=False):
            values = [found[f"{fault} {amount}"].ssim for amount in amounts]
            axes.plot(amounts, values, marker=shape, color=colour, label=name)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("SSIM")
    figure.axes[0].legend()
    figure.suptitle("Simulated images, beats and pulses", fontsize=10)
    lines = [(key, *(f"{found[key].ssim:.3f}" for found in means.values())) for key in means["cine"]]
    tables.publish("cine-faults", ("SSIM", *means), lines, False)
    if write:
        figure.savefig(DOCS / "cine-curves.png", dpi=100, metadata={"Software": None})


def draw_timing(axes, case, found):
    """The real ECG during the scan that is shown, under a row of marks for each train of pulses."""
    start_s, rate_hz = found.starts_s[found.hardest], case.channel.rate_hz
    rows = np.arange(round(start_s * rate_hz), round((start_s + found.sequence.nominal_s) * rate_hz))
    ecg = case.channel.all()[rows]
    axes.plot(rows / rate_hz, 4 * (ecg - ecg.max()) / np.ptp(ecg), color=COLOURS[0], linewidth=0.7)
    names = [name for name in found.rows if name != study.UNTRIGGERED]
    heights = 0.8 * np.arange(len(names), 0, -1)
    for name, height, shape in zip(names, heights, "osv", strict=True):
        times_s = found.rows[name].train.times_s
        axes.plot(times_s, 0 * times_s + height, shape, color="black", markersize=4)
    axes.set_yticks([*heights, -2], [*names, "real ECG at 7 T"])
    axes.set(xlim=rows[[0, -1]] / rate_hz, xlabel="time (s)")


def seven_tesla(corpus, write):
    case = cases(corpus, "ecg-7t")[0]
    heart, sent_s = study.heart_of(case.record, case.beats_s, False), case.replay()[0]
    trains = study.scanner_trains(case.record, heart.beats_s, LEARNING_S, WINDOW_S)
    if not trains:
        raise SystemExit(f"{case.record.path} has no marks of the scanner's own")
    trains["padgate"] = study.PulseTrain.scored(
        sent_s, compare(heart.beats_s, sent_s, stop_s=case.record.seconds)
    )
    found = study.triggered_study(heart, trains, skip_s=LEARNING_S)
    head, *lines = page.table(found)
    lines = [
        line
        for line in lines
        if line[0].startswith(("SSIM", "Ejection", "Scan duration")) and "steady" not in line[0]
    ]
    tables.publish("cine-7t", head, lines, write, DOCS / "cine.md")
    figure = Figure(figsize=(9, 7.2), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(2.3, 4.9))
    draw_timing(above.subplots(), case, found)
    page.draw_stills(below, found, profiles=False)
    below.supxlabel(
        f"The simulated cine with that timing: the worst of {len(found.starts_s)} scans.", fontsize=10
    )
    if write:
        figure.savefig(DOCS / "cine-7t.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("corpus", type=Path)
    options.add_argument(
        "--write", action="store_true", help="replace the table and pictures of docs/cine.md"
    )
    options.add_argument("--only", choices=("7t", "curves"), help="the curves do not depend on the detectors")
    arguments = options.parse_args()
    if arguments.only != "curves":
        seven_tesla(arguments.corpus, arguments.write)
    if arguments.only != "7t":
        curves(arguments.write)
