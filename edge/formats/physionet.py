"""WFDB records and their annotations."""

import os
import re
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.files import read_text
from edge.formats.record import Channel, Note, Recording, at_one_rate, check_channels, extent, rows_of
from edge.formats.spool import paged
from edge.formats.staging import in_ascii

BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")  # The other annotations mark rhythms, waves and noise.
_TOP = 32767  # This is the largest 16-bit value, and -32768 is kept for a gap.
# A sample takes so many bits in each storage format. The FLAC formats have no fixed size.
_BITS: dict[str, float] = {"8": 8, "16": 16, "24": 24, "32": 32, "61": 16, "80": 8, "160": 16, "212": 12}
_BITS |= dict.fromkeys(("310", "311"), 32 / 3)


class _PlainCopy:
    """A record as wfdb can read it: with a header of plain ASCII, beside links to the other files."""

    def __init__(self, header: list[str], files: Mapping[str, Path]) -> None:
        folder = Path(tempfile.mkdtemp(prefix="padgate-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.header = folder / "_.hea"
        self.header.write_text("\n".join(header) + "\n", encoding="ascii", errors="replace")
        for name, file in files.items():  # Windows allows links only to administrators
            (shutil.copyfile if os.name == "nt" else os.symlink)(file.resolve(), folder / name)


def _lines(path: Path) -> list[str]:
    lines = (line.strip() for line in read_text(path).replace("µ", "u").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _files_named(path: Path, lines: list[str]) -> dict[str, Path]:
    """The signal files of a header; for a record in segments, their headers and files."""
    files = {}
    for name in {line.split()[0] for line in lines[1:]} - {"~"}:
        if "/" in name:
            raise RecordError(f"{path} names a file in another folder, {name}; keep the record together")
        segment = "/" in lines[0].split()[0]
        file = path.with_name(name + ".hea" if segment else name)
        if not file.is_file():
            raise RecordError(f"{path} needs {file.name}, which is missing; put it beside the header")
        files[file.name] = file
        if segment and "/" not in (inner := _lines(file))[0].split()[0]:
            files |= _files_named(file, inner)
    return files


def read(path: Path, rate_hz: float | None) -> Recording:
    lines = _lines(path)
    if len(lines) < 2 or not re.match(r"\S+\s+\d+(\s+[\d.]|$)", lines[0]):
        raise RecordError(
            f"{path} is no WFDB header with signals; check that it is the right file, and whole"
        )
    fields = lines[0].split()
    check_channels(path, int(fields[1]))
    files = _files_named(path, lines)
    copy = _PlainCopy(lines, files)
    header = wfdb.read_header(copy.header)
    record, frames, page_frames = Recording(path, []), header.n_frames, 0
    if isinstance(header, wfdb.SingleSegmentHeader):
        held = _frames_held(header, files)
        if held is not None and (not frames or held < frames):
            if frames:
                record.warnings.append(f"{path} is cut short; using the {held / header.fs:.1f} s it holds")
            frames = held
        if frames != header.n_frames:
            copy = _PlainCopy([f"_ {header.n_signals} {header.fs} {frames}", *lines[1:]], files)
        # Format 8 stores differences, which can be summed only from the start.
        if any(signal.format == "8" for signal in header.signals):
            page_frames = frames
    if not frames:
        return record

    def fetch(start: int, stop: int) -> Any:
        return wfdb.read_record(copy.header, layout="expanded", start=start, stop=stop)

    first = fetch(0, min(frames, 2))
    per_frame = first.signals.samples_per_frame
    readers = paged(lambda start, stop: fetch(start, stop).signals.values, frames, per_frame, page_frames)
    for n, signal in enumerate(first.metadata.signals):
        own_hz, length = header.fs * per_frame[n], frames * per_frame[n]
        name, unit = signal.name or str(n + 1), signal.units or ""
        record.channels.append(Channel(name, own_hz, length, readers[n], unit))
    if (marks := path.with_suffix(".vendor")).is_file():
        record.notes = [Note(float(time_s), "vendor") for time_s in read_beats(marks, header.fs)]
    return record


def _frames_held(header: Any, files: Mapping[str, Path]) -> int | None:
    bits: Counter[str] = Counter()
    for signal in header.signals:
        bits[signal.file_name] += _BITS.get(signal.format, 0) * signal.samples_per_frame
    offsets = {signal.file_name: signal.byte_offset for signal in header.signals}
    held = [
        max(0, int(8 * (file.stat().st_size - (offsets[name] or 0)) / bits[name] + 1e-6))
        for name, file in files.items()
        if bits[name]
    ]
    return min(held, default=None)


def read_beats(path: Path, rate_hz: float | None) -> Floats:
    """The times of the beats in an annotation file. Its own rate comes first, then its header's."""
    header = path.with_suffix(".hea")
    copy = _PlainCopy(_lines(header) if header.is_file() else [], {"_.marks": path})
    marks = wfdb.read_annotations(copy.header.with_suffix(".marks"))
    if not (rate_hz := marks.fs or rate_hz):
        raise RecordError(f"{path} states no rate; put {header.name} beside it")
    return np.asarray(marks.sample_indices[np.isin(marks.symbols, BEAT_SYMBOLS)] / rate_hz)


def write(path: Path, channels: Sequence[Channel], notes: Sequence[Note], annotator: str) -> None:
    channels = at_one_rate(channels)
    if not re.fullmatch(r"[-\w]+", path.stem, re.ASCII):
        raise RecordError(f"{path.stem!r} cannot name a WFDB record; use letters, digits, - and _ only")
    count, rate_hz = len(channels), channels[0].rate_hz
    lows, highs = np.transpose([extent(channel) for channel in channels])
    middles = (lows + highs) / 2
    # The baseline is a 32-bit number, which limits the gain of a small signal on a large offset.
    gains = np.minimum(2 * (_TOP - 1) / (highs - lows), 2**30 / np.maximum(np.abs(middles), 1e-30))
    baselines = -np.rint(middles * gains)
    sums, first = np.zeros(count, np.int64), list[int]()
    with path.with_suffix(".dat").open("wb") as file:
        for rows in rows_of(channels):
            scaled = np.rint(np.clip(rows, lows, highs) * gains + baselines)
            digital = np.nan_to_num(scaled, nan=-_TOP - 1).astype("<i2")
            file.write(digital.tobytes())
            sums += digital.sum(axis=0, dtype=np.int64)
            first = first or digital[0].tolist()
    lines = [f"{path.stem} {count} {rate_hz:.12g} {max(channel.length for channel in channels)}"]
    for n, channel in enumerate(channels):
        unit = re.sub(r"[^\w^?%/-]", "", in_ascii(channel.unit, 20)) or "NU"  # No unit would mean mV.
        gain = np.format_float_positional(gains[n], trim="-")
        lines.append(
            f"{path.stem}.dat 16 {gain}({baselines[n]:z.0f})/{unit} 16 0 {first[n]} "
            f"{sums[n].astype(np.int16)} 0 {in_ascii(channel.name, 60)}"
        )
    path.write_text("\n".join(lines) + "\n")
    # Beats found with hindsight get a file of their own, so that no program counts a beat twice.
    for ending in (annotator, "beats"):
        if own := [note for note in notes if (note.kind == "heartbeat") == (ending == "beats")]:
            marks = wfdb.Annotation(
                path.stem,
                ending,
                sample_indices=np.rint([note.time_s * rate_hz for note in own]).astype(np.int64),
                symbols=[_symbol(note) for note in own],
                notes=["" if note.kind.endswith("beat") else in_ascii(note.worded, 250) for note in own],
                fs=rate_hz,
            )
            wfdb.write_annotations(path.with_suffix(f".{ending}"), marks)


def _symbol(note: Note) -> str:
    """A comment, a normal beat, or an unclassified one if it came early or is unsure."""
    if not note.kind.endswith("beat"):
        return '"'
    return "Q" if note.text in ("premature", "unsure") else "N"
