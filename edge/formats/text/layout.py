"""Works out from a table's first lines how it is laid out.

Above the numbers there may be a line of headings, titles and remarks, or the preamble of a known program.
"""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from edge.errors import RecordError
from edge.formats.record import check_channels
from edge.formats.roles import is_usual
from edge.formats.text import cells

SAMPLE_ROWS = 400  # The titles and notes above a table may fill half of these rows.
_SPOILT_NUMBER = re.compile(r"\d\W\d|^#.+[!?]$")  # `about 1.5`, or a spreadsheet's #REF!
_COMMA_NUMBER = re.compile(r"[-+]?\d+(?:,\d+)?(?:e[-+]?\d+)?", re.IGNORECASE)


class NoRowsError(RecordError):
    """A table with no numbers in it."""


@dataclass(frozen=True)
class TableLayout:
    separator: str  # It is empty for any white space.
    decimal: str
    first_line: int  # The numbers begin in the line with this index.
    width: int  # A row has so many cells, up to the last that is in use.
    columns: list[int]  # These cells of a row hold numbers.
    blank: set[int]  # These columns are empty in the first rows, and may yet turn out to hold remarks.
    names: list[str]  # Each of `columns` has a name, which is empty if the table has no header.
    units: list[str]
    clocks: set[int]  # These columns are written as 12:00:01.5.
    rate_hz: float | None  # The header may state the rate.
    odd_time: str  # This is a cell from a column of times that are not numbers, if there is one.
    title: str  # This is a line above the numbers that does not fit them as a header, if there is one.
    remarked_hz: float | None  # A rate in a remark counts only where there are no times.


class Preamble(NamedTuple):
    lines: int
    names: list[str]  # The table may have a column of times before the named ones.
    rate_hz: float
    units: Sequence[str] = ()


