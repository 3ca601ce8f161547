"""Measures how many scans with a wrong pulse are flagged, and how many good ones are flagged too.

python -m tests.benchmarks.scans CORPUS [--development] [--picture] [--write]

Every 20 s of a record hold a scan of 15 s, which syncs mark. The judge gets the messages that an engine would
send. It was tuned on the people whose record has an even number, and on other simulated patients.
The table is of the rest.
"""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from edge import messages as m
from edge.analysis.html import COLOURS
from edge.analysis.judge import LEAD_S, LiveJudge
from edge.analysis.marks import find_reference
from edge.analysis.replay import replay
from edge.channels import Stream, grouped
from edge.detect.settings import DetectSettings
from edge.formats.record import Channel, Recording
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.benchmarks.sets import SETS, Case, Set, cases
from tests.benchmarks.tables import PAGE, parser, publish
from tests.formats.made import samples, status

FIRST_S, CYCLE_S, SCAN_S = 17, 20, 15
LABELS = {"ecg": "ECG", "pad": "pad", "ppg": "PPG"}
BASELINES = {"ecg": "pan-tompkins", "pad": "martinek"}  # they err far more often, and in other ways
BASELINE_LAG_S = 0.15  # Pan and Tompkins decide late, but steadily so


def live_verdicts(channels, triggers, syncs_s=(), notes=()):
    """What the judge says, in order, of these channels by role. `notes` are further events."""
    streams = [Stream(group, channels[group[0]].rate_hz) for group in grouped(channels)]
    told = [(it.pulse_s, m.Triggered(it)) for it in triggers]
    told += [(it.time_s, it) for it in (*(m.Event(time_s, "sync") for time_s in syncs_s), *notes)]
    for stream in streams:
        rows, step = np.column_stack([channels[name].all() for name in stream.channels]), int(stream.rate_hz)
        for first in range(0, len(rows), step):
            told.append(((first + step) / stream.rate_hz, samples(stream, first, rows[first : first + step])))
    judge = LiveJudge(status(streams).streams, 0.0)
    told.sort(key=lambda item: item[0])
    return [(time_s, verdict) for time_s, message in told for verdict in judge.take(message)]


def judged(case, roles=None, **detect):
    """The times of the pulses, and for each scan that had any, its wrong pulses and its verdict."""
    own = [role for role in (case.source, f"{case.source}_ref") if role in case.record.roles]
    events = replay(case.record, GateSettings(armed=True, source=case.source), DetectSettings(**detect), own)
    triggers = [event for event in events if isinstance(event, Trigger)]
    lags_s = (case.rules.lags_s[0], case.rules.lags_s[1] + BASELINE_LAG_S * bool(detect))
    sent_s = np.array([it.pulse_s for it in triggers if not it.reason])
    false_s = case.outcome(sent_s, lags_s).false_s
    starts_s = np.arange(FIRST_S, min(case.record.seconds - 4, case.beats_s[-1]) - SCAN_S, CYCLE_S)
    syncs_s = (starts_s[:, None] + np.arange(SCAN_S)).ravel().tolist()
    told = live_verdicts({role: case.record.roles[role] for role in roles or own}, triggers, syncs_s)
    verdicts = [it for _, it in told if it.pulses]
    return sent_s, [
        (false_s[(false_s >= it.start_s - LEAD_S) & (false_s <= it.stop_s)], it) for it in verdicts
    ]


def outcomes(case, roles=None, **detect):
    """For each scan that had pulses: whether one was wrong, and whether the scan was flagged."""
    return [(len(false_s) > 0, it.outcome != "good") for false_s, it in judged(case, roles, **detect)[1]]


