"""Siemens logs in which each sample has a time stamp, in tics of 2.5 ms since midnight.

Three loggers write them. CMRR's multiband sequences write _ECG, _PULS, _RESP, _EXT and _Info.log, or
pack those into a DICOM file. Siemens's own logger writes tables headed `Time_tics`, and on XA scanners
a DICOM file that holds gzipped XML.
"""

import re
import struct
import warnings
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, pairwise
from pathlib import Path
from xml.parsers import expat

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import (
    DAY_S,
    MAX_HELD_BYTES,
    MAX_PAUSES_S,
    SAME_MARK_S,
    Channel,
    Clock,
    Note,
    Recording,
    apart,
    check_channels,
    check_held,
    check_pauses,
    clock_difference,
    optional,
)
from edge.formats.text import line_blocks
from edge.formats.text.timing import Grid, on_grid

TIC_S = 0.0025
BRIDGE_TICS = 12  # The logger skips a sample now and then, but a wait of over 30 ms is a gap.
MID_SCALE = 2048  # The loggers write no row for a sample of this value.
NEAR_MID_SCALE = 128  # A signal this close to that value can be there by the next sample.
_NAME = re.compile(r"(.*_|)(?:ECG\d?|PULS|RESP|EXT\d?|(?:Acquisition)?Info)(\W.*|_.*|)", re.IGNORECASE)
_SEPARATORS = str.maketrans('=,;"', "    ")
_END = "\n"  # This stands for what follows the last line.
_DICOM_TAGS = ((0x7FE1, 0x1010), (0x5600, 0x0020))  # Siemens's private data, and the spectroscopy data
_PART_HEAD = struct.Struct("<II")  # The head holds the sizes of a log's text and of its name.
_PAGE_BYTES = 1024  # A log's head fills one page, and its text starts on the next.


class _Scan:
    """All that the logs of one scan hold."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.samples = defaultdict[str, "array[int]"](lambda: array("q"))  # Tics and values alternate.
        self.steps: dict[str, int] = {}  # Some logs state the tics from sample to sample.
        self.marks = defaultdict[str, list[int]](list)  # These are the scanner's own triggers, by signal.
        self.volumes: dict[str, int] = {}  # Each volume began at this tic.

    def add_file(self, path: Path) -> None:
        check_held(path, path.stat().st_size)
        with path.open("rb") as file:
            is_dicom = file.read(132).endswith(b"DICM")
        if is_dicom:
            self._add_dicom(path)
        else:
            self._add_text(path, chain.from_iterable(line_blocks(path, self.warnings)))

    def _add_dicom(self, path: Path) -> None:
        import pydicom

        with warnings.catch_warnings(action="ignore"):
            dataset = pydicom.dcmread(path)
            data = next((bytes(dataset[tag].value or b"") for tag in _DICOM_TAGS if tag in dataset), b"")
        if data.startswith(b"\x1f\x8b\x08"):
            self._add_xml(path, data)
            data = b""
        place = 0
        while place + _PAGE_BYTES < len(data):
            size, name_size = _PART_HEAD.unpack_from(data, place)
            name = data[place + _PART_HEAD.size : place + _PAGE_BYTES][:name_size].decode("latin-1")
            place += _PAGE_BYTES
            if name.endswith(".log"):
                text = data[place : place + size].decode("latin-1").replace("\r", "").rstrip("\0")
                self._add_text(Path(f"{path} ({name[:-4].rpartition('_')[2]})"), text.split("\n"))
                place += size + -size % _PAGE_BYTES
        if not self.samples:
            raise RecordError(
                f"{path} is DICOM, but holds no physiological samples; "
                "give the file of the series that ends in PhysioLog or PMU"
            )

    def _add_volume(self, volume: str, tic: int) -> None:
        self.volumes[volume] = min(tic, self.volumes.get(volume, tic))

    def _add_text(self, path: Path, lines: Iterable[str]) -> None:
        """A log of either kind. The last of `lines` is what follows the last line end."""
        header, known, step = list[str](), set(self.samples), 0
        for number, (line, following) in enumerate(pairwise(chain(lines, [_END])), 1):
            words = line.partition("#")[0].translate(_SEPARATORS).split()
            try:
                if not words:
                    continue
                if "=" in line:
                    step = int(words[1]) if words[0] == "SampleTime" and words[1:] else step
                elif not header:
                    header = [word.upper() for word in words] if "TICS" in "".join(words).upper() else []
                elif following == _END and not _is_whole(line, words, header):
                    self.warnings.append(f"{path} is cut short in line {number}; using what it holds")
                else:
                    self._add_row(header, words)
            except (ValueError, IndexError):
                raise RecordError(f"{path} line {number} is no row of the log; fix or remove it") from None
        self.steps |= dict.fromkeys(self.samples.keys() - known, step)

    def _add_row(self, header: list[str], words: list[str]) -> None:
        tic = int(words[0])
        if header[0].startswith("VOLUME"):  # volume, slice, tic
            self._add_volume(words[0], int(words[2]))
        elif header[1] == "CHANNEL":  # tic, channel, value, triggers
            triggers = [word for word in words[2:] if word.endswith("_TRIGGER")]
            value = "" if words[2] in triggers else words[2]
            for trigger in triggers:
                self.marks[trigger.removesuffix("_TRIGGER")].append(tic)
            # On XA scanners a trigger has a row of its own, whose 2048 is no sample.
            if value and not (triggers and int(value) == MID_SCALE):
                self.samples[words[1]].extend((tic, int(value)))
        else:  # tic, a value for each signal, and perhaps a flag for a trigger
            for name, word in zip(header[1:], words[1:], strict=True):
                if name != "SIGNAL":
                    self.samples[name].extend((tic, int(word)))
                elif int(word):
                    self.marks[header[1]].append(tic)

    def _add_xml(self, path: Path, packed: bytes) -> None:
        """XA's triggers are left out, because the meaning of their bits differs between devices."""
        volume, stream = "", ""

        def begin(tag: str, values: dict[str, str]) -> None:
            nonlocal volume, stream
            if tag == "PhysioStream":
                stream = values.get("TYPE", "")
            elif tag == "Volume":  # Each further echo repeats the volume.
                volume = str(len(self.volumes)) if values.get("ECO_ID", "0") == "0" else volume
            key = "TIME" if tag == "PMU" else "ACQUISITION_TIME"
            if tics := values.get(f"{key}_TICS") or values.get(f"{key}_MS"):
                tic = int(tics) if f"{key}_TICS" in values else round(float(tics) / 1e3 / TIC_S)
                if tag == "PMU" and values.get("DATA"):
                    self.samples[stream].extend((tic, round(float(values["DATA"]))))
                elif tag in ("Volume", "AnatomSlice"):
                    self._add_volume(volume, tic)

        unpacker, parser = zlib.decompressobj(16 + zlib.MAX_WBITS), expat.ParserCreate()
        text = unpacker.decompress(packed, MAX_HELD_BYTES + 1)
        check_held(path, len(text))
        parser.StartElementHandler = begin
        parser.Parse(text.rstrip(b"\0"), unpacker.eof)
        if not unpacker.eof:
            self.warnings.append(f"{path} is cut short; using what it holds")


