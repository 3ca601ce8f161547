"""The ways in which people and programs write one number, one time or one column's name."""

import csv
import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime

MISSING = frozenset(("", "nan", "n/a", "na", "#n/a", "null", "none", "-", "--"))
SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
}
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|sample|unix|epoch|date|[a-z]+(?=[ _.]*time[ _]?stamp))[ _.]*)?"
    r"(?:time[ _]?stamps?|time|zeit|temps|tiempo|tempo|elapsed|epoch|x-axis|t(?![a-z]))(?:[ _]elapsed)?"
    r"[ _/,]*(?:in )?(\w*)"
)
_NUMBER = re.compile(
    r"(?!\d\d?\.\d\d?\.\d\d)"  # not a date
    r"[-+−]?(?:(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:e[-+−]?\d+)?|inf(?:inity)?|∞|nan)|#?n/?a|null",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\1\d{3})*")
_DATE = r"(?:\d{1,4}[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{1,4}|[A-Z][a-z]{2} \d\d?,? \d{4}|\d+ days?)"
_CLOCK = re.compile(
    rf"\[?(?:(\d{{4}}-\d\d-\d\d)[T ]|{_DATE},? +(?=\d+:\d+:))?"
    r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+|(?<=:\d\d:\d\d):\d{3,})?)(?:\s?([AaPp])[Mm])?"
    rf"(?: ?(Z|[-+]\d\d:?\d\d)| UTC| {_DATE})?\]?"
)
UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμunk]?(?:v|s|pa|g)|volts?|sec(?:ond)?s?|a\.?u\.?|nu|%|-+|sequence", re.IGNORECASE
)
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")


def split(line: str, separator: str) -> list[str]:
    """A line's cells without quotes or padding, and without the empty ones at its end."""
    if not separator:
        parts = re.split(r"\s+(?![\s(\[]|[AP]M\b)", line.strip())  # A unit in brackets stays with its name.
    elif '"' in line:
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        parts = line.split(separator)
    row = [tidy(part) for part in parts]
    while row and not row[-1]:
        row.pop()
    return row


def tidy(cell: str) -> str:
    return cell.strip().strip("'\"").strip()


def is_number(cell: str) -> bool:
    """Whether a tidy cell looks like a number, a lost one or a clock's time, in any convention."""
    return bool(_NUMBER.fullmatch(cell) or is_clock(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """Each mark that some cell proves to be the decimal one, with that cell. 1,234 proves nothing."""
    proofs: dict[str, str] = {}
    for cell in cells:
        if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) and (marks := re.findall("[.,]", cell)):
            proofs.setdefault(marks[-1], cell)
    return proofs


def number(cell: str, decimal: str) -> float:
    """The value of a tidy cell: NaN if it is missing, seconds if it is a time. Raises ValueError."""
    if cell.lower() in MISSING:
        return math.nan
    if ":" in cell and (clock := _CLOCK.fullmatch(cell)):
        # Only an ISO date counts: 01/02 may be either month. The others' days show as passing midnight.
        day, hours, minutes, seconds, half, zone = clock.groups()
        if half:
            hours = int(hours or 0) % 12 + 12 * (half in "Pp")
        midnight = datetime.fromisoformat(f"{day}T00:00{zone or ''}") if day else None
        days_s = midnight.replace(tzinfo=midnight.tzinfo or UTC).timestamp() if midnight else 0.0
        return days_s + 3600 * int(hours or 0) + 60 * int(minutes) + float(re.sub("[,:]", ".", seconds))
    whole, mark, fraction = cell.replace("−", "-").replace("∞", "inf").partition(decimal)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    if "." in whole or "_" in cell:
        raise ValueError(cell)
    return float(whole + ("." if mark else "") + fraction)


def name_and_unit(cell: str) -> tuple[str, str]:
    """Splits a heading such as `ECG (mV)` into its name and its unit."""
    both = _WITH_UNIT.fullmatch(cell.replace("\uff08", "(").replace("\uff09", ")"))  # East Asian brackets
    return (both[1], both[2].strip()) if both else (cell, "")


def time_unit(name: str, unit: str) -> str | None:
    """The unit of a column of times, empty if it states none; None for any other column."""
    name, unit = name.lower(), unit.lower()
    if name in SECONDS_PER and name not in ("min", "h"):
        return name
    if (named := _TIME_NAME.fullmatch(name)) and (not named[1] or named[1] in SECONDS_PER):
        return named[1] or unit
    return unit if name == "x" and unit in SECONDS_PER else None
