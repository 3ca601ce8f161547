"""BrainVision recordings: a header (.vhdr) that names a file of samples and a file of markers."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.files import read_text
from edge.formats.record import Channel, Note, Recording, check_channels
from edge.formats.spool import paged

_SAMPLE_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


def read(path: Path, rate_hz: float | None) -> Recording:
    text = read_text(path).partition("[Comment]")[0]
    facts = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^\s*(\w+)\s*=(.*)", text)}
    if facts.get("dataformat", "").upper() != "BINARY" or facts.get("binaryformat") not in _SAMPLE_TYPES:
        raise RecordError(f"{path} names no binary samples; export it from Analyzer in binary form")
    if not (data := _beside(path, facts["datafile"], ".eeg")):
        raise RecordError(f"{path} needs {facts['datafile']}, which is missing; put it beside the header")
    check_channels(path, count := int(facts["numberofchannels"]))
    rate_hz = 1e6 / float(facts["samplinginterval"].replace(",", "."))
    kind = np.dtype("<>"[facts.get("usebigendianorder") == "YES"] + _SAMPLE_TYPES[facts["binaryformat"]])
    length, spare = divmod(data.stat().st_size, count * kind.itemsize)
    by_channel = facts.get("dataorientation", "").upper() == "VECTORIZED"
    record = Recording(path, [])
    if spare or length < int(facts.get("datapoints", 0)):
        if by_channel:
            raise RecordError(f"{data} is cut short, and its channels cannot be told apart; copy it again")
        record.warnings.append(f"{data} is cut short; using the {length / rate_hz:.1f} s that it holds")
    # Each has a name, a reference, a resolution and a unit. The first entries are the channels' own.
    entries = [[*fields, "", "", ""] for fields in _entries(text.partition("[Channel Infos]")[2], "Ch")]
    resolutions = [float(fields[2] or 1) for fields in entries[:count]]

    def load(start: int, stop: int) -> list[Floats]:
        samples = np.memmap(data, kind, "r", shape=(count, length), order="C" if by_channel else "F")
        return list(samples[:, start:stop] * np.array(resolutions)[:, None])

    for fields, reader in zip(entries, paged(load, length, [1] * count), strict=False):
        record.channels.append(Channel(fields[0], rate_hz, length, reader, fields[3] or "µV"))
    if markers := _beside(path, facts.get("markerfile", ""), ".vmrk"):
        for kind_name, name, place, *_ in _entries(read_text(markers), "Mk"):
            # A new segment's marker holds the date, and the SyncBox reports its state every two seconds.
            if kind_name not in ("New Segment", "SyncStatus"):
                text = "/".join(filter(None, (kind_name, name)))
                record.notes.append(Note((int(place) - 1) / rate_hz, "marker", text))
    elif "markerfile" in facts:
        record.warnings.append(f"{path} lacks {facts['markerfile']}, so it has no markers or syncs")
    return record


def _beside(header: Path, name: str, ending: str) -> Path | None:
    """The file that the header names. People rename all three and leave the names inside as they were."""
    named = header.parent / PureWindowsPath(name.replace("$b", header.stem)).name
    return next(filter(Path.is_file, (header.with_suffix(named.suffix or ending), named)), None)


def _entries(text: str, key: str) -> list[list[str]]:
    """The fields of lines such as `Ch1=a,b`. A comma within a field is written as \\1."""
    lines = re.findall(rf"(?mi)^\s*{key}\d+\s*=(.*)", text)
    return [[field.replace(r"\1", ",").strip() for field in line.split(",")] for line in lines]
