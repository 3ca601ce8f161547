"""CSV and TSV from oscilloscopes, loggers and spreadsheets."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Channel, Note, Recording, at_one_rate, rows_of
from edge.formats.staging import inert
from edge.formats.text import cells
from edge.formats.text.layout import COUNTER
from edge.formats.text.table import Table, read_table, table_text
from edge.formats.text.timing import Grid, by_packets, find_grid, on_grid, own_grid, unwrapped, usable_rows

EVENTS_HEADER = ("time_s", "duration_s", "kind", "text")
_LONGEST_STEP_S = 0.25  # Times that state no unit and step by more may as well be milliseconds.
_LOOKED_AT_ROWS = 2000  # These rows are two seconds of most ECGs, so they hold a QRS.
_MOST_HEADER_ROWS = 3
_HEADER_RATIO = 20  # A whole number this many times as large as all that follow is a header, not a sample.
_UNIX_UNITS = {9: "s", 12: "ms", 15: "us", 18: "ns"}  # The keys are the power of ten of a time since 1970.


def read(path: Path, rate_hz: float | None) -> Recording:
    table = read_table(path)
    layout, values, warnings = table.layout, table.values, table.warnings
    if not values.length:
        raise RecordError(f"{path} holds no whole row of numbers; check that it is complete")
    timers = _time_columns(table)
    signals = [k for k, empty in enumerate(table.empty) if k not in timers and not empty]
    named = any(layout.names)
    kept = [k for k in signals if not _counts_rows(layout.names[k], values.column(k)(0, 100), named)]
    if not kept:
        raise RecordError(f"{path} has times but no signal; check that it is the right file")
    warnings += [
        f"{path}: column {name} holds no numbers"
        for k, name in enumerate(layout.names)
        if table.empty[k] and not layout.rate_hz
    ]
    if not named and layout.separator == "," and layout.width == 2 and not timers:
        _refuse_split_decimals(path, table)
    if layout.title:
        warnings.append(f"{path}: {layout.title[:40]!r} does not fit the columns, so they go by number")
    rows = range(_header_rows(path, table, kept), values.length)
    stated_hz = layout.rate_hz or layout.remarked_hz

    def column(k: int) -> Channel:
        return Channel(layout.names[k], 1, len(rows), values.column(k, rows.start))

    timed = None
    if timers:
        timer = max(timers, key=lambda k: bool(timers[k]))
        unit = timers[timer] or _unix_unit(column(timer))
        per_second, is_clock = 1 / cells.SECONDS_PER.get(unit, 1.0), layout.columns[timer] in layout.clocks
        usable = usable_rows(unwrapped(column(timer), per_second, is_clock), per_second)
        if strays := len(rows) - len(usable):
            warnings.append(f"{path}: {strays} row(s) at its start or end have stray times, and are left out")
        rows = rows[usable.start : usable.stop]
        timed = _grid(path, unwrapped(column(timer), per_second, is_clock), unit, rate_hz, warnings)
    grid = Grid(0, 1, len(rows), 1, even=True)
    stamps = Channel("", 1, len(rows), lambda start, stop: np.arange(start, stop, 1.0))
    if timed:
        grid, stamps, stated_hz = timed
    elif timers:
        stated_hz = None
    if not (found_hz := stated_hz or rate_hz):
        if layout.odd_time:
            raise RecordError(
                f"{path}: cannot read the time {layout.odd_time[:40]!r}; write a plain number with its unit "
                "in the header, or 2030-12-31 23:59:59.999, or give --rate"
            )
        raise RecordError(f"{path} has no time column, such as time_s or Time (ms); add one, or give --rate")
    channels = []
    for n, k in enumerate(kept, 1):
        own = own_grid(grid, column(k).read, found_hz)
        own_hz, reader = found_hz / round(own.step / grid.step), on_grid(own, stamps, column(k).read)
        channels.append(Channel(layout.names[k] or str(n), own_hz, own.length, reader, layout.units[k]))
    return Recording(path, channels, warnings=warnings)


def _header_rows(path: Path, table: Table, signals: list[int]) -> int:
    """How many of the first rows hold counts, a start or a rate, and no samples."""
    if table.values.length <= 100:
        return 0
    head = table.values.rows(0, 1)[0]
    if set(head[np.isfinite(head)]) == {table.values.length - 1} and any(table.layout.names):
        return 1  # Biopac's programs give each column's count of samples below its heading
    rows = table.values.rows(0, _LOOKED_AT_ROWS)[:, signals]
    largest = np.abs(np.nan_to_num(rows[_MOST_HEADER_ROWS:])).max(axis=0)
    outsize = (rows == np.rint(rows)) & (rows / _HEADER_RATIO > largest) & (largest > 0)
    if count := int(np.cumprod(outsize[:_MOST_HEADER_ROWS].all(axis=1)).sum()):
        numbers = ", ".join(f"{value:.0f}" for value in rows[:count, 0])
        table.warnings.append(f"{path} begins with {numbers}, which is taken as a header and not as samples")
    return count


def _time_columns(table: Table) -> dict[int, str]:
    """The unit of each column of times, which may also be a nameless one that climbs, or Unix time."""
    layout = table.layout
    units = [
        "s" if column in layout.clocks else cells.time_unit(name, unit)
        for column, name, unit in zip(layout.columns, layout.names, layout.units, strict=True)
    ]
    if not layout.names[0] and len(units) > 1 and not any(unit is not None for unit in units):
        steps = np.diff(table.values.column(0)(0, 1000))
        climbs = len(steps) and np.isfinite(steps).all() and steps.min() >= 0
        coarse = len(steps) > 900 and np.count_nonzero(steps) > 30
        if climbs and (coarse or steps.max() <= 2.5 * np.median(steps)):
            # R and pandas number their rows in a column without a name.
            numbered = any(layout.names) and (steps == np.rint(steps)).all()
            units[0] = "" if steps.any() and not numbered else None
    if len(units) > 1 and all(unit is None for unit in units):
        for k, first in enumerate(table.values.rows(0, _LOOKED_AT_ROWS).T):
            if _unix_unit(Channel.of("", 1, first)) and (np.diff(first[5:-5]) >= 0).all():
                units[k] = ""
    return {k: unit for k, unit in enumerate(units) if unit is not None and not table.empty[k]}


def _unix_unit(stamps: Channel) -> str:
    """The unit in which the stamps are a date of this century, if there is one."""
    middle = stamps.read(stamps.length // 2, stamps.length // 2 + 1)[0]
    return next((unit for power, unit in _UNIX_UNITS.items() if 1 <= middle / 10**power < 4), "")


def _counts_rows(name: str, first: Floats, among_names: bool) -> bool:
    """Whether a column only numbers the rows. R's numbers may skip, where it picked rows from a table."""
    steps = np.diff(first)
    if not name and among_names and len(first) > 2 and (steps == np.rint(steps)).all():
        return bool((steps > 0).all())
    return bool(not name or COUNTER.fullmatch(name)) and len(first) > 2 and bool((steps == 1).all())


