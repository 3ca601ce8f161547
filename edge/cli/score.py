"""padgate score"""

from pathlib import Path
from typing import Annotated

import typer

from edge.cli.options import print_json, warn, with_flag_groups
from edge.cli.record_flags import (
    RecordsArgument,
    for_each,
    output_names,
    say,
    say_table,
)
from edge.cli.replay import ReplayFlags, triggers_of
from edge.errors import RecordError
from edge.files import printable
from edge.gate.settings import GateSettings

PulsesOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE|DIR",
        help="A table of pulses, or the folder of a replay.",
        show_default="those sent live, else a replay",
    ),
]
_SKIP_HELP = "Leave out the start, where the box learns."
SkipOption = Annotated[float, typer.Option(min=0, metavar="S", help=_SKIP_HELP)]
FittedSkipOption = Annotated[
    float | None,
    typer.Option(min=0, metavar="S", help=_SKIP_HELP, show_default="15, or half of a recording under 20 s"),
]
WindowOption = Annotated[
    float,
    typer.Option(min=1, max=500, metavar="MS", help="How far a pulse may lie from its beat plus the lag."),
]
LagOption = Annotated[
    float | None,
    typer.Option(
        min=-1000,
        max=5000,
        metavar="MS",
        help="The lag from beat to pulse.",
        show_default="the one that fits best",
    ),
]
ReferenceOption = Annotated[
    str | None,
    typer.Option(
        "--reference",
        metavar="ecg|ppg|pad|ANNOTATOR|FILE",
        help="The true beats.",
        show_default="the .atr or .qrs beside the recording, else its ECG, PPG or pad",
    ),
]


def register(app: typer.Typer) -> None:
    @app.command("score")
    @with_flag_groups
    def _(
        flags: ReplayFlags,
        records: RecordsArgument,
        pulses: PulsesOption = None,
        reference: ReferenceOption = None,
        skip_s: FittedSkipOption = None,
        window_ms: WindowOption = 75.0,
        lag_ms: LagOption = None,
        as_json: Annotated[
            bool, typer.Option("--json", help="Print one JSON object for each recording.")
        ] = False,
    ) -> None:
        """Pair pulses one to one with reference beats, beside the scanner's own triggers if it logged any.

        A .triggers.csv may stand for its recording.
        """
        from edge.analysis.marks import find_reference, read_marks
        from edge.analysis.replay import TRIGGERS_ENDING
        from edge.analysis.score import (
            PADGATE,
            PARTLY_MARKED,
            SCANNER,
            in_columns,
            judged_from_s,
            side_by_side,
        )
        from edge.formats.record import sent_times

        plan, names = flags.plan(), output_names(records, quiet=True)
        if pulses and len(names) > 1 and not pulses.is_dir():
            raise RecordError("one table of pulses cannot serve several recordings; give --pulses a folder")

        def work(path: Path) -> None:
            bare = path.name.lower().endswith(TRIGGERS_ENDING)
            record = None if bare else flags.open(path, plan.source)
            start_s = judged_from_s(record) if skip_s is None else skip_s
            if not (marks := find_reference(record, reference, start_s)):
                raise RecordError(
                    f"{path} has no ECG, PPG, pad or marks beside it; give --reference, or --channel ecg=NAME"
                )
            is_live = False
            if record and not pulses:
                triggers, run = triggers_of(record, plan)
                sent_s, origin, is_live = sent_times(triggers), "a replay" if run else "the live run", not run
            else:
                table = path if bare or not pulses else pulses
                table = table / (names[path] + TRIGGERS_ENDING) if table.is_dir() else table
                sent_s, origin = (
                    read_marks(table, "pulse", record.channels[0].rate_hz if record else flags.rate_hz),
                    table.name,
                )
            gate = plan.settings(record).gate if record else GateSettings()
            lag_s = None if lag_ms is None else lag_ms / 1e3
            both = side_by_side(record, marks, sent_s, gate, is_live, start_s, window_ms / 1e3, lag_s)
            comparison = both[PADGATE]
            if not len(comparison.reference_s):
                when = f"after {start_s:g} s" + " while the box was armed" * is_live
                raise RecordError(f"{path} has no reference beat {when}; check --reference and --skip-s")
            if marks.warning:
                warn(f"warning: {path}: {marks.warning}; look at `padgate report`, or give --reference")
            caveat = "" if all(found.whole for found in both.values()) else PARTLY_MARKED
            if as_json:
                about = {
                    "record": printable(str(path)),
                    "pulses": printable(origin),
                    "reference": printable(marks.origin),
                }
                more = {
                    "reference_warning": printable(marks.warning),
                    SCANNER: both[SCANNER].figures if SCANNER in both else None,
                    "scanner_warning": caveat,
                }
                print_json(about | comparison.figures | more)
                return
            say(f"{path}: the pulses of {origin} against {marks.origin}, from {start_s:g} s")
            say_table([("", *both)] * (SCANNER in both) + in_columns(both))
            if caveat:
                say(caveat)

        for_each(names, work)
