"""padgate doctor"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from edge.cli.options import JsonOption, SetOption, print_json
from edge.engine.places import SERVICE_BOARD
from edge.engine.settings import Settings, load_board
from edge.errors import HardwareError

USUAL_BOARD = "pi4-wm8731"


def register(app: typer.Typer) -> None:
    @app.command("doctor")
    def _(
        board: Annotated[
            str | None,
            typer.Option(metavar="NAME|FILE", show_default=f"the installed one, else {USUAL_BOARD}"),
        ] = None,
        load: Annotated[
            bool, typer.Option("--load/--no-load", help="End with some seconds of the full load.")
        ] = True,
        set_mixer: Annotated[
            Path | None,
            typer.Option(metavar="BACKUP", help="Only set the card's mixer, and keep the old one here."),
        ] = None,
        assignments: SetOption = None,
        json: JsonOption = False,
    ) -> None:
        """Check the hardware, the system and its speed, and say how to fix what is wrong."""
        if sys.platform != "linux":
            raise HardwareError("`doctor` checks Linux's devices; on this system, try `padgate demo`")
        settings = load_board(
            board or (SERVICE_BOARD if SERVICE_BOARD.exists() else USUAL_BOARD), assignments
        )
        if set_mixer:
            _set_mixer(settings, set_mixer)
            return
        from edge.bench.checkup import examine

        findings = []
        if not json:
            print(f"board {settings.name}")
        for finding in examine(settings, load):
            findings.append(finding)
            if not json:
                level = finding.level if finding.level == "ok" else finding.level.upper()
                print(f"{level:6}{finding.check:13}{finding.text}", flush=True)
        failed = any(finding.level == "fail" for finding in findings)
        if json:
            print_json({"board": settings.name, "ok": not failed, "findings": findings})
        raise typer.Exit(failed)


def _set_mixer(settings: Settings, backup: Path) -> None:
    from edge.hardware.cards import list_cards, match_card, set_controls

    if not settings.sound or not (card := match_card(settings.sound.device, list_cards())):
        raise HardwareError(f"no sound card fits board {settings.name!r}; check its cable, and sound.device")
    set_controls(card, "pad" in settings.sound.inputs, backup)
    print(f"The mixer of {card.name} is set. To undo it: sudo alsactl --file {backup} restore")
