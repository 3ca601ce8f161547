"""Philips's SCANPHYSLOG: a line of names, then a row for each sample, which ends in hexadecimal marks."""

import re
from pathlib import Path

import numpy as np

from edge.errors import RecordError
from edge.formats.record import Channel, Note, Recording, check_channels, is_flat
from edge.formats.spool import Spool
from edge.formats.text import line_blocks

WIRED_HZ, WIRELESS_HZ = 500.0, 496.0
# Bits of the column `mark`. The start is marked before the scan's preparation, so it is no sync.
_MARKS = {
    0x001: ("vendor", "ECG"),
    0x002: ("vendor", "ppu"),
    0x004: ("vendor", "resp"),
    0x008: ("sync", "measurement"),  # a volume to PhysIO's reader, and a slice to PsPM's
    0x010: ("marker", "scan start"),
    0x020: ("marker", "scan stop"),
    0x200: ("sync", ""),  # a volume
}
_SHORTEST_VOLUME_S = 0.25


def read(path: Path, rate_hz: float | None) -> Recording:
    record = Recording(path, [], scanner="Philips")
    if rate_hz is None:
        rate_hz = WIRED_HZ
        record.warnings.append(
            f"{path} states no rate; taken as {WIRED_HZ:g} Hz, that of wired sensors. "
            f"For wireless ones give --rate {WIRELESS_HZ:g}"
        )
    names, spool, number, fault, before = list[str](), None, 0, "", 0
    for lines in line_blocks(path, record.warnings):
        rows: list[list[int]] = []
        for line in lines:
            number += 1
            if spool is None and re.match(r'[#\s"]*v1raw\b', line):
                names = re.findall(r"\w+", line)
                check_channels(path, len(names))
                spool = Spool(names.index("mark") if "mark" in names else len(names))
            if spool is None or not (words := line.split()) or "#" in line or "v1raw" in line:
                continue
            if fault:
                raise RecordError(f"{fault} is no row of a Philips log; fix or remove it")
            try:
                row, marks = [int(word) for word in words[: spool.width]], words[spool.width :] or ["0000"]
                if len(words) != len(names) or len(marks[0]) < 4:
                    raise ValueError
                mark = int(marks[0], 16)
            except ValueError:
                fault = f"{path} line {number}"  # This is forgiven in the last line.
                continue
            if fresh := mark & ~before:
                time_s = (spool.length + len(rows)) / rate_hz
                record.notes += [Note(time_s, *note) for bit, note in _MARKS.items() if fresh & bit]
            rows.append(row)
            before = mark
        if spool:
            spool.append(np.array(rows, dtype=np.float64))
    if fault:
        record.warnings.append(f"{path} is cut short; using its whole lines")
    if any(note[1:3] == _MARKS[0x200] for note in record.notes):
        record.notes = [note for note in record.notes if note[1:3] != _MARKS[0x008]]
    syncs_s = record.times_of("sync")
    if len(syncs_s) > 1 and np.median(np.diff(syncs_s)) < _SHORTEST_VOLUME_S:
        record.warnings.append(f"{path} marks slices rather than volumes, so each sync is a slice")
    if spool:
        record.channels = [
            Channel(names[k], rate_hz, spool.length, spool.column(k)) for k in range(spool.width)
        ]
        # The filtered pair is what the scanner's own detector has. Some releases leave it empty.
        filtered = any(c.name in ("v1", "v2") and not is_flat(c) for c in record.channels)
        record.preferred["ecg"] = ("v1", "v2") if filtered else ("v1raw", "v2raw")
    return record
