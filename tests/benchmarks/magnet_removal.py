"""The removal figures of docs/magnet.md. It takes a few minutes.

python -m tests.benchmarks.magnet_removal CORPUS [enters] [simulated] [others] [circulation] [cost] [picture]
"""

import sys
import time
from pathlib import Path

import numpy as np
import wfdb
from matplotlib.figure import Figure
from scipy import signal

from edge.analysis.html import COLOURS
from edge.formats.record import Channel
from edge.magnet.live import LiveCleaner
from edge.magnet.offline import circulation
from edge.magnet.removal.remover import Method
from tests.benchmarks.tables import PAGE
from tests.corpus import read_signals
from tests.magnet import cases

SHIFT_AT_S, SETTLED_S = 150, 40
HEADER = "r, first lead | r, all | R % | ST mV | ST mV/s | ST kept % | in 10 s | lone beats | ectopic kept %"


def figures(case, method):
    """`method` None leaves the ECG as it is."""

    def cleaned(one):
        return one.cleaned(method) if method else one.seen

    plain, shifted, lone = cleaned(case), case.rows(SHIFT_AT_S), case.rows()[::20]
    change = cleaned(case.with_st_shift(shifted)) - plain
    ectopic, added = case.with_ectopics(lone)
    return (
        cases.correlations(case, plain)[0],
        cases.correlations(case, plain).mean(),
        cases.r_error_percent(case, plain),
        cases.st_level_error_mv(case, plain),
        cases.st_slope_error_mv_s(case, plain),
        cases.st_percent(case, change, case.rows(SHIFT_AT_S + SETTLED_S)).mean(),
        cases.st_percent(case, change, shifted[shifted < (SHIFT_AT_S + 10) * case.rate_hz]).mean(),
        cases.st_percent(case, cleaned(case.with_st_shift(lone)) - plain, lone).mean(),
        cases.kept_percent(cleaned(ectopic) - plain, added).mean(),
    )


def show(name, values):
    print(f"{name:26}", " | ".join(f"{value:7.3f}" for value in values), flush=True)


def enters(corpus):
    print("Semi-synthetic, two leads:", HEADER)
    for method in (None, Method.FOLLOW, Method.GUPTA):
        rows = []
        for header in sorted((corpus / "ecg-mhd").glob("enters*.hea")):
            rows.append(figures(cases.entering(header), method))
            show(f"{method} {header.stem}", rows[-1])
        show(f"{method} mean", np.mean(rows, axis=0))


def simulated(_):
    print("Simulated, 12 leads at 3 T:", HEADER, "| correlation in exercise")
    rest, exercise = cases.simulation(220, 30), cases.simulation(160, 30, 90)
    for method, ppg in ((None, False), *((method, False) for method in Method), (Method.GREGORY, True)):
        working = cases.simulated(exercise, 30, 120, ppg=ppg)
        effort = cases.correlations(working, working.cleaned(method) if method else working.seen).mean()
        show(f"{method} {'PPG' * ppg}", (*figures(cases.simulated(rest, 30, 90, ppg=ppg), method), effort))


def stretches(corpus, rate_hz):
    """What follows each QRS of the real 3 T record, from R on, faded in and out."""
    name = str(corpus / "ecg-3t" / "skyra3t")
    record = read_signals(name)
    after_s = np.arange(0.06, 0.7, 1 / rate_hz)
    places = wfdb.read_annotations(name, annotator="atr").sample[3:-2, None] + after_s * record.fs
    waves = np.stack([np.interp(places, np.arange(len(record.values)), lead) for lead in record.values.T], -1)
    waves -= np.linspace(waves[:, 0], waves[:, -1], len(after_s), axis=1)
    waves *= signal.windows.tukey(len(after_s), 0.25)[:, None]
    return np.pad(waves, ((0, 0), (round(0.06 * rate_hz), 0), (0, 0)))