def picture(corpus):
    """Draws a scan of a real ECG whose doubtful pulses are wrong, below the good scan before it."""
    case, sent_s, shown = next(
        (case, sent_s, (before, verdict))
        for case in reversed(cases(corpus, "ecg-clinic"))
        for sent_s, scans in [judged(case)]
        for (_, before), (false_s, verdict) in pairwise(scans)
        if before.outcome == "good" and len(false_s) and verdict.doubtful_s == tuple(false_s)
        if verdict.stop_s - before.start_s == CYCLE_S + SCAN_S
    )
    beats_s, ecg = find_reference(case.record, "ecg").times_s, case.channel.all()
    times_s = np.arange(len(ecg)) / case.channel.rate_hz
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for axes, verdict in zip(figure.subplots(2), shown, strict=True):
        inside = (times_s >= verdict.start_s) & (times_s <= verdict.stop_s)
        low, high = ecg[inside].min() - 0.2, ecg[inside].max() + 0.2
        axes.vlines(sent_s, low, high, color=COLOURS[2], linewidth=0.8, label="pulse")
        axes.plot(times_s[inside], ecg[inside], color=COLOURS[0], linewidth=0.7, label="ECG")
        axes.plot(beats_s, 0 * beats_s + high, "ko", markersize=4, label="beat found with hindsight")
        doubtful_s = np.array(verdict.doubtful_s)
        axes.plot(
            doubtful_s, 0 * doubtful_s + high, "X", color=COLOURS[1], markersize=9, label="doubtful pulse"
        )
        axes.set(xlim=(verdict.start_s, verdict.stop_s), ylabel="mV")
        axes.set_title(f"{verdict.outcome.upper()}   {verdict.text}", loc="left", fontsize=10)
    axes.set_xlabel(f"time in record {case.name[3:]} of the MIT-BIH Arrhythmia Database (s)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(PAGE.with_name("scans.png"), dpi=100, metadata={"Software": None})


class Simulated(Case):
    """A simulated patient who moves now and then, and whose ECG lead or tube sometimes comes off."""

    ROLES = ("pad", "pad_ref", "ecg", "ppg")

    def __init__(self, source, seed, seconds=240):
        random = np.random.default_rng(seed)
        field_t, rate_bpm = random.choice([0.0, 1.5, 3.0, 7.0]), random.uniform(45, 130)
        world = World(VirtualSettings(seed=seed, heart_rate_bpm=float(rate_bpm), field_t=float(field_t)))
        feed, blocks = world.feed(self.ROLES, 500), []
        for second in range(seconds):
            if world.drill != "none" and random.random() < 0.4:
                world.drill = "none"
            elif second > FIRST_S and random.random() < 0.02:
                world.drill = str(random.choice(["movement", "movement", "lead-off", "tube-off"]))
            blocks.append(feed.read(500))
        roles = {
            name: Channel.of(name, 500, it) for name, it in zip(self.ROLES, np.vstack(blocks).T, strict=True)
        }
        self.source, self.beats_s = source, world.beats(0, seconds)
        self.rules = Set(
            "simulated", (0, 0) if source == "ecg" else (0, 0.6), 0.05 if source == "pad" else 0.075
        )
        self.record = Recording(Path("simulated"), list(roles.values()), roles)


def tuned_on(case):
    """All records of the bed are of one person."""
    return "bed" in case.name or int(re.search(r"\d+|$", case.name)[0] or 0) % 2 == 0


def counts(found):
    """The flagged scans and all scans with a wrong pulse, and then the same for the good ones."""
    wrong, flagged = np.array(found, bool).reshape(-1, 2).T
    return tuple(int(it.sum()) for it in (wrong & flagged, wrong, ~wrong & flagged, ~wrong))


def row(label, found):
    hit, wrong, alarms, good = counts(found)
    return (
        label,
        *(
            f"{a} of {b}" + f" ({100 * a / max(b, 1):.0f} %)" * bool(b)
            for a, b in ((hit, wrong), (alarms, good))
        ),
    )


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    options.add_argument("--development", action="store_true", help="the people that it was tuned on")
    options.add_argument("--picture", action="store_true", help="only draw docs/scans.png")
    given = options.parse_args()
    if given.picture:
        picture(given.corpus)
        return
    chosen = [it for name in SETS for it in cases(given.corpus, name) if tuned_on(it) == given.development]
    found = {
        source: [it for case in chosen if case.source == source for it in outcomes(case)] for source in LABELS
    }
    rows = [row(f"corpus, {LABELS[source]}", it) for source, it in found.items()]
    rows.append(row("**corpus, all three**", [it for own in found.values() for it in own]))
    errant = [
        outcomes(case, **{case.source: BASELINES[case.source]}) for case in chosen if case.source in BASELINES
    ]
    rows.append(row("corpus, with the papers' detectors", [it for own in errant for it in own]))
    seeds = range(0, 24, 2) if given.development else range(101, 113)
    patients = [Simulated(source, seed) for source in LABELS for seed in seeds]
    for label, roles in (("the source alone", None), ("all sensors", Simulated.ROLES)):
        both = [(case, {}) for case in patients]
        both += [
            (case, {case.source: BASELINES[case.source]}) for case in patients if case.source in BASELINES
        ]
        rows.append(
            row(
                f"simulator, {label}", [it for case, detect in both for it in outcomes(case, roles, **detect)]
            )
        )
    head = ("scans", "flagged, of those with a wrong pulse", "flagged, of the good ones")
    publish("scans", head, rows, given.write, PAGE.with_name("scans.md"))


if __name__ == "__main__":
    main()
