"""padgate boards"""

from typing import Annotated

import typer

from edge.cli.options import JsonOption, print_json
from edge.engine.settings import board_files, load_board
from edge.errors import SettingsError, nearest


def register(app: typer.Typer) -> None:
    @app.command("boards")
    def _(
        name: Annotated[
            str | None, typer.Argument(help="Print this profile, to start your own from.")
        ] = None,
        json: JsonOption = False,
    ) -> None:
        """List the board profiles that ship with padgate."""
        files = board_files()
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
