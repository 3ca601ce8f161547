"""Reads the numbers of a CSV or TSV file, whatever wrote it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.records.formats import cells
from edge.records.formats.layout import SAMPLE_ROWS, Layout, sniff, split
from edge.records.formats.text import line_blocks
from edge.records.store import Spool

_MOST_HEAD_LINES = 100_000  # empty ones included


@dataclass(frozen=True)
class Table:
    layout: Layout
    values: Spool  # a column for each of `layout.columns`
    empty: list[bool]  # the columns that hold no number at all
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
    for rows in _parse(path, layout, chain([head[layout.first_line :]], blocks), warnings):
        values.append(rows)
        empty &= np.isnan(rows).all(axis=0)
    return Table(layout, values, empty.tolist(), warnings)


def _parse(path: Path, layout: Layout, blocks: Iterator[list[str]], warnings: list[str]) -> Iterator[Floats]:
    """A line that is no row of numbers is an error, unless no numbers follow it: a footer, or a cut."""
    fault, number, last = "", layout.first_line, ""
    held = np.empty((0, len(layout.columns)))  # the last row waits until it is known to be whole
    cells_before = cells_last = 0
    for lines in blocks:
        rows = None if fault else _quickly(lines, layout)
        if rows is None:
            parsed = []
            for n, line in enumerate(lines, number + 1):
                if not (row := split(line, layout.separator)) or line.startswith("```"):
                    continue
                try:
                    parsed.append(_row(row, layout))
                except ValueError as error:
                    # Only a footer runs to several lines, and it is not made of rows like these.
                    if fault and sum(map(cells.is_number, row)) > len(layout.columns) / 2:
                        raise RecordError(f"{fault}; mend or remove it") from None
                    fault = fault or f"{path} line {n}: {error}"
                else:
                    if fault:
                        raise RecordError(f"{fault}; mend or remove it")
            rows = np.array(parsed, dtype=np.float64).reshape(-1, len(layout.columns))
        for line in lines[-3:]:
            if line:
                cells_before, cells_last = cells_last, _cell_count(line, layout)
        number, last = number + len(lines), lines[-1] if lines else last
        rows = np.concatenate((held, rows))
        held = rows[-1:]
        yield rows[:-1]
    if fault:
        warnings.append(f"{fault}; the table is taken to end before it")
    elif (
        last.strip()
        and (cells_last < cells_before or last.endswith(layout.separator or "\n"))
        and np.isnan(held).any()
    ):
        warnings.append(f"{path} is cut short in line {number}; using what it holds")
        return
    yield held


def _cell_count(line: str, layout: Layout) -> int:
    return len(line.split(layout.separator or None))


def _quickly(lines: Sequence[str], layout: Layout) -> Floats | None:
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


def _row(row: Sequence[str], layout: Layout) -> list[float]:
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
