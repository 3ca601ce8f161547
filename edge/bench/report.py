"""The acceptance record of a bench run: JSON, and one HTML page."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from edge import __version__
from edge.analysis.html import COLOURS, Page
from edge.bench.checks import Outcome
from edge.bench.plan import LINE_CHECKS, Plan, Step
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.capture import RawTrace
from edge.hardware.settings import VirtualSettings
from edge.sim.signal import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CAVEAT = "The steps follow the spirit of ANSI/AAMI EC13. Passing them is no claim of conformity to it."
SIMULATED = (
    "This ran on the virtual board in simulated time. It tests the pipeline and the settings, and says "
    "nothing about any hardware. Of the [virtual] keys, only the delays of the converters and the output, "
    "the high-pass, the swap, the ADC's gain and the seed act here."
)
CAPTION = "The input as the box saw it. Dots: true beats. Bars: pulses. Crosses: a missed or an extra pulse."
PLOTS_A_FIGURE = 6


@dataclass
class Run:
    plan: Plan
    box: BoxUnderTest
    via: str
    simulated: bool
    selection: str = ""  # the flags that left steps out
    stopped: str = ""  # why it ended early
    outcomes: list[Outcome] = field(default_factory=list)
    date: str = field(default_factory=lambda: datetime.now().astimezone().isoformat(timespec="seconds"))

    @property
    def counts(self) -> Counter[str]:
        return Counter(outcome.verdict for outcome in self.outcomes)

    @property
    def passed(self) -> bool:
        return bool(self.counts["pass"]) and not self.counts["fail"] and not self.stopped

    @property
    def summary(self) -> str:
        counts = self.counts
        verdict = "PASS" if self.passed else "INCOMPLETE" if self.stopped and not counts["fail"] else "FAIL"
        return f"{verdict}: {counts['pass']} passed, {counts['fail']} failed, {counts['skipped']} skipped"

    def facts(self) -> dict[str, Any]:
        steps = [
            {
                "name": outcome.step.name,
                "input": outcome.step.input,
                "check": outcome.step.check,
                "verdict": outcome.verdict,
                "values": {measure.name: round(measure.value, 3) for measure in outcome.measures},
                "limits": {measure.name: measure.limit for measure in outcome.measures},
                "note": outcome.note,
            }
            for outcome in self.outcomes
        ]
        run = {"plan": self.plan.name, "board": self.box.settings.name, "via": self.via, "date": self.date}
        return run | {
            "simulated": self.simulated,
            "passed": self.passed,
            "stopped": self.stopped,
            "steps": steps,
        }


def findings(outcome: Outcome) -> str:
    return "; ".join(filter(None, (", ".join(map(str, outcome.measures)), outcome.note)))


def write_report(run: Run, path: Path, force: bool = False) -> None:
    settings = run.box.settings
    page = Page(f"Bench record: {run.plan.name} on {settings.name}")
    page.heading(run.summary)
    for warning in (run.stopped and f"The run ended early: {run.stopped}", run.simulated and SIMULATED):
        if warning:
            page.warning(warning)
    detect = ", ".join(f"{key} {name}" for key, name in msgspec.structs.asdict(settings.detect).items())
    facts = {"Date": run.date, "Plan": run.plan.description or run.plan.name, "Steps": run.selection or "all"}
    facts |= {"Signals from": run.via, "padgate": __version__, "Detectors": detect}
    if settings.virtual:
        facts["Planted in the virtual board"] = _changes(settings.virtual, VirtualSettings()) or "nothing"
    page.facts(facts | {f"Hardware: {part}": text for part, text in run.box.hardware.items()})
    page.text(CAVEAT)
    numbered = list(enumerate(run.outcomes, 1))
    for title, rows in (
        ("Failed steps", [row for row in numbered if row[1].verdict == "fail"]),
        ("All steps", numbered),
    ):
        if rows:
            page.heading(title)
            page.table(
                ("No.", "Result", "Input", "Step", "Stimulus", "Measured, against its limit"),
                (
                    (n, o.verdict.upper(), o.step.input, o.step.name, _stimulus(o.step), findings(o))
                    for n, o in rows
                ),
            )
    page.heading("Signed")
    page.facts(dict.fromkeys(("Tested by", "Box and generator", "Date and signature"), "_" * 50))
    _plots(page, numbered)
    page.save(path, force)


def _plots(page: Page, numbered: list[tuple[int, Outcome]]) -> None:
    page.heading("Plots")
    drawn = [(n, outcome, outcome.trace) for n, outcome in numbered if outcome.trace]
    for start in range(0, len(drawn), PLOTS_A_FIGURE):
        some = drawn[start : start + PLOTS_A_FIGURE]
        with page.figure(CAPTION, height_in=1.25 * len(some) + 0.3) as figure:
            for axes, each in zip(figure.subplots(len(some), squeeze=False)[:, 0], some, strict=True):
                _plot(axes, *each)
            axes.set_xlabel("s")


def _changes(value: msgspec.Struct, usual: msgspec.Struct) -> str:
    given = msgspec.structs.asdict(value)
    return ", ".join(
        f"{key} {f'{item:g}' if isinstance(item, float) else item}"
        for key, item in given.items()
        if item != getattr(usual, key)
    )


def _stimulus(step: Step) -> str:
    if step.check in LINE_CHECKS:
        form = f"{step.pulse.width_ms:g} ms pulses, {step.pulse.polarity}"
        return form if step.check == "pulse" else "test pulses"
    return ", ".join(filter(None, (step.kind, _changes(step.signal, Signal()))))


def _plot(axes: "Axes", number: int, outcome: Outcome, trace: RawTrace) -> None:
    span_s = len(trace.samples) / trace.rate_hz
    axes.plot(trace.times_s - trace.start_s, trace.at(trace.times_s), linewidth=0.6)
    marks = ((outcome.beats_s, ".", 6, 1.0), (outcome.edges_s, "|", 2, 0.0), (outcome.faults_s, "x", 1, 0.5))
    for times_s, marker, colour, height in marks:
        shown_s = times_s[(times_s >= trace.start_s) & (times_s <= trace.start_s + span_s)] - trace.start_s
        axes.plot(
            shown_s,
            np.full(len(shown_s), 0.06 + 0.9 * height),
            marker,
            transform=axes.get_xaxis_transform(),
            color=COLOURS[colour],
            markeredgewidth=1.5,
            markersize=4 if marker == "." else 8,
        )
    axes.margins(x=0.005, y=0.25)
    axes.locator_params(axis="y", nbins=2)
    axes.set_ylabel(trace.unit)
    title = f"{number}. {outcome.step.input}, {outcome.step.name[:80]}: {outcome.verdict.upper()}"
    axes.set_title(title, loc="left", fontsize=9, y=1.0, color=COLOURS[1 if outcome.verdict == "fail" else 6])
