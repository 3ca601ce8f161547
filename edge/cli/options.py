"""Flags and output that several commands share."""

import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SocketOption = Annotated[
    Path | None, typer.Option("--socket", help="The engine's socket.", show_default="the running engine's")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, such as gate.delay_ms=120. Repeatable."
    ),
]


def print_json(value: object) -> None:
    """One line of strict JSON: NaN becomes null, and numpy's numbers plain ones."""
    print(msgspec.json.encode(value, enc_hook=lambda item: item.tolist()).decode())


def warn(text: str) -> None:
    """One line on standard error, with no control character left to act on the terminal."""
    print("padgate:", "".join(c if c.isprintable() else " " for c in text), file=sys.stderr)
