"""The Textual app: keys in, frames out."""

import asyncio
import os
import signal
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from textual import events
from textual.app import App, SuspendNotSupported, SystemCommand
from textual.screen import Screen
from textual.worker import WorkerCancelled

from edge.console import palette
from edge.console.desk import Desk
from edge.console.display import Display
from edge.console.glyphs import GlyphChoice, Glyphs, choose
from edge.console.keys import KEYS
from edge.console.layout import Layout
from edge.console.link import Link
from edge.console.model import CONTACT, ConsoleModel
from edge.console.terminal import require_terminal, run_behind, run_tool
from edge.console.tools import BackgroundCommand
from edge.errors import PadgateError

FRAMES_HZ = 20


class Console(App[None]):
    TITLE = "padgate"
    ALLOW_SELECT = False

    def __init__(self, socket: Path, glyphs: Glyphs) -> None:
        super().__init__()
        self.model = ConsoleModel()
        self._link = Link(socket, self.model)
        self.desk = Desk(self.model, self._link, glyphs, self._start_tool, self._start_job, self.exit)
        self._layout = Layout(self.model, self.desk, glyphs)
        self._only_ascii = glyphs.solid.isascii()
        self._rung: set[str] = set()

    def get_default_screen(self) -> Display:
        self._display_screen = Display(self._only_ascii)
        return self._display_screen

    def on_mount(self) -> None:
        self._listener = self.run_worker(self._link.run())
        self.set_interval(1 / FRAMES_HZ, self.draw)

    def get_system_commands(self, screen: Screen[object]) -> Iterator[SystemCommand]:
        """What the command palette offers. Choosing one presses its key, so it asks the same questions."""
        for key in KEYS:
            if "palette" not in key.actions.values():
                press = partial(self.desk.press, next(iter(key.actions)))
                yield SystemCommand(f"{key.label} ({key.shown})", key.help, press)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        """An open question would take the chosen command for its answer."""
        return action != "command_palette" or self.desk.prompt is None

    def on_key(self, event: events.Key) -> None:
        if self.screen is self._display_screen:  # else the key is the palette's
            event.prevent_default()
            self.desk.press(event.character if event.is_printable and event.character else event.key)
            self.draw()

    def on_paste(self, event: events.Paste) -> None:
        self.desk.paste(event.text)

    def draw(self) -> None:
        self.desk.follow()
        width, height = self.size
        self._display_screen.show(self._layout.frame(width, height), width)
        self._ring()

    def _ring(self) -> None:
        """The terminal's bell, once for each new alarm and for the loss of the engine."""
        causes = {alarm.key for alarm in self.model.alarms if not alarm.seen}
        if self.model.lost:
            causes.add(CONTACT)
        if causes - self._rung:
            self.bell()
        self._rung = causes

    def _start_job(self, job: BackgroundCommand) -> None:
        self.run_worker(self._run_job(job))

    async def _run_job(self, job: BackgroundCommand) -> None:
        self.desk.finish(await run_behind(job.arguments))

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
    before = signal.getsignal(signal.SIGTERM)

    async def run() -> None:
        # This leaves the terminal as it was found. SIGHUP stays fatal: with the terminal gone, Textual
        # may be stuck on its output and never get to a handler.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, app.exit)
        await app.run_async(mouse=False)

    try:
        asyncio.run(run())
    finally:
        signal.signal(signal.SIGTERM, before)
    if app.return_code:
        raise PadgateError("the console failed, but the engine has not been touched; start it again")