def sniff(path: Path, lines: Sequence[str], width: int = 0) -> TableLayout:
    filled = [n for n, line in enumerate(lines) if line.strip(' \t,;"') and not line.startswith("```")]
    preamble = (
        None
        if width
        else _labchart(lines) or _acqknowledge(lines) or _opensignals(lines) or _empatica(path, lines)
    )
    filled = [n for n in filled if not preamble or n >= preamble.lines][:SAMPLE_ROWS]
    separator = _separator([lines[n] for n in filled])
    rows = [cells.split(lines[n], separator) for n in filled]
    numeric = [row for row in rows if any(map(cells.is_number, row))]
    if not numeric:
        raise NoRowsError(f"{path} holds no rows of numbers; check that it is the right file, and complete")
    body = numeric[len(numeric) // 2 :]
    check_channels(path, max(map(len, body)) - 1)
    numbers = Counter(k for row in body for k, cell in enumerate(row) if cells.is_number(cell))
    words = Counter(k for row in body for k, cell in enumerate(row) if cells.is_word(cell))
    columns = sorted(k for k in numbers if numbers[k] >= words[k])
    if not columns:
        raise NoRowsError(f"{path} has no column of plain numbers; put names and units in the header only")

    start = _first_row(rows, columns)
    texts = [lines[n] for n in filled[:start]]
    head = None if preamble else _header_row(rows[:start], columns, texts, separator)
    header, below, title = list[str](), list[list[str]](), ""
    if head is not None:
        # A faulty first row is to be refused as such, not passed over as a remark.
        start = next((n for n in range(head + 1, start) if _begins_as_data(rows[n], columns)), start)
        raw_width = lines[filled[start]].count(separator) + 1 if separator else 0
        header = aligned(path, texts[head], separator, body, raw_width)
        title = "" if header else texts[head].strip()
        # Units are in their places only in a row that is laid out like the headings or like the numbers.
        shift = len(header) - len(rows[head])
        below = [_moved(row, shift) if len(row) == len(rows[head]) else row for row in rows[head + 1 : start]]
    elif preamble:
        header, units = _from_preamble(path, preamble, columns, body)
        columns = [k for k in columns if header[k]]
    blank = {k for k, name in enumerate(header) if name and not numbers[k] and not words[k]}
    blank |= {k for k in range(min(width, len(rows[start]))) if not numbers[k] and not words[k]}
    columns = sorted({*columns, *blank})
    check_channels(path, len(columns) - 1)
    named = [cells.name_and_unit(_cell(header, k)) for k in columns]
    unit_row = next((row for row in below if any(map(cells.UNIT.fullmatch, row))), [])
    if preamble:
        named, unit_row = [(header[k], units[k]) for k in columns], []
    timed = [k for k, name in enumerate(header) if _is_time(name)]
    return TableLayout(
        separator,
        _decimal(path, separator, [_cell(row, k) for row in rows[start:] for k in columns]),
        filled[start],
        max(len(header), *map(len, body), len(rows[start])),
        columns,
        blank,
        [name for name, _ in named],
        [unit or _cell(unit_row, k).strip("()[]- ") for k, (_, unit) in zip(columns, named, strict=True)],
        {k for k in columns if any(cells.is_clock(_cell(row, k)) for row in body)},
        preamble.rate_hz if preamble else _rigol_rate_hz(header, unit_row),
        next((_cell(body[0], k) for k in timed if k not in columns), ""),
        title,
        stated_rate_hz(texts),
    )


def _moved(row: list[str], by: int) -> list[str]:
    return [""] * by + row[max(0, -by) :]


def _from_preamble(
    path: Path, preamble: Preamble, columns: Sequence[int], body: Sequence[list[str]]
) -> tuple[list[str], list[str]]:
    """The name and the unit of each cell. Times get none, because the stated rate is more exact."""
    steps = steps_of(body, columns[0])
    timed = bool(steps) and all(0.5 < step * preamble.rate_hz < 2 for step in steps[:-1])
    if len(columns) - len(preamble.names) not in (timed, 1):
        raise RecordError(
            f"{path} names {len(preamble.names)} channels and has {len(columns) - timed} columns of samples; "
            "export it again"
        )
    names, units = [""] * (columns[-1] + 1), [""] * (columns[-1] + 1)
    places = columns[len(columns) - len(preamble.names) :]
    for n, (k, name) in enumerate(zip(places, preamble.names, strict=True)):
        names[k], units[k] = name or str(n + 1), _cell(preamble.units, n)
    return names, units


def _cell(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _separator(lines: Sequence[str]) -> str:
    body = [re.sub('"[^"]*"', "0", line).strip(" ") for line in lines[len(lines) // 2 :]]
    for separator in "\t;|":
        if sum(separator in line for line in body) > len(body) / 2:
            return separator
    spaces = "" if sum(" " in line for line in body) > len(body) / 2 else "\t"  # One column needs none.
    if sum("," in line for line in body) <= len(body) / 2:
        return spaces
    # Commas between cells, unless all of them sit inside numbers that spaces, or a lone name, set apart.
    if all(_COMMA_NUMBER.fullmatch(word) for line in body[:-1] for word in line.split()):
        titles = [line for line in lines[: len(lines) // 2] if re.search("[a-df-z]", line, re.IGNORECASE)]
        if len(body[0].split()) > 1 or (titles and "," not in titles[-1]):
            return spaces
    return ","


def _is_data(row: Sequence[str], columns: Sequence[int]) -> bool:
    used = [_cell(row, k) for k in columns]
    return any(map(cells.is_number, used)) and not any(map(cells.is_word, used))


def _begins_as_data(row: Sequence[str], columns: Sequence[int]) -> bool:
    """Whether a row starts with a number, unlike `Range=,10,10`, which has a label in front."""
    numbers = sum(cells.is_number(_cell(row, k)) for k in columns)
    return bool(re.search(r"\d|^#.+[!?]$", _cell(row, columns[0]))) and numbers >= len(columns) - 1


def _first_row(rows: Sequence[Sequence[str]], columns: Sequence[int]) -> int:
    """The first row of numbers with no header after it; notes above a header may hold numbers too."""
    data = [_is_data(row, columns) for row in rows]
    first = next((n for n in range(len(rows)) if data[n]), len(rows) - 1)
    steady = next((n for n in range(len(rows)) if all(data[n : n + 3])), first)
    titles = [n for n in range(first, steady) if all(cells.is_word(_cell(rows[n], k)) for k in columns)]
    if titles and len(columns) > 1:
        return next(n for n in range(titles[-1], len(rows)) if data[n])
    return first


def _header_row(
    rows: Sequence[Sequence[str]], columns: Sequence[int], texts: Sequence[str], separator: str
) -> int | None:
    """The row above the numbers that has the most known names, or else the fullest and lowest one."""

    def known(n: int) -> int:
        """How many known names a row has. They count only where it has a cell for each column."""
        ways = [way for way in readings(texts[n], separator) if len(way) == len(columns)]
        return max(sum(map(is_known, way)) for way in ([_cell(rows[n], k) for k in columns], *ways))

    def merit(n: int) -> tuple[int, bool, int, int]:
        used = [_cell(rows[n], k) for k in columns]
        units = sum(bool(cells.UNIT.fullmatch(cell)) for cell in used) > len(used) / 2
        return known(n), not units, sum(map(bool, used)), n

    def could_be(row: Sequence[str]) -> bool:
        used = [_cell(row, k) for k in columns]
        if _SPOILT_NUMBER.search(cells.name_and_unit(used[0])[0]):
            return False
        # Some oscilloscopes name their channels 1, 2, 3 and 4.
        numbers = [cell for cell in used if cells.is_number(cell)]
        counted = numbers == sorted(set(numbers)) and all(re.fullmatch("[1-8]", cell) for cell in numbers)
        return counted and sum(map(bool, used)) >= max(min(2, len(used)), len(used) - 1)

    fitting = [n for n, row in enumerate(rows) if could_be(row) or known(n) > 1]
    return max(fitting, key=merit, default=len(rows) - 1 if rows and any(map(is_known, rows[-1])) else None)


def _decimal(path: Path, separator: str, used: Sequence[str]) -> str:
    proofs = cells.decimal_marks(used)
    if len(proofs) > 1:
        raise RecordError(f"{path} has both {proofs['.']} and {proofs[',']}; use one decimal mark throughout")
    if proofs:
        return next(iter(proofs))
    with_comma = next((cell for cell in used if "," in cell and not cells.is_clock(cell)), None)
    if with_comma and separator != ";":
        raise RecordError(
            f"{path}: the comma in {with_comma} may mark decimals or thousands; use decimal points"
        )
    return "," if with_comma else "."


def _rigol_rate_hz(header: Sequence[str], unit_row: Sequence[str]) -> float | None:
    """Rigol's oscilloscopes count their rows, and give the step under the heading Increment."""
    for name, value in zip(header, unit_row, strict=False):
        if name.lower() == "increment" and cells.is_number(value):
            step_s = cells.number(value, "," if "," in value else ".")
            return 1 / step_s if step_s else None
    return None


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
    return Preamble(count, names, _per_second(*step.groups()), units if len(units) == len(names) else [])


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
    return Preamble(end, names, _per_second(*step.groups()), texts[1::2])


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
    return Preamble(2 + lines[2].startswith("#"), names, float(devices[0]["sampling rate"]))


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
    return Preamble(2, names, rate_hz)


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
    if len(names) == width - 1 and (
        dated or (_names_rows(body) and all(_climbs(body, k + 1) for k in times))
    ):
        return ["", *names]  # as R writes it, or with a space between date and time
    if own and len(names) > width and (times[:1] == [0] or COUNTER.fullmatch(names[0])) and _climbs(body, 0):
        return names  # The first is in its place, and the rows leave their last cells out.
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
