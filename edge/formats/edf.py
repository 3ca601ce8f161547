"""EDF and EDF+, and BDF, which is the same with samples of 24 bits."""

import math
import mmap
import warnings
from collections.abc import Sequence
from pathlib import Path

import edfio
import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import (
    BLOCK_ROWS,
    KINDS,
    Channel,
    Note,
    Recording,
    check_channels,
    check_held,
    extent,
    gaps_of,
)
from edge.formats.roles import role_named
from edge.formats.staging import in_ascii

_TYPE_OF_ROLE = {"ecg": "ECG", "ecg2": "ECG", "resp": "Resp", "ppg": "BIO", "pad": "BIO"}
_TYPES = ("EEG", "EOG", "EMG", "ECG", "RESP", "TEMP", "SAO2", "BIO", "MISC", "STIM")
_TOP = 32767  # This is the largest 16-bit value.
Signal = edfio.EdfSignal | edfio.BdfSignal


def read(path: Path, rate_hz: float | None) -> Recording:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        edf = _load(path)
    check_channels(path, edf.num_signals)
    record = Recording(path, [])
    if not edf.num_data_records:
        return record
    if any("data record" in str(warning.message) for warning in caught):
        record.warnings.append(f"{path} is cut short or was never closed; using its {edf.duration:g} s")
    if edf.reserved.startswith(("EDF+D", "BDF+D")) and not edf.is_continuous:
        raise RecordError(f"{path} is discontinuous (EDF+D); split it into continuous files")
    for onset_s, duration_s, text in edf.annotations:
        kind, _, rest = text.partition(" ")
        kind, text = (kind, rest) if kind in KINDS else ("marker", text)
        record.notes.append(Note(onset_s, kind, text, duration_s or 0.0))
    signals: Sequence[Signal] = edf.signals
    for n, signal in enumerate(signals, 1):
        if signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max:
            record.warnings.append(f"{path}: channel {signal.label} states no range, and is left out")
            continue
        gaps = [note for note in record.notes if note.kind == "gap" and note.text == signal.label]
        record.channels.append(_channel(signal.label.strip() or str(n), signal, edf.num_data_records, gaps))
    record.notes = [note for note in record.notes if note.kind != "gap"]
    return record


def _load(path: Path) -> edfio.Edf | edfio.Bdf:
    """Some programs write the header's numbers with their locale's comma; that is fixed in memory only."""
    with path.open("rb") as file:
        head = file.read(256)
        check_channels(path, (count := int(head[252:])) - 1)
        head += file.read(256 * max(0, count))
        # A record's duration, and the signals' ranges, which follow 104 bytes of text for each.
        numbers = (slice(244, 252), slice(256 + 104 * count, 256 + 136 * count))
        source: Path | memoryview = path
        if any(b"," in head[part] for part in numbers):
            source = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
            for part in numbers:
                source[part] = head[part].replace(b",", b".")
    if head.startswith(b"\xff"):
        check_held(path, path.stat().st_size)
        return edfio.read_bdf(source, header_encoding="latin-1")
    return edfio.read_edf(source, lazy_load_data=True, header_encoding="latin-1")


def _channel(name: str, signal: Signal, data_records: int, gaps: list[Note]) -> Channel:
    """The gaps that padgate noted when it wrote the file are gaps again."""
    rate_hz, length = signal.sampling_frequency, data_records * signal.samples_per_data_record
    spans = np.rint(rate_hz * np.array([(n.time_s, n.time_s + n.duration_s) for n in gaps]).reshape(-1, 2))
    if len(spans) and spans[-1, 1] >= length:
        length = int(spans[-1, 0])

    def read(start: int, stop: int) -> Floats:
        samples = signal.get_data_slice(start / rate_hz, stop / rate_hz).copy()
        for first, last in spans[(spans[:, 1] > start) & (spans[:, 0] < stop)].astype(int) - start:
            samples[max(first, 0) : last] = np.nan
        return samples

    return Channel(name, rate_hz, length, read, signal.physical_dimension)


def write(path: Path, channels: Sequence[Channel], notes: Sequence[Note], annotator: str) -> None:
    """EDF+ cannot hold a gap, or end within a second. Both are filled with the least value, and noted."""
    seconds = math.ceil(max(channel.seconds for channel in channels) - 1e-6)
    signals, notes = [], [note for note in notes if note.kind != "gap"]
    for given in channels:
        rate_hz = math.ceil(given.rate_hz - 1e-6)
        whole = given.at_rate(rate_hz)
        channel = Channel(in_ascii(_typed(given.name), 16), rate_hz, seconds * rate_hz, whole.padded)
        low, high = _edf_range(whole)
        digital = np.empty(channel.length, np.int16)
        for n, block in enumerate(channel.blocks()):
            share = (np.clip(np.nan_to_num(block, nan=low), low, high) - low) / (high - low)
            digital[n * BLOCK_ROWS :][: len(block)] = np.rint(share * (2 * _TOP + 1) - _TOP - 1)
        notes += gaps_of(channel)
        signal = edfio.EdfSignal.from_digital(
            digital, rate_hz, label=channel.name, physical_range=(low, high)
        )
        signal.physical_dimension = in_ascii(given.unit, 8)
        signals.append(signal)
    marks = [edfio.EdfAnnotation(round(n.time_s, 6), round(n.duration_s, 6) or None, n.worded) for n in notes]
    edfio.Edf(signals, data_record_duration=1, annotations=marks).write(path)


def _typed(name: str) -> str:
    """A label begins with its signal's type, by which MNE tells it from an EEG."""
    if name.partition(" ")[0].upper() in _TYPES and " " in name:
        return name
    role = "resp" if name == "pad_breath" else role_named(name)
    return f"{_TYPE_OF_ROLE.get(role, 'MISC')} {name}"


def _edf_range(channel: Channel) -> tuple[float, float]:
    """A range around the samples whose ends fit the header's eight characters exactly.

    Multiples of a power of two stay as they are under edfio's rounding; 1/32 is the finest that fits.
    Smaller signals get powers of ten, which do too.
    """
    low, high = extent(channel)
    size = max(-low, high)
    if size > 9_999_999:
        raise RecordError(f"the values of {channel.name} are too large for EDF; write WFDB or CSV")
    if size < 0.01:
        return (-0.001, 0.001) if size < 0.001 else (-0.01, 0.01)
    step = 2.0 ** -max(0, 6 - len(str(math.ceil(size))))
    return math.floor(low / step) * step, math.ceil(high / step) * step
