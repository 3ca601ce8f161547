"""Reads the numbers of a CSV or TSV file, whatever wrote it, and writes numbers as such text."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.spool import Spool
from edge.formats.text import cells, line_blocks
from edge.formats.text.layout import SAMPLE_ROWS, TableLayout, sniff

_MOST_HEAD_LINES = 100_000  # Empty lines count too.
_DIGITS = 9  # So many digits are written, which is enough for any 32-bit sample.
_POWERS = 10.0 ** np.arange(23)  # A float holds these powers exactly.
_SHAPE_LINES = 20  # So many lines with equally many decimals show a fixed format.


@dataclass(frozen=True)
class Table:
    layout: TableLayout
    values: Spool  # It has a column for each of `layout.columns`.
    empty: list[bool]  # It is true for each column that holds no number at all.
    warnings: list[str]


def read_table(path: Path, width: int = 0) -> Table:
    """`width` is the number of columns, where something other than a header tells it."""
    warnings: list[str] = []
    blocks = line_blocks(path, warnings)
    head: list[str] = []
    for lines in blocks:
        head += lines
        if sum(map(bool, head)) > SAMPLE_ROWS or len(head) > _MOST_HEAD_LINES:
            break
    layout = sniff(path, head, width)
    values, empty = Spool(len(layout.columns)), np.ones(len(layout.columns), bool)
    body = _uncut(path, layout, chain([head[layout.first_line :]], blocks), warnings)
    for rows in _parse(path, layout, body, warnings):
        values.append(rows)
        empty &= np.isnan(rows).all(axis=0)
    return Table(layout, values, empty.tolist(), warnings)


def _uncut(
    path: Path, layout: TableLayout, blocks: Iterable[list[str]], warnings: list[str]
) -> Iterator[list[str]]:
    """The lines, less a last one that has no line end and is not shaped like those before it."""

    def shape(line: str) -> tuple[int, bool, int]:
        row = line.split(layout.separator or None)
        return len(row), bool(row[-1].strip()), len(row[-1].strip().partition(layout.decimal)[2])

    held: list[str] = []
    recent: deque[str] = deque(maxlen=_SHAPE_LINES)
    for lines in blocks:
        *whole, last = held + lines
        held = [last]
        recent.extend(filter(str.strip, whole[-_SHAPE_LINES:]))
        yield whole
    if held[0].strip() and recent:
        shapes, last_shape = set(map(shape, recent)), shape(held[0])
        regular = len(shapes) == 1 and len(recent) == _SHAPE_LINES
        if last_shape[0] < min(shapes)[0] or (regular and last_shape < min(shapes)):
            warnings += [] if held[0].startswith("```") else [f"{path} is cut short; using its whole lines"]
            return
    yield held


def _parse(
    path: Path, layout: TableLayout, blocks: Iterable[list[str]], warnings: list[str]
) -> Iterator[Floats]:
    """A line that is no row of numbers is an error, unless only a footer follows it."""
    fault, number = "", layout.first_line
    for lines in blocks:
        rows = None if fault else _quickly(lines, layout)
        if rows is None:
            parsed = []
            for n, line in enumerate(lines, number + 1):
                if not (row := cells.split(line, layout.separator)) or line.startswith("```"):
                    continue
                if line.startswith("Interval="):
                    raise RecordError(f"{path} line {n} starts another block; export one block at a time")
                if fault and sum(map(cells.is_number, row)) > (len(layout.columns) - len(layout.blank)) / 2:
                    raise RecordError(f"{fault}; fix or remove it")
                try:
                    parsed += [] if fault else [_row(row, layout)]
                except ValueError as error:
                    fault = f"{path} line {n}: {error}"
            rows = np.array(parsed, dtype=np.float64).reshape(-1, len(layout.columns))
        number += len(lines)
        yield rows
    if fault:
        warnings.append(f"{fault}; the table is taken to end before it")


def _quickly(lines: Sequence[str], layout: TableLayout) -> Floats | None:
    """The rows, if all are plain and complete; numpy is ten times faster than `_row`."""
    text = "\n".join(lines)
    if not text.strip() or (layout.decimal == "," and ("." in text or layout.separator == ",")):
        return None
    plain = text.replace(",", ".").split("\n") if layout.decimal == "," else lines
    try:
        rows = np.loadtxt(plain, delimiter=layout.separator or None, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return rows[:, layout.columns] if rows.shape[1] == layout.width else None


def _row(row: Sequence[str], layout: TableLayout) -> list[float]:
    if any(map(cells.is_number, row[layout.width :])):
        raise ValueError(f"it has {len(row)} cells, not {layout.width}")
    values = []
    for k in layout.columns:
        try:
            values.append(cells.number(row[k], layout.decimal) if k < len(row) else math.nan)
        except ValueError:
            if k not in layout.blank:
                raise ValueError(f"{row[k][:40]!r} in column {k + 1} is not a number") from None
            values.append(math.nan)
    return values


def table_text(rows: Floats, separator: str, missing: str, exact: int = 0) -> bytes:
    """Rows as lines. All but the first `exact` columns are rounded to nine digits.

    A JSON encoder writes numbers ten times as fast as Python's formatting does.
    """
    sizes = np.log10(np.abs(rows), out=np.zeros(rows.shape), where=np.abs(rows) > 0)
    scales = _POWERS[np.clip(_DIGITS - 1 - np.floor(sizes), 0, len(_POWERS) - 1).astype(np.intp)]
    rounded = np.hstack((rows[:, :exact], (np.rint(rows * scales) / scales + 0.0)[:, exact:]))
    numbers = rounded.clip(-1e308, 1e308).ravel().tolist()  # JSON has no infinity
    text = bytearray(msgspec.json.encode(numbers)[1:-1] + b",").replace(b".0,", b",")
    letters = np.frombuffer(text, np.uint8)
    commas = np.flatnonzero(letters == ord(","))
    letters[commas], letters[commas[rows.shape[1] - 1 :: rows.shape[1]]] = ord(separator), ord("\n")
    return bytes(text).replace(b"null", missing.encode()).replace(b"1e308", b"inf")
