"""Flags and output that several commands share."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from edge.files import printable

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


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Lets a command take a dataclass as one parameter, whose fields are flags. Typer has no such groups."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}

    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    flat = [p for name, p in own.items() if name not in groups]
    flat += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    run.__dict__["__signature__"], run.__doc__ = signature, command.__doc__
    run.__name__ = command.__name__
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def print_json(value: object) -> None:
    """One line of strict JSON: NaN becomes null, and numpy's numbers plain ones."""
    print(msgspec.json.encode(value, enc_hook=lambda item: item.tolist()).decode())


def warn(text: str) -> None:
    """One line on standard error, with no control character left to act on the terminal."""
    print("padgate:", printable(text), file=sys.stderr)
