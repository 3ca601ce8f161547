"""padgate monitor"""

from typing import Annotated

import typer

from edge.cli.options import SocketOption
from edge.console.glyphs import GlyphChoice
from edge.engine.places import default_socket


def register(app: typer.Typer) -> None:
    @app.command("monitor")
    def _(
        socket: SocketOption = None,
        glyphs: Annotated[
            GlyphChoice,
            typer.Option(help="The characters to draw with; `auto` goes by TERM and the encoding."),
        ] = "auto",
    ) -> None:
        """Open the operator's console. Leaving it leaves the engine running."""
        from edge.console.app import run_console

        run_console(socket or default_socket(), glyphs)
