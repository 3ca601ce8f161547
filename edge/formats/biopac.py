"""Biopac's AcqKnowledge files (.acq) and their export for MATLAB (.mat). The text export is a table."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from edge.errors import RecordError
from edge.formats.record import Channel, Note, Recording, check_channels, check_held, check_length
from edge.formats.spool import Spool
from edge.formats.text.cells import SECONDS_PER

_LONGEST_PATTERN = 2**16  # AcqKnowledge interleaves samples, and divides its rate by a few hundred at most.


def read(path: Path, rate_hz: float | None) -> Recording:
    with path.open("rb") as file:
        head = file.read(10)
    if head == b"MATLAB 7.3":
        raise RecordError(f"{path} is a MATLAB 7.3 file; save it with -v7, or give the .acq file")
    is_mat = head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and not any(head[:2]))
    return _read_mat(path) if is_mat else _read_acq(path)


def _read_mat(path: Path) -> Recording:
    """`data` has a column for each of `labels`, and `isi` is the interval between its rows."""
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, _ in whosmat(path)}
    if not {"data", "isi", "isi_units", "labels"} <= shapes.keys():
        raise RecordError(f"{path} lacks the data, labels or isi of Biopac's export; save it as a table")
    check_held(path, 8 * math.prod(shapes["data"]))
    held = loadmat(path, variable_names=("data", "isi", "isi_units", "labels", "units"))
    names, units, (unit,) = (
        ["".join(np.ravel(text)).strip() for text in np.ravel(held.get(key, ()))]
        for key in ("labels", "units", "isi_units")
    )
    check_channels(path, len(names))
    rate_hz = float(f"{1 / (held['isi'].item() * SECONDS_PER[unit.lower()]):.9g}")
    columns = zip(names, units or [""] * len(names), held["data"].T, strict=True)
    return Recording(path, [Channel.of(name, rate_hz, samples, unit) for name, unit, samples in columns])


def _read_acq(path: Path) -> Recording:
    from bioread.reader import Reader as AcqReader

    logging.getLogger("bioread").disabled = True  # It prints what it also raises.
    record = Recording(path, [])
    with path.open("rb") as file:
        reader = AcqReader.read_headers(file)
        if reader.datafile is None:
            raise RecordError(
                f"{path} has no AcqKnowledge header; check that it is the right file, and whole"
            )
        signals = reader.datafile.channels
        check_channels(path, len(signals))
        for signal in signals:
            check_length(path, signal.point_count, signal.samples_per_second)
        pattern = math.lcm(*(signal.frequency_divider for signal in signals))
        if pattern > _LONGEST_PATTERN or min(signal.point_count for signal in signals) < 0:
            raise RecordError(f"the header of {path} is damaged; copy the file again")
        spools = [Spool(1) for _ in signals]
        try:
            for blocks in _blocks(path, file, reader):
                for signal, spool, raw in zip(signals, spools, blocks, strict=True):
                    spool.append(raw * float(signal.raw_scale_factor) + signal.raw_offset)
        except ValueError:
            record.warnings.append(f"{path} is cut short; using what it holds")
    for n, (signal, spool) in enumerate(zip(signals, spools, strict=True), 1):
        name, own_hz = signal.name.strip() or str(n), signal.samples_per_second
        record.channels.append(Channel(name, own_hz, spool.length, spool.column(0), signal.units))
    for mark in reader.event_markers or ():
        # The program labels each appended segment itself, often with the date.
        text = "segment" if mark.type_code in ("apnd", None) else mark.text
        record.notes.append(Note(mark.sample_index / reader.samples_per_second, "marker", text))
    return record


def _blocks(path: Path, file: IO[bytes], reader: Any) -> Iterator[list[Any]]:
    """A piece of every channel at a time. A compressed file can only be read whole."""
    if not reader.is_compressed:
        # The piece in which a file is cut is lost, so such a file is read in small ones.
        is_cut = path.stat().st_size < reader.data_start_offset + reader.data_length
        for parts in reader.stream(target_chunk_size=2**12 if is_cut else 2**18):
            yield [part.buffer for part in parts]
        return
    check_held(path, max(path.stat().st_size, sum(c.data_length for c in reader.datafile.channels)))
    yield [signal.raw_data for signal in reader.read(file).datafile.channels]