def _is_whole(line: str, words: list[str], header: list[str]) -> bool:
    """Whether a row that has no line end shows that its value has lost no digits."""
    return header[-1] == "SIGNAL" and len(words) + line.endswith(" ") >= len(header)


def read(path: Path, rate_hz: float | None) -> Recording:
    """The log, with the others of its scan. Time starts with the earliest sample."""
    scan = _Scan()
    scan.add_file(path)
    if named := _NAME.fullmatch(path.stem):
        for other in sorted(set(path.parent.glob(f"*{path.suffix}")) - {path}):
            if (its := _NAME.fullmatch(other.stem)) and its.groups() == named.groups():
                with optional(scan.warnings, "the rest of it"):
                    scan.add_file(other)
    check_channels(path, len(scan.samples))
    record = Recording(path, [], warnings=scan.warnings, scanner="Siemens")
    anchor = next((samples[0] for samples in scan.samples.values() if samples), 0)

    def unwrapped(tics: Iterable[int]) -> Floats:
        """The clock starts again at midnight."""
        return anchor + clock_difference(np.fromiter(tics, np.float64), anchor, round(DAY_S / TIC_S))

    signals = {
        name: (unwrapped(samples[::2]), np.array(samples[1::2], np.float64))
        for name, samples in sorted(scan.samples.items())
        if samples and not name.startswith("EXT")
    }
    zero = min((float(tics[0]) for tics, _ in signals.values()), default=0.0)
    record.clock = Clock(zero * TIC_S % DAY_S)
    record.channels = [_channel(path, name, *signals[name], scan.steps.get(name), zero) for name in signals]
    record.notes = [Note((tic - zero) * TIC_S, "sync") for tic in unwrapped(scan.volumes.values()).tolist()]
    for name, tics in scan.marks.items():
        times_s = (unwrapped(tics) - zero) * TIC_S
        if not name.startswith("EXT"):
            record.notes += [Note(time_s, "vendor", name) for time_s in times_s[times_s >= 0].tolist()]
        elif not scan.volumes:
            record.notes += [Note(time_s, "sync") for time_s in apart(times_s, SAME_MARK_S).tolist()]
    for channel in record.channels:
        # A trigger between two rows is lost, unless this logger gives such triggers rows of their own.
        on_rows = np.isin(unwrapped(scan.marks[channel.name]), signals[channel.name][0])
        if channel.rate_hz * TIC_S < 1 and on_rows.sum() > 0.75 * len(on_rows):
            record.partly_marked.add(channel.name)
    return record


def _channel(path: Path, name: str, tics: Floats, values: Floats, step: int | None, zero: float) -> Channel:
    """The samples on an even grid from the tic `zero`, with those of 2048 put back."""
    fresh = tics > np.maximum.accumulate(np.append(-np.inf, tics[:-1]))  # Some rows are written twice.
    tics, values = tics[fresh], values[fresh]
    waits = np.diff(tics, append=tics[-1])
    step = step or max(1, round(np.quantile(waits, 0.25, method="higher")))
    bridge = max(BRIDGE_TICS, 2.5 * step)
    # Absent rows were 2048 if the signal was near it, or crossed it. Elsewhere they were lost.
    before, after = values - MID_SCALE, np.roll(values, -1) - MID_SCALE
    near = np.minimum(np.abs(before), np.abs(after)) <= NEAR_MID_SCALE
    rests = (near & (waits * TIC_S < MAX_PAUSES_S)) | ((before * after < 0) & (waits <= bridge))
    counts = np.where(rests, np.maximum(1, np.rint(waits / step)), 1).astype(np.intp)
    span_s = (tics[-1] - tics[0]) * TIC_S
    check_pauses(path, counts.sum() * step * TIC_S, span_s, f"remove the stray tic from {name}")
    later = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    stamps = Channel.of(name, 1, np.repeat(tics, counts) + later * step)
    filled = Channel.of(name, 1, np.where(later, MID_SCALE, np.repeat(values, counts)))
    grid = Grid(zero, step, int(tics[-1] - zero) // step + 1, bridge)
    return Channel(name, 1 / (step * TIC_S), grid.length, on_grid(grid, stamps, filled.read))