def others(corpus):
    """The other people of the arrhythmia set, under those stretches at 1 to 2 times their QRS."""
    print("Other people, first lead: r raw | follow | gupta | ventricular beats | kept % follow | gupta")
    rng, waves, rows = np.random.default_rng(1), stretches(corpus, 360), []
    known = [header.stem[-3:] for header in (corpus / "ecg-mhd").glob("enters*.hea")]
    for header in sorted(h for h in (corpus / "ecg-clinic").glob("*.hea") if h.stem[-3:] not in known):
        name = str(header.with_suffix(""))
        truth = read_signals(name, start=300 * 360, stop=600 * 360).values
        marks = wfdb.read_annotations(name, annotator="atr", start=300 * 360 + 40, stop=599 * 360)
        beats, wave = marks.sample - 300 * 360, np.zeros_like(truth)
        for row in beats:
            wave[row : row + waves.shape[1]] += waves[rng.integers(len(waves))]
        height = np.median([np.ptp(truth[row - 20 : row + 20, 0]) for row in beats])
        wave *= rng.uniform(1, 2) * rng.choice([-1, 1]) * height / np.abs(waves.mean(axis=0)[:, 0]).max()
        wave *= np.clip(np.arange(len(truth)) / 3600 - 4, 0, 1)[:, None]
        case = cases.Case(360, truth + wave, truth, beats / 360, 40, 90)
        results = [case.seen, case.cleaned(), case.cleaned(Method.GUPTA)]
        early = beats[(np.array(marks.symbol) == "V") & (beats > 90 * 360)][:, None] + np.arange(-36, 144)
        true, *got = (cases.banded(case, x)[early].reshape(-1, 1) for x in (truth, *results[1:]))
        kept = [cases.kept_percent(x, true)[0] if len(early) else 0.0 for x in got]
        rows.append((*(cases.correlations(case, x)[0] for x in results), len(early), *kept))
        show(header.stem, rows[-1])
    table = np.array(rows)
    kept = np.average(table[:, 4:], axis=0, weights=table[:, 3])
    show(f"mean of {len(table)}", (*table[:, :3].mean(axis=0), table[:, 3].sum(), *kept))
    print(f"{(table[:, 1] >= 0.81).sum()} reach 0.81")


def circulation_errors(_):
    print("Simulated rest and exercise: stroke volume error, RMS % | correlation | transit ms | m/s")
    made = cases.simulation(160, 30, 90)
    twelve, one = cases.simulated(made, 30, 90), cases.simulated(made, 30, 90, ("II",))
    for method, case in (*((method, twelve) for method in Method), (Method.FOLLOW, one)):
        table = circulation(
            case.leads(), case.run(method), Channel.of("ppg", case.rate_hz, made.ppg), 1, 0.86
        )
        known = np.isfinite(table.relative_stroke_volume) & (table.time_s < 158)
        got = table.relative_stroke_volume[known]
        true = np.interp(table.time_s[known], made.beats_s, made.stroke_volume)
        error = 100 * np.sqrt(np.mean((got / true - 1) ** 2))
        timing = np.nanmedian(table.transit_ms), np.nanmedian(table.wave_velocity_m_s)
        show(f"{method}, leads: {case.seen.shape[1]}", (error, np.corrcoef(got, true)[0, 1], *timing))


def cost(_):
    case = cases.simulated(cases.simulation(220, 30), 30, 90, ("II", "I"))
    cleaner = LiveCleaner(case.rate_hz, 2)
    cleaner.set_baseline(case.seen[:15000])
    began = time.process_time()
    for block in np.split(case.seen, len(case.seen) // 25):
        cleaner.push(block)
    print(f"Live, two leads at 500 Hz, 25 rows a block: {(time.process_time() - began) / 2.2:.1f}% of a core")


def picture(corpus):
    """Draws docs/magnet.png: six seconds in the bore, before and after the default method."""
    case = cases.entering(corpus / "ecg-mhd" / "enters101.hea", 130)
    rows = np.arange(round(120 * case.rate_hz), round(126 * case.rate_hz))
    seen, cleaned, truth = (x[rows, 0] for x in (case.seen, case.cleaned(), case.truth))
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    before, after = figure.subplots(2, sharex=True, sharey=True)
    for axes, trace, colour, label in (
        (before, seen, COLOURS[1], "with the MHD wave"),
        (after, cleaned, COLOURS[0], "after padgate clean"),
    ):
        axes.plot(rows / case.rate_hz, truth, color="0.7", linewidth=2, label="the true ECG")
        axes.plot(rows / case.rate_hz, trace, color=colour, linewidth=0.9, label=label)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderpad=0)
        axes.set(ylabel="mV", xlim=(120, 126))
    after.set_xlabel("time (s)")
    figure.savefig(PAGE.with_name("magnet.png"), dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    PARTS = {
        part.__name__.removesuffix("_errors"): part
        for part in (enters, simulated, others, circulation_errors, cost, picture)
    }
    for chosen in sys.argv[2:] or PARTS:
        PARTS[chosen](Path(sys.argv[1]))
