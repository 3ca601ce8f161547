"""BIDS physiological recordings: a headerless table, and a JSON file that describes it."""

import gzip
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edge import __version__
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.files import read_text
from edge.formats.record import Channel, Note, Recording, at_one_rate, clamped_rows, onsets, stem_of
from edge.formats.roles import telling_name
from edge.formats.staging import staged
from edge.formats.text.table import read_table

SYNC_WIDTH_S = 0.01  # only the edge of the scanner's signal is recorded
_BIDS_NAMES = {"ppg": "cardiac", "resp": "respiratory"}
_DESCRIPTIONS = {
    "trigger": "The scanner's own trigger signal.",
    "gate_out": "padgate's trigger output: 1 while a pulse is active.",
}


def sidecars(path: Path) -> list[Path]:
    """The JSON files that describe a table, the most general first, as BIDS's inheritance has it."""
    stem = stem_of(path)
    found = [own for ending in (".json", ".JSON") if (own := path.with_name(stem + ending)).is_file()][:1]
    folders = list(path.resolve().parents[:4])
    root = next((n for n, f in enumerate(folders) if (f / "dataset_description.json").is_file()), 0)
    for folder in folders[: root + 1] if stem.endswith("_physio") else ():
        found += [file for file in sorted(folder.glob("*physio.json")) if _parts(file.stem) < _parts(stem)]
    return found[::-1]


def _parts(stem: str) -> set[str]:
    return set(stem.split("_"))


def describes(path: Path) -> bool:
    """Whether a table is BIDS's; a plain one may have some other JSON file beside it."""
    return stem_of(path).endswith("_physio") or any("columns" in read_text(f).lower() for f in sidecars(path))


def read(path: Path, rate_hz: float | None) -> Recording:
    files = sidecars(path)
    if not files:
        raise RecordError(f"{path} lacks {stem_of(path)}.json, which names its columns; put that beside it")
    facts = {key: value for file in files for key, value in _load(file).items()}
    names = facts.get("columns")
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise RecordError(f'{files[-1]} lacks a list of names in "Columns"; add it')
    if not (rate_hz := _number(files[-1], facts, "SamplingFrequency") or rate_hz):
        raise RecordError(f'{files[-1]} lacks "SamplingFrequency"; add it, or give --rate')
    table = read_table(path, width=len(names))
    if table.layout.columns[-1] >= len(names) or table.layout.width < len(names):
        raise RecordError(
            f"{path} has {table.layout.width} columns, but {files[-1].name} names {len(names)}; fix it"
        )
    record = Recording(path, [], warnings=table.warnings)
    for k, column in enumerate(table.layout.columns):
        about = facts.get(names[column].lower())
        unit = str(about.get("Units", "")) if isinstance(about, dict) else ""
        channel = Channel(names[column], rate_hz, table.values.length, table.values.column(k), unit)
        record.channels.append(channel)
        if channel.name == "gate_out":
            record.notes += [Note(time_s, "pulse") for time_s in onsets(channel)]
    if (start_s := _number(files[-1], facts, "StartTime")) is not None:
        record.scan_start_s = -start_s
    return record


def _load(file: Path) -> dict[str, Any]:
    try:
        facts = json.loads(read_text(file))
    except (ValueError, RecursionError) as error:
        raise RecordError(f"{file} is not valid JSON ({error}); fix it") from None
    if not isinstance(facts, dict):
        raise RecordError(f"{file} holds no JSON object; check that it is the right file")
    return {key.strip().lower(): value for key, value in facts.items()}


def _number(file: Path, facts: dict[str, Any], key: str) -> float | None:
    if (value := facts.get(key.lower())) is None:
        return None
    try:
        if math.isfinite(number := float(str(value))):
            return number
    except ValueError:
        pass
    raise RecordError(f'{file}: "{key}" is {value!r}; write a plain number')


def write(
    record: Recording, notes: Sequence[Note], path: Path, start_s: float, width_s: float, force: bool = False
) -> list[Path]:
    """`width_s` is that of the pulses."""
    names = {id(record.roles[role]): name for role, name in _BIDS_NAMES.items() if role in record.roles}
    channels = at_one_rate(
        [replace(c, name=names.get(id(c)) or telling_name(record, c)) for c in record.channels]
    )
    rate_hz, length = channels[0].rate_hz, max(channel.length for channel in channels)
    for name, kind, high_s in (("trigger", "sync", SYNC_WIDTH_S), ("gate_out", "pulse", width_s)):
        times_s = np.sort([note.time_s for note in notes if note.kind == kind])
        gated = kind == "pulse" and (record.live or any(note.kind == "withheld" for note in notes))
        if (len(times_s) or gated) and (kind == "pulse" or all(c.name != name for c in channels)):
            channels = [channel for channel in channels if channel.name != name]
            channels.append(_square_wave(name, times_s, high_s, rate_hz, length))
    columns: list[str] = []
    for n, channel in enumerate(channels, 1):
        columns.append(f"{channel.name}_{n}" if channel.name in columns else channel.name)
    facts: dict[str, object] = {
        "SamplingFrequency": rate_hz,
        "StartTime": round(start_s, 6),
        "Columns": columns,
        "SoftwareVersions": f"padgate {__version__}",
    }
    for column, channel in zip(columns, channels, strict=True):
        about = {"Description": _DESCRIPTIONS.get(column, f"The channel {column}, as recorded.")}
        facts.setdefault(column, about | ({"Units": channel.unit} if channel.unit else {}))
    sidecar = path.with_name(path.name.removesuffix(".tsv.gz") + ".json")
    line = "\t".join(["%.9g"] * len(channels)) + "\n"
    with staged(path.parent, force) as scratch:
        (scratch / sidecar.name).write_text(json.dumps(facts, indent=2) + "\n")
        # The BIDS validator objects to a name or a date in the gzip header.
        with (scratch / path.name).open("wb") as raw, gzip.GzipFile("", "wb", 6, raw, mtime=0) as file:
            for rows in clamped_rows(channels):
                file.write((line * len(rows) % tuple(rows.ravel().tolist())).replace("nan", "n/a").encode())
    return [path, sidecar]


def _square_wave(name: str, times_s: Floats, high_s: float, rate_hz: float, length: int) -> Channel:
    """High from the first sample at or after each time, for at least one sample."""
    rises = np.concatenate(([-np.inf], np.ceil(times_s * rate_hz - 1e-6)))

    def read(start: int, stop: int) -> Floats:
        rows = np.arange(start, min(stop, length))
        since = rows - rises[np.searchsorted(rises, rows, "right") - 1]
        return np.asarray(since < max(1, round(high_s * rate_hz)), dtype=np.float64)

    return Channel(name, rate_hz, length, read)
