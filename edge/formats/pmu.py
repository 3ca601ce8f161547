"""Logs of Siemens's physiological monitoring unit: .ecg, .puls, .resp and .ext.

Each has a header of a few numbers, then the samples with markers among them, and a footer with the times.
"""

import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import DAY_S, Channel, Clock, Note, Recording, clock_difference, onsets, optional
from edge.formats.spool import Spool
from edge.formats.text import chunks

ENDINGS = (".ecg", ".puls", ".resp", ".ext")
_OLD_RATES_HZ = {".ecg": 400.0, ".puls": 50.0, ".resp": 50.0, ".ext": 200.0}
_RATES_HZ = (50.0, 200.0, 400.0)  # Logs that state a LOGVERSION have the last of these rates.
_TRIGGER_ON, _TRIGGER_OFF = 5000, 6000  # These markers stand between the samples, not in their place.
_LEAD_OFFSET = 8192  # Each further ECG lead is stored this much higher.
_MESSAGE = re.compile(r"\b(?:5002|ACQ)\b.*?\b6002\b", re.DOTALL)  # VB-X's ACQ FINISHED may lack its 5002
_MESSAGE_OR_END = re.compile(r"\b(?:500[23]|ACQ)\b")
_KIND = re.compile(r"(?:LOGVERSION_|Logging )(ECG|PULS|RESP|EXT)")
_FOOTER_FIT_S = 0.025  # The footer's times and the count of samples agree this well.
_MOST_MESSAGE_CHARS = 2**20
_DAY_MS = 1000 * DAY_S


def read(path: Path, rate_hz: float | None) -> Recording:
    """Reads the log, and those of the same name and another ending. Time starts with the one given."""
    record = Recording(path, [], scanner="Siemens")
    logs = {path: _read_log(path, rate_hz, record.warnings)}
    main, zero_ms = logs[path]
    record.clock = main.clock
    for ending in ENDINGS:
        other = path.with_suffix(ending.upper() if path.suffix.isupper() else ending)
        if path.suffix.lower() in ENDINGS and other.is_file() and other not in logs:
            with optional(record.warnings):
                logs[other] = _read_log(other, None, record.warnings)
    for log, start_ms in logs.values():
        late_s = (
            0.0 if start_ms is None or zero_ms is None else clock_difference(start_ms, zero_ms, _DAY_MS) / 1e3
        )
        if log is not main and not -log.seconds < late_s < main.seconds:
            record.warnings.append(f"{log.path} is from another time, and is left out")
            continue
        late = round(late_s * (own_hz := log.channels[0].rate_hz))  # The marks stay on their samples.
        record.channels += [channel.shifted(late) for channel in log.channels]
        moved = (note._replace(time_s=note.time_s + late / own_hz) for note in log.notes)
        record.notes += [note for note in moved if note.time_s >= 0]
    return record


