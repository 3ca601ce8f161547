"""padgate report"""

from pathlib import Path
from typing import Annotated

import typer

from edge.cli.options import with_flag_groups
from edge.cli.record_flags import ForceOption, RecordsArgument, for_each, output_names, say
from edge.cli.replay import ReplayFlags, triggers_of
from edge.cli.score import ReferenceOption
from edge.errors import RecordError


def register(app: typer.Typer) -> None:
    @app.command("report")
    @with_flag_groups
    def _(
        flags: ReplayFlags,
        records: RecordsArgument,
        out: Annotated[
            Path, typer.Option(metavar="FILE|DIR", help="A file ending .html, or a folder for <stem>.html.")
        ] = Path(),
        reference: ReferenceOption = None,
        at_s: Annotated[
            float | None,
            typer.Option(min=0, metavar="S", help="Where the close view starts.", show_default="the middle"),
        ] = None,
        force: ForceOption = False,
    ) -> None:
        """Write a recording's traces, intervals, agreement and events as one HTML page."""
        from edge.analysis.marks import find_reference
        from edge.analysis.report import build_report
        from edge.analysis.score import judged_from_s

        plan, names = flags.plan(), output_names(records)
        is_file = out.suffix.lower() in (".html", ".htm")
        if is_file and len(names) > 1:
            raise RecordError("several reports cannot go into one file; give --out a folder")

        def work(path: Path) -> None:
            record = flags.open(path, plan.source)
            marks = find_reference(record, reference, judged_from_s(record))
            triggers, run = triggers_of(record, plan)
            target = out if is_file else out / f"{names[path]}.html"
            build_report(record, triggers, plan.settings(record), run, marks, at_s).save(target, force)
            say(str(target))

        for_each(names, work)
