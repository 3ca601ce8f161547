"""padgate export"""

import math
import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from edge.cli.options import warn, with_flag_groups
from edge.cli.record_flags import ForceOption, RecordsArgument, for_each, output_names, say
from edge.cli.replay import ReplayFlags, replayed
from edge.errors import RecordError

_DATE = re.compile(r"(?<!\d)\d{8}|\d{4}-\d\d-\d\d")  # scanners name their logs by it


def register(app: typer.Typer) -> None:
    @app.command("export")
    @with_flag_groups
    def _(
        flags: ReplayFlags,
        records: RecordsArgument,
        kind: Annotated[
            Literal["bids", "wfdb", "edf", "csv"],
            typer.Option("--format", case_sensitive=False, help="What to write."),
        ],
        out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the files.")],
        name: Annotated[
            str | None,
            typer.Option(help="The files' name, such as sub-01_task-rest.", show_default="the recording's"),
        ] = None,
        start_time_s: Annotated[
            float | None,
            typer.Option(
                help="BIDS's StartTime: negative if the recording began before the scan.",
                show_default="from the first scanner sync",
            ),
        ] = None,
        force: ForceOption = False,
    ) -> None:
        """Convert recordings, with their beats and pulses. With --source, those come from a replay."""
        from edge.analysis import export
        from edge.formats import bids
        from edge.formats.record import BEAT_KINDS, notes_of

        plan, names = flags.plan(), output_names(records)
        if name is not None and (len(names) > 1 or not name or Path(name).name != name):
            raise RecordError("--name is for one recording, and takes no folder; put that in --out")
        if start_time_s is not None and (kind != "bids" or not math.isfinite(start_time_s)):
            raise RecordError("--start-time-s takes a number of seconds, and only with --format bids")

        def work(path: Path) -> None:
            record = flags.open(path, plan.source)
            target, notes = export.target_of(record, kind, out, name or names[path]), record.notes
            if not name and _DATE.search(names[path]):
                warn(f"warning: the name {names[path]} seems to hold a date; give --name before you share it")
            if plan.given:
                notes = [note for note in notes if note.kind not in BEAT_KINDS] + notes_of(
                    replayed(record, plan.start(record))
                )
            if kind != "bids":
                files = export.export(record, notes, target, force)
            else:
                start_s = export.start_time_s(record) if start_time_s is None else start_time_s
                if start_s is None:
                    warn(f"warning: {path} has no scanner sync, so StartTime is 0; give --start-time-s")
                width_s = plan.settings(record).gate.width_ms / 1e3
                files = bids.write(record, notes, target, start_s or 0.0, width_s, force)
            for file in files:
                say(str(file))

        for_each(names, work)
