"""Scores padgate beside its baselines, two libraries and the scanners' own triggers, on the same input.

python -m tests.benchmarks.detectors CORPUS [--write]

The peers come with `pip install -e '.[peers]'`.
"""

import warnings
from pathlib import Path

import neurokit2
import numpy as np
import sleepecg

from tests.benchmarks.sets import SETS, held_out, pooled
from tests.benchmarks.tables import README, parser, publish

RISKS = {"under 0.3%": 0.003, "0.3 to 1%": 0.01, "1 to 3%": 0.03, "3 to 10%": 0.1, "over 10%": 1.0}
WIDE_LAGS_S = (-0.05, 0.3)  # for a method that marks a later point of the beat than padgate does
HEADLINE = ("ecg-bore", "ecg-7t", "ecg-mhd", "ppg-bore", "pad-bed", "pad-chest", "pad-scanner")


def own(case):
    return case.replay()


def baseline(**detect):
    """The published methods do not fall silent when they move to another wave, so those pulses count."""
    return lambda case: case.replay(sent=("", "phase"), **detect)


def peer(find):
    """A peer sees the whole first channel at once, and is credited with the sample that it marks."""

    def run(case):
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(find(case.channel.all(), case.channel.rate_hz)) / case.channel.rate_hz, None

    return run


def neurokit_ecg(x, rate_hz):
    return neurokit2.ecg_peaks(neurokit2.ecg_clean(x, rate_hz), rate_hz)[1]["ECG_R_Peaks"]


def neurokit_ppg(x, rate_hz):
    return neurokit2.ppg_findpeaks(neurokit2.ppg_clean(x, rate_hz), rate_hz)["PPG_Peaks"]


METHODS = {
    "pad": {
        "padgate": own,
        "`martinek` with `lms`": baseline(pad="martinek", canceller="lms"),
        "`martinek` with `kalman`": baseline(pad="martinek"),
    },
    "ecg": {
        "padgate": own,
        "`pan-tompkins`": baseline(ecg="pan-tompkins"),
        "`kurtosis`": baseline(ecg="kurtosis"),
        "sleepecg": peer(sleepecg.detect_heartbeats),
        "NeuroKit2": peer(neurokit_ecg),
    },
    "ppg": {"padgate": own, "NeuroKit2": peer(neurokit_ppg)},
}


def reliability(pulses):
    """For each band of stated risk: the pulses, how many were expected to be wrong, and how many were."""
    risks, wrong = np.reshape(pulses, (-1, 2)).T
    bands = np.searchsorted(list(RISKS.values()), risks)
    each = [bands == n for n in range(len(RISKS))]
    return [f"{it.sum():,}: {risks[it].sum():.1f} / {wrong[it].sum():.0f}" for it in each]


def figure(value, digits=0):
    return "-" if value is None else f"{value:z.{digits}f}"


def scored(name, method, recordings, found):
    """A rival is allowed whichever lag suits it, so that being late does not count as being wrong too."""
    lags_s = SETS[name].lags_s
    if not method.startswith("padgate"):
        lags_s = min(lags_s[0], WIDE_LAGS_S[0]), max(lags_s[1], WIDE_LAGS_S[1])
    return [case.outcome(found_s, lags_s) for case, found_s in zip(recordings, found, strict=True)]


def beside_the_scanner(name, recordings, ours):
    """On the records whose scanner logged its own trigger."""
    marks = {case: case.record.vendor_marks(case.source) for case in recordings}
    if not (marked := [case for case in recordings if len(marks[case])]):
        return
    found = {"the scanner": marks, "padgate": dict(zip(recordings, ours, strict=True))}
    if all("ecg2" in case.record.roles for case in marked):
        found["padgate, two leads"] = {case: case.replay(leads=2)[0] for case in marked}
    for method, pulses in found.items():
        it = pooled(scored(name, method, marked, [pulses[case] for case in marked]))
        first = name if method == "the scanner" else ""
        yield first, method, it.hit, it.missed, figure(it.wrong), figure(it.delay_ms), figure(it.jitter_ms, 1)


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    options.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    given = options.parse_args()
    scanners, ours, best = [], [], []
    rivals, pulses = ({source: [] for source in METHODS} for _ in range(2))
    for name in given.sets:
        recordings, source, cells, f1 = held_out(given.corpus, name), name[:3], {}, {}
        for method, run in METHODS[source].items():
            found, risks = zip(*map(run, recordings), strict=True)
            outcomes = scored(name, method, recordings, found)
            it = pooled(outcomes)
            print(name, method, it, flush=True)
            cells[method], f1[method] = f"{it.f1:.1f} ({it.wrong:.0f})", it.f1
            if method != "padgate":
                continue
            figures = figure(it.f1, 2), figure(it.wrong, 1), figure(it.delay_ms), figure(it.jitter_ms, 1)
            ours.append((name, SETS[name].kind, len(recordings), *figures))
            scanners += beside_the_scanner(name, recordings, found)
            for outcome, found_s, risk in zip(outcomes, found, risks, strict=True):
                for wrong, times_s in enumerate((outcome.hit_s, outcome.false_s)):
                    pulses[source] += [(it, wrong) for it in risk[np.isin(found_s, times_s)]]
        rivals[source].append((name, *cells.values()))
        rival = max((method for method in f1 if method != "padgate"), key=f1.get)
        if name in HEADLINE:
            best.append((name, SETS[name].kind, cells["padgate"], f"{cells[rival]}, {rival}"))
    timing = "wrong in 1,000", "delay ms", "jitter ms"
    publish("scanners", ("set", "trigger", "hit", "missed", *timing), scanners, given.write)
    publish("scanners", ("set", "trigger", "hit", "missed", *timing), scanners, given.write, README)
    publish("best-rivals", ("set", "data", "padgate", "best rival"), best, given.write, README)
    publish("detectors", ("set", "data", "records", "F1 %", *timing), ours, given.write)
    for source, rows in rivals.items():
        publish(f"rivals-{source}", ("set", *METHODS[source]), rows, given.write)
    rows = zip(RISKS, *map(reliability, pulses.values()), strict=True)
    publish("reliability", ("stated risk", *METHODS), rows, given.write)


if __name__ == "__main__":
    main()
