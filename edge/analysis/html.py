"""One self-contained HTML page: no script, no other file, and all text escaped."""

import base64
import html
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edge import __version__
from edge.files import printable
from edge.formats.staging import save_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d0d7de }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0;
         border-bottom: 1px solid #eaeef2 }
th, .number { overflow-wrap: normal } .number { text-align: right }
figure { margin: 1rem 0; break-inside: avoid } img { max-width: 100% }
figcaption, footer { color: #57606a; font-size: .9rem } footer { margin-top: 3rem }
.verdict { font-size: 1.15rem; font-weight: 600 }
.warning { border-left: 4px solid #d55e00; background: #fff4ec; padding: .4rem .8rem }
"""
_PLOT_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
    "font.size": 9,
}


class Page:
    """Add the parts from top to bottom, then `save`."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def verdict(self, text: str) -> None:
        self._parts.append(f'<p class="verdict">{escape(text)}</p>')

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def facts(self, values: Mapping[str, object]) -> None:
        """A table of names and their values."""
        rows = (f"<tr><th>{escape(k)}</th><td>{escape(_shown(v))}</td></tr>" for k, v in values.items())
        self._parts.append(f"<table>{''.join(rows)}</table>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Floats get two decimals at most; None and NaN become a dash."""
        body = list(rows)
        styles = [
            ' class="number"' if any(isinstance(row[n], Real) for row in body) else ""
            for n in range(len(header))
        ]

        def line(tag: str, cells: Sequence[object]) -> str:
            shown = (f"<{tag}{s}>{escape(_shown(c))}</{tag}>" for s, c in zip(styles, cells, strict=True))
            return f"<tr>{''.join(shown)}</tr>\n"

        self._parts.append(f"<table>{line('th', header)}{''.join(line('td', row) for row in body)}</table>")

    @contextmanager
    def figure(
        self, caption: str, width_in: float = 10.0, height_in: float = 3.0, left_in: float | None = None
    ) -> Iterator["Figure"]:
        """A matplotlib figure to draw on, embedded when the block ends. A `$` in a label stays a `$`.

        The margins are fitted to the labels, unless `left_in` is given. That takes half the time.
        """
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.rcsetup import cycler

        with rc_context({**_PLOT_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}):
            figure = Figure(figsize=(width_in, height_in), layout=None if left_in else "constrained")
            if left_in:
                margins = left_in / width_in, 0.5 / height_in, 0.985, 1 - 0.32 / height_in
                figure.subplots_adjust(*margins, wspace=0.22, hspace=0.15)
            yield figure
            image = io.BytesIO()
            figure.savefig(
                image, format="png", dpi=128, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
            )
        self.image(image.getvalue(), "png", caption, round(96 * width_in))

    def image(self, data: bytes, kind: str, caption: str, width_px: int) -> None:
        """`kind` is png or gif."""
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" width="{width_px}" '
            f'src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        body = "\n".join(self._parts)
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n"
            f"<body><h1>{self._title}</h1>\n{body}\n"
            f"<footer>padgate {__version__}. A research instrument, not a medical device.</footer>"
            "</body></html>\n"
        )

    def save(self, path: Path, force: bool = False) -> None:
        """Write the page; another file of that name is replaced only with `force`."""
        save_text(path, self.html(), force)


def escape(text: str) -> str:
    return html.escape(printable(text))


def _shown(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 0.1 or not value else f"{value:.2g}"
    return str(value)
