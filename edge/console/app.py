"""The Textual app: keys in, frames out."""

import asyncio
import os
import signal
import sys
import time
from pathlib import Path

from textual import events
from textual.app import App, ComposeResult, SuspendNotSupported
from textual.containers import Horizontal
from textual.worker import WorkerCancelled

from edge.console import layout, palette
from edge.console.desk import Desk
from edge.console.glyphs import GlyphChoice, Glyphs, choose
from edge.console.link import Link
from edge.console.model import Model
from edge.console.panel import Panel
from edge.console.prompts import Entry
from edge.console.terminal import require_terminal, run_tool
from edge.errors import PadgateError

FRAMES_HZ = 20


class Console(App[None]):
    TITLE = "padgate"
    ENABLE_COMMAND_PALETTE = False
    ALLOW_SELECT = False
    CSS = """
    Screen { background: #000000; overflow: hidden hidden; }
    Horizontal { height: auto; }
    """

    def __init__(self, socket: Path, glyphs: Glyphs) -> None:
        super().__init__()
        self.model = Model()
        self._glyphs = glyphs
        self._link = Link(socket, self.model)
        self.desk = Desk(self.model, self._link, glyphs, self._start_tool, self.exit)
        self._panels = [Panel(name, glyphs) for name in ("top", "middle", "column", "bottom")]
        self._middle_size = (0, 0)
        self._drawn_for: object = None
        self._rung: set[tuple[str, float]] = set()

    def compose(self) -> ComposeResult:
        top, middle, column, bottom = self._panels
        yield top
        yield Horizontal(middle, column)
        yield bottom

    def on_mount(self) -> None:
        self._listener = self.run_worker(self._link.run())
        self.set_interval(1 / FRAMES_HZ, self.draw)

    def on_key(self, event: events.Key) -> None:
        event.prevent_default()
        self.desk.press(event.character if event.is_printable and event.character else event.key)
        self._drawn_for = None
        self.draw()

    def on_paste(self, event: events.Paste) -> None:
        """Pasted text is never taken for commands."""
        if isinstance(self.desk.prompt, Entry):
            self.desk.prompt.paste(event.text)
            self._drawn_for = None

    def draw(self) -> None:
        """Traces move with every frame. The rest changes only with a status, a key or the clock."""
        model, desk = self.model, self.desk
        desk.follow()
        moment = (model.status, model.problem, self.size, desk.notice, int(time.time()))
        if changed := moment != self._drawn_for:
            self._drawn_for = moment
            self._draw_around()
            self._ring()
        if changed or desk.page == "traces":
            size = self._middle_size
            self._panels[1].show(layout.middle(model, desk, *size, self._glyphs), *size)

    def _draw_around(self) -> None:
        model, desk, (width, height) = self.model, self.desk, self.size
        top, _, column, bottom = self._panels
        below = layout.bottom(model, desk, width)
        above = layout.top(model, desk, width, height, self._glyphs)[: max(0, height - len(below))]
        rows, beside = (
            max(0, height - len(above) - len(below)),
            layout.column_width(model, desk, width, height),
        )
        top.show(above, width, len(above))
        column.show(layout.column(model, beside, rows, self._glyphs), beside, rows)
        bottom.show(below, width, len(below))
        self._middle_size = (width - beside, rows)

    def _ring(self) -> None:
        """The terminal's bell, once for each new alarm and for the loss of the engine."""
        causes = {
            (alarm.key, alarm.since_s) for alarm in self.model.alarms if alarm.active and not alarm.seen
        }
        if self.model.lost:
            causes.add(("", 0.0))
        if causes - self._rung:
            self.bell()
        self._rung = causes

    def _start_tool(self, arguments: list[str]) -> None:
        self.run_worker(self._run_tool(arguments))

    async def _run_tool(self, arguments: list[str]) -> None:
        # Hang up first, or all that queued meanwhile would be drawn afterwards as if it were new.
        self._listener.cancel()
        try:
            await self._listener.wait()
        except WorkerCancelled:
            self.model.step_away()
        try:
            with self.suspend():
                code = run_tool(arguments)
            if code:
                self.desk.tell(f"`padgate {' '.join(arguments[:2])}` did not succeed.", palette.CAUTION)
        except SuspendNotSupported:
            self.desk.tell(f"Run `padgate {' '.join(arguments)}` in another terminal.")
        self._listener = self.run_worker(self._link.run())


def run_console(socket: Path, glyphs: GlyphChoice = "auto") -> None:
    """Show the engine at `socket` until the operator leaves. The engine need not be there yet."""
    require_terminal()
    app = Console(socket, choose(glyphs, os.environ, sys.stderr.encoding))
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}

    async def run() -> None:
        for number in before:  # leave the terminal as it was found
            asyncio.get_running_loop().add_signal_handler(number, app.exit)
        await app.run_async(mouse=False)

    try:
        asyncio.run(run())
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if app.return_code:
        raise PadgateError("the console failed, but the engine has not been touched; start it again")
