"""padgate replay, which finds a recording's pulses, and score, report and cine, which judge them."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer

from edge.analysis.marks import ReferenceBeats, find_reference, read_marks
from edge.analysis.replay import BEATS_ENDING, TRIGGERS_ENDING, write_tables
from edge.analysis.report import build_report
from edge.analysis.score import (
    ON_PURPOSE,
    PADGATE,
    PARTLY_MARKED,
    SCANNER,
    Pulses,
    in_columns,
    judged_from_s,
    side_by_side,
)
from edge.channels import BEAT_SOURCES
from edge.cli.options import AimFlags, ForceOption
from edge.cli.output import print_json, progress, say, say_table, warn
from edge.cli.record_flags import (
    RecordsArgument,
    ReplayFlags,
    for_each,
    output_names,
    replayed,
    triggers_of,
)
from edge.errors import PadgateError, RecordError
from edge.files import printable, read_text
from edge.formats.padgate import patients
from edge.formats.record import Recording
from edge.formats.registry import unreadable
from edge.formats.staging import refuse_existing
from edge.gate.settings import GateSettings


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


SKIP_HELP = "Leave out the start, where the box learns."
ReferenceOption = Annotated[
    str | None,
    typer.Option(
        "--reference",
        metavar="ecg|ppg|pad|ANNOTATOR|FILE",
        help="The true beats.",
        show_default="the .atr or .qrs beside the recording, else its ECG, PPG or pad",
    ),
]


@dataclass(frozen=True)
class ScoreFlags:
    """Which pulses to score, against what, and how."""

    pulses: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE|DIR",
            help="A table of pulses, or the folder of a replay.",
            show_default="those sent live, else a replay",
        ),
    ] = None
    reference: ReferenceOption = None
    window_ms: Annotated[
        float,
        typer.Option(
            min=1, max=500, metavar="MS", help="How far a pulse may lie from its beat plus the lag."
        ),
    ] = 75.0
    lag_ms: Annotated[
        float | None,
        typer.Option(
            min=-1000,
            max=5000,
            metavar="MS",
            help="The lag from beat to pulse.",
            show_default="the one that fits best",
        ),
    ] = None
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object for each recording.")] = False

    @property
    def lag_s(self) -> float | None:
        return None if self.lag_ms is None else self.lag_ms / 1e3

    def tables(self, names: Mapping[Path, str]) -> dict[str, Path]:
        """The table of given pulses for each recording's name."""
        if self.pulses and self.pulses.is_dir():
            return {name: self.pulses / (name + TRIGGERS_ENDING) for name in names.values()}
        if self.pulses and len(names) > 1:
            raise RecordError("one table of pulses cannot serve several recordings; give --pulses a folder")
        return dict.fromkeys(names.values(), self.pulses) if self.pulses else {}

    def marks(self, path: Path, record: Recording | None, start_s: float) -> ReferenceBeats:
        if not (marks := find_reference(record, self.reference, start_s)):
            raise RecordError(
                f"{path} has no ECG, PPG, pad or marks beside it; give --reference, or --channel ecg=NAME"
            )
        return marks


def _read_pulses(table: Path, record: Recording | None, rate_hz: float | None = None) -> Pulses:
    """A replay's table of beats, where it lies beside `table`, tells which were withheld as set."""
    sent_s = read_marks(table, "pulse", record, rate_hz)
    beats = table.with_name(table.name.removesuffix(TRIGGERS_ENDING) + BEATS_ENDING)
    if not beats.is_file():
        return Pulses(sent_s)
    with unreadable(beats):
        rows = list(csv.DictReader(read_text(beats).splitlines()))
        waits_s = [float(row["pulse_s"]) - float(row["beat_s"]) for row in rows if row.get("pulse_s")]
        spared_s = np.array([float(row["beat_s"]) for row in rows if row.get("reason") in ON_PURPOSE])
    return Pulses(sent_s, spared_s + np.median(waits_s or [0]) - (record.offset_s if record else 0))


