"""padgate run, boards and doctor, which work from a board profile."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from edge.cli.options import AimFlags, JsonOption, SetOption, SocketOption, SourceOption, gate_values
from edge.cli.output import print_json
from edge.engine.places import SERVICE_BOARD, default_socket
from edge.engine.settings import Settings, load_board, shipped_files
from edge.errors import HardwareError, SettingsError, nearest


def run(
    aim: AimFlags,
    board: Annotated[str, typer.Option(metavar="NAME|FILE", help="A profile; `padgate boards` lists them.")],
    source: SourceOption = None,
    arm: Annotated[bool | None, typer.Option("--arm/--disarm", help="Default: as it was left.")] = None,
    assignments: SetOption = None,
    record_to: Annotated[Path | None, typer.Option(metavar="FILE", help="Record from the start.")] = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Forget the settings changed in earlier runs.")
    ] = False,
    socket: SocketOption = None,
) -> None:
    """Run the engine, without a console."""
    from edge.engine.launch import follow_parent
    from edge.engine.run import run_engine
    from edge.sim.devices.standins import devices_for

    follow_parent()
    values = gate_values(assignments, source=source, armed=arm, **vars(aim))
    run_engine(load_board(board), values, socket or default_socket(), devices_for, record_to, fresh)


def boards(
    name: Annotated[str | None, typer.Argument(help="Print this profile, to start your own from.")] = None,
    json: JsonOption = False,
) -> None:
    """List the board profiles that ship with padgate."""
    files = shipped_files("board")
    if name and name not in files:
        raise SettingsError(f"no board {name!r}; did you mean {nearest(name, files)!r}?")
    boards = [load_board(key) for key in ([name] if name else files)]
    if json:
        print_json({it.name: {"description": it.description, "channels": it.channels} for it in boards})
    elif name:
        print(files[name].read_text(encoding="utf-8"), end="")
    else:
        width = max(len(board.name) for board in boards)
        for board in boards:
            print(f"{board.name:{width}}  {board.description}")


USUAL_BOARD = "pi4-wm8731"


def doctor(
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
    settings = load_board(board or (SERVICE_BOARD if SERVICE_BOARD.exists() else USUAL_BOARD), assignments)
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
