"""Works out from a table's first lines how it is laid out."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from edge.errors import RecordError
from edge.formats.limits import check_channels
from edge.formats.text import cells
from edge.formats.text.headings import (
    Preamble,
    aligned,
    find_preamble,
    is_known,
    readings,
    stated_rate_hz,
    steps_of,
)

SAMPLE_ROWS = 400  # the titles and notes above a table may fill half of these
_SPOILT_NUMBER = re.compile(r"\d\W\d|^#.+[!?]$")  # `about 1.5`, or a spreadsheet's #REF!
_COMMA_NUMBER = re.compile(r"[-+]?\d+(?:,\d+)?(?:e[-+]?\d+)?", re.IGNORECASE)


class NoRowsError(RecordError):
    """A table with no numbers in it."""


@dataclass(frozen=True)
class TableLayout:
    separator: str  # empty for any white space
    decimal: str
    first_line: int  # the index of the first line of numbers
    width: int  # cells in a row, up to the last that is in use
    columns: list[int]  # those that hold numbers
    blank: set[int]  # those of them with nothing in the first rows; they may yet turn out to hold remarks
    names: list[str]  # of `columns`; empty where the table has no header
    units: list[str]
    clocks: set[int]  # columns written as 12:00:01.5
    rate_hz: float | None  # where the header states it
    odd_time: str  # a cell from a column of times that are not numbers
    title: str  # a line above the numbers that does not fit them as a header
    remarked_hz: float | None  # a rate in a remark, which counts where there are no times


def sniff(path: Path, lines: Sequence[str], width: int = 0) -> TableLayout:
    filled = [n for n, line in enumerate(lines) if line.strip(' \t,;"') and not line.startswith("```")]
    preamble = None if width else find_preamble(path, lines)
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
    timed = [k for k, name in enumerate(header) if cells.time_unit(*cells.name_and_unit(name)) is not None]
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
    for n, (k, name, unit) in enumerate(zip(places, preamble.names, preamble.units, strict=True), 1):
        names[k], units[k] = name or str(n), unit
    return names, units


def _cell(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _separator(lines: Sequence[str]) -> str:
    body = [re.sub('"[^"]*"', "0", line).strip(" ") for line in lines[len(lines) // 2 :]]
    for separator in "\t;|":
        if sum(separator in line for line in body) > len(body) / 2:
            return separator
    spaces = "" if sum(" " in line for line in body) > len(body) / 2 else "\t"  # one column needs none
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
