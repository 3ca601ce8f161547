"""How the commands that take recordings open and replay them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Annotated, TypeVar, get_args

import typer

from edge.analysis.replay import Replay, ReplayPlan
from edge.channels import CHANNELS
from edge.cli.options import SetOption, SourceOption, gate_values
from edge.cli.output import progress, warn
from edge.conditions import RULES, message
from edge.detect.events import SourceState
from edge.errors import PadgateError, RecordError, nearest
from edge.formats.padgate import patients
from edge.formats.record import Recording, stem_of
from edge.formats.registry import open_record
from edge.gate.events import Trigger
from edge.gate.status import warnings_of

T = TypeVar("T")
ROLES = (*CHANNELS, "sync")
RecordsArgument = Annotated[
    list[Path],
    typer.Argument(metavar="REC", help="Recordings, in any format that padgate reads.", readable=False),
]


@dataclass(frozen=True)
class RecordFlags:
    """How to read a recording."""

    rate_hz: Annotated[
        float | None, typer.Option("--rate", metavar="HZ", help="The sample rate of a file that states none.")
    ] = None
    channels: Annotated[
        list[str] | None,
        typer.Option(
            "--channel",
            metavar="ROLE=NAME",
            help="Give a channel a role, by name or number: ecg=II, pad=2, sync=TTL, ecg2=none. Repeatable.",
        ),
    ] = None

    def open(self, path: Path, source: str = "pad") -> Recording:
        """Also prints the recording's warnings. A channel that nothing names is taken for the `source`."""
        record = open_record(path, self.rate_hz, parse_roles(self.channels), source)
        for warning in record.warnings:
            warn(f"warning: {warning}")
        return record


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


def output_names(paths: Sequence[Path], quiet: bool = False) -> dict[Path, str]:
    """Each file's stem, with -2, -3 and so on where it is taken, also in another letter case."""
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


def for_each(items: Iterable[T], work: Callable[[T], None]) -> None:
    """Work through a batch. A bad item gets its line, and a failing exit status after the others are done."""
    failed = False
    for item in items:
        try:
            work(item)
        except PadgateError as error:
            warn(str(error))
            failed = True
        except typer.Exit:
            failed = True
    if failed:
        raise typer.Exit(1)


@dataclass(frozen=True)
class ReplayFlags(RecordFlags):
    """How to read a recording, and how to replay it."""

    source: SourceOption = None
    board: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Replay with this profile's [gate] and [detect].")
    ] = None
    assignments: SetOption = None

    def plan(self, **gate: object) -> ReplayPlan:
        """`gate` holds further flags, named as in [gate]."""
        return ReplayPlan(self.board, gate_values(self.assignments, source=self.source, **gate))

    def each_patient(self, names: Mapping[Path, str], work: Callable[[Recording, str], None]) -> None:
        """Gives `work` each patient of each file, with the name for that file's results."""

        def work_on(path: Path) -> None:
            for_each(patients(self.open(path, self.plan().source)), lambda record: work(record, names[path]))

        for_each(names, work_on)


def replayed(record: Recording, run: Replay) -> Iterator[Trigger]:
    """Yields what became of each beat, under a progress bar, and then prints the gate's warnings."""
    reasons = Counter[str]()
    with progress(record.path.name, run.seconds) as done:
        for event in chain(run.events(done), run.unsent()):
            if isinstance(event, Trigger):
                reasons[event.reason] += 1
                yield event
    met = run.pipeline.met
    if reasons["phase"] and not reasons[""] and (unknown := met.pop("no-offset", met.get("measuring"))):
        warn(
            f"warning: {record.path} gives no pulses, as its beats' offset from R is unknown; "
            f"give --set {unknown.source}_offset_ms=MS, or an ECG with --channel ecg=NAME"
        )
    for warning in warnings_of(list(met.values())).values():
        warn(f"warning: {record.path}, at some time: {warning}")
    # The detector's own account of its silence, where it has one, says more than its state does.
    states = get_args(SourceState)
    causes = (it for code, it in met.items() if RULES[code].key == "signal" and code not in states)
    why = next(map(message, causes), "")
    if not reasons.total():
        advice = f": {why}" if why else "; check --source and --channel, and its report"
        warn(f"warning: no beat was found in {record.path}{advice}")
    elif why and not reasons[""]:
        warn(f"warning: {record.path} gives no pulses: {why}")


def triggers_of(record: Recording, plan: ReplayPlan) -> tuple[list[Trigger], Replay | None]:
    """The triggers as they were live, if no flag asks for others. Otherwise a replay's, with that replay."""
    if record.live and not plan.given:
        return record.live.triggers, None
    return list(replayed(record, run := plan.start(record))), run
