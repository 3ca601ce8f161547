"""The Textual app, which takes the keys and shows the frames, and the commands that it runs."""

import asyncio
import os
import shlex
import signal
import subprocess
import sys
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from rich.segment import Segment
from textual import events
from textual.app import App, SuspendNotSupported, SystemCommand
from textual.color import Color
from textual.filter import NoColor
from textual.geometry import Region
from textual.screen import Screen
from textual.strip import Strip
from textual.worker import WorkerCancelled

from edge.console import palette
from edge.console.desk import BackgroundCommand, Desk
from edge.console.glyphs import GlyphChoice, Glyphs, choose
from edge.console.keys import KEYS
from edge.console.layout import Layout
from edge.console.model import CONTACT, ConsoleModel, Link
from edge.console.text import Line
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

    def get_default_screen(self) -> "Display":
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
        """The terminal's bell is rung once for each new alarm, scan to repeat, and loss of the engine."""
        causes = {alarm.key for alarm in self.model.alarms if not alarm.seen}
        if self.model.lost:
            causes.add(CONTACT)
        if (status := self.model.status) and status.last_scan and status.last_scan.outcome == "repeat":
            causes.add(status.last_scan.text)
        if causes - self._rung:
            self.bell()
        self._rung = causes

    def _start_job(self, job: BackgroundCommand) -> None:
        self.run_worker(run_behind(job.arguments, self.desk.finish))

    def _start_tool(self, arguments: list[str]) -> None:
        self.run_worker(self._run_tool(arguments))

    async def _run_tool(self, arguments: list[str]) -> None:
        # Disconnect first, or the messages that pile up meanwhile would later be drawn as if they were new.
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


class Display(Screen[None]):
    """The one screen, which shows ready-made lines and repaints only those that changed.

    A tree of widgets, each with its own styling pass, costs too much at 20 frames a second.
    """

    def __init__(self, only_ascii: bool) -> None:
        super().__init__()
        self._only_ascii = only_ascii
        self._lines: list[Line] = []
        self._strips: list[Strip] = []
        self._width = 0

    def show(self, lines: list[Line], width: int) -> None:
        """Each of `lines` is exactly `width` cells long."""
        if (width, len(lines)) != (self._width, len(self._lines)):
            self._width, self._lines = width, [[]] * len(lines)
            self._strips = [Strip.blank(width)] * len(lines)
        changed = [y for y, row in enumerate(lines) if row != self._lines[y]]
        self._lines = lines
        for y in changed:
            self._strips[y] = self._strip(lines[y])
        if changed:
            self.refresh(*(Region(0, y, width, 1) for y in changed))

    def render_line(self, y: int) -> Strip:
        if y < len(self._strips):
            return self._strips[y]
        return Strip.blank(self._width, palette.TEXT)

    def render_lines(self, crop: Region) -> list[Strip]:
        return [self.render_line(y).crop_extend(crop.x, crop.right, palette.TEXT) for y in crop.line_range]

    def _strip(self, parts: Line) -> Strip:
        if self._only_ascii:
            parts = [Segment(_as_ascii(part.text), part.style) for part in parts]
        if self.app.no_color:
            parts = NoColor().apply(parts, Color(0, 0, 0))
        return Strip(parts, self._width)


def _as_ascii(text: str) -> str:
    """Accents are dropped, and anything else outside ASCII becomes a question mark."""
    if text.isascii():
        return text
    return "".join(unicodedata.normalize("NFKD", c)[0] for c in text).encode("ascii", "replace").decode()


def require_terminal() -> None:
    """Textual reads keys from standard input and draws on standard error."""
    if not all(stream and stream.isatty() for stream in (sys.__stdin__, sys.__stderr__)):
        raise PadgateError(
            "the console needs a terminal; over SSH use `ssh -t`, in a script `padgate status`"
        )


def run_tool(arguments: Sequence[str]) -> int:
    """Run a padgate command in the foreground, and leave its output up until it has been read."""
    # Ctrl-C is for the command. A handler, unlike SIG_IGN, is not passed on to it.
    before = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        print(f"\n$ padgate {shlex.join(arguments)}\n", flush=True)
        code = subprocess.run([sys.executable, "-m", "edge", *arguments], check=False).returncode
        print("\nThe engine has kept running. Press Enter to return to the console.", flush=True)
        with suppress(OSError):
            sys.stdin.readline()
    finally:
        signal.signal(signal.SIGINT, before)
    return code


async def run_behind(arguments: Sequence[str], finish: Callable[[str], None]) -> None:
    """Run a padgate command in the background, until the console ends. `finish` is told why it failed."""
    words, quiet = (sys.executable, "-m", "edge", *arguments), subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(*words, stdin=quiet, stdout=quiet, stderr=subprocess.PIPE)
    try:
        said = (await process.communicate())[1].decode(errors="replace").strip()
    finally:
        if process.returncode is None:
            process.terminate()
    finish((said.rpartition("\n")[2].removeprefix("padgate: ") or "it failed") if process.returncode else "")