def _print_json(record: Recording | None, texts: Mapping[str, object], results: Mapping[str, object]) -> None:
    """Prints one JSON object, which begins with the `texts` that say what was judged."""
    patient = {"patient": record.patient} if record and record.patient else {}
    print_json({**{key: printable(str(text)) for key, text in texts.items()}, **patient, **results})


def score(
    how: ScoreFlags,
    flags: ReplayFlags,
    records: RecordsArgument,
    skip_s: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="S", help=SKIP_HELP, show_default="15, or half of a recording under 20 s"
        ),
    ] = None,
) -> None:
    """Pair pulses one to one with reference beats, beside the scanner's own triggers if it logged any.

    A .triggers.csv may stand for its recording.
    """
    plan, names = flags.plan(), output_names(records, quiet=True)
    tables = how.tables(names)

    def work(path: Path, record: Recording | None) -> None:
        start_s = judged_from_s(record) if skip_s is None else skip_s
        marks, title = how.marks(path, record, start_s), record.title if record else path
        if record and not tables:
            triggers, run = triggers_of(record, plan)
            pulses, origin = Pulses.of(triggers, live=not run), "a replay" if run else "the live run"
        else:
            table = tables[names[path]] if record else path
            pulses, origin = _read_pulses(table, record, flags.rate_hz), table.name
        gate = plan.settings(record).gate if record else GateSettings()
        both = side_by_side(record, marks, pulses, gate, start_s, how.window_ms / 1e3, how.lag_s)
        if not len(both[PADGATE].reference_s):
            when = f"after {start_s:g} s" + " while the box was armed" * pulses.live
            raise RecordError(f"{title} has no reference beat {when}; check --reference and --skip-s")
        if marks.warning:
            warn(f"warning: {title}: {marks.warning}; look at `padgate report`, or give --reference")
        caveat = "" if all(found.whole for found in both.values()) else PARTLY_MARKED
        if how.as_json:
            about = {"record": path, "pulses": origin, "reference": marks.origin}
            scanner = {SCANNER: both[SCANNER].figures if SCANNER in both else None, "scanner_warning": caveat}
            _print_json(record, about | {"reference_warning": marks.warning}, both[PADGATE].figures | scanner)
            return
        say(f"{title}: the pulses of {origin} against {marks.origin}, from {start_s:g} s")
        say_table([("", *both)] * (SCANNER in both) + in_columns(both))
        say(*filter(None, [caveat]))

    def work_on(path: Path) -> None:
        bare = path.name.lower().endswith(TRIGGERS_ENDING)
        for_each([None] if bare else patients(flags.open(path, plan.source)), partial(work, path))

    for_each(names, work_on)


