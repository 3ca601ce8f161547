"""padgate cine"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from edge.channels import BEAT_SOURCES
from edge.cli.options import print_json, warn, with_flag_groups
from edge.cli.progress import progress
from edge.cli.record_flags import ForceOption, RecordsArgument, for_each, output_names, say, say_table
from edge.cli.replay import ReplayFlags, triggers_of
from edge.cli.score import LagOption, PulsesOption, ReferenceOption, SkipOption, WindowOption
from edge.errors import PadgateError, RecordError
from edge.files import printable

if TYPE_CHECKING:
    from edge.dsp.types import Floats
    from edge.formats.record import Recording

SequenceOption = Annotated[
    Literal["cine", "prospective", "psir"] | None,
    typer.Option(
        metavar="NAME",
        help="cine: retrospectively gated; prospective: a triggered cine; psir: inversion recovery.",
        show_default="cine",
    ),
]
SelfGatedOption = Annotated[
    bool, typer.Option("--self-gated", help="A radial scan that finds the beats in its own data.")
]
BreathingOption = Annotated[
    bool | None,
    typer.Option(
        "--free-breathing/--breath-hold",
        help="Move the heart with the recording's belt.",
        show_default="held, unless self-gated",
    ),
]


def register(app: typer.Typer) -> None:
    @app.command("cine")
    @with_flag_groups
    def _(
        flags: ReplayFlags,
        records: RecordsArgument,
        out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the page and the picture.")],
        sequence: SequenceOption = None,
        self_gated: SelfGatedOption = False,
        breathing: BreathingOption = None,
        pulses: PulsesOption = None,
        reference: ReferenceOption = None,
        skip_s: SkipOption = 15.0,
        window_ms: WindowOption = 75.0,
        lag_ms: LagOption = None,
        force: ForceOption = False,
        as_json: Annotated[
            bool, typer.Option("--json", help="Print one JSON object for each recording.")
        ] = False,
    ) -> None:
        """Show what the pulses do to an image: scan a simulated heart with a recording's timing."""
        from edge.analysis.cine import page, study
        from edge.analysis.cine.segmented import SEQUENCES
        from edge.analysis.marks import find_reference, read_marks
        from edge.analysis.replay import TRIGGERS_ENDING
        from edge.analysis.score import compare
        from edge.formats.staging import refuse_existing

        plan, names, window_s = flags.plan(), output_names(records), window_ms / 1e3
        kind = "self-gated" if self_gated else sequence or "cine"
        if self_gated and (sequence or pulses):
            raise PadgateError(
                "--self-gated has its own sequence and no pulses; drop --sequence and --pulses"
            )
        if pulses and len(names) > 1 and not pulses.is_dir():
            raise RecordError("one table of pulses cannot serve several recordings; give --pulses a folder")

        def trains_of(path: Path, record: "Recording", beats_s: "Floats") -> dict[str, study.PulseTrain]:
            """The chosen pulses come first."""
            if pulses:
                table = pulses / (names[path] + TRIGGERS_ENDING) if pulses.is_dir() else pulses
                sent = {"given pulses": read_marks(table, "pulse", record.channels[0].rate_hz)}
            else:
                sent = _sent_by_source(record, flags)
            trains, delay_s = dict[str, study.PulseTrain](), plan.settings(record).gate.delay_ms / 1e3
            for name, times_s in sent.items():
                lag_s = None if trains or lag_ms is None else lag_ms / 1e3
                found = compare(beats_s, times_s, skip_s, record.seconds, window_s, lag_s, delay_s)
                trains[name] = study.PulseTrain.scored(times_s, found)
            return trains | study.scanner_trains(record, beats_s, skip_s, window_s)

        def work(path: Path) -> None:
            html, gif = (out / f"{names[path]}.{kind}.{ending}" for ending in ("html", "gif"))
            refuse_existing((html, gif), force)
            record = flags.open(path, plan.source)
            if not (marks := find_reference(record, reference)):
                raise RecordError(
                    f"{path} has no ECG, PPG, pad or marks beside it; give --reference, or --channel ecg=NAME"
                )
            heart = study.heart_of(record, marks.times_s, self_gated if breathing is None else breathing)
            if breathing and not heart.breath:
                raise RecordError(
                    f"{path} has no belt that moves; give --channel resp=NAME, or --breath-hold"
                )
            trains = {} if self_gated else trains_of(path, record, heart.beats_s)
            with progress("scanning", 1.0) as done:
                if self_gated:
                    result = study.self_gated_study(heart, skip_s, done)
                else:
                    result = study.triggered_study(heart, trains, SEQUENCES[kind], skip_s, progress=done)
                facts = {"True beats": marks.origin} | ({"Given pulses": pulses.name} if pulses else {})
                page.write(result, path.name, facts, html, gif, force)
            for caution in page.cautions(result):
                warn(f"warning: {path}: {caution}")
            if as_json:
                about = {
                    "record": path,
                    "reference": marks.origin,
                    "sequence": kind,
                    "page": html,
                    "picture": gif,
                }
                scores = result.summary(next(iter(trains), study.NORMAL_CYCLES))
                print_json({key: printable(str(value)) for key, value in about.items()} | scores)
                return
            say(f"{html}: {result.title}")
            say(page.NOTICE)
            say_table(page.table(result))

        for_each(names, work)


def _sent_by_source(record: "Recording", flags: ReplayFlags) -> dict[str, "Floats"]:
    """The pulses that `score` would take and, unless the user named a source, those of each other one."""
    from edge.formats.record import sent_times

    plan = flags.plan()
    (triggers, replayed), chosen = triggers_of(record, plan), plan.settings(record).gate.source
    sent = {f"padgate, {chosen if replayed else 'live'}": sent_times(triggers)}
    for source in () if flags.source else BEAT_SOURCES:
        other = replace(flags, source=source).plan()
        # A --set of the source wins over the flag.
        if source in record.roles and source != chosen and other.source == source:
            try:
                sent[f"padgate, {source}"] = sent_times(triggers_of(record, other)[0])
            except RecordError as error:
                warn(f"warning: the {source} is left out: {error}")
    return sent
