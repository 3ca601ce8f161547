"""padgate replay"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from edge.cli import gate_flags
from edge.cli.options import SetOption, warn, with_flag_groups
from edge.cli.progress import progress
from edge.cli.record_flags import ForceOption, RecordFlags, RecordsArgument, for_each, output_names, say
from edge.conditions import RULES, message
from edge.detect.events import SourceState
from edge.gate.events import Trigger

if TYPE_CHECKING:
    from edge.analysis.replay import Replay, ReplayPlan
    from edge.formats.record import Recording

BoardOption = Annotated[
    str | None,
    typer.Option("--board", metavar="NAME|FILE", help="Replay with this profile's [gate] and [detect]."),
]


@dataclass(frozen=True)
class ReplayFlags(RecordFlags):
    """How to read a recording, and how to replay it."""

    source: gate_flags.SourceOption = None
    board: BoardOption = None
    assignments: SetOption = None

    def plan(self, **gate: object) -> "ReplayPlan":
        """`gate` holds further flags, named as in [gate]."""
        from edge.analysis.replay import ReplayPlan

        return ReplayPlan(self.board, gate_flags.gate_values(self.assignments, source=self.source, **gate))


def register(app: typer.Typer) -> None:
    @app.command("replay")
    @with_flag_groups
    def _(
        flags: ReplayFlags,
        aim: gate_flags.AimFlags,
        records: RecordsArgument,
        out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables.")],
        force: ForceOption = False,
    ) -> None:
        """Run recordings through the pipeline, armed, and write their pulses and beats as tables."""
        from edge.analysis.replay import TRIGGERS_ENDING, write_tables

        plan = flags.plan(**vars(aim))
        names = output_names(records)

        def work(path: Path) -> None:
            record = flags.open(path, plan.source)
            run = plan.start(record)
            fates = write_tables(out, names[path], replayed(record, run), force)
            table, sent = out / (names[path] + TRIGGERS_ENDING), fates.pop("", 0)
            withheld = ", ".join(f"{count} {reason}" for reason, count in fates.most_common()) or "none"
            say(f"{table}: {sent} pulses in {record.seconds:.0f} s; withheld: {withheld}")
            for verdict, seconds in run.seconds_by_verdict().most_common():
                say(f"{seconds:6} s {verdict.colour:6} {verdict.word}: {verdict.text}")

        for_each(names, work)


def replayed(record: "Recording", run: "Replay") -> Iterator[Trigger]:
    """The fate of each beat, with a progress bar on a terminal, and then the gate's warnings."""
    from edge.gate.status import warnings_of

    reasons = Counter[str]()
    with progress(record.path.name, run.seconds) as done:
        for event in chain(run.events(done), run.unsent()):
            if isinstance(event, Trigger):
                reasons[event.reason] += 1
                yield event
    met = run.pipeline.met
    if reasons["phase"] and not reasons[""] and (unknown := met.pop("no-offset", met.get("measuring"))):
        warn(
            f"warning: {record.path} gives no pulses, as its beats' offset from R is unknown; "
            f"give --set {unknown.source}_offset_ms=MS, or an ECG with --channel ecg=NAME"
        )
    for warning in warnings_of(list(met.values())).values():
        warn(f"warning: {record.path}, at some time: {warning}")
    # The detector's own account of its silence, where it has one, says more than its state does.
    states = get_args(SourceState)
    why = next(
        (message(it) for code, it in met.items() if RULES[code].key == "signal" and code not in states), ""
    )
    if not reasons.total():
        advice = f": {why}" if why else "; check --source and --channel, and its report"
        warn(f"warning: no beat was found in {record.path}{advice}")
    elif why and not reasons[""]:
        warn(f"warning: {record.path} gives no pulses: {why}")


def triggers_of(record: "Recording", plan: "ReplayPlan") -> "tuple[list[Trigger], Replay | None]":
    """What happened live, where that is known and nothing else was asked for; else a replay, with its run."""
    if record.live and not plan.given:
        return record.live.triggers, None
    return list(replayed(record, run := plan.start(record))), run
