"""Reads what stands above the numbers of a table: a line of headings, or the preamble of a known program."""

import json
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from edge.errors import RecordError
from edge.formats.roles import is_usual
from edge.formats.text import cells

_AMOUNT = r"(\d[\d.,]*(?:e[-+]?\d+)?)"
_STATED_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|fs)[ _]?(?:\(?hz\)?)?[\s:=,;\"]+"
    r"(\d+(?:\.(?!\d{3}\b)\d+|\.0+(?<=\d{3}\.000))?) ?(k?)(?:hz)?[\s,;\"]*$",
    re.IGNORECASE,
)
_UNIX_TIMES_S = (1e9, 4e9)  # the years 2001 to 2096
COUNTER = re.compile(r"x|n|no\.?|#|index|row|sample(?:s|[ _]?(?:#|no\.?|number|index))?", re.IGNORECASE)
_REMARK = re.compile(r"^\s*(?:#+|%+|//)\s*")
_LABEL = re.compile(r"^[\w ]+[:=](?:[,;]|\s+|$)")  # as in `Columns: time ecg`


class Preamble(NamedTuple):
    lines: int
    names: list[str]  # the table may have a column of times before these
    units: list[str]
    rate_hz: float


def find_preamble(path: Path, lines: Sequence[str]) -> Preamble | None:
    return _labchart(lines) or _acqknowledge(lines) or _opensignals(lines) or _empatica(path, lines)


def stated_rate_hz(lines: Sequence[str]) -> float | None:
    """The rate in a remark such as `Sampling rate: 250 Hz`. An ambiguous 1,000 or 1.000 is passed over."""
    found = next(filter(None, map(_STATED_RATE.search, lines)), None)
    return (float(found[1]) * (1e3 if found[2] else 1) or None) if found else None


def _per_second(amount: str, unit: str) -> float:
    return float(f"{1 / (float(amount.replace(',', '.')) * cells.SECONDS_PER[unit]):.9g}")


def _labchart(lines: Sequence[str]) -> Preamble | None:
    """LabChart writes lines of `Key=`, each with a value for every channel."""
    facts, count = {}, 0
    for count, line in enumerate(lines):  # noqa: B007
        if keyed := re.match(r'[" ]*(\w+)="?([\t,;]?)(.*)', line):
            facts[keyed[1]] = [cells.tidy(cell) for cell in keyed[3].rstrip("\t,; ").split(keyed[2] or None)]
        elif line.strip():
            break
    step = re.fullmatch(rf"{_AMOUNT} ?(s|ms|us|µs|min)", " ".join(facts.get("Interval", ())))
    if not step or not (names := facts.get("ChannelTitle")):
        return None
    units = [text.rpartition(" ")[2] for text in facts.get("Range", ())]
    return Preamble(
        count, names, units if len(units) == len(names) else [""] * len(names), _per_second(*step.groups())
    )


def _acqknowledge(lines: Sequence[str]) -> Preamble | None:
    """AcqKnowledge writes the step, the number of channels, their names and units, headings and counts."""
    for n, line in enumerate(lines[:8]):
        step = re.match(rf'[" ]*{_AMOUNT} ([mu]?sec)/sample', line)
        if step and (stated := re.match(r'[" ]*(\d+) channels?', "".join(lines[n + 1 : n + 2]))):
            break
    else:
        return None
    end = n + 2 + 2 * (count := int(stated[1]))
    texts = [cells.tidy(line.rstrip("\t,; ")) for line in lines[n + 2 : end]]
    names, (headings, counts, *_) = texts[::2], (*lines[end : end + 2], "", "")
    if len(numbers := re.findall(r"\bCH\d+", headings)) == count:
        names = [f"{number} {name}" for number, name in zip(numbers, names, strict=True)]
        end += 1 + bool(re.fullmatch(rf"[\s,;]*(?:[1-9]\d+(?: samples)?(?:[\s,;]+|$)){{{count}}}", counts))
    return Preamble(end, names, texts[1::2], _per_second(*step.groups()))


def _opensignals(lines: Sequence[str]) -> Preamble | None:
    """OpenSignals writes a line of JSON with each device's columns, of which the sensors' come last."""
    if len(lines) < 3 or "OpenSignals" not in lines[0] or not lines[1].startswith("# {"):
        return None
    devices = sorted(json.loads(lines[1][1:]).values(), key=lambda device: device.get("position", 0))
    if not devices or not all("column" in device and "sampling rate" in device for device in devices):
        return None
    names = []
    for device in devices:
        sensors = [sensor.partition("BIT")[0] for sensor in device.get("sensor", [])]  # BITalino's ECGBIT
        sensors = [""] * (len(device["column"]) - len(sensors)) + sensors
        names += [
            f"{column} {sensor}".strip() for column, sensor in zip(device["column"], sensors, strict=False)
        ]
    return Preamble(
        2 + lines[2].startswith("#"), names, [""] * len(names), float(devices[0]["sampling rate"])
    )


