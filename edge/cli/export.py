"""padgate export"""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from edge.cli.options import warn, with_flag_groups
from edge.cli.record_flags import ForceOption, RecordsArgument, for_each, output_names, say
from edge.cli.replay import ReplayFlags, replayed
from edge.errors import RecordError

if TYPE_CHECKING:
    from edge.analysis.export import Run
    from edge.formats.record import Recording

_DATE = re.compile(r"(?<!\d)\d{8}|\d{4}-\d\d-\d\d")  # scanners name their logs by it
_IMAGE_NAME = re.compile(r"(sub-.*?)(?:_(?:echo|part)-\w+?)*_[A-Za-z0-9]+\.(?:json|nii|nii\.gz)")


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
            typer.Option(
                help="The files' name, such as sub-01_task-rest.",
                show_default="that of the sidecar in --run, else the recording's",
            ),
        ] = None,
        run: Annotated[
            str | None,
            typer.Option(
                metavar="N|FILE",
                help="For BIDS: one run, by its number, or by its JSON sidecar or a DICOM file.",
                show_default="each run that the syncs show",
            ),
        ] = None,
        start_time_s: Annotated[
            float | None,
            typer.Option(
                help="For BIDS: when the recording began, from the scan's start. Negative if before it.",
                show_default="from the first sync",
            ),
        ] = None,
        force: ForceOption = False,
    ) -> None:
        """Convert recordings, with their heartbeats and pulses. With --source, the pulses are a replay's."""
        from edge.analysis.export import CARDIAC_ROLES, Export
        from edge.analysis.marks import surest_beats
        from edge.formats.record import BEAT_KINDS, notes_of

        plan, names = flags.plan(), output_names(records)
        if name is not None and (len(names) > 1 or not name or Path(name).name != name):
            raise RecordError("--name is for one recording, and takes no folder; put that in --out")
        if start_time_s is not None and (kind != "bids" or run or not math.isfinite(start_time_s)):
            raise RecordError("--start-time-s takes a number of seconds, with --format bids and no --run")
        if run and (kind != "bids" or len(names) > 1):
            raise RecordError("--run is for one recording, with --format bids; export the others apart")
        if not name and (image := _IMAGE_NAME.fullmatch(Path(run or "").name)):
            name = image[1]

        def work(path: Path) -> None:
            record, stem = flags.open(path, plan.source), name or names[path]
            runs = _runs(record, stem, run, start_time_s) if kind == "bids" else {}
            if not name and _DATE.search(stem):
                warn(f"warning: the name {stem} seems to hold a date; give --name before you share it")
            notes, gate = record.notes, plan.settings(record).gate
            if plan.given:
                notes = [note for note in notes if note.kind not in BEAT_KINDS]
                notes += notes_of(replayed(record, plan.start(record)))
            chosen = plan.names_source and gate.source in CARDIAC_ROLES
            beats = surest_beats(record, [gate.source] if chosen else CARDIAC_ROLES)
            if beats and beats.warning:
                warn(f"warning: {path}: {beats.warning}; look at `padgate report`, or try another --source")
            export = Export(record, notes, beats, gate)
            for file in export.write_bids(runs, out, force) if runs else export.write(kind, out, stem, force):
                say(str(file))

        for_each(names, work)


def _runs(record: "Recording", name: str, chosen: str | None, start_time_s: float | None) -> "dict[str, Run]":
    """The runs that the flags ask for, by the name of their files."""
    from edge.analysis.export import Run, find_runs, run_of_image

    if start_time_s is not None:
        return {name: Run(-start_time_s, record.times_of("sync"), "the flag --start-time-s")}
    if chosen and not chosen.isdecimal():
        return {name: run_of_image(record, Path(chosen))}
    runs = find_runs(record)
    listing = ", ".join(
        f"{n} at {r.start_s:.0f} s with {len(r.syncs_s)} syncs" for n, r in enumerate(runs, 1)
    )
    if (chosen and not 1 <= int(chosen) <= len(runs)) or (not chosen and runs[1:] and "_run-" in name):
        raise RecordError(f"{record.path} has the runs {listing}; pick one with --run")
    if not runs[0].origin:
        fix = "--run with the run's sidecar or DICOM file" if record.clock else "--channel sync=NAME"
        warn(
            f"warning: {record.path} has no scanner sync, so StartTime is unknown; "
            f"give {fix}, or --start-time-s"
        )
    if chosen or not runs[1:]:
        return {name: runs[int(chosen or 1) - 1]}
    say(f"{record.path} has the runs {listing}")
    return {f"{name.removesuffix('_physio')}_run-{n}": run for n, run in enumerate(runs, 1)}
