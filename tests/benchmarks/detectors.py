"""Scores and times padgate, its baselines, sleepecg and NeuroKit2, and holds quality against errors.

python -m tests.benchmarks.detectors CORPUS [--write]

The peers come with `pip install -e '.[peers]'`.
"""

import time
import warnings
from collections import Counter
from pathlib import Path

import neurokit2
import numpy as np
import sleepecg

from tests.benchmarks.sets import SETS, cases, pooled
from tests.benchmarks.tables import parser, publish

BANDS = {"not locked": -1.0, "under 0.5": 0.0, "0.5 to 0.7": 0.5, "0.7 to 0.9": 0.7, "0.9 and over": 0.9}
AHEAD_S = 0.1  # quality is read this long before each beat, so it has to predict


def own(**detect):
    return lambda case: case.replay(**detect)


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
    "pad": {"padgate": own(), "`martinek` with `lms`": own(pad="martinek", canceller="lms")},
    "ecg": {
        "padgate": own(),
        "`pan-tompkins`": own(ecg="pan-tompkins"),
        "`kurtosis`": own(ecg="kurtosis"),
        "sleepecg": peer(sleepecg.detect_heartbeats),
        "NeuroKit2": peer(neurokit_ecg),
    },
    "ppg": {"padgate": own(), "NeuroKit2": peer(neurokit_ppg)},
}


def bands_at(health, times_s):
    """The band of the quality figure that stood just before each time."""
    quality = np.array([report.quality if report.state == "locked" else -1 for report in health])
    standing = np.searchsorted([report.time_s for report in health], times_s - AHEAD_S) - 1
    return (np.searchsorted(list(BANDS.values()), quality[standing], "right") - 1).tolist()


def shortfall(target, f1, delay_ms, jitter_ms):
    least_f1, most_delay_ms, most_jitter_ms = target
    met = {
        "F1": f1 >= least_f1,
        "delay": most_delay_ms is None or delay_ms <= most_delay_ms,
        "jitter": jitter_ms <= most_jitter_ms,
    }
    missed = [name for name in met if not met[name]]
    return f"**missed: {', '.join(missed)}**" if missed else "met"


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    options.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    given = options.parse_args()
    targets, rows, events, errors = [], [], Counter(), Counter()
    for name in given.sets:
        recordings, source, rules = cases(given.corpus, name), name[:3], SETS[name]
        for method, run in METHODS[source].items():
            started_s = time.process_time()
            results = [run(case) for case in recordings]
            speed = sum(case.record.seconds for case in recordings) / (time.process_time() - started_s)
            outcomes = [case.outcome(found_s) for case, (found_s, _) in zip(recordings, results, strict=True)]
            false, missed, *figures = pooled(outcomes)
            shown = f"{figures[0]:.2f}", f"{figures[1]:z.1f}", f"{figures[2]:.1f}"
            rows.append((name if method == "padgate" else "", method, *shown, false, missed, f"{speed:.0f}"))
            print(*rows[-1], flush=True)
            if method == "padgate":
                wanted = " / ".join("any" if limit is None else f"{limit:g}" for limit in rules.target)
                targets.append((name, rules.kind, len(recordings), wanted, shortfall(rules.target, *figures)))
                for outcome, (_, health) in zip(outcomes, results, strict=True):
                    wrong = [(source, n) for n in bands_at(health, np.r_[outcome.false_s, outcome.missed_s])]
                    errors.update(wrong)
                    events.update(wrong + [(source, n) for n in bands_at(health, outcome.hit_s)])

    def share(key):
        return f"{100 * errors[key] / events[key]:.1f} % of {events[key]}" if events[key] else "none"

    publish(
        "targets", ("set", "data", "records", "F1 % / delay ms / jitter ms", "result"), targets, given.write
    )
    head = "set", "method", "F1 %", "delay ms", "jitter ms", "false", "missed", "× real time"
    publish("detectors", head, rows, given.write)
    quality = [(band, *(share((source, n)) for source in METHODS)) for n, band in enumerate(BANDS)]
    publish("quality", ("quality", *METHODS), quality, given.write)


if __name__ == "__main__":
    main()