def _refuse_split_decimals(path: Path, table: Table) -> None:
    """Rows such as 0,125 with no header are two whole numbers, or one with a decimal comma."""
    rows = table.values.rows(0, 1000)
    if (rows == np.rint(rows)).all() and rows[:, 1].min() >= 0:
        raise RecordError(
            f"{path}: a row may be two numbers, or one with a decimal comma; add a header of names"
        )


def _grid(
    path: Path, stamps: Channel, unit: str, rate_hz: float | None, warnings: list[str]
) -> tuple[Grid, Channel, float] | None:
    """The grid, the stamps on it, and its rate; None where the times are ambiguous and `rate_hz` is given."""
    try:
        if unit and unit not in cells.SECONDS_PER:
            raise RecordError(f"{path}: the time unit {unit!r} is unknown; use s, ms or us, or give --rate")
        per_second = 1 / cells.SECONDS_PER.get(unit, 1.0)
        packets = by_packets(path, stamps, per_second, rate_hz)
        grid = find_grid(path, stamps := packets or stamps, per_second)
        if not unit and grid.step > _LONGEST_STEP_S:
            raise RecordError(
                f"{path}: time steps by {grid.step:g} and states no unit; name the column time_s or time_ms, "
                "or give --rate"
            )
    except RecordError as error:
        if rate_hz is None:
            raise
        warnings.append(
            f"{str(error).rpartition(';')[0]}; its rows are taken as they come, at {rate_hz:g} Hz"
        )
        return None
    stated_hz = float(f"{per_second / grid.step:.12g}")
    trusted = unit and grid.even and not packets
    if rate_hz and not trusted and not math.isclose(rate_hz, stated_hz, rel_tol=0.01):
        if unit:
            warnings.append(f"{path} has uneven times; its rows are taken as they come, at {rate_hz:g} Hz")
        return None
    if not stamps.name and not unit:
        warnings.append(f"{path}: its first column has no name, and is taken as seconds, so {stated_hz:g} Hz")
    if packets:
        warnings.append(
            f"{path} is stamped a packet at a time, or too coarsely; its rows are spaced evenly, "
            f"at {stated_hz:g} Hz (see --rate)"
        )
    if not grid.even:
        warnings.append(
            f"{path} has uneven or missing times; it is put on a grid of {stated_hz:g} Hz, with gaps"
        )
    return grid, stamps, stated_hz


def write(path: Path, channels: Sequence[Channel], notes: Sequence[Note], annotator: str) -> None:
    channels = at_one_rate(channels)
    rate_hz, start = channels[0].rate_hz, 0
    names = [inert(f"{c.name} ({c.unit})" if c.unit else c.name) for c in channels]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["time_s", *names])
        for rows in rows_of(channels):
            times_s = np.round((start + np.arange(len(rows))) / rate_hz, 6 if rate_hz <= 2000 else 9)
            file.write(table_text(np.column_stack((times_s, rows)), ",", "", exact=1).decode())
            start += len(rows)
    write_events(path, notes)


def write_events(path: Path, notes: Sequence[Note]) -> None:
    """The notes, if there are any, in a table beside `path`."""
    if not notes:
        return
    with path.with_suffix(".events.csv").open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(EVENTS_HEADER)
        table.writerows((f"{n.time_s:.6f}", f"{n.duration_s:g}", n.kind, inert(n.text)) for n in notes)
