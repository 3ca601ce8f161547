"""The operator's side of the console: the page in view, the open question, and what each key does."""

import time
from collections.abc import Callable
from typing import Literal

from rich.style import Style

from edge.console import commands, palette
from edge.console.commands import BackgroundCommand, Commands
from edge.console.glyphs import Glyphs
from edge.console.keys import ACTIONS
from edge.console.link import Link
from edge.console.model import ConsoleModel
from edge.console.prompts import Entry, Prompt
from edge.console.scope import Scope
from edge.console.text import sentence
from edge.errors import PadgateError
from edge.messages import Acknowledge, NewPatient, Record, Reply, Request

Page = Literal["traces", "stats", "events", "help"]
_NOTICE_S = 10.0
_SCROLL_ROWS = 4


class Desk:
    def __init__(
        self,
        model: ConsoleModel,
        link: Link,
        glyphs: Glyphs,
        run_tool: Callable[[list[str]], None],
        run_job: Callable[[BackgroundCommand], None],
        leave: Callable[[], None],
    ) -> None:
        self.page: Page = "traces"
        self.first_row = 0
        self.touches = 0  # counts keys, so that the screen knows when to redraw
        self.prompt: Prompt | None = None
        self.job: BackgroundCommand | None = None
        self._run_job = run_job
        self.scope = Scope(glyphs)
        self.alarms_fit = True  # the layout sets this when it draws them
        self._model, self._link, self._run_tool, self._leave = model, link, run_tool, leave
        self._commands = Commands(model, self._send)
        self._notice = ("", palette.TEXT)
        self._notice_until = 0.0
        self._epoch = model.epoch

    @property
    def notice(self) -> tuple[str, Style] | None:
        """What the console says in answer to the last key. The next key clears it."""
        return self._notice if time.monotonic() < self._notice_until else None

    def tell(self, words: str, style: Style = palette.CHOSEN) -> None:
        self._notice, self._notice_until = (words, style), time.monotonic() + _NOTICE_S

    def follow(self) -> None:
        """Called for each frame. A question or a frozen trace ends when the engine or the patient changes."""
        self._model.advance()
        self._commands.follow()
        if self._epoch != self._model.epoch:
            self._epoch, self.prompt = self._model.epoch, None
            self.scope.freeze(None)

    def press(self, key: str) -> None:
        """Take a character, or the name of a key that has none."""
        self.touches += 1
        self._notice_until = 0.0
        try:
            if self.prompt is None:
                self._act(ACTIONS.get(key.lower(), ""))
            elif key in ("escape", "ctrl+c"):
                self.prompt = None
            elif answer := self.prompt.press(key):
                self.prompt = None  # also if the answer is refused
                self.prompt = answer()
        except PadgateError as error:
            self._refused(str(error))

    def paste(self, text: str) -> None:
        """Pasted text is never taken for commands."""
        self.touches += 1
        if isinstance(self.prompt, Entry):
            self.prompt.paste(text)

    def _act(self, action: str) -> None:
        status = self._model.status
        match action:
            case "stats" | "events" | "help":
                self._open("traces" if self.page == action else action)
            case "up" | "down":
                self.first_row += _SCROLL_ROWS if action == "down" else -_SCROLL_ROWS
            case "back" | "freeze" | "view" | "zoom_in" | "zoom_out" | "left" | "right":
                self._look(action)
            case "acknowledge":
                self._acknowledge()
            case "calibrate" if status:
                if self.job:
                    raise PadgateError("a calibration is running already")
                self.prompt = commands.calibration(status, self._link.path, self._start)
            case "bench":
                self.prompt = commands.hardware_menu(status, self._link.path, self._run_tool)
            case "leave":
                self._leave()
            case "" | "palette":
                pass
            case _ if status is None:
                self._refused("there is no engine to ask")
            case _:
                self.prompt = getattr(self._commands, action)(status)

    def _start(self, job: BackgroundCommand) -> None:
        self.job = job
        self._run_job(job)

    def finish(self, failure: str) -> None:
        """Tell the operator how the command in the background has ended."""
        job, self.job = self.job, None
        if failure:
            self._refused(failure)
        elif job:
            self.tell(job.done)

    def _open(self, page: Page) -> None:
        self.page, self.first_row = page, 0

    def _look(self, action: str) -> None:
        scope, history = self.scope, self._model.history
        self._open("traces")
        match action:
            case "back":
                scope.freeze(None)
            case "freeze":
                scope.freeze(None if scope.frozen else history)
            case "view":
                scope.next_view(history)
            case "zoom_in" | "zoom_out":
                scope.zoom(1 if action == "zoom_in" else -1)
            case _:
                scope.pan(1 if action == "right" else -1)

    def _acknowledge(self) -> None:
        """An alarm that did not fit on the screen has not been seen, so show them all first."""
        if not self.alarms_fit and self.page != "events":
            self._open("events")
            return
        self._model.acknowledge()
        if self._model.alarms:
            self._send(Acknowledge())

    def _send(self, request: Request) -> None:
        def answered(reply: Reply) -> None:
            if reply.error:
                self._refused(reply.error)
            elif isinstance(request, Record | NewPatient) and reply.status and reply.status.recording:
                self.tell(f"Recording to {reply.status.recording}")

        self._link.send(request, answered)

    def _refused(self, cause: str) -> None:
        self.tell(sentence(f"not done: {cause}"), palette.BAD)
