"""padgate replay"""

from pathlib import Path
from typing import Annotated

import typer

from edge.analysis.replay import TRIGGERS_ENDING, write_tables
from edge.cli.options import (
    AimFlags,
    ForceOption,
)
from edge.cli.output import say
from edge.cli.record_flags import (
    RecordsArgument,
    ReplayFlags,
    for_each,
    output_names,
    replayed,
)


def replay(
    flags: ReplayFlags,
    aim: AimFlags,
    records: RecordsArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables.")],
    force: ForceOption = False,
) -> None:
    """Run recordings through the pipeline, armed, and write their pulses and beats as tables."""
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
