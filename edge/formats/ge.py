"""GE's logs: a file of samples for each signal, and beside it one with the sample numbers of its triggers.

Nothing in them states a rate. Newer scanners write PPGData, RESPData, ECG2Data and ECG3Data, each at a
rate of its own. Older ones write ECGData and RespData at one slow rate, and ECGData then holds the pulse.
"""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from edge.errors import RecordError
from edge.formats.record import Channel, Note, Recording, optional
from edge.formats.text.layout import NoRowsError
from edge.formats.text.table import read_table

NAME = re.compile(r"(.*?)(?:(PPG|RESP|ECG\d?)(Data|Trig)|Trig(PPG|RESP|ECG\d?))(?![a-z])(.*)", re.IGNORECASE)
_RATES_HZ = {"PPG": 100.0, "RESP": 25.0, "ECG": 1000.0}
_OLD_RATE_HZ = 40.0
_OLD_INTERVALS = (12, 80)  # At that rate, 200 to 30 beats a minute lie so many samples apart.


def read(path: Path, rate_hz: float | None) -> Recording:
    """The log, with the others of its scan. `rate_hz` is that of the one given."""
    record = Recording(path, [], scanner="GE")
    scan, own, _ = _parts(path) or ("", "", False)
    files = {
        parts[1:]: file
        for file in (*sorted(path.parent.iterdir()), path)
        if (parts := _parts(file)) and parts[0] == scan and file.is_file()
    }
    if (own, True) not in files:
        raise RecordError(f"{path} holds only triggers; put its {own}Data file beside it")
    logs = {own: _column(files[own, True], record.warnings)}
    for (signal, has_samples), file in files.items():
        if has_samples and signal != own:
            with optional(record.warnings):
                logs[signal] = _column(file, record.warnings)
    old = _is_old(logs, path)
    rates_hz = {signal: _OLD_RATE_HZ if old else _RATES_HZ[signal.rstrip("0123456789")] for signal in logs}
    if rate_hz:
        # Logs of one scan last equally long, so those of the same length have the same rate.
        rates_hz |= {s: rate_hz for s, log in logs.items() if _as_long(log.length, logs[own].length)}
    for signal, log in sorted(logs.items()):
        name = "PPG" if signal == "ECG" and rates_hz[signal] < _RATES_HZ["PPG"] else signal
        record.channels.append(Channel(name, rates_hz[signal], log.length, log.read))
        if marks := files.get((signal, False)):
            record.notes += _triggers(marks, record.channels[-1], record.warnings)
    record.preferred["ecg"] = tuple(c.name for c in record.channels if c.name.startswith("ECG"))
    taken = ", ".join(f"{c.name} at {c.rate_hz:g} Hz" for c in record.channels)
    if not rate_hz:
        why = " (an older scanner's ECGData holds the pulse)" if old and "ECG" in logs else ""
        record.warnings.append(f"{path} states no rate; taken as {taken}{why}; see --rate")
    if not all(_as_long(c.seconds, record.seconds) for c in record.channels):
        record.warnings.append(f"the logs beside {path} differ in length as {taken}; check --rate")
    return record


def _parts(path: Path) -> tuple[str, str, bool] | None:
    """From a file's name: its scan, its signal, and whether it holds samples rather than triggers."""
    if not (named := NAME.fullmatch(path.name)):
        return None
    return f"{named[1]}/{named[5]}", (named[2] or named[4]).upper(), (named[3] or "").lower() == "data"


def _column(path: Path, warnings: list[str]) -> Channel:
    """A file's last column, because some versions put a count before each sample."""
    table = read_table(path)
    warnings += table.warnings
    return Channel("", 1, table.values.length, table.values.column(table.values.width - 1))


def _triggers(path: Path, channel: Channel, warnings: list[str]) -> list[Note]:
    rows: list[float] = []
    with optional(warnings), suppress(NoRowsError):
        rows = _column(path, warnings).all().tolist() if path.stat().st_size else []
    return [Note(row / channel.rate_hz, "vendor", channel.name) for row in rows if 0 <= row < channel.length]


def _as_long(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=0.05)


def _is_old(logs: dict[str, Channel], path: Path) -> bool:
    if logs.keys() - {"ECG", "RESP"}:
        return False
    if "ECG" not in logs:
        return "Resp" in path.name
    if "RESP" in logs:
        return logs["ECG"].length < 4 * logs["RESP"].length
    # At 40 Hz the beats are few samples apart, so the slope's autocorrelation soon peaks again. Hum on an
    # ECG does that too, but a real ECG moves over 2.3 times as far in 200 samples as in 12, and a pulse
    # under 1.3 times.
    samples, (short, long) = np.nan_to_num(logs["ECG"].read(0, 20_000)), _OLD_INTERVALS
    if len(samples) <= 200:
        return True
    slopes = np.convolve(samples, (1, 1, 1, -1, -1, -1), "valid")
    fits = np.correlate(np.pad(slopes, (0, long)), slopes)
    near, far = (np.mean(np.abs(samples[lag:] - samples[:-lag])) for lag in (short, 200))
    return bool(fits[short:].max() > 0.25 * fits[0] and far < 1.6 * near)
