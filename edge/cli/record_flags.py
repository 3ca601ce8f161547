"""The flags of every command that takes a recording."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edge.channels import CHANNELS
from edge.cli.options import warn
from edge.errors import PadgateError, RecordError, nearest
from edge.files import printable

if TYPE_CHECKING:
    from edge.formats.record import Recording

ROLES = (*CHANNELS, "sync")
RecordsArgument = Annotated[
    list[Path],
    typer.Argument(metavar="REC", help="Recordings, in any format that padgate reads.", readable=False),
]
RateOption = Annotated[
    float | None, typer.Option("--rate", metavar="HZ", help="The sample rate of a file that states none.")
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        metavar="ROLE=NAME",
        help="Give a channel its role, by name or number: ecg=II, pad=2, sync=TTL, ecg2=none. Repeatable.",
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace output files that exist.")]


@dataclass(frozen=True)
class RecordFlags:
    """How to read a recording. A command takes this under `with_flag_groups`."""

    rate_hz: RateOption = None
    channels: ChannelOption = None

    def open(self, path: Path, source: str = "pad") -> "Recording":
        return open_flagged(path, self.rate_hz, self.channels, source)


def parse_roles(pairs: Iterable[str] | None) -> dict[str, str]:
    """The words of --channel as `open_record` takes them."""
    roles = {}
    for pair in pairs or ():
        role, _, name = (part.strip() for part in pair.partition("="))
        if not name:
            raise RecordError(f"--channel {pair!r} is incomplete; write ROLE=NAME, such as ecg=II")
        if role.lower() not in ROLES:
            raise RecordError(f"--channel: no role {role!r}; did you mean {nearest(role, ROLES)!r}?")
        roles[role.lower()] = name
    return roles


def open_flagged(
    path: Path, rate_hz: float | None, channels: Iterable[str] | None, source: str = "pad"
) -> "Recording":
    """Open a recording as the flags say, and print its warnings. An unnamed channel is the `source`."""
    from edge.formats.registry import open_record

    record = open_record(path, rate_hz, parse_roles(channels), source)
    for warning in record.warnings:
        warn(f"warning: {warning}")
    return record


def output_names(paths: Sequence[Path], quiet: bool = False) -> dict[Path, str]:
    """Each file's stem, with -2, -3 and so on where it is taken, also in another letter case."""
    from edge.formats.record import stem_of

    stems = {path: stem_of(path) for path in paths}
    reserved, names = {stem.casefold() for stem in stems.values()}, dict[Path, str]()
    used: set[str] = set()
    for path, stem in stems.items():
        others = (f"{stem}-{n}" for n in count(2) if f"{stem}-{n}".casefold() not in reserved)
        names[path] = next(name for name in chain([stem], others) if name.casefold() not in used)
        used.add(names[path].casefold())
        if names[path] != stem and not quiet:
            warn(f"warning: the name {stem} is taken, so the results of {path} are named {names[path]}")
    return names


def say(text: str) -> None:
    """One line of results, with no control character left to act on the terminal."""
    print(printable(text), flush=True)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    for row in rows:
        say(("  " + "".join(map(str.ljust, row, widths))).rstrip())


def for_each(paths: Iterable[Path], work: Callable[[Path], None]) -> None:
    """Work through a batch. A bad file gets its line and a failing exit status, after the others."""
    failed = False
    for path in paths:
        try:
            work(path)
        except PadgateError as error:
            warn(str(error))
            failed = True
    if failed:
        raise typer.Exit(1)