def _empatica(path: Path, lines: Sequence[str]) -> Preamble | None:
    """Empatica writes a row with the start and one with the rate. Only the file's name names the signal."""
    rows = [[cells.tidy(cell) for cell in line.split(",")] for line in lines[:3]]
    if len(rows) < 3 or len(set(rows[0])) > 1 or len(set(rows[1])) > 1:
        return None
    try:
        start_s, rate_hz, first = (cells.number(row[0], ".") for row in rows)
    except ValueError:
        return None
    if not (_UNIX_TIMES_S[0] < start_s < _UNIX_TIMES_S[1] and 0 < rate_hz <= 1e4 and not abs(first) > 1e8):
        return None
    kind = re.search(r"BVP|EDA|ACC|TEMP|HR", path.name)
    names = [kind[0] if kind and len(rows[0]) == 1 else str(n + 1) for n in range(len(rows[0]))]
    return Preamble(2, names, [""] * len(names), rate_hz)


def is_known(cell: str) -> bool:
    return not cells.UNIT.fullmatch(cell) and (is_usual(cells.name_and_unit(cell)[0]) or _is_time(cell))


def readings(line: str, separator: str) -> list[list[str]]:
    """The ways to split a line of headings, the plainest first. numpy's need not have the rows' separator."""
    bare = _REMARK.sub("", line)
    found = []
    for text in dict.fromkeys((bare, _LABEL.sub("", bare))):
        found += [cells.split(text, mark) for mark in (separator, ",", ";", "\t")]
        found += [re.split(r"\s{2,}", text.strip()), cells.split(text, "")]
    return [names for names in found if names and not _LABEL.match(names[0])]


def aligned(path: Path, line: str, separator: str, body: Sequence[list[str]], raw_width: int) -> list[str]:
    """A heading for each cell of a row, or none for a mere title. `raw_width` counts empty cells too."""
    width, longest = sorted(map(len, body))[len(body) // 2], max(map(len, body))
    ways = readings(line, separator)
    own = ways[0] if ways and separator and separator in line else None
    if own and _LABEL.match(cells.split(_REMARK.sub("", line), separator)[0]):
        own = None
    for names in ways:
        # A line that has the table's own separator is not split at another, which may be part of a name.
        fits = (own is None or names is own) and width <= len(names) <= max(longest, raw_width)
        # A signal's name over nothing, with a strange one in front: that may be a label.
        if fits and not (any(map(is_known, names[longest:])) and not _may_lead(names[0])):
            return names
    names = own or max(ways, key=lambda way: sum(map(is_known, way)), default=[])
    times = [k for k, name in enumerate(names) if _is_time(name)]
    dated = times == [0] and all(len(row) > 1 and cells.is_clock(f"{row[0]} {row[1]}") for row in body)
    if (
        len(names) == width - 1
        and (dated or _names_rows(body))
        and all(dated or _climbs(body, k + 1) for k in times)
    ):
        return ["", *names]  # as R writes it, or with a space between date and time
    if own and len(names) > width and (times[:1] == [0] or COUNTER.fullmatch(names[0])) and _climbs(body, 0):
        return names  # the first is in its place, and the rows leave their last cells out
    if own and len(names) < width and separator == ",":
        raise RecordError(
            f"{path} has more cells in a row than names in its header, as with commas inside numbers; "
            "name each column, or save it with semicolons between cells, or with decimal points"
        )
    if sum(map(is_known, names)) > (width <= 2):
        raise RecordError(
            f"{path} has {len(names)} headings over {width} columns, so they cannot be matched; "
            "give each column one heading"
        )
    return []


def _may_lead(cell: str) -> bool:
    return not cell or is_known(cell) or bool(COUNTER.fullmatch(cell))


def _is_time(cell: str) -> bool:
    return cells.time_unit(*cells.name_and_unit(cell)) is not None


def _names_rows(body: Sequence[list[str]]) -> bool:
    """Whether the first column tells the rows apart, as row names and times do and no signal does."""
    words = {row[0] for row in body if cells.is_word(row[0])}
    return len(words) == len(body) or _climbs(body, 0, strictly=True)


def _climbs(body: Sequence[list[str]], column: int, strictly: bool = False) -> bool:
    steps = steps_of(body, column)
    return any(steps) and all(step > 0 if strictly else step >= 0 for step in steps)


def steps_of(body: Sequence[list[str]], column: int) -> list[float]:
    """A column's steps from row to row, or none if it holds anything but numbers."""
    try:
        texts = [row[column] for row in body if column < len(row)]
        decimal = next(iter(cells.decimal_marks(texts)), ".")
        values = [cells.number(text, decimal) for text in texts]
    except ValueError:
        return []
    return [b - a for a, b in pairwise(values)]
