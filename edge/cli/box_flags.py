"""The flags with which calibration and the bench reach a box."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from edge import schema
from edge.calibrate.box import BoxUnderTest, Guide, started
from edge.cli.options import SetOption, SocketOption
from edge.engine.places import default_socket
from edge.engine.settings import Settings, load_board
from edge.errors import EngineError, SettingsError
from edge.hardware.settings import VirtualSettings
from edge.sim.output import write_record
from edge.sim.signal import Synth
from edge.sim.world import DRAW_RATE_HZ

BoardOption = Annotated[
    str | None,
    typer.Option(
        "--board",
        metavar="NAME|FILE",
        help="Use this profile, with an engine of its own; `virtual` for a rehearsal.",
        show_default="the running engine",
    ),
]
YesOption = Annotated[bool, typer.Option("--yes", help="Wait at no prompt: all is wired already.")]


@dataclass(frozen=True)
class Target:
    """What --board, --set and --socket point at."""

    board: BoardOption = None
    assignments: SetOption = None
    socket: SocketOption = None

    def profile(self, rehearsal: Mapping[str, Any] | None = None) -> Settings | None:
        """The profile of --board. `rehearsal` has keys of [virtual], which the profile's own override."""
        if self.board is None:
            if self.assignments:
                raise SettingsError(
                    "--set goes with --board here; change a running engine with `padgate set`"
                )
            return None
        if self.socket:
            raise SettingsError("--board starts an engine and --socket names a running one; give one of them")
        settings = load_board(self.board, self.assignments)
        if virtual := settings.virtual:
            usual = VirtualSettings()
            unset = {k: v for k, v in (rehearsal or {}).items() if getattr(virtual, k) == getattr(usual, k)}
            settings = schema.changed(settings, {f"virtual.{key}": value for key, value in unset.items()})
        return settings

    @contextmanager
    def engine(
        self, rehearsal: Mapping[str, Any] | None = None, generator: tuple[Synth, str] | None = None
    ) -> Iterator[BoxUnderTest]:
        """`generator` is a wave, and the input of a virtual board that it is to be wired to."""
        if not (settings := self.profile(rehearsal)):
            yield BoxUnderTest(socket=self.socket or default_socket())
            return
        with tempfile.TemporaryDirectory(prefix="padgate-") as folder:
            if generator and settings.virtual and not settings.virtual.record:
                (synth, channel), file = generator, Path(folder, "generator.wav")
                BoxUnderTest(settings).stream(channel)
                write_record(file, [synth], DRAW_RATE_HZ, channel)
                settings = schema.changed(settings, {"virtual.record": str(file)})
            with started(settings) as box:
                yield box

    def guide(self, box: BoxUnderTest, yes: bool) -> Guide:
        """The prompts wait for the user, except in a rehearsal on a mock pin, which has nothing to wire."""
        rehearsal = self.board and box.settings.virtual and box.settings.line.backend == "mock"
        return Guide(wait=not yes and not rehearsal)

    def known(self) -> BoxUnderTest | None:
        """The box as far as it is known without starting an engine."""
        if settings := self.profile():
            return BoxUnderTest(settings)
        try:
            with self.engine() as box:
                return box
        except EngineError:
            if self.socket:
                raise
            return None
