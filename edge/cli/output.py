"""What the commands print. No text of a user's keeps a control character that could act on the terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec

from edge.files import printable


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)


def say_table(rows: Iterable[Sequence[str]], indent: str = "  ") -> None:
    cells = list(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    say(*(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def warn(text: str) -> None:
    print("padgate:", printable(text), file=sys.stderr)


def print_json(value: object) -> None:
    """One line of strict JSON, in which NaN becomes null and numpy's numbers become plain ones."""
    print(msgspec.json.encode(value, enc_hook=lambda item: item.tolist()).decode())


@contextmanager
def progress(label: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Yields a function to tell how much of `total` is done. The bar is on standard error, if that is a
    terminal, and goes when the work ends."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console, name = Console(stderr=True), TextColumn("{task.description}", markup=False)
    columns = (name, BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda done: bar.update(task, completed=done)
