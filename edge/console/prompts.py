"""Questions, asked in the footer's place so that the state and the alarms stay in view.

They are plain objects fed key by key. Textual's inputs take the focus a moment after they open, and
over a slow link the letters typed in that moment would act as commands, `a` among them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from edge.console import palette
from edge.console.text import Line, fit, line, paragraph
from edge.files import printable

_LONGEST = 200  # what a marker may hold
Answer = Callable[[], "Prompt | None"]  # carries out what was chosen, and may ask a further question


class Prompt(ABC):
    hint = ""

    def __init__(self, question: str, warning: str = "") -> None:
        self._question, self._warning = question, warning

    @abstractmethod
    def press(self, key: str) -> Answer | None:
        """Take a character or a key's name. Once answered, return what is to be done."""

    def _body(self, width: int) -> list[Line]:
        return []

    def lines(self, width: int) -> list[Line]:
        return [
            *paragraph(self._question, width, palette.WAITING),
            *paragraph(self._warning, width, palette.CAUTION),
            *self._body(width),
            *paragraph(f"{self.hint}   Esc cancels", width, palette.KEY),
        ]


class Confirm(Prompt):
    """Only `y` agrees. Enter does not, because it is also the key that answers an alarm."""

    def __init__(
        self, question: str, warning: str, agreed: Answer, other: tuple[str, str, Answer] | None = None
    ) -> None:
        """`other` is a further answer, with its key and its meaning."""
        super().__init__(question, warning)
        self._answers = {"y": agreed, "n": lambda: None} | ({other[0]: other[2]} if other else {})
        self.hint = "y yes   n no" + (f"   {other[0]} {other[1]}" if other else "")

    def press(self, key: str) -> Answer | None:
        return self._answers.get(key.lower())


class Choice(Prompt):
    hint = "Number or arrows choose   Enter accepts"

    def __init__(
        self, question: str, warning: str, options: Mapping[str, str], now: str, chosen: Callable[[str], None]
    ) -> None:
        super().__init__(question, warning)
        self._options, self._names, self._chosen = options, list(options), chosen
        self._at = self._names.index(now) if now in options else 0

    def press(self, key: str) -> Answer | None:
        if key == "enter":
            return lambda: self._chosen(self._names[self._at])
        if key in ("up", "down"):
            self._at = (self._at + (1 if key == "down" else -1)) % len(self._names)
        elif key.isdecimal() and 1 <= int(key) <= len(self._names):
            self._at = int(key) - 1
        return None

    def _body(self, width: int) -> list[Line]:
        longest = max(map(len, self._names))
        rows = []
        for n, (name, meaning) in enumerate(self._options.items()):
            pointer, style = (">", palette.CHOSEN) if n == self._at else (" ", palette.BAR)
            rows.append(fit(line(f" {pointer} {n + 1} {name:<{longest}}  {meaning}", style), width, style))
        return rows


class Entry(Prompt):
    hint = "Enter accepts"

    def __init__(self, question: str, warning: str, entered: Callable[[str], None]) -> None:
        super().__init__(question, warning)
        self._text, self._entered = "", entered

    def press(self, key: str) -> Answer | None:
        if key == "enter":
            return lambda: self._entered(self._text.strip())
        if key == "backspace":
            self._text = self._text[:-1]
        elif len(key) == 1:
            self.paste(key)
        return None

    def paste(self, text: str) -> None:
        self._text = (self._text + printable(text))[:_LONGEST]

    def _body(self, width: int) -> list[Line]:
        return [fit(line(f" > {self._text[-max(1, width - 5) :]}_", palette.BAR), width, palette.BAR)]
