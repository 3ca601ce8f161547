"""The flags that several commands share."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from edge.channels import SourceName
from edge.engine.settings import parse_assignments
from edge.gate.settings import Mode, Predict, Preset, expand_dotted

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace output files that exist.")]
SocketOption = Annotated[
    Path | None, typer.Option("--socket", help="The engine's socket.", show_default="the running engine's")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, such as gate.delay_ms=120. Repeatable."
    ),
]


def add_command(app: typer.Typer, name: str, command: Callable[..., None] | typer.Typer) -> None:
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command(name)(_with_flag_groups(command))


def command_group(text: str, *commands: Callable[..., None]) -> typer.Typer:
    group = typer.Typer(no_args_is_help=True, help=text)
    for command in commands:
        add_command(group, command.__name__.rstrip("_"), command)
    return group


def _with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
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
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def _choice(flag: str, choices: object, text: str) -> Any:
    return typer.Option(flag, metavar="NAME", help=f"{text}: {', '.join(get_args(choices))}.")


SourceOption = Annotated[str | None, _choice("--source", SourceName, "Where the beats come from")]


@dataclass(frozen=True)
class AimFlags:
    """When a beat's pulse is due. The values are text, so that a wrong one is refused as in a profile."""

    delay_ms: Annotated[
        str | None, typer.Option("--delay-ms", metavar="MS", help="From the beat to the pulse, 0 to 2000.")
    ] = None
    mode: Annotated[str | None, _choice("--mode", Mode, "What a pulse follows")] = None
    preset: Annotated[str | None, _choice("--preset", Preset, "Settings for a kind of scan")] = None
    reject: Annotated[
        bool | None, typer.Option("--reject/--no-reject", help="Withhold beats that come out of rhythm.")
    ] = None
    predict: Annotated[str | None, _choice("--predict", Predict, "Aim ahead of the last beat")] = None


def gate_values(assignments: Iterable[str] | None = None, **flags: object) -> dict[str, Any]:
    """Dotted keys for `schema.changed`: --set over the flags, and both over the preset.

    `flags` are named as in [gate], such as `delay_ms=delay_ms`; None stands for a flag that was not given.
    """
    given = {f"gate.{key}": value for key, value in flags.items() if value is not None}
    return expand_dotted(given | parse_assignments(assignments or ()))
