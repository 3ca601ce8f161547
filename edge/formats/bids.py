"""BIDS physiological recordings: a headerless table, and a JSON file that describes it."""

import csv
import gzip
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from edge import __version__
from edge.errors import RecordError
from edge.files import read_text
from edge.formats.record import Channel, Note, Recording, clamped_rows, onsets, stem_of
from edge.formats.staging import inert
from edge.formats.text.table import read_table, table_text

_EVENT_COLUMNS = {
    "onset": {"Description": "When the event began, in the time of the column timestamp.", "Units": "s"},
    "duration": {"Description": "How long the event lasted.", "Units": "s"},
    "trial_type": {"Description": "Either heartbeat or marker."},
    "message": {"Description": "A marker's text. A heartbeat has the word unsure if its evidence is weak."},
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
    facts = {key: value for file in files for key, value in load_sidecar(file).items()}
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
        about = about if isinstance(about, dict) else {}
        name, unit = str(about.get("Channel", names[column])), str(about.get("Units", ""))
        channel = Channel(name, rate_hz, table.values.length, table.values.column(k), unit)
        record.channels += [channel] * (name != "timestamp")
        if channel.name == "gate_out":
            record.notes += [Note(time_s, "pulse") for time_s in onsets(channel)]
    if (start_s := _number(files[-1], facts, "StartTime")) is not None and facts.get("starttimeknown", True):
        record.scan_start_s = -start_s
    return record


def load_sidecar(file: Path) -> dict[str, Any]:
    """Its keys come in lower case."""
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


def write_physio(
    stem: Path, columns: Mapping[str, Channel], facts: Mapping[str, object], descriptions: Mapping[str, str]
) -> None:
    """`columns` are keyed by their names in BIDS, and `descriptions` by the channels' own names."""
    about = {**facts, "Columns": list(columns), "PhysioType": "generic"}
    about["SoftwareVersions"] = f"padgate {__version__}"
    for key, channel in columns.items():
        words = descriptions.get(channel.name, f"The channel {channel.name}, as recorded.")
        about.setdefault(
            key, {"Description": words, "Channel": channel.name, "Units": channel.unit or "arbitrary"}
        )
    lines = (table_text(rows, "\t", "n/a") for rows in clamped_rows(list(columns.values())))
    _write_pair(f"{stem}_physio", lines, about)


def write_events(stem: Path, events: Iterable[Note]) -> None:
    """The physio file of the same `stem` must have a column `timestamp`, in the time of the events."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        (f"{note.time_s:z.4f}", f"{note.duration_s:g}", note.kind, inert(note.text) or "n/a")
        for note in events
    )
    words = "The markers, and the heartbeats that padgate found with hindsight in the column cardiac."
    about = {"Columns": list(_EVENT_COLUMNS), "Description": words, "OnsetSource": "timestamp"}
    _write_pair(f"{stem}_physioevents", [text.getvalue().encode()], about | _EVENT_COLUMNS)


def _write_pair(stem: str, text: Iterable[bytes], facts: Mapping[str, object]) -> None:
    task = re.search(r"_task-([A-Za-z0-9+]+)", Path(stem).name)
    facts = {**facts, "TaskName": task[1]} if task else facts
    Path(f"{stem}.json").write_text(json.dumps(facts, indent=2) + "\n")
    # The BIDS validator objects to a name or a date in the gzip header. Level 1 is five times as fast as 6.
    with Path(f"{stem}.tsv.gz").open("wb") as raw, gzip.GzipFile("", "wb", 1, raw, mtime=0) as file:
        file.writelines(text)
