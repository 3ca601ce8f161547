"""padgate bench run, watch and timing."""

import math
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from edge import schema
from edge.bench import watch as readouts
from edge.bench.plan import Step, load_plan
from edge.bench.rigs import LiveRig, Rig, SimulatedRig
from edge.calibrate.box import UNPLUG, Guide
from edge.cli.box_flags import Target, YesOption
from edge.cli.options import ForceOption, JsonOption, SetOption, command_group
from edge.cli.output import print_json, warn
from edge.engine.places import state_dir
from edge.engine.settings import load_board, parse_assignments
from edge.errors import PadgateError, SettingsError
from edge.files import printable
from edge.formats.staging import refuse_existing, staged
from edge.sim.output import Speaker
from edge.sim.signal import Signal, Synth


def run(
    target: Target,
    plan_name: Annotated[str, typer.Argument(metavar="PLAN", help="quick, full, or a plan's file.")],
    via: Annotated[
        Literal["virtual", "cable", "generator"], typer.Option(help="Where the signals come from.")
    ] = "virtual",
    inputs: Annotated[
        list[str] | None, typer.Option("--input", help="Only this input's steps. Repeatable.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Only steps with this in their name. Repeatable.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The HTML report.", show_default="in the state folder")
    ] = None,
    device: Annotated[
        str | None, typer.Option(help="Part of the name of the output that plays into the cable.")
    ] = None,
    yes: YesOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a plan: pass or fail for each step, and a report to file."""
    from edge.bench.report import Run, findings, write_report
    from edge.bench.run import run_steps

    plan = load_plan(plan_name)
    steps = _selected(plan.steps, inputs, only)
    if via == "virtual" and target.socket:
        raise SettingsError("a running engine is tested with --via cable or --via generator; give one")
    if via == "virtual":
        target = replace(target, board=target.board or "virtual")
    settings = target.profile()
    path = out or _new_report(plan.name)
    refuse_existing([path], force)
    with staged(path.parent):
        pass  # a folder that cannot be written should show now, not after the run
    rehearsal = settings is not None and settings.virtual is not None
    guide = Guide(wait=not yes and (sys.stdin.isatty() or not rehearsal))
    with ExitStack() as stack:
        rig: Rig
        if settings and (rehearsal or via == "virtual"):
            rig = SimulatedRig(settings)
        else:
            speaker = Speaker(device) if via == "cable" else None
            rig = LiveRig(stack.enter_context(target.engine()), speaker)
            rig.box.need_disarmed()
        if via != "virtual":
            guide.ask(UNPLUG)
        selection = " ".join(
            [*(f"--input {name}" for name in inputs or ()), *(f"--only {w}" for w in only or ())]
        )
        record = Run(plan, rig.box, via, isinstance(rig, SimulatedRig), selection)
        try:
            for outcome in run_steps(steps, rig, via, guide, path.with_name(f"{path.stem}-waveforms"), force):
                record.outcomes.append(outcome)
                step = outcome.step
                line = f"{outcome.verdict.upper():7} {step.input} {step.name:22} {findings(outcome)}"
                print(printable(line), file=sys.stderr if as_json else sys.stdout, flush=True)
        except (KeyboardInterrupt, PadgateError) as error:  # what was measured is worth its report
            record.stopped = str(error) or "it was interrupted"
    write_report(record, path, force)
    if as_json:
        print_json(record.facts() | {"report": str(path)})
    else:
        print(record.summary, printable(f"Report: {path}"), sep="\n")
    if record.stopped:
        raise PadgateError(f"the run ended early: {record.stopped}")
    if not record.passed:
        raise typer.Exit(1)


def _selected(steps: list[Step], inputs: list[str] | None, words: list[str] | None) -> list[Step]:
    for name in inputs or ():
        if name not in (known := dict.fromkeys(step.input for step in steps)):
            raise SettingsError(f"the plan has no step for input {name!r}; use one of {', '.join(known)}")
    steps = [step for step in steps if not inputs or step.input in inputs]
    for word in words or ():
        if not any(word.lower() in step.name.lower() for step in steps):
            raise SettingsError(
                f"no step has {word!r} in its name; use part of one, such as {steps[-1].name!r}"
            )
    return [step for step in steps if any(word.lower() in step.name.lower() for word in words or [""])]


def _new_report(plan: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{plan}"
    paths = (state_dir() / "bench" / f"{stem}{f'-{n}' * (n > 1)}.html" for n in count(1))
    return next(path for path in paths if not path.exists())


def watch(
    target: Target,
    channel: Annotated[
        str, typer.Option("--input", help="The input that the generator is wired to.")
    ] = "pad",
    seconds: Annotated[int | None, typer.Option(min=1, help="How long.", show_default="until Ctrl-C")] = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show a generator's frequency and amplitude, and the jitter of the pulses that it gives."""
    last = None
    with target.engine(generator=(Synth("sine", Signal(amplitude=0.5), 10.0), channel)) as box:
        box.stream(channel)
        box.need_disarmed()
        guide = target.guide(box, yes)
        guide.ask(f"{UNPLUG} Wire the generator to the {channel} input: sine, square or pulse, 0.5 to 4 Hz.")
        with suppress(KeyboardInterrupt), closing(readouts.watch(box, channel, seconds or math.inf)) as each:
            for last in each:
                print(last, file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        print_json({"input": channel} | (last._asdict() if last else {}))


VIRTUAL_RATE_BPM = 120.0  # more pulses in the time, and more work for the detectors


def timing(
    seconds: Annotated[float, typer.Option(min=1, max=10_000, help="After the detectors lock.")] = 60.0,
    board: Annotated[
        str, typer.Option(metavar="NAME|FILE", help="A real board's line does pulse.")
    ] = "virtual",
    busy: Annotated[bool, typer.Option("--busy", help="Keep every core busy meanwhile.")] = False,
    assignments: SetOption = None,
    json: JsonOption = False,
) -> None:
    """Measure the edges' timing and the engine's cost, beside this machine's floor."""
    from edge.bench.timing import measure

    profile = load_board(board)
    values: dict[str, Any] = {"virtual.heart_rate_bpm": VIRTUAL_RATE_BPM} if profile.virtual else {}
    timing = measure(
        schema.changed(profile, values | parse_assignments(assignments or ())), seconds, busy, steps=True
    )
    if timing.pulses < 100:
        warn(f"{timing.pulses} pulses are too few for a p99; give more --seconds")
    if json:
        print_json(timing)
        return
    rows = {
        f"edge error on {timing.beat_pulses} beats, µs": timing.beat_edge_error_us,
        f"  with test pulses ({timing.pulses})": timing.edge_error_us,
        "  of a bare loop, the floor": timing.floor_error_us,
        "step at the ECG to edge, ms": timing.step_to_edge_ms,
        **{f"set latency + error, {name}, ms": row for name, row in timing.latency_by_input_ms.items()},
        "longest step of the loop, µs": timing.loop_step_us,
    }
    print(f"{'':32}{'p50':>10}{'p99':>10}{'max':>10}")
    for label, row in rows.items():
        print(f"{label:32}" + (f"{row.p50:10.2f}{row.p99:10.2f}{row.max:10.2f}" if row else f"{'none':>10}"))
    for name, slack in timing.slack_by_input_ms.items():
        if slack:
            print(f"slack before a deadline, {name}: {slack.p50:.2f} ms, and {slack.least:.2f} at least")
    print(
        f"{timing.over_bound} past the late bound; {timing.cpu_percent}% of a core; "
        f"{timing.rss_mb:.0f} MB; running after {timing.start_s} s"
    )
    for note in timing.notes:
        print(note)


bench = command_group("Test the box with known signals.", run, watch, timing)