def report(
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
    """Write a recording's scans, traces, intervals, agreement and events as one HTML page."""
    plan, names = flags.plan(), output_names(records)
    is_file = out.suffix.lower() in (".html", ".htm")
    if is_file and len(names) > 1:
        raise RecordError("several reports cannot go into one file; give --out a folder")

    def work(record: Recording, name: str) -> None:
        marks = find_reference(record, reference, judged_from_s(record))
        triggers, run = triggers_of(record, plan)
        ending = record.patient_suffix + (out.suffix if is_file else ".html")
        target = out.with_name(out.stem + ending) if is_file else out / (name + ending)
        page = build_report(record, triggers, plan.settings(record), run, marks, bool(reference), at_s)
        page.save(target, force)
        say(str(target))

    flags.each_patient(names, work)


def cine(
    how: ScoreFlags,
    flags: ReplayFlags,
    records: RecordsArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the page and the picture.")],
    sequence: Annotated[
        Literal["cine", "prospective", "psir"] | None,
        typer.Option(
            metavar="NAME",
            help="cine: retrospectively gated; prospective: a triggered cine; psir: inversion recovery.",
            show_default="cine",
        ),
    ] = None,
    self_gated: Annotated[
        bool, typer.Option("--self-gated", help="A radial scan that finds the beats in its own data.")
    ] = False,
    breathing: Annotated[
        bool | None,
        typer.Option(
            "--free-breathing/--breath-hold",
            help="Move the heart with the recording's belt.",
            show_default="held, unless self-gated",
        ),
    ] = None,
    skip_s: Annotated[float, typer.Option(min=0, metavar="S", help=SKIP_HELP)] = 15.0,
    force: ForceOption = False,
) -> None:
    """Show what the pulses do to an image: scan a simulated heart with a recording's timing."""
    from edge.analysis.cine import page, study
    from edge.analysis.cine.segmented import SEQUENCES

    plan, names, window_s = flags.plan(), output_names(records), how.window_ms / 1e3
    kind, tables = "self-gated" if self_gated else sequence or "cine", how.tables(names)
    if self_gated and (sequence or tables):
        raise PadgateError("--self-gated has its own sequence and no pulses; drop --sequence and --pulses")

    def trains_of(record: Recording, name: str, marks: ReferenceBeats) -> dict[str, study.PulseTrain]:
        """The chosen pulses come first."""
        sent = {"given pulses": _read_pulses(tables[name], record)} if tables else _by_source(record, flags)
        trains, gate = dict[str, study.PulseTrain](), plan.settings(record).gate
        for label, pulses in sent.items():
            both = side_by_side(record, marks, pulses, gate, skip_s, window_s, None if trains else how.lag_s)
            trains[label] = study.PulseTrain.scored(pulses.sent_s, both[PADGATE])
        return trains | study.scanner_trains(record, marks.times_s, skip_s, window_s)

    def work(record: Recording, name: str) -> None:
        html, gif = (out / f"{name}{record.patient_suffix}.{kind}.{ending}" for ending in ("html", "gif"))
        refuse_existing((html, gif), force)
        marks = how.marks(record.path, record, skip_s)
        heart = study.heart_of(record, marks.times_s, self_gated if breathing is None else breathing)
        if breathing and not heart.breath:
            raise RecordError(
                f"{record.title} has no belt that moves; give --channel resp=NAME, or --breath-hold"
            )
        trains = {} if self_gated else trains_of(record, name, marks)
        stretches = study.stretches_of(record, marks)
        with progress("scanning") as done:
            if self_gated:
                result = study.self_gated_study(heart, skip_s, done, stretches)
            else:
                result = study.triggered_study(heart, trains, SEQUENCES[kind], skip_s, done, stretches)
            facts = {"True beats": marks.origin} | ({"Given pulses": tables[name].name} if tables else {})
            page.write(result, Path(record.title).name, facts, html, force)
        for caution in page.cautions(result):
            warn(f"warning: {record.title}: {caution}")
        if how.as_json:
            about = {"record": record.path, "reference": marks.origin, "sequence": kind}
            summary = result.summary(next(iter(trains), study.NORMAL_CYCLES))
            _print_json(record, about | {"page": html, "picture": gif}, summary)
            return
        say(f"{html}: {result.sequence.title}", page.NOTICE)
        say_table(page.table(result))

    flags.each_patient(names, work)


def _by_source(record: Recording, flags: ReplayFlags) -> dict[str, Pulses]:
    """The pulses that `score` would take and, unless the user named a source, those of each other one."""
    plan = flags.plan()
    (triggers, run), chosen = triggers_of(record, plan), plan.settings(record).gate.source
    sent = {f"padgate, {chosen if run else 'live'}": Pulses.of(triggers, live=not run)}
    for source in () if flags.source else BEAT_SOURCES:
        other = replace(flags, source=source).plan()
        # A --set of the source wins over the flag.
        if source in record.roles and source != chosen and other.source == source:
            try:
                sent[f"padgate, {source}"] = Pulses.of(triggers_of(record, other)[0])
            except RecordError as error:
                warn(f"warning: the {source} is left out: {error}")
    return sent