def _read_log(path: Path, rate_hz: float | None, warnings: list[str]) -> tuple[Recording, int | None]:
    """Returns one log, and its start in milliseconds since midnight by the unit's own clock (MPCU)."""
    text = chunks(path, warnings)
    first = next(text, "")
    ending = _kind(path, first)
    # The header runs up to the first message, or else has four numbers, and five for an ECG.
    header = re.match(r"\s*(?:\d+\s+){4,6}(?=5002\b)", first) or re.match(
        rf"\s*(?:\d+\s+){{{5 if ending == '.ecg' else 4}}}", first
    )
    if not header:
        raise RecordError(f"{path} does not begin as a Siemens PMU log does; check that it is the right file")
    version = re.search(r"LOGVERSION\w*\s+(\d+)", first)
    stated = re.search(r"_SAMPLES_PER_SECOND = ([1-9]\d*)", first)
    # Version 3 logs four sensors in the table beside the belt.
    width = 5 if ending == ".resp" and version and version[1] == "3" else 1
    footer: list[str] = []
    spool, triggers, spare, count = None, [], np.empty(0), 0
    for values in _numbers(path, chain([first[header.end() :]], text), footer):
        is_marker = (values == _TRIGGER_ON) | (values == _TRIGGER_OFF)
        triggers += (count + np.cumsum(~is_marker)[values == _TRIGGER_ON]).tolist()
        count += int((~is_marker).sum())
        spare = np.concatenate((spare, values[~is_marker]))
        if spool is None and len(spare):
            if ending == ".ecg":
                width = min(4, int(spare[:64].max()) // _LEAD_OFFSET + 1)
            spool = Spool(width)
        if spool:
            whole = len(spare) - len(spare) % width
            spool.append(spare[:whole].reshape(-1, width) % _LEAD_OFFSET)
            spare = spare[whole:]
    if spool is None or not spool.length:
        raise RecordError(f"{path} holds no samples; check that it is complete")
    times = {key: int(ms) for key, ms in re.findall(r"Log(\w+)Time:\s*(\d+)\s", "".join(footer))}
    spans_s = {
        name: (times[f"Stop{name}"] - times[f"Start{name}"]) % _DAY_MS / 1e3
        for name in ("MPCU", "MDH")
        if {f"Start{name}", f"Stop{name}"} <= times.keys()
    }
    skipped, clock = 0, None
    if seconds := spans_s.get("MPCU"):
        if "MDH" in spans_s:
            # The two clocks drift apart, by 0.4 s in 9 minutes in one real log. Over 1 % is a reset.
            stretch = spans_s["MDH"] / seconds
            clock = Clock(times["StartMDH"] / 1e3, stretch if abs(stretch - 1) < 0.01 else 1.0)
        # Half a second of samples precedes this message. Other readers drop it; here the footer decides.
        early = _MESSAGE.sub(" ", first[header.end() : max(0, first.find("5002 uiHwRevisionPeru"))]).split()
        rows = sum(word not in ("5000", "6000") for word in early) // width
        misfit_s = abs((spool.length - rows) / _RATES_HZ[-1] - seconds)
        if rows > 2 * _FOOTER_FIT_S * _RATES_HZ[-1] and misfit_s < _FOOTER_FIT_S:
            skipped = rows
        rate_hz = float(stated[1]) if stated else _rate(path, spool.length - skipped, seconds, rate_hz)
        if stated and not _fits(spool.length - skipped, rate_hz, seconds):
            warnings.append(
                f"{path} has {spool.length / rate_hz:.1f} s of samples, and its footer says {seconds:g} s"
            )
    else:
        usual_hz = _RATES_HZ[-1] if version else _OLD_RATES_HZ[ending]
        rate_hz = float(stated[1]) if stated else rate_hz or usual_hz
        warnings.append(f"{path} is cut short; using what it holds, at {rate_hz:g} Hz (see --rate)")
    name = ending[1:].upper()
    names = [f"{name}{n + 1}" if n or (width > 1 and ending == ".ecg") else name for n in range(width)]
    length = spool.length - skipped
    channels = [Channel(label, rate_hz, length, spool.column(n, skipped)) for n, label in enumerate(names)]
    times_s, kind = [(place // width - skipped) / rate_hz for place in triggers], ("vendor", names[0])
    if ending == ".ext":
        times_s, kind = times_s or onsets(channels[0]), ("sync", "")
    notes = [Note(time_s, *kind) for time_s in times_s]
    return Recording(path, channels, notes=notes, clock=clock), times.get("StartMPCU")


def _kind(path: Path, first: str) -> str:
    """The ending that the log should have, told by its first message, its name or else its header."""
    if named := _KIND.search(first[:200]):
        return f".{named[1].lower()}"
    if endings := [ending for ending in ENDINGS if ending in path.name.lower()]:
        return max(endings, key=path.name.lower().rfind)
    words = first[:100].split()
    if words[3:5] == ["40", "280"]:
        return ".ecg"
    if words[2:4] == ["20", "2"]:
        return ".resp"
    return ".ext" if set(words[4:-1]) <= {"0", "1", "5000"} else ".puls"


def _numbers(path: Path, text: Iterator[str], footer: list[str]) -> Iterator[Floats]:
    """The samples and trigger markers, without the messages. What follows their end goes to `footer`."""
    rest = ""
    for chunk in text:
        # The last word may be half a number, so it waits for the next chunk.
        *whole, last = re.split(r"\s(?=\S*\Z)", rest + chunk)
        clean = _MESSAGE.sub(" ", "".join(whole))
        stop = _MESSAGE_OR_END.search(clean)
        cut = stop.start() if stop else len(clean)
        try:
            yield np.array(clean[:cut].split(), dtype=np.uint32).astype(np.float64)
        except (ValueError, OverflowError):
            word = next((word for word in clean[:cut].split() if not word.isdecimal()), "")
            raise RecordError(f"{path} has {word[:40]!r} among its samples; check the file") from None
        rest = f"{clean[cut:]} {last}"
        if stop and stop[0] == "5003":
            footer += [rest, next(text, "")]
            return
        if len(rest) > _MOST_MESSAGE_CHARS:
            raise RecordError(f"{path} has a message (5002) that never ends (6002); check the file")


def _rate(path: Path, length: int, seconds: float, given_hz: float | None) -> float:
    """The unit's own rate that the count of samples and the footer's times point to."""
    for rate_hz in _RATES_HZ:
        if _fits(length, rate_hz, seconds):
            return rate_hz
    if given_hz:
        return given_hz
    raise RecordError(f"{path} has {length} samples in {seconds:g} s, which fits no usual rate; give --rate")


def _fits(length: int, rate_hz: float, seconds: float) -> bool:
    return math.isclose(length / rate_hz, seconds, rel_tol=0.02, abs_tol=0.2)
