"""Reads the versioned TOML files of calibration: plans, presets and results."""

import os
from pathlib import Path
from typing import TypeVar

from edge import schema
from edge.errors import SettingsError, nearest
from edge.files import read_text, shipped

T = TypeVar("T")
FORMAT = 1


def read(kind: type[T], path: Path) -> T:
    data = schema.parse_toml(read_text(path), str(path))
    version = next((value for key, value in data.items() if key.lower() == "format"), None)
    if version is None:
        raise SettingsError(f"{path} states no format; start it with the line `format = {FORMAT}`")
    if str(version).strip() not in (str(FORMAT), f"{FORMAT}.0"):
        raise SettingsError(f"{path} has format {version!r}, not {FORMAT}; upgrade padgate to read it")
    return schema.build(kind, data, str(path))


def find(what: str, name: str) -> Path:
    """The file of a shipped `plan` or `preset` with this name, or the user's own file."""
    known = {path.stem: path for path in sorted((shipped("calibration") / f"{what}s").glob("*.toml"))}
    path = known.get(name.lower(), Path(name))
    if not path.exists() and not path.suffix and os.sep not in name:
        raise SettingsError(
            f"no {what} {name!r}; did you mean {nearest(name, known)!r}? There are {', '.join(known)}"
        )
    return path
