"""The gate's flags, shared by run, demo and replay. Every other key goes by --set.

They are taken as text, so that a wrong value is refused as in a settings file, with the nearest valid one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, get_args

import typer

from edge.channels import SourceName
from edge.engine.settings import parse_assignments
from edge.gate.settings import Mode, Predict, Preset, expand_dotted


def _choice(flag: str, choices: object, text: str) -> Any:
    return typer.Option(flag, metavar="NAME", help=f"{text}: {', '.join(get_args(choices))}.")


SourceOption = Annotated[str | None, _choice("--source", SourceName, "Where the beats come from")]


@dataclass(frozen=True)
class AimFlags:
    """When a beat's pulse is due. A command takes this under `with_flag_groups`."""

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
