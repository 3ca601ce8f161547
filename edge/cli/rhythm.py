"""padgate rhythm"""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from edge.analysis.marks import read_strips
from edge.analysis.rhythm import CAUTION, METHODS, facts, page_of, report_on
from edge.channels import BEAT_SOURCES, RANKED
from edge.cli.options import ForceOption, JsonOption
from edge.cli.output import print_json, progress, say, warn
from edge.cli.record_flags import RecordFlags
from edge.errors import PadgateError, nearest

SOURCES = (*BEAT_SOURCES, "valleys")


def rhythm(
    reading: RecordFlags,
    recording: Annotated[
        Path | None, typer.Argument(metavar="[REC]", help="A recording.", readable=False, show_default=False)
    ] = None,
    strips: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Label each line: intervals in seconds, comma-separated.", readable=False
        ),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="ecg, pad or ppg, or valleys for a self-gating signal.",
            show_default="the first of those three that it has",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="default, or piekarski: the paper's rule.")
    ] = "default",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page with plots.")] = None,
    force: ForceOption = False,
    json: JsonOption = False,
) -> None:
    """Tell a regular rhythm from AF and from premature beats. Advice on gating, not a diagnosis."""
    method = _chosen("--method", method, METHODS)
    if strips and not (recording or source or out or reading.rate_hz or reading.channels):
        labels = [METHODS[method](s) for s in read_strips(strips, lambda text: warn(f"warning: {text}"))]
        if json:
            print_json({"method": method, "labels": labels})
        else:
            print("\n".join(labels))
        return
    if strips or not recording:
        raise PadgateError("give either a recording with its flags, or --strips FILE without them")

    source = source and _chosen("--source", source, SOURCES)
    record = reading.open(recording, "aux" if source == "valleys" else source or "ecg")
    source = source or next((name for name in RANKED if name in record.roles), "ecg")
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise PadgateError(f"--out {out} is to hold a web page; end its name with .html")
    with progress(record.path.name, record.seconds) as done:
        report = report_on(record, source, method, done)
        if out:
            page_of(report, record.path.name).save(out, force)
    if json:
        print_json(report)
        return
    for name, value in facts(report).items():
        say(f"{name:11} {value}")
    say(CAUTION)


def _chosen(flag: str, word: str, choices: Collection[str]) -> str:
    if word.lower() not in choices:
        meant = nearest(word, choices)
        raise PadgateError(f"{flag} {word!r} is not one of {', '.join(choices)}; did you mean {meant!r}?")
    return word.lower()
