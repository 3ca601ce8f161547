"""padgate export"""

import math
import re
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from edge.analysis.export import CARDIAC_ROLES, Export, Run, run_of_image, runs_of
from edge.analysis.marks import surest_beats
from edge.cli.options import ForceOption
from edge.cli.output import say, warn
from edge.cli.record_flags import RecordsArgument, ReplayFlags, for_each, output_names, replayed
from edge.errors import RecordError
from edge.formats.padgate import patients
from edge.formats.record import BEAT_KINDS, Recording, notes_of

_DATE = re.compile(r"(?<!\d)\d{8}|\d{4}-\d\d-\d\d")  # Scanners name their logs by the date.
_IMAGE_NAME = re.compile(r"(sub-.*?)(?:_(?:echo|part)-\w+?)*_[A-Za-z0-9]+\.(?:json|nii|nii\.gz)")


def export(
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
    patient: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="One patient of a file that holds several.", show_default="each"
        ),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Convert recordings, with their heartbeats and pulses. With --source, the pulses are a replay's."""
    plan, names = flags.plan(), output_names(records)
    if name is not None and (len(names) > 1 or not name or Path(name).name != name):
        raise RecordError("--name is for one recording, and takes no folder; put that in --out")
    if start_time_s is not None and (kind != "bids" or run or not math.isfinite(start_time_s)):
        raise RecordError("--start-time-s takes a number of seconds, with --format bids and no --run")
    if run and (kind != "bids" or len(names) > 1):
        raise RecordError("--run is for one recording, with --format bids; export the others apart")
    if not name and (image := _IMAGE_NAME.fullmatch(Path(run or "").name)):
        name = image[1]

    def work_on(path: Path) -> None:
        found = patients(flags.open(path, plan.source))
        # One subject's name, or one image's run, must not go to two people.
        personal = name or run or start_time_s is not None
        if (patient or 0) > len(found) or (found[1:] and personal and not patient):
            raise RecordError(f"{path} holds {len(found)} patient(s); pick one with --patient")
        for_each([found[patient - 1]] if patient else found, partial(work, path))

    def work(path: Path, record: Recording) -> None:
        stem = name or names[path] + record.patient_suffix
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
            warn(
                f"warning: {record.title}: {beats.warning}; look at `padgate report`, or try another --source"
            )
        export = Export(record, notes, beats, gate)
        for file in export.write_bids(runs, out, force) if runs else export.write(kind, out, stem, force):
            say(str(file))

    for_each(names, work_on)


def _runs(record: Recording, name: str, chosen: str | None, start_time_s: float | None) -> dict[str, Run]:
    """The runs that the flags ask for, by the name of their files."""
    if start_time_s is not None:
        return {name: Run(-start_time_s, record.times_of("sync"), "the flag --start-time-s")}
    if chosen and not chosen.isdecimal():
        return {name: run_of_image(record, Path(chosen))}
    runs = runs_of(record, by_any_sign=bool(chosen))
    listing = ", ".join(
        f"{n} at {it.start_s:.0f} s with {len(it.syncs_s)} syncs" for n, it in enumerate(runs, 1)
    )
    if (chosen and not 1 <= int(chosen) <= len(runs)) or (not chosen and runs[1:] and "_run-" in name):
        raise RecordError(f"{record.title} has the runs {listing}; pick one with --run")
    if not runs[0].known:
        fix = "--run with the run's sidecar or DICOM file" if record.clock else "--channel sync=NAME"
        warn(
            f"warning: {record.title} has no scanner sync, so StartTime is unknown; "
            f"give {fix}, or --start-time-s"
        )
    if chosen or not runs[1:]:
        return {name: runs[int(chosen or 1) - 1]}
    say(f"{record.title} has the runs {listing}")
    return {f"{name.removesuffix('_physio')}_run-{n}": run for n, run in enumerate(runs, 1)}
